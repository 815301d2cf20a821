//! Kamailio as the core. Its policy is our script; its parser, transactions, digest and registrar are its own.

use std::path::Path;

use rstest::rstest;

use crate::common::{IMSOS, Running, requires, value};
use crate::namespace::{Namespace, fixture};

pub const LAB: &str = include_str!("core.toml");

pub fn kamailio(namespace: &Namespace, config: &Path, options: &[&str]) -> Running {
    kamailio_on(5060, namespace, config, options)
}

pub fn kamailio_on(port: u16, namespace: &Namespace, config: &Path, options: &[&str]) -> Running {
    let mut command = namespace.command("kamailio");
    command.args(["-DD", "-E", "-f"]).arg(config).arg("-Y").arg(namespace.path("")).args(options);
    namespace.start(&mut command, port)
}

/// Whether a case needs what core.cfg never has: an EATF, AKA, a GRUU, or the `reg` event.
pub fn is_lacking(id: &str) -> bool {
    ["eatf", "aka", "ipsec"].iter().any(|word| requires(id, word)) || id.contains("/gruu") || id.ends_with("-notify")
}

#[rstest]
#[case::ipv4(LAB.to_owned())]
#[case::ipv6(LAB.replace("127.0.0.10", "[::1]").replace("127.0.0.20", "[::1]"))]
#[case::tcp(format!("{LAB}[signalling]\ntransport = 'tcp'"))]
#[case::auto_over_ipv6(format!("{LAB}[signalling]\ntransport = 'auto'").replace("127.0.0.10", "[::1]").replace("127.0.0.20", "[::1]"))]
#[ignore = "needs root, Kamailio and tshark"]
fn a_conforming_core_passes_and_tshark_finds_nothing_malformed(#[case] lab: String) {
    let namespace = Namespace::new();
    let _core = kamailio(&namespace, &fixture("core.cfg"), &[]);
    let run = namespace.dissected(|| namespace.imsos(&lab, &[]));
    // policies.rs has a lab that declares the rest.
    let is_undeclared = |id: &str| {
        ["ims/centre/", "ims/policy/"].iter().any(|topic| id.starts_with(topic))
            || requires(id, "media-path")
            || id == "ims/media/no-common-codec"
    };
    let is_unserved =
        |id: &&str| is_lacking(id) || is_undeclared(id) || (requires(id, "tcp") && !lab.contains("transport"));
    assert_eq!((run.code, run.with_verdict("skipped").into_iter().find(|id| !is_unserved(id))), (0, None));
    assert!(run.with_verdict("pass").contains(&"ims/ecall/automatic"));
}

#[rstest]
#[case("TEMP_GRUU", "ims/register/gruu", &["register.no-temp-gruu"])]
#[case("DEREGISTRATION", "ims/register/deregistration", &["register.no-deregistration"])]
#[case("380_IDENTITY", "ims/380/asserted-identity", &["380.asserted-identity"])]
#[case("LOOSE_MATCH", "ims/ordinary/look-alike-prefix", &["route.no-false-emergency", "route.ordinary-refused"])]
#[case("SUB_SERVICE", "ims/urn/police", &["urn.from-number", "urn.kept"])]
#[case("NO_TEL", "ims/tel-uri/sip-preferred", &["identity.callback-tel"])]
#[case("NO_CELL", "ims/location/ncgi", &["location.cell-intact", "route.standalone"])]
#[case("ANSWER_IDENTITY", "ims/tel-uri/answer", &["identity.answer-number"])]
#[ignore = "needs root and Kamailio"]
fn a_single_fault_fails_by_its_rules_and_no_others(#[case] fault: &str, #[case] id: &str, #[case] rules: &[&str]) {
    let namespace = Namespace::new();
    let _core = kamailio(&namespace, &fixture("core.cfg"), &["-A", &format!("FAULT_{fault}")]);
    let run = namespace.imsos(LAB, &[]);
    assert_eq!((run.code, &run.broken()[..], run.with_verdict("inconclusive")), (1, rules, vec![]));
    assert!(run.with_verdict("fail").contains(&id));
}

#[rstest]
#[ignore = "needs root and Kamailio"]
fn what_a_strict_policy_may_refuse_fails_no_case(#[values("udp", "tcp")] transport: &str) {
    let namespace = Namespace::new();
    let _core = kamailio(&namespace, &fixture("core.cfg"), &["-A", "STRICT"]);
    let expected = [
        ("ims/mid-call/ue-hold-emergency", "pass", vec![]),
        ("ims/mid-call/info-emergency", "pass", vec!["call.later-requests"]),
        ("ims/media/evs-emergency", "skipped", vec!["route.reaches-psap"]),
        ("ims/media/video-emergency", "skipped", vec!["route.reaches-psap"]),
        ("ims/imperfect/no-cell-emergency", "skipped", vec![]),
        ("ims/imperfect/large-emergency", "pass", vec!["route.imperfect-call"]),
    ];
    let lab = format!("{LAB}[signalling]\ntransport = '{transport}'");
    let run = namespace.imsos(&lab, &Vec::from_iter(expected.iter().map(|(id, ..)| *id)));
    for (id, verdict, warnings) in expected {
        let case = run.cases().iter().find(|case| case["id"] == id).unwrap();
        let mut rules =
            Vec::from_iter(case["findings"].as_array().unwrap().iter().flat_map(|own| own["rule"].as_str()));
        rules.dedup();
        assert_eq!((case["verdict"].as_str(), rules), (Some(verdict), warnings), "{id}");
    }

    let declared = lab.replace("[declared]", "[routing]\nno_location = 'psap'\n[declared]\nvideo = true");
    let ids = ["ims/media/video-emergency", "ims/imperfect/no-cell-emergency"];
    assert_eq!(namespace.imsos(&declared, &ids).with_verdict("fail"), ids);
}

#[rstest]
#[case::udp("udp", "inconclusive", "route.imperfect-call")]
#[case::tcp("tcp", "fail", "route.reaches-psap")]
#[ignore = "needs root and Kamailio"]
fn silence_after_a_large_invite_fails_only_over_tcp(
    #[case] transport: &str,
    #[case] verdict: &str,
    #[case] rule: &str,
) {
    let namespace = Namespace::new();
    let _core = kamailio(&namespace, &fixture("core.cfg"), &["-A", "STRICT", "-A", "LOSES_FRAGMENTS"]);
    let id = "ims/imperfect/large-emergency";
    let run = namespace.imsos(&format!("{LAB}wait = '2s'\n[signalling]\ntransport = '{transport}'"), &[id]);
    let case = run.cases().iter().find(|case| case["id"] == id).unwrap();
    assert_eq!((case["verdict"].as_str(), case["findings"][0]["rule"].as_str()), (Some(verdict), Some(rule)));
}

#[test]
#[ignore = "needs root and Kamailio"]
fn the_stock_configuration_does_not_pass() {
    let namespace = Namespace::new();
    let options = ["-l", "udp:127.0.0.10:5060", "--alias", "ims.test"];
    let _core = kamailio(&namespace, Path::new("/etc/kamailio/kamailio.cfg"), &options);
    let run = namespace.imsos(LAB, &[]);
    assert_eq!((run.code, run.with_verdict("pass")), (1, vec![]));
    assert!(run.broken().contains(&"register.tel-uri") && run.stderr.contains("403 Not relaying"));
}

pub fn with_msc(lab: &str) -> String {
    lab.replace("[ims]", "[ims]\nicscf = '127.0.0.10:5060'\ne_stn_sr = '+15555550199'")
        .replace("[declared]", "[declared]\nsrvcc_alerting = true\nmedia_path = 'transparent'")
}

/// Starts the reference IMS, and returns it with its lab file.
pub fn reference_eatf(namespace: &Namespace) -> (Running, String) {
    let eatf = namespace.spawn(namespace.command(IMSOS).args(["serve", "ims"]));
    namespace.wait_for("the reference IMS", || namespace.logs().contains("serves on"));
    (eatf, namespace.logs())
}

/// Every call is anchored here, so the other topics meet a B2BUA as well.
#[test]
#[ignore = "needs root, Kamailio and tshark"]
fn a_transfer_passes_with_kamailio_in_front_of_the_reference_eatf() {
    let namespace = Namespace::new();
    let (_eatf, served) = reference_eatf(&namespace);
    let _core =
        kamailio(&namespace, &fixture("core.cfg"), &["-A", &format!("NEXT=\"sip:{}\"", value(&served, "atcf"))]);
    let lab = with_msc(LAB).replace(value(LAB, "psap"), value(&served, "psap"));
    let run = namespace.dissected(|| {
        namespace.imsos(&lab, &["ims/srvcc/", "ims/call/", "ims/location/", "ims/urn/", "ims/380/", "ims/imei/"])
    });
    assert_eq!((run.code, run.with_verdict("skipped").len()), (0, 6), "the five proposals and the GRUU are skipped");
    let transfer = run.cases().iter().find(|case| case["id"] == "ims/srvcc/active-call").unwrap();
    assert!(transfer["verdict"] == "pass" && transfer["measurements"]["voice_gap_ms"].is_u64());
    for filter in [
        "sip.r-uri == \"tel:+15555550199\"",
        "sip.Method == \"INVITE\" && sip.to.tag",
        "rtp && amr.wb.toc.ft == 2",
        "rtp.p_type == 8",
    ] {
        assert_ne!(namespace.frames(filter), "", "{filter}");
    }
}

#[test]
#[ignore = "needs root and Kamailio"]
fn a_core_that_routes_the_e_stn_sr_to_the_psap_fails() {
    let namespace = Namespace::new();
    let _core = kamailio(&namespace, &fixture("core.cfg"), &[]);
    let run = namespace.imsos(&with_msc(LAB), &["ims/srvcc/active-call"]);
    assert_eq!((run.code, run.broken()), (1, vec!["srvcc.no-second-call"]));
}

/// The first two examples of the manual's page on writing cases.
#[rstest]
#[case::sound(&[], 0)]
#[case::drops_the_sub_service(&["-A", "FAULT_SUB_SERVICE"], 1)]
#[ignore = "needs root and Kamailio"]
fn a_case_from_the_manual_passes_and_fails_by_its_own_fault(#[case] options: &[&str], #[case] code: i32) {
    let namespace = Namespace::new();
    let _core = kamailio(&namespace, &fixture("core.cfg"), options);
    let manual = include_str!("../../../docs/writing-cases.md");
    for (number, example) in manual.split("```toml\n").skip(1).take(2).enumerate() {
        std::fs::create_dir_all(namespace.path("cases")).unwrap();
        std::fs::write(namespace.path(&format!("cases/{number}.toml")), example.split("```").next().unwrap()).unwrap();
    }
    let run = namespace.imsos(&format!("cases = 'cases'\n{LAB}"), &["lab/"]);
    assert_eq!((run.code, run.with_verdict("pass").len()), (code, if code == 0 { 3 } else { 0 }));
    assert_eq!(run.broken().contains(&"case.expectation"), code == 1);
}
