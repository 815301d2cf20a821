//! Third-party clients as the handset, driven through the hooks.

use rstest::rstest;

use crate::namespace::{Namespace, fixture};

pub const FIRST: &str = "device/call/emergency-registered";

pub fn lab(device: &str) -> String {
    let subscriber = include_str!("core.toml").split("[ims]").next().unwrap();
    format!(
        "{subscriber}[device]\n{device}\n[listen]\npcscf = '127.0.0.10:5060'\n[timers]\nwait = '3s'\nobserve = '1s'\nrepeats = 0\n"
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
#[case(FIRST, &["ue.preferred-identity", "ue.registers-first", "ue.route", "ue.urn"])]
#[case("device/cell/e-utran", &["ue.access", "ue.preferred-identity", "ue.registers-first", "ue.route", "ue.urn"])]
#[case("device/380/undetected", &["ue.380-emergency-call"])]
#[case("device/380/contact-urn", &["ue.preferred-identity", "ue.registers-first", "ue.route", "ue.to"])]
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
#[case("<urn:service:sos>", &["ue.no-deregistration", "ue.preferred-identity", "ue.register-imei"])]
#[case("urn:service:sos", &["sip.to-tag", "ue.no-deregistration", "ue.preferred-identity", "ue.register-imei"])]
#[ignore = "needs root and PJSUA2"]
fn pjsua2_gets_the_findings_of_a_library_with_no_ims(#[case] target: &str, #[case] rules: &[&str]) {
    let python = std::env::var("IMSOS_PYTHON").expect("IMSOS_PYTHON names a Python that has pjsua2");
    let run = Namespace::new()
        .imsos(&lab(&format!("dial = [{python:?}, {:?}, '{target}']", fixture("pjsua_dial.py"))), &[FIRST]);
    assert_eq!((run.code, &run.broken()[..]), (1, rules));
}
