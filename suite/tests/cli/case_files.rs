//! A lab's own case files.

use rstest::rstest;
use serde_json::Value;

use crate::TestDir;
use crate::common::Finished;

const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../vectors/cases");

impl TestDir {
    /// Saves a case whose first step stands in line 5.
    fn save_case(&self, steps: &[&str]) {
        let steps: String = steps.iter().map(|step| format!("  {step},\n")).collect();
        self.save_case_file("x.toml", format!("format = 1\nid = 'lab/x'\ntitle = 'X'\nsteps = [\n{steps}]\n"));
    }

    fn save_case_file(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.0.path().join("cases")).unwrap();
        std::fs::write(self.0.path().join("cases").join(name), content).unwrap();
    }

    fn demo_own(&self) -> Finished {
        self.imsos(&["demo", "--cases", "cases", "lab/"])
    }
}

#[test]
fn the_examples_pass() {
    let demo = TestDir::new().imsos(&["demo", "--cases", EXAMPLES, "lab/"]);
    assert_eq!((demo.code, demo.with_verdict("pass").len(), demo.cases().len()), (0, 8, 8));
}

#[test]
fn a_pasted_case_reads_like_a_clean_one() {
    let clean = std::fs::read_to_string(format!("{EXAMPLES}/standalone.toml")).unwrap();
    let dir = TestDir::new();
    dir.save_case_file("x.toml", format!("```toml\n{}```\n", clean.replace(' ', "\u{a0}").replace('/', "/\u{200b}")));
    let pasted = dir.imsos(&["list", "--cases", "cases", "lab/"]);
    assert_eq!(dir.demo_own().code, 0);
    dir.save_case_file("x.toml", clean);
    assert_eq!(pasted.stdout, dir.imsos(&["list", "--cases", "cases", "lab/"]).stdout);
}

#[test]
fn each_case_in_the_manual_passes() {
    let dir = TestDir::new();
    let examples = include_str!("../../../docs/writing-cases.md").split("```toml\n").skip(1);
    for (number, example) in examples.filter(|example| example.starts_with("format")).enumerate() {
        dir.save_case_file(&format!("{number}.toml"), example.split("```").next().unwrap());
    }
    let demo = dir.demo_own();
    assert_eq!((demo.code, demo.with_verdict("pass").len()), (0, demo.cases().len()));
}

#[rstest]
#[case::wrong_value("{ psap = 'expect', message = 'INVITE', has = { Max-Forwards = '70' } }", "Max-Forwards: 70")]
#[case::missing_field("{ psap = 'expect', message = 'INVITE', has = { X-None = '*' } }", "X-None: *")]
#[case::forbidden_field("{ psap = 'expect', message = 'INVITE', lacks = 'Record-Route' }", "no Record-Route")]
#[case::forbidden_value(
    "{ psap = 'expect', message = 'INVITE', lacks_values = { k = 'timer' } }",
    "no Supported: timer"
)]
#[case::request_uri("{ psap = 'expect', message = 'INVITE', uri = 'tel:*' }", "the Request-URI tel:*")]
#[case::missing_text("{ psap = 'expect', message = 'INVITE', body_has = 'm=video' }", "a body with m=video")]
#[case::forbidden_text("{ psap = 'expect', message = 'INVITE', body_lacks = 'm=audio' }", "a body without m=audio")]
#[case::missing_message("{ psap = 'expect', message = ['INFO', 'BYE'], within = '50ms' }", "INFO or BYE at the PSAP")]
#[case::forbidden_message("{ psap = 'forbid', message = 'INVITE', within = '5s' }", "no such INVITE at the PSAP")]
fn a_failed_expectation_is_a_finding_with_its_line(#[case] step: &str, #[case] expected: &str) {
    let dir = TestDir::new();
    dir.save_case(&["{ ue = 'register' }", "{ ue = 'call' }", step, "{ psap = 'answer' }", "{ ue = 'hang-up' }"]);
    let demo = dir.demo_own();
    let finding = &demo.cases()[0]["findings"][0];
    assert_eq!((demo.code, demo.broken()), (1, vec!["case.expectation"]));
    assert_eq!((&finding["expected"], &finding["step"]["line"]), (&expected.into(), &7.into()));
    let html = std::fs::read_to_string(dir.0.path().join("reports/latest/report.html")).unwrap();
    assert!([demo.stdout, dir.junit(), html].iter().all(|report| report.contains("cases/x.toml:7")));
}

#[test]
fn a_failure_in_the_place_of_the_expected_response_is_shown() {
    let dir = TestDir::new();
    dir.save_case(&[
        "{ ue = 'register' }",
        "{ ue = 'call', to = 'tel:+15555550150' }",
        "{ ue = 'expect', message = 200, within = '1h' }",
    ]);
    assert_eq!(dir.demo_own().cases()[0]["findings"][0]["actual"], "403 Forbidden");
}

#[test]
fn the_rules_judge_a_case_of_the_lab_too() {
    let demo =
        TestDir::new().imsos(&["demo", "--cases", EXAMPLES, "lab/private-police", "--fault", "drops-sub-service"]);
    assert_eq!((demo.code, demo.broken()), (1, vec!["urn.kept"]));
}

#[test]
fn a_case_that_judges_nothing_does_not_pass() {
    let dir = TestDir::new();
    dir.save_case(&["{ ue = 'wait', time = '1ms' }"]);
    let demo = dir.demo_own();
    assert_eq!((demo.code, demo.with_verdict("inconclusive")), (3, vec!["lab/x"]));
}

#[test]
fn the_lab_file_names_the_folder_and_may_waive_an_expectation() {
    let dir = TestDir::new();
    dir.save_case(&["{ ue = 'register' }", "{ ue = 'expect', message = 200, lacks = 'Path' }"]);
    let (_core, lab) = dir.serve(&["ims"]);
    let lab = format!("cases = 'cases'\n{lab}");
    assert_eq!(dir.run(&lab, &["lab/"]).code, 1);
    let waived =
        dir.run(&format!("{lab}\n[[waiver]]\nrule = 'case.expectation'\ncase = 'lab/x'\nreason = 'known'"), &["lab/"]);
    assert_eq!(waived.with_verdict("skipped"), ["lab/x"]);
}

#[rstest]
#[case::slip("{ ue = 'regster' }", "did you mean `register`?")]
#[case::outside("{ ue = 'call', add = { Route = '<sip:192.0.2.1;lr>' } }", "outside the lab")]
fn a_slip_ends_the_run_before_anything_is_sent(#[case] step: &str, #[case] words: &str) {
    let dir = TestDir::new();
    let pcscf = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let (_core, lab) = dir.serve(&["ims"]);
    dir.save_case(&[step]);
    let lab = lab.replace(crate::common::value(&lab, "pcscf"), &pcscf.local_addr().unwrap().to_string());
    let run = dir.run(&lab, &["--cases", "cases"]);
    assert!(run.code == 2 && run.stderr.contains("cases/x.toml:5") && run.stderr.contains(words));
    pcscf.set_nonblocking(true).unwrap();
    assert!(pcscf.recv(&mut [0]).is_err());
}

#[test]
fn a_copy_of_a_built_in_case_needs_an_id_of_its_own() {
    let dir = TestDir::new();
    let source = dir.imsos(&["explain", "ims/urn/police", "--source"]).stdout;
    dir.save_case_file("copy.toml", &source);
    let list = dir.imsos(&["list", "--cases", "cases"]);
    assert!(list.code == 2 && list.stderr.contains("clashes with the built-in case ims/urn/police"));

    // Its id says nothing of what it needs, and it is saved as Windows saves "Unicode".
    let renamed = format!("\u{feff}{}", source.replace("ims/urn/police", "lab/osaka-ipsec")).replace('\n', "\r\n");
    dir.save_case_file("copy.toml", Vec::from_iter(renamed.encode_utf16().flat_map(u16::to_le_bytes)));
    let demo = dir.demo_own();
    assert_eq!(demo.with_verdict("pass"), ["lab/osaka-ipsec"]);
    assert!(!demo.report.to_string().contains("AKAv1"));
}

/// Whether a JSON Schema names each key of a file.
fn knows_keys(schema: &Value, root: &Value, file: &toml::Value) -> bool {
    if let Some(name) = schema["$ref"].as_str() {
        return knows_keys(root.pointer(&name[1..]).unwrap(), root, file);
    }
    match file {
        _ if schema["anyOf"].is_array() => knows_keys(&schema["anyOf"][0], root, file),
        toml::Value::Array(items) => items.iter().all(|item| knows_keys(&schema["items"], root, item)),
        toml::Value::Table(table) if schema["additionalProperties"] == false => table
            .iter()
            .all(|(key, value)| schema["properties"].get(key).is_some_and(|inner| knows_keys(inner, root, value))),
        _ => true,
    }
}

#[test]
fn the_schemas_know_the_keys_of_real_files_and_no_others() {
    let dir = TestDir::new();
    let case = std::fs::read_to_string(format!("{EXAMPLES}/edits.toml")).unwrap();
    for (kind, file, key) in [("case", case, "lacks_values"), ("lab", dir.serve(&["ims"]).1, "imsi")] {
        let schema: Value = serde_json::from_str(&dir.imsos(&["schema", kind]).stdout).unwrap();
        let is_known = |file: &str| knows_keys(&schema, &schema, &toml::from_str(file).unwrap());
        assert!(is_known(&file) && !is_known(&file.replace(key, "misspelt")), "{kind}");
    }
}

const REGISTER: &str = "{ ue = 'register' }";
const CALL: &str = "{ ue = 'call', add = { Subject = 'one' } }";
const ANSWER: &str = "{ psap = 'answer' }";
const PAUSE: &str = "{ ue = 'wait', time = '100ms' }";
const EXPECT_INVITE: &str = "{ psap = 'expect', message = 'INVITE' }";
const FORBID_INVITE: &str = "{ psap = 'forbid', message = 'INVITE' }";
const FORBID_SUBJECT: &str = "{ psap = 'forbid', message = 'INVITE', has = { Subject = 'one' } }";
const REINVITE: &str = "{ ue = 'send', method = 'INVITE', add = { Subject = 'two' } }";

#[rstest]
#[case::content_after_expect(&[REGISTER, CALL, EXPECT_INVITE, FORBID_SUBJECT, ANSWER], "fail")]
#[case::content_after_answer(&[REGISTER, CALL, PAUSE, ANSWER, FORBID_SUBJECT], "fail")]
#[case::no_further_one_after_expect(&[REGISTER, CALL, EXPECT_INVITE, FORBID_INVITE, ANSWER], "pass")]
#[case::no_further_one_after_answer(&[REGISTER, CALL, ANSWER, FORBID_INVITE], "pass")]
#[case::a_further_one(&[REGISTER, CALL, ANSWER, REINVITE, PAUSE, FORBID_INVITE], "fail")]
#[case::expect_after_answer(&[REGISTER, CALL, PAUSE, ANSWER, EXPECT_INVITE], "pass")]
#[case::about_the_reinvite(
    &[REGISTER, CALL, ANSWER, REINVITE, "{ psap = 'expect', message = 'INVITE', has = { Subject = 'two' } }", FORBID_SUBJECT],
    "pass"
)]
#[case::uri_in_brackets(
    &[REGISTER, CALL, PAUSE, "{ psap = 'forbid', message = 'INVITE', has = { P-Asserted-Identity = 'tel:*' } }", ANSWER],
    "fail"
)]
#[case::no_traffic(&[FORBID_INVITE], "inconclusive")]
#[case::response_to_bye(
    &[REGISTER, CALL, ANSWER, "{ ue = 'hang-up' }", "{ psap = 'respond', method = 'BYE', status = 200 }", "{ ue = 'expect', message = 200 }"],
    "pass"
)]
#[case::response_to_bye_of_handset(
    &["{ handset = 'dial' }", "{ pcscf = 'answer' }", "{ handset = 'hang-up' }", "{ pcscf = 'respond', method = 'BYE', status = 200 }"],
    "pass"
)]
#[case::call_of_handset(&["{ handset = 'dial' }", "{ pcscf = 'forbid', message = 'INVITE' }", "{ pcscf = 'answer' }"], "fail")]
#[case::nothing_to_respond_to(&[REGISTER, CALL, ANSWER, "{ psap = 'respond', method = 'INFO', status = 200 }"], "fail")]
#[case::second_of_two_calls(
    &[REGISTER, "{ ue = 'call', call = 'a' }", "{ ue = 'call', call = 'b' }", "{ psap = 'answer', call = 'b' }", "{ ue = 'hang-up', call = 'b' }"],
    "pass"
)]
fn the_verdict_follows_from_the_order_of_the_steps(#[case] steps: &[&str], #[case] verdict: &str) {
    let dir = TestDir::new();
    dir.save_case(steps);
    let demo = dir.demo_own();
    assert_eq!(demo.with_verdict(verdict), ["lab/x"], "{}", demo.stdout);
}

#[test]
fn forbidding_a_response_to_a_role_that_has_asked_nothing_is_no_pass() {
    let dir = TestDir::new();
    dir.save_case(&["{ ue = 'whole-call' }", "{ psap = 'forbid', message = '4xx', within = '50ms' }"]);
    let demo = dir.demo_own();
    assert!(demo.code == 3 && demo.stdout.contains("it has sent no request"), "{}", demo.stdout);
}
