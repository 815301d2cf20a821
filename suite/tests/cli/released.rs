//! What version 0.1.0 offered and stored, as `vectors/released` has it, still works.

use std::path::Path;

use rstest::rstest;
use serde_json::Value;

use crate::TestDir;
use crate::commands::with_every_key_on;

fn path(name: &str) -> String {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../vectors/released").join(name).to_str().unwrap().to_owned()
}

fn text(name: &str) -> String {
    std::fs::read_to_string(path(name)).unwrap()
}

/// Fields whose values change from run to run, or are prose.
const VARYING: [&str; 11] =
    ["imsos", "started", "seconds", "source", "destination", "text", "message", "title", "clause", "clauses", "judged"];

/// Each field of `old` is in `new`, with the same value, or with the same type where its value may vary.
fn assert_kept(old: &Value, new: &Value, place: &str, may_vary: bool) {
    match (old, new) {
        (Value::Object(old), Value::Object(new)) => {
            for (name, value) in old {
                let kept = new.get(name).unwrap_or_else(|| panic!("{place}.{name} is gone"));
                assert_kept(value, kept, &format!("{place}.{name}"), may_vary || VARYING.contains(&name.as_str()));
            }
        }
        (Value::Array(old), Value::Array(new)) => {
            assert!(new.len() >= old.len(), "{place} has become shorter");
            for (old, new) in old.iter().zip(new) {
                assert_kept(old, new, place, may_vary);
            }
        }
        _ if may_vary => assert_eq!(std::mem::discriminant(old), std::mem::discriminant(new), "{place}"),
        _ => assert_eq!(old, new, "{place}"),
    }
}

#[rstest]
#[case("case-ids.txt", &["list"])]
#[case("fault-names.txt", &["list", "--faults"])]
fn each_name_is_still_listed(#[case] file: &str, #[case] command: &[&str]) {
    let listed = TestDir::new().imsos(command).stdout;
    let known = Vec::from_iter(listed.lines().filter_map(|line| line.split(' ').next()));
    let released = text(file);
    assert_eq!(Vec::from_iter(released.lines().filter(|name| !known.contains(name))), [""; 0]);
}

#[test]
fn each_rule_is_still_explained() {
    let dir = TestDir::new();
    for rule in text("rule-ids.txt").lines() {
        let explained = dir.command(&["explain", rule]).output().unwrap();
        assert!(explained.status.success() && explained.stdout.starts_with(rule.as_bytes()), "{rule}");
    }
}

#[test]
fn each_flag_is_still_offered() {
    let dir = TestDir::new();
    for line in text("flags.txt").lines() {
        let (command, flag) = line.split_once(' ').unwrap();
        let help = String::from_utf8(dir.command(&[command, "--help"]).output().unwrap().stdout).unwrap();
        assert!(help.lines().any(|line| line.split_whitespace().take(2).any(|word| word == flag)), "{line}");
    }
}

#[rstest]
fn a_lab_file_loads_with_every_key_that_it_shows(#[values("lab-ims.toml", "lab-device.toml")] file: &str) {
    for lab in [text(file), with_every_key_on(&text(file))] {
        // The filter is checked after the file is read, and nothing is sent.
        assert!(TestDir::new().run(&lab, &["none"]).stderr.contains("no case matches `none`"));
    }
}

#[rstest]
#[case::still_there(&["--fault", "weak-deep-urn"], 1)]
#[case::fixed(&[], 0)]
fn a_finding_is_replayed(#[case] fault: &[&str], #[case] code: i32) {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&[&["ims"], fault].concat());
    dir.save(&lab.replace("patience = \"100ms\"", "patience = \"500ms\""));
    assert_eq!(dir.imsos(&["replay", "lab.toml", &path("finding.toml")]).code, code);
}

/// Only the notes say that `sos.police` is in the core's list. That core also lets the PSAP's own number through to the
/// UE, in the 200 of frame 18.
#[rstest]
#[case("failed-core-case.pcapng", 1, &["identity.answer-number", "urn.kept"])]
#[case("passed-handset-case.pcapng", 0, &[])]
fn a_capture_is_judged_by_its_notes(#[case] file: &str, #[case] code: i32, #[case] broken: &[&str]) {
    let check = TestDir::new().imsos(&["check", &path(file), "--out", "reports/latest"]);
    assert_eq!((check.code, &check.broken()[..], check.cases().len()), (code, broken, 1));
}

#[test]
fn the_report_has_each_field_with_its_meaning() {
    let demo = TestDir::new().imsos(&["demo", "ims/urn/police", "--fault", "drops-sub-service"]);
    let mut released: Value = serde_json::from_str(&text("report.json")).unwrap();
    // The later messages differ in number and order from run to run.
    released["cases"][0]["messages"].as_array_mut().unwrap().truncate(1);
    assert_kept(&released, &demo.report, "report", false);
}

#[test]
fn decode_has_each_field_with_its_value() {
    let released: Value = serde_json::from_str(&text("decode.jsonl")).unwrap();
    let decoded = TestDir::new().imsos(&["decode", "--json", &path("failed-core-case.pcapng")]).stdout;
    let mut lines = decoded.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let line = lines.find(|line| line["frame"] == released["frame"]).unwrap();
    for (name, value) in released.as_object().unwrap().iter().filter(|(name, _)| *name != "file") {
        assert_eq!(line.get(name), Some(value), "{name}");
    }
    assert!(line["file"].as_str().unwrap().ends_with(released["file"].as_str().unwrap()));
}
