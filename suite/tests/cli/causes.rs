//! The terminal shows each cause once, and the reports keep each finding.

use crate::TestDir;
use crate::common::Finished;
use crate::flows::{Flow, PCSCF, PSAP, UE, invite, proxied};

fn findings(check: &Finished) -> usize {
    check.cases().iter().map(|case| case["findings"].as_array().unwrap().len()).sum()
}

/// The lines that name a rule.
fn mentions(check: &Finished, rule: &str) -> usize {
    check.stdout.lines().filter(|line| line.contains(rule)).count()
}

/// Each of two URIs has a fault, and the number differs from call to call.
fn faulty_invite(call: usize) -> String {
    let more = format!("P-Preferred-Identity: <tel:55501{call:02}>\nCall-Info: <sip:1234>\nRoute: <sip:1234;lr>\n");
    invite("urn:service:sos", call, &more)
}

#[test]
fn a_cause_on_each_hop_and_in_several_fields_is_shown_once() {
    let (mut flow, request) = (Flow::default(), faulty_invite(1));
    flow.send(UE, PCSCF, &request);
    flow.send(PCSCF, PSAP, &proxied(&request, PCSCF).replace("Max-Forwards: 70\n", ""));
    let check = flow.check(&TestDir::new());
    assert_eq!((check.code, findings(&check)), (1, 7));
    assert_eq!(["sip.uri", "tel.phone-context", "sip.missing-header"].map(|rule| mentions(&check, rule)), [1; 3]);
    assert!(check.stdout.contains("3 more findings of this cause at frame 1, frame 2\n"));
}

#[test]
fn two_causes_under_one_rule_are_both_shown() {
    let mut flow = Flow::default();
    flow.send(UE, PCSCF, &invite("urn:service:sos", 1, "Call-Info: <sip:1234>\nRoute: <sip:urn:service:sos>\n"));
    let stdout = flow.check(&TestDir::new()).stdout;
    assert!(stdout.contains("neither a name nor an address") && stdout.contains("a URN stands in the place of a host"));
}

#[test]
fn a_part_with_no_empty_line_is_one_cause_and_hides_no_other() {
    let sdp = "Content-Type: application/sdp\nv=0\no=- 1 1 IN IP4 192.0.2.20\ns=-\nc=IN IP4 192.0.2.20\nt=0 0\n\
        m=audio 41000 RTP/AVP 0\na=sendrecv\n";
    let other = sdp.replace("\nv=0", "\n\nv=0").replace("t=0 0", "t=now");
    let body = format!("Content-Type: multipart/mixed;boundary=b\n\n--b\n{sdp}\n--b\n{other}\n--b--\n");
    let mut flow = Flow::default();
    flow.send(UE, PCSCF, &invite("urn:service:sos", 1, &body));
    let check = flow.check(&TestDir::new());
    assert_eq!((findings(&check), mentions(&check, "error[")), (9, 2));
    assert!(check.stdout.contains("an empty line must stand before the content"));
    assert!(check.stdout.contains("7 more findings of this cause (sdp.syntax, sip.multipart)"));
    assert!(check.stdout.contains("a time is not two numbers"));
}

#[test]
fn the_same_causes_in_many_calls_are_counted_and_a_new_one_is_shown() {
    let mut flow = Flow::default();
    for call in 0..90 {
        flow.send(UE, PCSCF, &faulty_invite(call));
    }
    flow.send(UE, PCSCF, &faulty_invite(90).replace("Max-Forwards: 70\n", ""));
    let dir = TestDir::new();
    let check = flow.check(&dir);
    assert_eq!((check.code, findings(&check), dir.junit().matches("<failure").count()), (1, 91 * 3 + 1, 91));
    assert_eq!((mentions(&check, "Emergency call"), mentions(&check, "error[sip.missing-header]")), (4, 1));
    assert!(check.stdout.contains("sip.uri, tel.phone-context [91 cases") && check.stdout.lines().count() < 50);
}

#[test]
fn a_warning_in_many_calls_is_counted_too() {
    let mut flow = Flow::default();
    for call in 0..20 {
        let request = invite("urn:service:sos", call, "");
        flow.send(PSAP, PCSCF, &crate::flows::response(&request, "180 Ringing", "P-Asserted-Identity: <tel:112>\n"));
    }
    let check = flow.check(&TestDir::new());
    assert_eq!((check.code, findings(&check), mentions(&check, "Other SIP")), (0, 20, 3));
    assert!(check.stdout.contains("no failure: tel.answer-context [20 cases]"));
}
