//! `check` and `decode`, and the captures that a run writes.

use std::collections::BTreeSet;
use std::process::Stdio;

use rstest::rstest;
use serde_json::{Value, json};

use crate::TestDir;
use crate::common::Finished;

const INVITE: &str = include_str!("../../../vectors/messages/invite.sip");

impl TestDir {
    pub fn check(&self, content: impl AsRef<[u8]>, more: &[&str]) -> Finished {
        std::fs::write(self.0.path().join("input"), content).unwrap();
        self.imsos(&[&["check", "input", "--out", "reports/latest"], more].concat())
    }

    /// The capture of each case, without the notes in which imsos tells itself who was who.
    fn bare_captures(&self, run: &Finished) -> Vec<(String, Vec<u8>)> {
        let bare = |case: &Value| {
            let mut bytes =
                std::fs::read(self.0.path().join("reports/latest").join(case["capture"].as_str()?)).unwrap();
            let at = bytes.windows(11).position(|word| word == b"imsos notes").unwrap();
            bytes[at] = b'x';
            Some((case["id"].as_str()?.to_owned(), bytes))
        };
        run.cases().iter().filter_map(bare).collect()
    }
}

/// The cases in which a role of imsos breaks a rule on purpose.
#[test]
fn with_no_notes_a_conforming_run_shows_only_what_its_cases_do_wrong_on_purpose() {
    let dir = TestDir::new();
    let demo = dir.imsos(&["demo"]);
    let found = dir.bare_captures(&demo).into_iter().filter(|(id, _)| !crate::common::requires(id, "ipsec")).flat_map(
        |(id, capture)| {
            let check = dir.check(capture, &[]);
            Vec::from_iter(check.broken().iter().map(|rule| format!("{id} {rule}")))
        },
    );
    let due = [
        "device/380/emergency-registration 380.contact",
        "device/380/missing-identity 380.asserted-identity",
        "device/380/normal-registration-register 380.contact",
        "device/380/wrong-identity 380.asserted-identity",
        "ims/call/after-deregistration ue.no-deregistration",
        "ims/call/mgcf ue.location-form",
        "ims/centre/routing-absent ue.location-form",
        "ims/centre/routing-no ue.location-form",
        "ims/centre/routing-unknown ue.location-form",
        "ims/imperfect/broken-cell access.syntax",
        "ims/imperfect/broken-shape location.shape",
        "ims/imperfect/broken-xml location.pidf-valid",
        "ims/imperfect/dangling-emergency location.cid-resolves",
        "ims/imperfect/dangling-normal location.cid-resolves",
        "ims/imperfect/dangling-unregistered location.cid-resolves",
        "ims/imperfect/route-emergency ue.route",
        "ims/imperfect/route-normal ue.route",
        "ims/policy/nat ue.via",
        "ims/register/deregistration ue.no-deregistration",
        "ims/register/subscription ue.no-subscription",
        "ims/tel-uri/forged-preferred ue.preferred-identity",
        "ims/tel-uri/none-preferred ue.preferred-identity",
    ];
    assert_eq!(BTreeSet::from_iter(found), BTreeSet::from(due.map(str::to_owned)));
}

#[rstest]
#[case::at_the_psap("strips-cell", "ims/location/ncgi", "location.cell-intact", false)]
#[case::by_the_registration("no-callback-tel", "ims/tel-uri/sip-preferred", "identity.callback-tel", false)]
#[case::in_a_transfer("stale-media", "ims/srvcc/active-call", "srvcc.remote-update", false)]
#[case::in_the_next_call("ue-ignores-contact", "device/380/contact-urn", "ue.380-contact", false)]
#[case::by_the_labs_word("drops-sub-service", "ims/urn/police", "urn.kept", true)]
#[case::by_the_labs_handset("ue-wrong-identity", "device/register/identity", "ue.register-identity", true)]
fn who_is_who_is_worked_out_from_the_packets(
    #[case] fault: &str,
    #[case] id: &str,
    #[case] rule: &str,
    #[case] needs_lab: bool,
) {
    let dir = TestDir::new();
    let (_target, lab) = dir.serve(&[id.split('/').next().unwrap(), "--fault", fault]);
    let (_, capture) = dir.bare_captures(&dir.run(&lab, &[&format!("*{id}")])).remove(0);
    assert_eq!(dir.check(&capture, &[]).broken(), Vec::from_iter((!needs_lab).then_some(rule)));
    let check = dir.check(&capture, &["--lab", "lab.toml"]);
    assert_eq!((check.code, check.broken(), check.stdout.contains("--> frame ")), (1, vec![rule], true));
}

#[rstest]
#[case::conforming(&[], 0)]
#[case::faulty(&["--fault", "ignores-auts"], 1)]
fn a_resynchronisation_is_judged_only_with_the_keys(#[case] fault: &[&str], #[case] code: i32) {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&[&["ims", "--security", "aka"], fault].concat());
    assert_eq!(dir.run(&lab, &["ims/security/aka-resync"]).code, code);
    let check = ["check", "reports/latest/captures/ims-security-aka-resync.pcapng", "--lab", "lab.toml"];
    let (without, with) = (dir.imsos(&check[..2]), dir.imsos(&check));
    assert_eq!((without.code, without.stdout.contains("give --lab"), with.code), (3, true, code));
}

#[test]
fn a_finding_in_a_paste_names_the_line_of_the_file() {
    let paste = format!("From the log:\n\n{}", INVITE.replace('\r', "").replace("-000001-0", "-000001-7"));
    let line = paste.lines().position(|line| line.contains("-000001-7")).unwrap() + 1;
    let check = TestDir::new().check(paste, &[]);
    assert_eq!((check.code, &check.cases()[0]["findings"][0]["file_line"]), (1, &json!(line)));
    assert!(check.stdout.contains(&format!("{line} | ")));
}

#[test]
fn a_380_alone_is_judged() {
    let response = "SIP/2.0 380 Alternative Service\nVia: SIP/2.0/UDP 192.0.2.1;branch=z9hG4bK1\nFrom: <sip:a@ims.test>;tag=1\n\
        To: <tel:112;phone-context=ims.test>;tag=2\nCall-ID: 1\nCSeq: 1 INVITE\nContent-Length: 0";
    assert_eq!(TestDir::new().check(response, &[]).broken(), ["380.content-type"]);
}

#[rstest]
#[case::no_sip(b"Dear vendor,\n".to_vec(), 3, "no SIP was found")]
#[case::empty(vec![], 3, "no SIP was found")]
#[case::saved_as_text(b"\xef\xbf\xbd\xc3\xb2".to_vec(), 2, "damaged from its first byte")]
#[case::cut_off(include_bytes!("../../../vectors/captures/call.pcapng")[..9000].to_vec(), 3, "breaks off after frame")]
fn a_file_with_no_verdict_says_why(#[case] content: Vec<u8>, #[case] code: i32, #[case] words: &str) {
    let dir = TestDir::new();
    for finished in [dir.check(&content, &[]), dir.imsos(&["decode", "input"])] {
        assert_eq!((finished.code, finished.stderr.contains(words)), (code, true));
    }
}

#[test]
fn decode_reads_standard_input() {
    let dir = TestDir::new();
    std::fs::write(dir.0.path().join("input"), INVITE).unwrap();
    let input = Stdio::from(std::fs::File::open(dir.0.path().join("input")).unwrap());
    let facts: Value =
        serde_json::from_slice(&dir.command(&["decode", "--json", "-"]).stdin(input).output().unwrap().stdout).unwrap();
    let fields = ["service_urn", "imei", "mcc", "mnc", "alternative_service", "line"].map(|field| &facts[field]);
    assert_eq!(json!(fields), json!(["urn:service:sos.police", "00112233-000001-0", "001", "01", null, 1]));
    assert!(dir.imsos(&["decode", "input"]).stdout.contains("MCC 001, MNC 01"));
}

#[test]
fn a_run_replaces_its_own_captures_and_keeps_other_files() {
    let dir = TestDir::new();
    let captures = dir.0.path().join("reports/latest/captures");
    dir.imsos(&["demo", "ims/urn/fire"]);
    std::fs::write(captures.join("mine.pcapng"), [0; 100]).unwrap();
    dir.imsos(&["demo", "ims/urn/gas"]);
    let refused = dir.imsos(&["check", "reports/latest/captures/ims-urn-gas.pcapng", "--out", "reports/latest"]);
    let names = BTreeSet::from_iter(std::fs::read_dir(&captures).unwrap().map(|entry| entry.unwrap().file_name()));
    assert_eq!((refused.code, Vec::from_iter(names)), (2, vec!["ims-urn-gas.pcapng".into(), "mine.pcapng".into()]));
    assert!(dir.junit().contains("\n[[ATTACHMENT|reports/latest/captures/ims-urn-gas.pcapng]]\n"));
}

#[test]
fn no_file_of_a_run_holds_the_password_or_a_hooks_arguments() {
    let dir = TestDir::new();
    let (_handset, lab) = dir.serve(&["device"]);
    let lab = crate::device::with(&lab, &["hang_up = ['true', '--token=hunter-two']"]);
    assert_eq!(dir.run(&lab, &["device/register/sos"]).code, 0);
    for name in ["report.html", "captures/device-register-sos.pcapng"] {
        let text = String::from_utf8_lossy(&std::fs::read(dir.0.path().join("reports/latest").join(name)).unwrap())
            .into_owned();
        assert!(text.contains("hang_up") && !text.contains("hunter") && !text.contains("secret\""), "{name}");
    }
}
