//! What a peer that holds our roles to the letter of the RFCs would see.

use std::sync::Arc;

use rstest::rstest;

use super::pair::*;
use crate::media::Media;
use crate::sip::{Message, MessageBuilder, sdp};
use crate::stack::{Machine, Session};

const PCMA: &str = "m=audio 4000 RTP/AVP 8";
const AMR_WB: &str = "m=audio 4002 RTP/AVP 97\r\na=rtpmap:97 AMR-WB/16000";

impl Pair {
    /// Hands the caller a response with an SDP answer. A provisional one is reliable.
    fn inject_answer(&mut self, status: u16, tag: &str, media: &str) {
        let mut response =
            MessageBuilder::response(&self.session(CALLER).invite, status, tag).with("Contact", "<sip:127.0.0.2>");
        if status < 200 {
            response = response.with("Require", "100rel").with("RSeq", 1);
        }
        let body = format!("v=0\r\no=- 1 1 IN IP4 127.0.0.2\r\ns=-\r\nc=IN IP4 127.0.0.2\r\nt=0 0\r\n{media}\r\n");
        response.set_body(sdp::MEDIA_TYPE, body);
        self.agents[CALLER].receive(Arc::new(response.build()), address(CALLEE));
        self.run(0.0);
    }

    /// The port that a side sends its voice to.
    fn voice_port(&self, side: usize) -> u16 {
        self.session(side).media().unwrap().route().unwrap().to.port()
    }

    fn response(&self, status: u16) -> &Message {
        &self.sent.iter().find(|(.., sent)| sent.message.status() == Some(status)).unwrap().2.message
    }
}

#[rstest]
#[case::unknown_tag(&[("Require", "timer, x-unknown")], 420, "Unsupported", "x-unknown")]
#[case::sec_agree(&[("Require", "sec-agree")], 420, "Unsupported", "sec-agree")]
#[case::short_interval(&[("Supported", "timer"), ("Session-Expires", "5")], 422, "Min-SE", "90")]
fn an_invite_that_asks_too_much_is_refused(
    #[case] fields: &[(&str, &str)],
    #[case] status: u16,
    #[case] name: &str,
    #[case] value: &str,
) {
    let mut pair = Pair::new();
    pair.call(|invite, _| {
        for (name, value) in fields {
            invite.add(name, value);
        }
    });
    assert_eq!(pair.response(status).header(name), Some(value));
}

#[test]
fn a_merged_invite_gets_482_and_the_first_goes_on() {
    let mut pair = Pair::new();
    let invite = Pair::request("INVITE");
    for branch in [1, 2] {
        let copy = invite.clone().with("Via", format!("SIP/2.0/UDP 127.0.0.1:5060;branch=z9hG4bK{branch}"));
        pair.agents[CALLEE].receive(copy.build().into(), address(CALLER));
    }
    pair.respond(200);
    assert_eq!(pair.response(482).header("Via").map(|via| via.contains("z9hG4bK2")), Some(true));
    assert_eq!(pair.response(200).header("Via").map(|via| via.contains("z9hG4bK1")), Some(true));
}

#[test]
fn with_no_offer_in_the_invite_the_first_reliable_response_has_it_and_the_prack_the_answer() {
    let mut pair = Pair { copies: Box::new(|message| usize::from(!message.is("PRACK"))), ..Pair::new() };
    pair.agents[CALLER].call(Pair::request("INVITE").with("Require", "100rel"), address(CALLEE), None);
    pair.run(0.0);
    pair.respond(180);
    let answer = Media::new(address(4)).answer(pair.response(180).sdp().unwrap()).unwrap();
    let mut prack = MessageBuilder::from_message(&pair.all("PRACK")[0].1.message);
    prack.set_body(sdp::MEDIA_TYPE, answer);
    pair.agents[CALLEE].receive(prack.build().into(), address(CALLER));
    pair.run(0.0);
    assert!(pair.response(200).sdp().is_none());
    assert_eq!(pair.voice_port(CALLEE), address(4).port());
}

#[test]
fn each_fork_has_its_own_answer() {
    let mut pair = deaf();
    pair.call(|_, _| {});
    pair.inject_answer(183, "announcement", PCMA);
    pair.inject_answer(200, "psap", AMR_WB);
    assert_eq!(pair.voice_port(CALLER), 4002);
}

#[test]
fn sdp_in_the_2xx_is_ignored_after_an_answer() {
    let mut pair = deaf();
    pair.call(|_, _| {});
    pair.inject_answer(183, "a", PCMA);
    pair.inject_answer(200, "a", AMR_WB);
    assert_eq!(pair.voice_port(CALLER), 4000);
}

#[test]
fn the_callee_sends_no_bye_before_the_ack() {
    let mut acks = 0;
    let copies = move |message: &Message| {
        acks += usize::from(message.is("ACK"));
        usize::from(!message.is("ACK") || acks > 1)
    };
    let mut pair = Pair { copies: Box::new(copies), ..Pair::new() };
    pair.call(|_, _| {});
    pair.respond(200);
    pair.act(CALLEE, Session::end);
    pair.run(1.0);
    assert_eq!(pair.flow(), "INVITE 100 200 ACK 200 ACK BYE 200");
}

#[test]
fn timer_c_restarts_with_each_provisional_response_and_ends_in_cancel() {
    let mut pair = Pair::new();
    pair.call(|_, _| {});
    pair.run(100.0);
    pair.respond(180);
    pair.run(300.0);
    assert_eq!((pair.flow().as_str(), pair.times("CANCEL")), ("INVITE 100 180 CANCEL 200 487 ACK", vec![285.0]));
}

#[test]
fn crossing_offers_get_491_and_are_made_again() {
    let mut pair = Pair::new();
    pair.call(|_, _| {});
    pair.respond(200);
    let (handle, _) = pair.agents[CALLER].sessions().next().unwrap();
    pair.agents[CALLER].act(handle, |session, ua| session.offer(ua, "UPDATE", |_| {}));
    pair.act(CALLEE, |session, ua| session.offer(ua, "UPDATE", |_| {}));
    pair.run(5.0);
    assert_eq!(pair.flow(), "INVITE 100 200 ACK UPDATE UPDATE 491 491 UPDATE 200 UPDATE 200");
    // The owner of the Call-ID waits longer (RFC 3261 14.1).
    let times = pair.times("UPDATE");
    assert!(times[2] <= 2.0 && (2.1..=4.0).contains(&times[3]), "{times:?}");
}

#[rstest]
#[case::three_times_at_most("2", vec![0.0, 2.0, 4.0, 6.0])]
#[case::with_a_comment("1 (busy);duration=9", vec![0.0, 1.0, 2.0, 3.0])]
#[case::too_long_to_wait_for("3600", vec![0.0])]
fn a_request_goes_again_after_retry_after(#[case] retry_after: &str, #[case] times: Vec<f64>) {
    let mut pair = Pair::new();
    pair.agents[CALLEE].serves = &["REGISTER"];
    let handle = pair.agents[CALLER].request(Pair::request("REGISTER"), address(CALLEE));
    for _ in 0..10 {
        pair.run(0.0);
        while let Some(request) = pair.agents[CALLEE].inbox.pop_front() {
            pair.agents[CALLEE].ua.respond(&request, &request.response(503, "r").with("Retry-After", retry_after));
        }
        pair.run(1.0);
    }
    assert_eq!((pair.times("REGISTER"), pair.agents[CALLER].outcome(handle).unwrap().status()), (times, Some(503)));
}

#[test]
fn a_transport_error_ends_the_transaction() {
    let mut pair = deaf();
    let handle = pair.agents[CALLER].request(Pair::request("OPTIONS"), address(CALLEE));
    pair.run(0.0);
    let request = pair.all("OPTIONS")[0].1.message.clone();
    pair.agents[CALLER].on_transport_error(&request, "connection refused");
    pair.run(10.0);
    assert_eq!(
        (pair.flow().as_str(), pair.agents[CALLER].transport_error(handle)),
        ("OPTIONS", Some("connection refused"))
    );
}

#[test]
fn under_load_a_late_copy_of_an_invite_is_no_new_call() {
    let mut pair = Pair::new();
    pair.agents[CALLEE].prepare_for_load();
    pair.call(|_, _| {});
    pair.respond(200);
    pair.act(CALLER, Session::end);
    pair.agents[CALLEE].forget_ended();
    pair.run(30.0);
    let invite = pair.all("INVITE")[0].1.message.clone();
    pair.agents[CALLEE].receive(invite, address(CALLER));
    assert_eq!(pair.agents[CALLEE].sessions().count(), 0);
}

#[rstest]
#[case::rings(180, "INVITE CANCEL", "7 CANCEL")]
#[case::answers(200, "INVITE ACK BYE", "107 BYE")]
#[case::refuses(486, "INVITE ACK", "7 ACK")]
fn a_call_that_the_peer_knows_under_another_cseq_is_ended(#[case] status: u16, #[case] flow: &str, #[case] last: &str) {
    let mut pair = deaf();
    pair.agents[CALLER].ua.profile.ends_stray_calls = true;
    pair.call(|_, _| {});
    let mut response = MessageBuilder::response(&pair.session(CALLER).invite, status, "psap");
    response.set("CSeq", "7 INVITE");
    response.add("Contact", format!("<sip:{}>", address(CALLEE)));
    pair.agents[CALLER].receive(Arc::new(response.build()), address(CALLEE));
    pair.run(0.0);
    assert_eq!((pair.flow().as_str(), pair.sent.last().unwrap().2.message.header("CSeq")), (flow, Some(last)));
}
