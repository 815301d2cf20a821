//! A lab's own radio: its cells, what `prepare` reports, shared restarts, and `doctor`.

use rstest::rstest;
use serde_json::{Value, json};

use crate::TestDir;
use crate::common::{Running, value};
use crate::device::with;

const CELL: &str = "3GPP-E-UTRAN-TDD;utran-cell-id-3gpp=0010100070019B01";
const CELLS: &str = "cells = [{ rat = 'lte', tac = '7', cell = '19B01', tdd = true }]";

/// Restarts the handset on its one cell, whatever is asked, unless more than an ordinary home cell is.
const RESTART_ONLY: &str = r#"asked=$(cat)
for ordinary in '"sim":true' '"serving_plmn":"001-01"' '"limited_service":false' '"emergency_bearers":true' \
    '"cs_available":false' '"category":0}],"network_numbers":[]' '"location_known":null' '"call":"voice"' '"domains":null'
do
    case $asked in *"$ordinary"*) ;; *) echo "this bench has one fixed cell"; exit 77 ;; esac
done
case $asked in *'"number":"555011"'*) exit 77 ;; *'"dry_run":true'*) exit 0 ;; esac
echo >>restarts
"$@" <fixed.json >/dev/null
"#;

/// The lab file with `script` around its `prepare` hook, which the script gets as its arguments.
fn around_prepare(dir: &TestDir, lab: &str, script: &str) -> String {
    std::fs::write(dir.0.path().join("prepare.sh"), script).unwrap();
    lab.replace("prepare = [", "prepare = ['sh', 'prepare.sh', ")
}

/// A handset that is on [`CELL`], and a lab file that declares nothing and has no hook but `dial` and `prepare`.
fn fixed_bench(dir: &TestDir) -> (Running, String) {
    let (handset, lab) = dir.serve(&["device", "--habit", "ue-registers-normally"]);
    let fixed = json!({
        "case": "", "sim": true, "imsi": "001010000000001", "home_plmn": "001-01", "serving_plmn": "001-01",
        "equivalent_home_plmns": [], "limited_service": false, "registered": false, "emergency_bearers": true,
        "cs_available": false, "device_numbers": [{"number": "112", "category": 0}], "network_numbers": [],
        "access": CELL, "pcscf": value(&lab, "pcscf"), "emergency_pcscf": value(&lab, "pcscf"),
        "pcscf_from": "bearer", "call": "voice",
    });
    std::fs::write(dir.0.path().join("fixed.json"), fixed.to_string()).unwrap();
    let lab =
        with(&lab, &["hang_up", "cs_attempts", "change", "type_text", "emergency_pcscf", "plain_wlan", "position"]);
    let (before, after) = (lab.split("[declared]").next().unwrap(), lab.split("[timers]").nth(1).unwrap());
    (handset, around_prepare(dir, &format!("{before}[timers]{after}"), RESTART_ONLY))
}

fn stating_its_cell(lab: &str) -> String {
    lab.replace("[radio]", &format!("[radio]\n{CELLS}"))
}

fn restarts(dir: &TestDir) -> usize {
    let path = dir.0.path().join("restarts");
    let count = std::fs::read(&path).unwrap().len();
    std::fs::remove_file(path).unwrap();
    count
}

#[test]
fn one_fixed_lte_cell_gives_forty_verdicts_and_doctor_knows_that_without_dialling() {
    let dir = TestDir::new();
    let (_handset, lab) = fixed_bench(&dir);
    let lab = stating_its_cell(&lab);
    let run = dir.run(&lab, &["--strict"]);
    let passed = run.with_verdict("pass");
    assert_eq!((run.code, passed.len() + run.with_verdict("skipped").len()), (0, run.cases().len()));
    assert!(passed.len() >= 40 && passed.contains(&"device/cell/e-utran"), "{}", passed.len());
    assert!(restarts(&dir) <= passed.len() - 10);

    dir.save(&with(&lab, &["dial = ['touch', 'dialled', '{number}']"]));
    let doctor = dir.imsos(&["doctor", "lab.toml"]);
    let count = format!("can run {} of {} cases", passed.len(), run.cases().len());
    assert_eq!((doctor.code, restarts(&dir), dir.0.path().join("dialled").exists()), (0, 1, false));
    for words in [&count, "the handset has registered", "it needs emergency numbers on the SIM", "`ecall` is not"] {
        assert!(doctor.stdout.contains(words), "{words}");
    }
}

#[test]
fn a_bench_with_no_position_is_asked_again_without_one_where_the_case_is_about_tcp() {
    let dir = TestDir::new();
    let (_handset, lab) = dir.serve(&["device", "--transport", "tcp"]);
    let script = r#"asked=$(cat); case $asked in *'"location_known":true'*) exit 77 ;; esac; echo "$asked" | "$@""#;
    let lab = around_prepare(&dir, &lab, script);
    let run = dir.run(&lab, &["--strict", "*/tcp-split", "*/tcp-large-invite"]);
    assert_eq!(run.with_verdict("pass"), ["device/transport/tcp-split"]);
    assert!(run.stdout.contains("it needs a handset that knows its position, and the `prepare` hook cannot"));
}

#[rstest]
#[case::broken("echo no modem; exit 4", "no modem", 3)]
#[case::no_registration("true", "no normal registration", 0)]
fn doctor_finds_a_prepare_that_does_not_work(#[case] script: &str, #[case] words: &str, #[case] code: i32) {
    let dir = TestDir::new();
    let (_handset, lab) = dir.serve(&["device"]);
    dir.save(&around_prepare(&dir, &lab, script));
    let doctor = dir.imsos(&["doctor", "lab.toml"]);
    assert_eq!((doctor.code, doctor.stdout.contains(words)), (code, true));
}

#[rstest]
#[case::made_up_cell("", "", "*/cell/e-utran", "fail")]
#[case::stated(CELLS, "", "*/cell/e-utran", "pass")]
#[case::another_is_stated("cells = [{ rat = 'lte', tac = '7', cell = '2' }]", "", "*/cell/own", "fail")]
#[case::not_among_the_stated(CELLS, "", "*/cell/nr", "skipped")]
#[case::reported("", CELL, "*/cell/e-utran", "pass")]
#[case::another_is_reported("", "3GPP-E-UTRAN-TDD;utran-cell-id-3gpp=0010100070000002", "*/cell/own", "fail")]
#[case::reported_on_another_rat("", CELL, "*/cell/nr", "skipped")]
#[case::bad_report("", "LTE", "*/cell/own", "inconclusive")]
fn a_call_is_judged_on_the_benchs_own_cell(
    #[case] cells: &str,
    #[case] reported: &str,
    #[case] filter: &str,
    #[case] verdict: &str,
) {
    let dir = TestDir::new();
    let (_handset, lab) = fixed_bench(&dir);
    if !reported.is_empty() {
        around_prepare(&dir, "", &format!("{RESTART_ONLY}echo '{}'", json!({"access": reported})));
    }
    let run = dir.run(&lab.replace("[radio]", &format!("[radio]\n{cells}")), &[filter]);
    assert_eq!(run.cases()[0]["verdict"], verdict);
}

#[rstest]
#[case::shared(&[], "", 2)]
#[case::turned_off(&[], "share_restarts = false", 4)]
#[case::after_a_finding(&["--fault", "ue-svn"], "", 4)]
fn cases_with_the_same_conditions_share_a_restart(#[case] fault: &[&str], #[case] key: &str, #[case] count: usize) {
    let dir = TestDir::new();
    let (_handset, lab) = dir.serve(&[&["device"], fault].concat());
    let lab = around_prepare(&dir, &lab.replace("[device]", &format!("[device]\n{key}")), "echo >>restarts; \"$@\"");
    let ids = ["device/call/identity", "device/cell/nr", "device/register/sos", "device/register/imei"];
    let run = dir.run(&lab, &ids);
    assert_eq!((run.with_verdict("pass"), restarts(&dir)), (ids.to_vec(), count));
}

/// Such a hook sets up the fields that it knows, and prints nothing.
#[test]
fn a_hook_of_the_first_release_is_not_taken_to_know_later_fields() {
    let dir = TestDir::new();
    let (_handset, lab) = dir.serve(&["device"]);
    let lab = around_prepare(&dir, &lab, "\"$@\" >/dev/null");
    let run = dir.run(&lab, &["*/network-urn", "*/network-only", "*/update-unable"]);
    assert_eq!(run.with_verdict("skipped"), ["device/urn/network-urn", "device/ecall/update-unable"]);
    assert_eq!(run.with_verdict("pass"), ["device/urn/network-only"]);
}

/// The conditions of each case for domain selection, which must all pass or lack a cell.
fn conditions_asked(radio: &str) -> Vec<Value> {
    let dir = TestDir::new();
    let (_handset, lab) = dir.serve(&["device"]);
    let lab = around_prepare(&dir, &lab.replace("[radio]", &format!("[radio]\n{radio}")), "tee -a asked | \"$@\"");
    let run = dir.run(&lab, &["device/domain/"]);
    let lacks_cell = |case: &Value| case["reason"].as_str().is_some_and(|reason| reason.contains("`cells`"));
    assert!(run.code == 0 && run.cases().iter().all(|case| case["verdict"] == "pass" || lacks_cell(case)));
    let asked = std::fs::read_to_string(dir.0.path().join("asked")).unwrap();
    asked.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn the_published_tables_run_on_an_lte_cell() {
    let asked = conditions_asked(CELLS);
    assert!(asked.len() >= 25 && asked.iter().all(|conditions| conditions["access"]["header"] == CELL));
}

#[rstest]
fn no_case_asks_for_a_network_that_cannot_exist(#[values("", "rat = 'e-utran'")] radio: &str) {
    for conditions in conditions_asked(radio) {
        let has = |name: &str| conditions["domains"][name] == true;
        assert!(!(has("cs_attached") && has("on_5gs")) || has("dual_registration"), "{conditions}");
        assert!(!has("esfb") || has("on_5gs"), "{conditions}");
        assert_eq!(has("on_5gs"), conditions["access"]["type"] == "3GPP-NR-FDD");
    }
}

/// The hook restarts the handset once, and then leaves it as it is.
#[test]
fn a_handset_that_keeps_its_normal_registration_is_not_taken_for_unregistered() {
    let dir = TestDir::new();
    let (_handset, lab) = dir.serve(&["device"]);
    let lab = around_prepare(&dir, &lab, "[ -e restarts ] || { touch restarts; \"$@\"; }");
    let run = dir.run(&lab, &["*/default-identity", "*/not-registered", "*/side-by-side"]);
    assert_eq!((run.code, run.with_verdict("skipped")), (0, vec!["device/register/not-registered"]));
}
