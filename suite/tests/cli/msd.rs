//! What `decode`, `check` and the reports make of an eCall's MSD.

use rstest::rstest;
use serde_json::{Value, json};

use crate::TestDir;
use crate::common::{Finished, ecall_invite};

/// The example in annex A of EN 15722:2020: an automatic eCall, and no test.
const EXAMPLE: &[u8] = include_bytes!("../../../vectors/msds/example-version-3");
const AUTOMATIC: &str = "urn:service:sos.ecall.automatic";

fn changed(at: usize, byte: u8) -> Vec<u8> {
    let mut msd = EXAMPLE.to_vec();
    msd[at] = byte;
    msd
}

fn with_test_bit() -> Vec<u8> {
    changed(3, EXAMPLE[3] | 0x04)
}

/// Each as its level and its rule.
fn findings(run: &Finished) -> Vec<String> {
    let all = run.cases().iter().flat_map(|case| case["findings"].as_array().unwrap());
    all.map(|finding| format!("{} {}", finding["level"].as_str().unwrap(), finding["rule"].as_str().unwrap())).collect()
}

fn decode(msd: &[u8]) -> (String, Value) {
    let dir = TestDir::new();
    std::fs::write(dir.0.path().join("input"), ecall_invite(AUTOMATIC, msd)).unwrap();
    let object = serde_json::from_str(&dir.imsos(&["decode", "--json", "input"]).stdout).unwrap();
    (dir.imsos(&["decode", "input"]).stdout, object)
}

const SHOWN: [&str; 4] = [
    "automatic (MSD version 3, message 1)",
    "type M1, VIN ECALLEXAMPLE02020, gasoline + electric, 2 on board",
    "52.22123 5.2387, heading 90 degrees",
    "2020-01-25T22:45:31Z",
];

#[test]
fn decode_shows_the_vehicle_the_position_the_time_and_the_trigger() {
    let (text, object) = decode(EXAMPLE);
    assert!(SHOWN.iter().all(|line| text.contains(line)) && text.contains(&hex::encode(EXAMPLE)));
    let values = json!({
        "version": 3, "message_id": 1, "trigger": "automatic", "test": false,
        "vehicle_type": "M1", "vin": "ECALLEXAMPLE02020", "propulsion": ["gasoline", "electric"], "occupants": 2,
        "time": "2020-01-25T22:45:31Z", "latitude": 52.22123, "longitude": 5.2387, "position_trusted": true,
        "direction": 90, "recent_offsets": [[0, 1000], [0, 3000]], "additional_data": null,
    });
    assert_eq!(
        [&object["msd"], &object["msd_values"], &object["msd_error"]],
        [&json!(hex::encode(EXAMPLE)), &values, &Value::Null]
    );
}

#[test]
fn decode_says_why_an_msd_is_not_read() {
    let (text, object) = decode(&EXAMPLE[..20]);
    let cause = "fewer bytes than the length after the version says";
    assert!(text.contains(cause));
    assert_eq!([&object["msd_values"], &object["msd_error"]], [&Value::Null, &json!(cause)]);
}

#[test]
fn each_report_shows_the_values() {
    let dir = TestDir::new();
    let check = dir.check(ecall_invite(AUTOMATIC, EXAMPLE), &[]);
    assert_eq!(check.cases()[0]["messages"][0]["msd_values"]["vin"], "ECALLEXAMPLE02020");
    let html = std::fs::read_to_string(dir.0.path().join("reports/latest/report.html")).unwrap();
    for line in SHOWN {
        assert!(html.contains(line) && dir.junit().contains(line), "{line}");
    }
}

#[rstest]
#[case::sound(AUTOMATIC, EXAMPLE.to_vec(), 0, &[])]
#[case::padded(AUTOMATIC, [EXAMPLE, &[0; 102]].concat(), 0, &[])]
#[case::version_2(AUTOMATIC, include_bytes!("../../../vectors/msds/example-version-2").to_vec(), 0, &[])]
#[case::cut(AUTOMATIC, EXAMPLE[..20].to_vec(), 1, &["shall ue.msd-decodes"])]
#[case::hex(AUTOMATIC, hex::encode(EXAMPLE).into_bytes(), 1, &["shall ue.msd-decodes"])]
#[case::off_the_earth(AUTOMATIC, changed(22, 0x5f), 1, &["shall ue.msd-decodes"])]
#[case::withdrawn(AUTOMATIC, changed(0, 1), 0, &["should ue.msd-decodes"])]
#[case::later(AUTOMATIC, changed(0, 4), 0, &["note ue.msd-decodes"])]
#[case::manual("urn:service:sos.ecall.manual", EXAMPLE.to_vec(), 1, &["shall ue.msd-trigger"])]
#[case::test_bit_in_an_emergency(AUTOMATIC, with_test_bit(), 1, &["shall ue.msd-trigger"])]
#[case::test_call("urn:service:test.sos.ecall", with_test_bit(), 0, &[])]
#[case::test_with_no_test_bit("urn:service:test.sos.ecall", EXAMPLE.to_vec(), 1, &["shall ue.msd-trigger"])]
fn check_judges_the_msd(#[case] uri: &str, #[case] msd: Vec<u8>, #[case] code: i32, #[case] due: &[&str]) {
    let check = TestDir::new().check(ecall_invite(uri, &msd), &[]);
    assert_eq!(findings(&check), due);
    assert_eq!(check.code, code);
}

#[test]
fn an_msd_that_a_log_has_spoilt_is_not_held_against_the_vehicle() {
    let dotted = Vec::from_iter(EXAMPLE.iter().map(|byte| if byte.is_ascii_graphic() { *byte } else { b'.' }));
    let check = TestDir::new().check([&b"From the log:\n\n"[..], &ecall_invite(AUTOMATIC, &dotted)].concat(), &[]);
    assert_eq!((check.code, findings(&check)), (0, vec![]));
}

#[rstest]
#[case("ue-garbled-msd", "ue.msd-decodes")]
#[case("ue-wrong-trigger", "ue.msd-trigger")]
fn the_msd_of_an_info_is_judged_too(#[case] fault: &str, #[case] rule: &str) {
    let demo = TestDir::new().imsos(&["demo", "device/ecall/update", "--fault", fault]);
    let case = demo.cases().iter().find(|case| case["id"] == "device/ecall/update").unwrap();
    let method = |finding: &Value| {
        let message = case["messages"].as_array()?.iter().find(|message| message["number"] == finding["message"])?;
        message["text"].as_str()?.split(' ').next()
    };
    assert_eq!(Vec::from_iter(case["findings"].as_array().unwrap().iter().filter_map(method)), ["INVITE", "INFO"]);
    assert_eq!(demo.broken(), [rule]);
}

#[test]
fn the_msd_of_a_lab_file_is_sent_as_it_is_and_the_core_is_not_blamed_for_it() {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims"]);
    let run = dir.run(&lab.replace("[subscriber]\n", "[subscriber]\nmsd = \"032400\"\n"), &["ims/ecall/update"]);
    let messages = run.cases().iter().flat_map(|case| case["messages"].as_array().unwrap());
    // The INVITE and the INFO, each at the UE and at the PSAP.
    assert_eq!(Vec::from_iter(messages.filter_map(|message| message["msd"].as_str())), ["032400"; 4]);
    assert_eq!((run.code, findings(&run)), (0, vec![]));
}
