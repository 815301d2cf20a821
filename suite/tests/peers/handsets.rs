//! Third-party clients as the handset, driven through the hooks.

use rstest::rstest;

use crate::common::IMSOS;
use crate::namespace::{Namespace, fixture};

pub const FIRST: &str = "device/call/emergency-registered";

pub fn lab(device: &str) -> String {
    let subscriber = include_str!("core.toml").split("[ims]").next().unwrap();
    format!(
        "{subscriber}[device]\n{device}\n[listen]\npcscf = '127.0.0.10:5060'\n[timers]\nwait = '3s'\nradio = '3s'\nobserve = '1s'\nrepeats = 0\n"
    )
}

pub fn sipp_hook(scenario: &std::path::Path) -> String {
    let options = "'-m', '1', '-nostdin', '-i', '127.0.0.1', '-bind_local', '-ci', '127.0.0.1', '-mi', '127.0.0.1', '-auth_uri', 'ims.test'";
    format!("dial = ['sipp', '-sf', {scenario:?}, {options}, '-s', '{{number}}', '127.0.0.10:5060']")
}

#[test]
#[ignore = "needs root, SIPp and tshark"]
fn a_conforming_handset_in_sipp_passes() {
    let hooks = sipp_hook(&fixture("handset.xml")) + "\nprepare = ['true']";
    let namespace = Namespace::new();
    let run = namespace.dissected(|| {
        namespace
            .imsos(&lab(&hooks), &["*/register/sos", "*/imei", "*/identity", "*/no-deregistration", "*/location/known"])
    });
    assert_eq!((run.code, run.with_verdict("pass").len()), (0, 6));

    let alone = namespace.imsos(&lab(hooks.lines().next().unwrap()), &["--strict"]);
    assert_eq!((alone.code, alone.with_verdict("pass")), (0, vec![FIRST]));
}

const BARESIP: &str = "sip_listen 127.0.0.1:5070\nnet_interface 127.0.0.1\ndns_server 127.0.0.1:53\n\
    audio_player aubridge,x\naudio_source aubridge,x\naudio_alert aubridge,y\nmodule_path /usr/lib/baresip/modules\n\
    module g711.so\nmodule aubridge.so\nmodule cons.so\ncons_listen 127.0.0.1:5555\nmodule_tmp uuid.so\n\
    module_tmp account.so\nmodule_app menu.so\n";

/// baresip knows nothing of emergencies: it dials the digits on its normal registration, and follows any Contact.
#[rstest]
#[case(FIRST, &["ue.accept", "ue.access", "ue.preferred-identity", "ue.registers-first", "ue.route", "ue.urn"])]
#[case("device/cell/e-utran", &["ue.access", "ue.preferred-identity", "ue.registers-first", "ue.route", "ue.urn"])]
#[case("device/380/undetected", &["ue.380-emergency-call"])]
#[case("device/380/contact-urn", &["ue.access", "ue.preferred-identity", "ue.registers-first", "ue.route", "ue.to"])]
#[ignore = "needs root and baresip"]
fn baresip_gets_the_findings_of_a_plain_softphone(#[case] id: &str, #[case] rules: &[&str]) {
    let namespace = Namespace::new();
    std::fs::write(namespace.path("config"), BARESIP).unwrap();
    let account = "<sip:+15555550100@ims.test>;auth_pass=secret;outbound=\"sip:127.0.0.10:5060\";regint=600\n";
    std::fs::write(namespace.path("accounts"), account).unwrap();
    // Its REGISTER is repeated until imsos is there to answer it.
    let _client = namespace.start(namespace.command("baresip").args(["-4", "-f", "."]), 5555);
    let hooks =
        "dial = ['bash', '-c', 'echo \"/dial $0\" >/dev/udp/127.0.0.1/5555', '{number}']\nprepare = ['sleep', '2']";
    let run = namespace.imsos(&lab(hooks), &[&format!("*{id}")]);
    assert_eq!((run.code, &run.broken()[..]), (1, rules));
}

/// PJSUA2 can mark its registration and dial a URN, but has no IMEI and no 3GPP header field. Without the angle
/// brackets it also loses the To tag.
#[rstest]
#[case("<urn:service:sos>", &["ue.accept", "ue.access", "ue.no-deregistration", "ue.preferred-identity", "ue.register-imei"])]
#[case("urn:service:sos", &["sip.to-tag", "ue.accept", "ue.access", "ue.no-deregistration", "ue.preferred-identity", "ue.register-imei"])]
#[ignore = "needs root and PJSUA2"]
fn pjsua2_gets_the_findings_of_a_library_with_no_ims(#[case] target: &str, #[case] rules: &[&str]) {
    let python = std::env::var("IMSOS_PYTHON").expect("IMSOS_PYTHON names a Python that has pjsua2");
    let run = Namespace::new()
        .imsos(&lab(&format!("dial = [{python:?}, {:?}, '{target}']", fixture("pjsua_dial.py"))), &[FIRST]);
    assert_eq!((run.code, &run.broken()[..]), (1, rules));
}

/// What a library with no IMS breaks is waived, so that the voice alone decides.
#[test]
#[ignore = "needs root and PJSUA2"]
fn pjsua2_and_our_network_hear_each_other() {
    let python = std::env::var("IMSOS_PYTHON").expect("IMSOS_PYTHON names a Python that has pjsua2");
    let (namespace, script) = (Namespace::new(), fixture("pjsua_dial.py"));
    let heard = namespace.path("heard.json");
    let dial = format!("dial = [{python:?}, {script:?}, '<urn:service:sos>', {heard:?}, '{{number}}']");
    let mut lab = lab(&format!("{dial}\nprepare = ['true']")).replace("observe = '1s'", "observe = '10s'");
    for rule in ["ue.access", "ue.no-deregistration", "ue.preferred-identity", "ue.register-imei"] {
        lab += &format!("[[waiver]]\nrule = '{rule}'\nreason = 'no IMS'\n");
    }
    let run = namespace.dissected(|| namespace.imsos(&lab, &["*/media/voice"]));
    assert_eq!((run.code, run.with_verdict("pass")), (0, vec!["device/media/voice"]));

    let heard: serde_json::Value = serde_json::from_slice(&std::fs::read(heard).unwrap()).unwrap();
    assert!(heard["packets"].as_u64() > Some(10) && heard["lost"] == 0, "{heard}");
    assert!(!namespace.frames("rtcp.pt == 200 && ip.src == 127.0.0.10").is_empty());
}

/// SIPp sends no RTP. On loopback that is its own doing, and elsewhere it may be the bench's until the lab says otherwise.
#[rstest]
#[case("127.0.0.1", "", "fail")]
#[case("192.0.2.1", "", "inconclusive")]
#[case("192.0.2.1", "[declared]\nmedia_path = 'transparent'", "fail")]
#[ignore = "needs root and SIPp"]
fn a_silent_call_does_not_pass(#[case] address: &str, #[case] declared: &str, #[case] verdict: &str) {
    let namespace = Namespace::new();
    assert!(namespace.command("ip").args(["address", "add", "192.0.2.1/32", "dev", "lo"]).status().unwrap().success());
    let scenario = std::fs::read_to_string(fixture("handset.xml")).unwrap();
    std::fs::write(namespace.path("long.xml"), scenario.replace("milliseconds=\"100\"", "milliseconds=\"3500\""))
        .unwrap();
    let hooks = sipp_hook(&namespace.path("long.xml")).replace("'127.0.0.1'", &format!("'{address}'"));
    let lab = lab(&format!("{hooks}\nprepare = ['true']")).replace("127.0.0.10", address);
    let lab = lab.replace("'-m',", "'-p', '5070', '-m',");
    let run = namespace.imsos(&format!("isolated_lab = true\n{lab}{declared}"), &["*/media/voice"]);
    assert_eq!(run.with_verdict(verdict), ["device/media/voice"]);
    assert_eq!(run.broken(), if verdict == "fail" { vec!["ue.voice"] } else { vec![] });
}

#[test]
#[ignore = "needs root and tshark"]
fn tshark_reads_what_our_network_sends_to_a_stock_handset() {
    let namespace = Namespace::new();
    let lab = namespace.path("served.toml");
    let mut serve = namespace.command("sh");
    serve.args(["-c", "exec \"$0\" serve device --habit ue-registers-normally >\"$1\"", IMSOS]).arg(&lab);
    let _handset = namespace.spawn(&mut serve);
    namespace.wait_for("the handset", || namespace.logs().contains("until Ctrl-C"));
    let lab = std::fs::read_to_string(lab).unwrap();
    let run = namespace.dissected(|| namespace.imsos(&lab, &["*/location/discovery", "*/anonymous/keep-alives"]));
    assert_eq!((run.code, run.with_verdict("pass").len()), (0, 2));
    assert!(
        !namespace.frames("sip.Method == \"NOTIFY\" && reginfo.registration.contact.state == \"active\"").is_empty()
    );
}
