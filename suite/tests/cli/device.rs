//! Controlling a handset: hooks that are missing, fail or hang, and an operator in their place.

use std::io::Write;
use std::process::Stdio;

use rstest::rstest;

use crate::TestDir;
use crate::common::Finished;

const FIRST: &str = "device/call/emergency-registered";

/// The lab file with these lines in place of those with the same key. A bare key removes its line.
pub fn with(lab: &str, lines: &[&str]) -> String {
    let key = |line: &str| line.split(' ').next().unwrap().to_owned();
    let kept: Vec<_> = lab.lines().filter(|old| !lines.iter().any(|new| key(new) == key(old))).collect();
    let added: Vec<_> = lines.iter().copied().filter(|line| line.contains('=')).collect();
    kept.join("\n").replace("[device]", &format!("[device]\n{}", added.join("\n")))
}

fn reason(run: &Finished, at: usize) -> &str {
    run.cases()[at]["reason"].as_str().unwrap()
}

#[test]
fn with_dial_alone_one_case_runs_and_assumes_no_cell_and_no_location() {
    let dir = TestDir::new();
    let (_handset, lab) = dir.serve(&["device", "--fault", "ue-invents-location"]);
    let run = dir.run(&with(&lab, &["prepare", "hang_up", "cs_attempts"]), &[]);
    assert_eq!(
        (run.code, run.with_verdict("pass"), run.with_verdict("skipped").len()),
        (0, vec![FIRST], run.cases().len() - 1)
    );
    assert!(run.stderr.contains("not shielded") && reason(&run, 1).contains("no `prepare` hook"));
}

#[test]
fn a_registration_that_is_kept_is_ordinary_within_a_run_and_no_verdict_across_runs() {
    let dir = TestDir::new();
    let (_handset, lab) = dir.serve(&["device"]);
    let lab = with(&lab, &["prepare = ['true']"]);
    let run = dir.run(&lab, &[FIRST, "*/sos", "*/refused-403"]);
    assert_eq!(
        (run.code, run.with_verdict("pass").len(), run.with_verdict("skipped")),
        (0, 2, vec!["device/register/refused-403"])
    );
    assert!(dir.junit().contains("(from an earlier case)"));

    let again = dir.run(&lab, &[FIRST]);
    assert_eq!((again.code, reason(&again, 0).contains("from before this run")), (3, true));
}

#[rstest]
#[case::fails("prepare = ['sh', '-c', 'echo no modem >&2; exit 4']", "inconclusive", "exit status: 4): no modem")]
#[case::cannot("prepare = ['sh', '-c', 'echo no NR here; exit 77']", "skipped", "cannot do this: no NR here")]
#[case::hangs(
    "dial = ['sh', '-c', 'echo dialling $0; sleep 600', '{number}', '{call}']",
    "inconclusive",
    "of 1s: dialling 112"
)]
#[case::is_missing("dial = ['./dial.sh', '{number}', '{call}']", "inconclusive", "cannot start ./dial.sh")]
#[case::dials_nothing("dial = ['true', '{number}', '{call}']", "inconclusive", "nothing more is dialled")]
#[case::prints_nonsense("cs_attempts = ['echo', 'TS12']", "inconclusive", "gave `TS12`")]
fn a_bad_hook_is_no_verdict_and_shows_its_output(#[case] hook: &str, #[case] verdict: &str, #[case] words: &str) {
    let dir = TestDir::new();
    let (_handset, lab) = dir.serve(&["device"]);
    let run = dir.run(&with(&lab, &[hook, "time_limit = '1s'"]), &["*/emergency-registration-cs"]);
    assert_eq!((run.code, run.with_verdict(verdict).len(), reason(&run, 0).contains(words)), (3, 1, true));
}

#[test]
fn a_hook_runs_beside_its_lab_file_and_gets_the_conditions() {
    let dir = TestDir::new();
    let (_handset, lab) = dir.serve(&["device"]);
    let bench = dir.0.path().join("bench 2");
    std::fs::create_dir(&bench).unwrap();
    std::fs::write(
        bench.join("lab.toml"),
        with(&lab, &["prepare = ['sh', '-c', 'cat > \"$0\"; exit 77', 'a; $b.json']"]),
    )
    .unwrap();
    assert_eq!(dir.imsos(&["run", "bench 2/lab.toml", "*/stored-number"]).code, 3);
    let given: serde_json::Value = serde_json::from_slice(&std::fs::read(bench.join("a; $b.json")).unwrap()).unwrap();
    assert_eq!(given["network_numbers"], serde_json::json!([{"number": "555011", "category": 4}]));
    assert_eq!((&given["access"]["type"], &given["serving_plmn"]), (&"3GPP-NR-ProSe-L2UNR".into(), &"001-01".into()));
    let documented = include_str!("../../../docs/handset.md");
    assert!(given.as_object().unwrap().keys().all(|field| documented.contains(&format!("`{field}`"))));
}

#[test]
fn a_wrong_password_is_the_labs_fault() {
    let dir = TestDir::new();
    let (_handset, lab) = dir.serve(&["device"]);
    let run = dir.run(&lab.replace("\"secret\"", "\"other\""), &["device/call/"]);
    assert_eq!((run.code, run.stderr.matches("does not fit the lab file's password").count()), (3, 1));
}

#[test]
fn an_operator_is_prompted_and_may_skip() {
    let dir = TestDir::new();
    let (_handset, lab) = dir.serve(&["device"]);
    dir.save(&with(&lab, &["prepare", "manual = true"]));
    let mut child =
        dir.command(&["run", "lab.toml", FIRST, "*/cell/nr", "*/cell/wlan"]).stdin(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(b"\r\n Skip no NR cell\r\n").unwrap();
    let run = Finished::of(child.wait_with_output().unwrap(), dir.0.path());
    assert_eq!(
        (run.code, run.with_verdict("pass"), reason(&run, 1)),
        (3, vec![FIRST], "the operator skipped it: no NR cell")
    );
    assert!(run.stderr.contains("Set these conditions") && reason(&run, 2).contains("standard input has ended"));
}

#[rstest]
#[case::outside_loopback("pcscf = \"127.0.0.1", "pcscf = \"192.0.2.1", "not shielded")]
#[case::shell_line("hang_up = ", "hang_up = './hang-up.sh now' #", "a hook is a list")]
#[case::two_targets("[listen]", "[ims]\npcscf = '127.0.0.1'\n[listen]", "one target")]
#[case::no_number(", \"{number}\"", "", "holds {number}")]
#[case::cases_for_a_core("", "", "no case for this lab's target matches `ims/`")]
fn a_bad_lab_file_is_exit_2(#[case] old: &str, #[case] new: &str, #[case] message: &str) {
    let dir = TestDir::new();
    let (_handset, lab) = dir.serve(&["device"]);
    let run = dir.run(&lab.replace(old, new), &["ims/"]);
    assert_eq!((run.code, run.stderr.contains(message)), (2, true));
}
