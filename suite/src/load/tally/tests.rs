//! What counts against a core when imsos could not keep up.

use std::net::SocketAddr;
use std::sync::Arc;

use rstest::rstest;

use super::*;
use crate::sip::{Message, MessageBuilder};
use crate::trace::{Entry, Role};

const OPTIONS: Options = Options {
    rate: 1.0,
    calls: 10,
    identities: 1,
    is_registered: false,
    hold: Duration::ZERO,
    max_failures: 0.0,
    max_setup: None,
    strict: false,
};

const OFFER: &str =
    "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio 4000 RTP/AVP 8\r\n";

fn invite(vias: &str) -> Arc<Message> {
    let text = format!(
        "INVITE urn:service:sos SIP/2.0\r\nVia: {vias}\r\nMax-Forwards: 70\r\n\
         From: <sip:anonymous@anonymous.invalid>;tag=a\r\nTo: <urn:service:sos>\r\nCall-ID: c\r\nCSeq: 1 INVITE\r\n\
         Contact: <sip:127.0.0.1>\r\nRecord-Route: <sip:127.0.0.1:5060;lr>\r\nContent-Type: application/sdp\r\n\
         Content-Length: {}\r\n\r\n{OFFER}",
        OFFER.len()
    );
    Arc::new(Message::parse(text))
}

/// A call in which the PSAP sends the one list of responses, and the caller gets the other.
fn call(from_psap: &[u16], to_caller: &[u16]) -> Trace {
    let mut trace = Trace::new(Role::Core);
    let mut send = |from: Role, to: Role, message: Arc<Message>| {
        let end = |role: Role| (role, SocketAddr::from(([127, 0, 0, 1], 5060 + role as u16)));
        trace.add(Entry { at: Duration::from_millis(1), ..Entry::new(end(from), end(to), message) });
    };
    let response = |invite: &Message, status: u16| {
        let response = MessageBuilder::response(invite, status, "b").with("Contact", "<sip:127.0.0.1>");
        Arc::new(response.with("P-Asserted-Identity", "<tel:112;phone-context=ims.test>").build())
    };
    let [of_ue, of_core] = [1, 2].map(|hop| format!("SIP/2.0/UDP 127.0.0.1;branch=z9hG4bK{hop}"));
    let (sent, delivered) = (invite(&of_ue), invite(&format!("{of_core}, {of_ue}")));
    send(Role::Ue, Role::Core, sent.clone());
    if !from_psap.is_empty() {
        send(Role::Core, Role::Psap, delivered.clone());
    }
    for status in from_psap {
        send(Role::Psap, Role::Core, response(&delivered, *status));
    }
    for status in to_caller {
        send(Role::Core, Role::Ue, response(&sent, *status));
    }
    Trace { end: Duration::from_secs(60), ..trace }
}

/// The outcomes of a load of these calls, `load/calls` first.
fn outcomes(calls: Vec<Trace>, is_strained: bool) -> Vec<Outcome> {
    let lab = Lab::minimal("[declared]\nanonymous_calls = true");
    let mut tally = Tally::new(&lab, &OPTIONS);
    for (number, trace) in (1..).zip(calls) {
        tally.judge(number, trace, Ending { setup: None, is_done: true });
    }
    let mut run = Run::start();
    tally.conclude(&mut run, is_strained.then(|| "it was slow".to_owned()), true);
    run.outcomes
}

#[rstest]
#[case::never_arrives(&[], &[])]
#[case::timed_out(&[], &[408])]
#[case::psap_marked_down(&[], &[503])]
#[case::answer_is_lost(&[180, 200], &[180])]
#[case::answer_comes_too_late(&[180, 200], &[408])]
#[case::timeout_under_another_status(&[180, 200], &[480])]
#[case::the_psap_refuses_a_second_copy(&[200, 482], &[408])]
#[case::cancelled_by_the_core(&[180, 487], &[180, 504])]
fn what_a_slow_psap_can_cause_fails_only_a_load_that_imsos_kept_up_with(
    #[case] from_psap: &[u16],
    #[case] to_caller: &[u16],
) {
    let calls = vec![call(from_psap, to_caller); 2];
    assert_eq!(outcomes(calls.clone(), false)[0].verdict, Verdict::Fail);
    let verdicts = Vec::from_iter(outcomes(calls, true).iter().map(|outcome| outcome.verdict));
    assert_eq!(verdicts, [Verdict::Inconclusive, Verdict::Skipped, Verdict::Skipped]);
}

#[test]
fn a_wrong_message_still_counts_and_is_shown_after_many_slow_calls() {
    // Each call breaks the same two rules. Its ringing is only missing, but the 200 of the last has no SDP answer.
    let ending_late = |status: u16| {
        let mut trace = call(&[180, 200], &[status]);
        trace.entries.last_mut().unwrap().at = Duration::from_secs(30);
        trace
    };
    let mut calls = vec![ending_late(408); 5];
    calls.push(ending_late(200));
    let outcomes = outcomes(calls, true);
    let failed = Vec::from_iter(outcomes.iter().filter(|outcome| outcome.verdict == Verdict::Fail));
    assert_eq!(Vec::from_iter(failed.iter().map(|outcome| &outcome.case.id)), ["load/calls", "load/call/6"]);
    assert_eq!(failed[0].findings[0].finding.actual, "1 of 6");
    let findings = Vec::from_iter(failed[1].findings.iter().map(|judged| (judged.finding.rule.id, judged.fails)));
    assert_eq!(findings, [("call.ringing", false), ("call.answer", true)]);
}
