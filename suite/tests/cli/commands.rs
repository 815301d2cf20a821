//! Each command on its good path, and wrong calls.

use rstest::rstest;

use crate::TestDir;

/// A lab file from `init`, with each key that it shows in a comment switched on.
pub fn with_every_key_on(lab: &str) -> String {
    let is_key =
        |line: &&str| line.starts_with("[[") || line.split_once(" = ").is_some_and(|(key, _)| !key.contains(' '));
    Vec::from_iter(lab.lines().map(|line| line.strip_prefix("# ").filter(is_key).unwrap_or(line))).join("\n")
}

#[test]
fn a_finding_names_its_clause_and_marks_its_bytes() {
    let dir = TestDir::new();
    let demo = dir.imsos(&["demo", "ims/urn/police", "--fault", "drops-sub-service"]);
    assert_eq!((demo.code, demo.with_verdict("fail"), demo.cases().len()), (1, vec!["ims/urn/police"], 1));
    let finding = &demo.cases()[0]["findings"][0];
    assert_eq!(
        (&finding["rule"], &finding["sender"], &finding["text"]),
        (&"urn.kept".into(), &"core".into(), &"urn:service:sos".into())
    );
    let drawing = "1 | INVITE urn:service:sos SIP/2.0\n  |        ^^^^^^^^^^^^^^^\n";
    assert!(demo.stdout.contains(drawing) && dir.junit().contains(drawing));
    assert!(dir.junit().contains("message=\"fail: urn.kept (TS 24.229 5.2.10.2"));
}

#[test]
fn a_targets_bytes_stay_text_everywhere() {
    let dir = TestDir::new();
    let demo = dir.imsos(&["demo", "ims/register/emergency", "--fault", "garbage"]);
    assert_eq!((demo.code, demo.broken()), (1, vec!["sip.unreadable"]));
    let junit = dir.junit();
    let document = roxmltree::Document::parse(&junit).unwrap();
    let failure = document.descendants().find(|node| node.has_tag_name("failure")).unwrap();
    assert!(failure.text().unwrap().contains("\\x00\\x1b[31m") && demo.stdout.contains("\\x00\\x1b[31m"));
    assert!(!demo.stdout.contains('\x1b'));
}

#[test]
fn serve_prints_the_lab_file_that_reaches_it_and_no_report_holds_a_secret() {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims"]);
    let run = dir.run(&lab, &["ims/380/", "*/ncgi"]);
    assert_eq!((run.code, run.with_verdict("pass").len()), (0, 14));
    let report = run.report.to_string();
    assert!(report.contains("response=\\\"****") && !report.contains("secret") && !dir.junit().contains("secret"));
}

#[rstest]
fn the_lab_file_from_init_is_valid_with_every_key_switched_on(#[values("ims", "device")] target: &str) {
    let dir = TestDir::new();
    let lab = dir.imsos(&["init", target]).stdout;
    for lab in [with_every_key_on(&lab), lab] {
        // The filter is checked after the file is read, and nothing is sent.
        assert!(dir.run(&lab, &["none"]).stderr.contains("no case matches `none`"));
    }
}

#[test]
fn exclude_leaves_cases_out() {
    let demo = TestDir::new().imsos(&["demo", "ims/urn/p", "ims/urn/fire", "--exclude", "*/poison"]);
    let passed = demo.with_verdict("pass");
    assert!(passed.contains(&"ims/urn/police") && passed.contains(&"ims/urn/fire"));
    assert!(demo.cases().iter().all(|case| case["id"] != "ims/urn/poison"));
}

#[test]
fn one_fault_is_one_line_of_the_summary_and_its_own_cases_stand_out() {
    let demo = TestDir::new().imsos(&["demo", "ims/urn/fire", "ims/urn/gas", "*/ncgi", "--fault", "strips-cell"]);
    let [cause] = &demo.report["causes"].as_array().unwrap()[..] else { panic!("not one cause") };
    assert_eq!((&cause["rules"][0], cause["cases"].as_array().unwrap().len()), (&"location.cell-intact".into(), 3));
    let own = demo.cases().iter().filter(|case| case["failed_on_own_subject"] == true);
    assert_eq!(Vec::from_iter(own.map(|case| &case["id"])), ["ims/location/ncgi"]);
    let (_, summary) = demo.stdout.split_once("By cause:").unwrap();
    assert_eq!(summary.matches("location.cell-intact").count(), 1);
    assert!(summary.contains("3 cases, 1 of them on"));
}

#[test]
fn explain_shows_a_flow_or_a_clause() {
    let dir = TestDir::new();
    let case = dir.imsos(&["explain", "ims/call/cancel"]).stdout;
    assert!(case.contains("|------------>|             |  CANCEL urn:service:sos"));
    let rule = dir.imsos(&["explain", "380.asserted-identity"]).stdout;
    assert!(rule.contains("(shall, TS 24.229 5.2.10.5)") && rule.contains("ims/380/asserted-identity"));
}

#[rstest]
#[case::filter(&["demo", "ims/urn/polize"], "did you mean `ims/urn/police`?")]
#[case::one_filter_of_two(&["list", "ims/", "nothing"], "no case matches `nothing`")]
#[case::fault(&["demo", "--fault", "strip-cell"], "did you mean `strips-cell`?")]
#[case::id(&["explain", "imei.spare"], "did you mean `imei.spare-digit`?")]
#[case::no_file(&["run", "lab.toml"], "lab.toml: cannot read the lab file")]
#[case::out(&["demo", "--out", "/dev/null/reports"], "cannot write reports to /dev/null/reports")]
#[case::command(&["serv", "ims"], "'serve'")]
fn a_wrong_call_is_exit_2(#[case] arguments: &[&str], #[case] message: &str) {
    let finished = TestDir::new().imsos(arguments);
    assert_eq!((finished.code, finished.stderr.contains(message), &*finished.stdout), (2, true, ""));
}
