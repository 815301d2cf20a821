//! `fuzz` and `replay` against the reference targets.

use rstest::rstest;

use crate::TestDir;
use crate::common::Finished;

/// A finding in format 1, as it was first released.
const STORED: &str = include_str!("../../../vectors/findings/outage-invite-cell.toml");

/// The stored finding with so many inputs, each about a field that the flow lacks.
fn with_no_such_field(inputs: usize) -> String {
    let (head, input) = STORED.split_at(STORED.find("[[input]]").unwrap());
    head.to_owned() + &input.replace("\"cell\"", "\"Retry-After\"").repeat(inputs)
}

/// Replays a finding with one input, which has this one change.
fn replay_change(dir: &TestDir, flow: &str, step: &str, change: &str) -> Finished {
    let head = &STORED[..STORED.find("[[input]]").unwrap()];
    let finding = format!("{head}[[input]]\nflow = '{flow}'\nstep = '{step}'\n[[input.change]]\n{change}");
    std::fs::write(dir.0.path().join("finding.toml"), finding).unwrap();
    dir.imsos(&["replay", "lab.toml", "finding.toml"])
}

/// A debug build of the target carries this rate.
fn fuzz(dir: &TestDir, lab: &str, options: &[&str]) -> Finished {
    dir.save(lab);
    dir.imsos(&[&["fuzz", "lab.toml", "--rate", "80"], options].concat())
}

/// The name and the text of each saved finding.
fn findings(dir: &TestDir) -> Vec<(String, String)> {
    let files = std::fs::read_dir(dir.0.path().join("reports/latest/findings")).into_iter().flatten().flatten();
    let (files, captures): (Vec<_>, Vec<_>) = files.partition(|file| file.path().extension().unwrap() == "toml");
    assert_eq!(files.len(), captures.len());
    files
        .iter()
        .map(|file| (file.file_name().into_string().unwrap(), std::fs::read_to_string(file.path()).unwrap()))
        .collect()
}

#[rstest]
fn a_clean_target_gives_no_finding(#[values("ims", "device")] target: &str) {
    let dir = TestDir::new();
    let (_target, lab) = dir.serve(&[target]);
    let run = fuzz(
        &dir,
        &lab.replace("patience = \"100ms\"", "patience = \"300ms\""),
        &["--seed", "7", "--duration", "4s", "--shard", "2/3"],
    );
    assert_eq!((run.code, findings(&dir)), (0, vec![]));
    assert!(
        run.stdout.contains("kinds of response, 0 findings")
            && run.cases()[0]["measurements"]["inputs"].as_u64() > Some(0)
    );
}

/// `IMSOS_FUZZ_SEEDS` names the seeds, parted by blanks. A debug build is too slow for all flows at once.
#[rstest]
#[case("ims", "weak-long-cell", "fuzz/call", "outage-invite-cell", "")]
#[case("ims", "weak-deep-urn", "fuzz/anonymous", "outage-invite-service-urn", "times = 32")]
#[case("ims", "weak-empty-cid", "fuzz/anonymous", "errors-invite-cid", "action = \"set\"")]
#[case("ims", "weak-huge-expires", "fuzz/register", "outage-authorized-register-expires", "")]
#[case("ims", "weak-update-port", "fuzz/call", "outage-update-sdp-port", "")]
#[case("ims", "weak-long-context", "fuzz/number", "malformed-invite-", "flow = \"number\"")]
#[case("device", "ue-weak-long-reason", "fuzz/handset-redirect", "outage-380-to-invite-3gpp", "reason")]
#[case("device", "ue-weak-long-nonce", "fuzz/handset-call", "outage-", "nonce")]
#[ignore = "takes minutes"]
fn a_planted_fault_is_found_shrunk_and_replayed(
    #[case] target: &str,
    #[case] fault: &str,
    #[case] flow: &str,
    #[case] name: &str,
    #[case] line: &str,
) {
    for seed in std::env::var("IMSOS_FUZZ_SEEDS").unwrap_or("1".to_owned()).split(' ') {
        let dir = TestDir::new();
        let (_target, lab) = dir.serve(&[target, "--fault", fault]);
        let run = fuzz(&dir, &lab, &[flow, "--seed", seed, "--duration", "5m", "--findings", "1"]);
        let [(file, text)] = &findings(&dir)[..] else { panic!("not one finding") };
        assert!(run.code == 1 && file.starts_with(name) && text.contains(line), "{text}");
        assert_eq!((text.matches("[[input").count(), dir.junit().matches("<failure").count()), (2, 1));
        println!("FOUND {fault} with seed {seed} in {} s", run.report["seconds"]);
        assert_eq!(dir.imsos(&["replay", "lab.toml", &format!("reports/latest/findings/{file}")]).code, 1);
    }
}

#[rstest]
#[case::still_there(&["--fault", "weak-long-cell"], STORED.into(), 1)]
#[case::fixed(&[], STORED.into(), 0)]
#[case::one_byte_less(&["--fault", "weak-long-cell"], STORED.replace("times = 49", "times = 48").into(), 0)]
#[case::from_windows(&["--fault", "weak-long-cell"], format!("\u{feff}{}", STORED.replace('\n', "\r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect(), 1)]
#[case::typed_by_hand(&["--fault", "weak-long-cell"], STORED.replace("\"outage\"", "\"Outage \"").replace("action = \"append", "Action = \"APPEND").into(), 1)]
#[case::no_change_can_be_made(&[], with_no_such_field(1).into(), 3)]
#[case::none_in_several_inputs(&[], with_no_such_field(2).into(), 3)]
#[case::later_format(&[], STORED.replace("format = 1", "format = 2").into(), 2)]
#[case::unknown_field(&[], STORED.replace("\"cell\"", "\"sell\"").into(), 2)]
#[case::no_finding(&[], "domain = 'ims.test'".into(), 2)]
fn replay_repeats_a_stored_finding(#[case] fault: &[&str], #[case] file: Vec<u8>, #[case] code: i32) {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&[&["ims"], fault].concat());
    dir.save(&lab.replace("patience = \"100ms\"", "patience = \"500ms\""));
    std::fs::write(dir.0.path().join("finding.toml"), file).unwrap();
    assert_eq!(dir.imsos(&["replay", "lab.toml", "finding.toml"]).code, code);
}

/// Each is one input that a sound core with this habit must get through with no finding and no alarm of the guard.
#[rstest]
#[case::refused_after_its_own_183("announcement", "call", "INVITE", "set", "Max-Forwards", "0")]
#[case::refused_after_its_own_180("own-ringback", "call", "INVITE", "set", "Max-Forwards", "0")]
#[case::answer_lost("pings-psap", "call", "PSAP 200 to INVITE", "drop", "", "")]
#[case::sdp_passed_on("tel-only", "transfer", "MSC INVITE", "append", "message", "%FF%FE")]
#[case::contact_passed_on("tel-only", "transfer", "PSAP 200 to re-INVITE", "append", "Contact/port", "?Subject=a")]
fn a_habit_is_no_finding(
    #[case] habit: &str,
    #[case] flow: &str,
    #[case] step: &str,
    #[case] action: &str,
    #[case] field: &str,
    #[case] text: &str,
) {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims", "--habit", habit]);
    dir.save(&lab);
    let change = format!("action = '{action}'\nfield = '{field}'\ntext = '{text}'\n");
    assert_eq!(replay_change(&dir, flow, step, &change).code, 0);
}

#[test]
fn the_reference_handset_sends_nothing_to_an_sti_rsr_that_is_no_uri() {
    let dir = TestDir::new();
    let (_handset, lab) = dir.serve(&["device"]);
    dir.save(&lab);
    let change = "action = 'remove'\nfield = 'Feature-Caps/@uri'\n";
    assert_eq!(replay_change(&dir, "handset-call", "200 to REGISTER", change).code, 0);
}

#[test]
fn a_target_that_stays_down_leaves_its_suspects_and_exit_1() {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims", "--fault", "weak-long-cell"]);
    let lab = lab
        .replace("restart =", "# restart =")
        .replace("\"10s\"", "\"1s\"")
        .replace("patience = \"100ms\"", "patience = \"500ms\"");
    let run = fuzz(&dir, &lab, &["--seed", "1"]);
    assert_eq!((run.code, run.with_verdict("fail")), (1, vec!["fuzz/finding/outage-suspects"]));
    assert!(run.stderr.contains("still down") && findings(&dir)[0].1.contains("confirmed = false"));
}

#[test]
fn a_second_run_goes_on_from_the_first_and_the_report_says_what_is_left() {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims"]);
    let options = ["fuzz/anonymous", "fuzz/refused", "--duration", "2s", "--resume"];
    let [first, second] = [(); 2].map(|()| fuzz(&dir, &lab, &options).report);
    let figure = |report: &serde_json::Value, name: &str| report["fuzz"]["messages"][0][name].as_u64().unwrap();
    assert_eq!((&second["seed"], second["fuzz"]["runs"].as_u64()), (&first["seed"], Some(2)));
    assert!(figure(&first, "planned_and_done") < figure(&second, "planned_and_done"));
    assert!(figure(&second, "planned_and_done") < figure(&second, "planned"));
    let page = std::fs::read_to_string(dir.0.path().join("reports/latest/report.html")).unwrap();
    assert!(page.contains("PSAP 486 to INVITE") && page.contains("are not done yet"));

    let other_shard = fuzz(&dir, &lab, &["--resume", "--shard", "2/2"]);
    assert_eq!((other_shard.code, other_shard.stderr.contains("it is of the shard 1/1")), (2, true));
}

/// The finding holds the case, so that it can be replayed without the file.
#[test]
fn a_case_file_is_fuzzed_as_a_flow() {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims", "--fault", "weak-long-cell"]);
    let manual = include_str!("../../../docs/writing-cases.md");
    let case = manual.split("```toml\n").nth(1).unwrap().split("```").next().unwrap();
    let cases = dir.0.path().join("cases");
    std::fs::create_dir(&cases).unwrap();
    std::fs::write(cases.join("own.toml"), case).unwrap();
    let run = fuzz(&dir, &lab, &["--cases", "cases", "lab/", "--seed", "1", "--duration", "3m", "--findings", "1"]);
    let [(file, text)] = &findings(&dir)[..] else { panic!("not one finding") };
    assert!(run.code == 1 && text.contains("confirmed = true") && text.contains("flow = \"lab/"), "{text}");
    std::fs::remove_dir_all(cases).unwrap();
    assert_eq!(dir.imsos(&["replay", "lab.toml", &format!("reports/latest/findings/{file}")]).code, 1);
}

#[test]
fn a_probe_that_fails_before_any_input_stops_the_run() {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims"]);
    let run = fuzz(&dir, &lab.replace("[fuzz]", "[fuzz]\nprobe = ['sh', '-c', 'echo an old core file; exit 1']"), &[]);
    assert_eq!((run.code, run.stderr.contains("an old core file"), findings(&dir)), (3, true, vec![]));
}

/// Its ban keeps every call from being fuzzed, which must not end as a pass.
#[test]
fn a_core_with_flood_protection_stops_the_run() {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims", "--habit", "flood-protection"]);
    let run = fuzz(&dir, &lab, &["--duration", "2s"]);
    assert_eq!((run.code, run.stderr.contains("flood protection")), (3, true));
}
