//! Transactions, dialogs and sessions over UDP.

use std::time::Duration;

use rstest::rstest;

use super::pair::*;
use crate::media::Media;
use crate::security::digest;
use crate::sip::Digest;
use crate::stack::session::Phase;
use crate::stack::{Machine, Session, UserAgent};

#[test]
fn an_unanswered_invite_is_repeated_until_timer_b() {
    let mut pair = deaf();
    pair.call(|_, _| {});
    pair.run(31.9);
    assert_eq!(pair.session(CALLER).phase, Phase::Early);
    pair.run(10.0);
    assert_eq!(pair.all("INVITE").iter().map(|(at, _)| *at).collect::<Vec<_>>(), [0.0, 0.5, 1.5, 3.5, 7.5, 15.5, 31.5]);
    assert!(pair.session(CALLER).is_over());
}

#[test]
fn other_requests_are_repeated_at_most_t2_apart() {
    let mut pair = deaf();
    pair.agents[CALLER].request(Pair::request("OPTIONS"), address(CALLEE));
    pair.run(60.0);
    let times: Vec<_> = pair.all("OPTIONS").iter().map(|(at, _)| *at).collect();
    assert_eq!(times, [0.0, 0.5, 1.5, 3.5, 7.5, 11.5, 15.5, 19.5, 23.5, 27.5, 31.5]);
}

#[rstest]
fn a_call_survives_loss_and_duplicates(#[values(1, 2, 3, 4, 5, 6, 7, 8)] seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut pair = Pair { copies: Box::new(move |_| [0, 1, 1, 2, 2][random.usize(..5)]), ..Pair::new() };
    pair.call(|invite, media| {
        invite.add("Supported", "100rel, precondition");
        media.use_preconditions(false);
    });
    pair.run(20.0);
    pair.respond(183);
    pair.run(30.0);
    assert!(pair.session(CALLEE).media().unwrap().peer_is_ready());
    pair.respond(200);
    pair.run(40.0);
    pair.act(CALLEE, Session::end);
    pair.run(40.0);
    let methods = |side| {
        pair.session(side).requests.iter().map(|r| r.transaction_method()).filter(|m| *m != "ACK").collect::<Vec<_>>()
    };
    assert_eq!((methods(CALLEE), methods(CALLER)), (vec!["PRACK", "UPDATE"], vec!["BYE"]));
    assert_eq!(pair.agents[CALLEE].sessions().count(), 1);
    assert!(pair.agents.iter().all(UserAgent::is_idle));
}

#[test]
fn nothing_of_an_ended_call_waits_for_timer_c() {
    let mut pair = Pair::new();
    pair.call(|_, _| {});
    pair.respond(200);
    pair.act(CALLER, Session::end);
    pair.run(32.0);
    assert_eq!(pair.flow(), "INVITE 100 200 ACK BYE 200");
    assert_eq!(pair.agents.each_ref().map(UserAgent::deadline), [None, None]);
}

#[test]
fn preconditions_take_one_update() {
    let mut pair = Pair::new();
    pair.call(|invite, media| {
        invite.add("Supported", "100rel, precondition");
        media.use_preconditions(false);
    });
    assert!(Media::lacks_bearer(pair.session(CALLEE).invite.sdp().unwrap()));
    for status in [183, 180, 200] {
        pair.respond(status);
    }
    assert_eq!(pair.flow(), "INVITE 100 183 PRACK 200 UPDATE 200 180 200 ACK");
    assert_eq!(pair.all("PRACK")[0].1.message.header("RAck"), Some("1 1 INVITE"));
    assert!(!Media::lacks_bearer(pair.all("UPDATE")[0].1.message.sdp().unwrap()));
}

#[test]
fn cancel_waits_for_a_provisional_response() {
    let mut pair = Pair { copies: Box::new(|message| usize::from(message.status() != Some(100))), ..Pair::new() };
    pair.call(|_, _| {});
    pair.act(CALLER, Session::end);
    pair.respond(180);
    assert_eq!(pair.flow(), "INVITE 100 180 CANCEL 200 487 ACK");
    pair.run(60.0);
    assert_eq!(pair.sent.len(), 7);
}

#[test]
fn an_answer_that_crosses_the_cancel_is_hung_up() {
    let mut pair = Pair { copies: Box::new(|message| usize::from(!message.is("CANCEL"))), ..Pair::new() };
    pair.call(|_, _| {});
    pair.act(CALLER, Session::end);
    pair.respond(200);
    assert_eq!(pair.flow(), "INVITE 100 CANCEL 200 ACK BYE 200");
}

#[test]
fn a_2xx_without_ack_ends_in_bye() {
    let mut pair = Pair { copies: Box::new(|message| usize::from(!message.is("ACK"))), ..Pair::new() };
    pair.call(|_, _| {});
    pair.respond(200);
    pair.run(60.0);
    assert_eq!((pair.all("ACK").len(), pair.all("BYE")[0].0), (11, 32.0));
}

#[test]
fn a_late_180_changes_nothing_and_a_second_fork_is_hung_up() {
    let mut pair = deaf();
    pair.call(|_, _| {});
    pair.inject(200, "a", &[("Contact", "<sip:127.0.0.2>")]);
    pair.inject(180, "a", &[]);
    pair.inject(200, "b", &[("Contact", "<sip:127.0.0.3>")]);
    assert_eq!((pair.flow().as_str(), pair.session(CALLER).phase), ("INVITE ACK ACK BYE", Phase::Confirmed));
    assert_eq!(pair.all("BYE")[0].1.message.uri(), "sip:127.0.0.3");
}

#[test]
fn reliable_responses_are_taken_in_order() {
    let mut pair = deaf();
    pair.call(|_, _| {});
    for rseq in ["7", "7", "9", "8", "9"] {
        pair.inject(183, "a", &[("Require", "100rel"), ("RSeq", rseq), ("Contact", "<sip:127.0.0.2>")]);
    }
    let racks: Vec<_> = pair.all("PRACK").iter().map(|(_, prack)| prack.message.header("RAck").unwrap()).collect();
    assert_eq!(racks, ["7 1 INVITE", "8 1 INVITE", "9 1 INVITE"]);
}

#[rstest]
#[case::loose(
    "<sip:127.0.0.8;lr>, <sip:127.0.0.9:5070;lr>",
    "sip:psap@127.0.0.2",
    "<sip:127.0.0.9:5070;lr> <sip:127.0.0.8;lr>",
    "127.0.0.9:5070"
)]
#[case::strict("<sip:127.0.0.9>", "sip:127.0.0.9", "<sip:psap@127.0.0.2>", "127.0.0.9:5060")]
#[case::name("<sip:pcscf.ims.test;lr>", "sip:psap@127.0.0.2", "<sip:pcscf.ims.test;lr>", "sip:pcscf.ims.test;lr")]
#[case::outside_the_guard("<sip:192.0.2.1;lr>", "sip:psap@127.0.0.2", "<sip:192.0.2.1;lr>", "sip:192.0.2.1;lr")]
#[case::secure("<sips:127.0.0.9;lr>", "sip:psap@127.0.0.2", "<sips:127.0.0.9;lr>", "sips:127.0.0.9;lr")]
fn requests_follow_the_route_set(#[case] recorded: &str, #[case] uri: &str, #[case] routes: &str, #[case] hop: &str) {
    let mut pair = deaf();
    pair.call(|_, _| {});
    pair.inject(200, "a", &[("Contact", "<sip:psap@127.0.0.2>"), ("Record-Route", recorded)]);
    let ack = pair.all("ACK")[0].1;
    let to = ack.to.uri.as_deref().map_or(ack.to.address.to_string(), str::to_owned);
    assert_eq!(
        (ack.message.uri(), &*ack.message.values("Route").collect::<Vec<_>>().join(" "), &*to),
        (uri, routes, hop)
    );
}

#[rstest]
#[case::by_update("UPDATE", "UPDATE", vec![45.0, 90.0, 135.0])]
#[case::by_reinvite("BYE", "INVITE", vec![0.0, 45.0, 90.0, 135.0])]
fn a_session_is_refreshed_half_way(#[case] allowed: &str, #[case] method: &str, #[case] times: Vec<f64>) {
    let mut pair = Pair::new();
    pair.call(|invite, _| *invite = invite.clone().with("Supported", "timer").with("Session-Expires", 90));
    pair.act(CALLEE, |session, ua| session.respond(ua, 200, |response| response.set("Allow", allowed)));
    pair.run(140.0);
    assert_eq!(pair.all(method).iter().map(|(at, _)| *at).collect::<Vec<_>>(), times);
    assert!(pair.all("BYE").is_empty());
}

#[test]
fn a_session_that_is_not_refreshed_is_ended() {
    let mut pair = deaf();
    pair.call(|_, _| {});
    pair.inject(200, "a", &[("Contact", "<sip:127.0.0.2>"), ("Session-Expires", "90;refresher=uas")]);
    pair.run(61.0);
    assert_eq!(pair.all("BYE")[0].0, 60.0);
}

#[test]
fn an_invite_is_sent_again_with_credentials_and_a_longer_interval() {
    let mut pair = deaf();
    pair.call(|invite, _| invite.add("Session-Expires", 90));
    pair.inject(407, "a", &[("Proxy-Authenticate", &challenge("MD5"))]);
    pair.inject(422, "a", &[("Min-SE", "600")]);
    pair.inject(200, "a", &[("Contact", "<sip:127.0.0.2>")]);
    assert_eq!(pair.flow(), "INVITE ACK INVITE ACK INVITE ACK");
    let (invite, ack) = (&pair.all("INVITE")[2].1.message, &pair.all("ACK")[2].1.message);
    assert_eq!((invite.cseq(), invite.number("Session-Expires")), (Some((3, "INVITE")), Some(600)));
    assert!(invite.has("Proxy-Authorization"));
    assert_eq!(ack.header("Proxy-Authorization"), invite.header("Proxy-Authorization"));
}

#[rstest]
#[case::right_password("secret", "REGISTER 401 REGISTER 423 REGISTER 200")]
#[case::wrong_password("other", "REGISTER 401 REGISTER 401")]
fn register_meets_a_challenge_and_a_423(
    #[case] password: &str,
    #[case] flow: &str,
    #[values("MD5", "SHA-256")] algorithm: &str,
) {
    let mut pair = Pair::new();
    pair.agents[CALLEE].serves = &["REGISTER"];
    pair.agents[CALLER].request(Pair::request("REGISTER").with("Expires", 60), address(CALLEE));
    pair.run(0.0);
    while let Some(request) = pair.agents[CALLEE].inbox.pop_front() {
        let given = request.message.header("Authorization").and_then(Digest::parse);
        let is_right = |given: Digest| {
            given.algorithm() == algorithm
                && digest::response(given, password.as_bytes(), "REGISTER", b"").as_deref() == given.get("response")
        };
        let response = match request.message.number("Expires") {
            _ if !given.is_some_and(is_right) => {
                let unknown = request.response(401, "r").with("WWW-Authenticate", challenge("AKAv9-X"));
                unknown.with("WWW-Authenticate", challenge(algorithm))
            }
            Some(3600) => request.response(200, "r"),
            _ => request.response(423, "r").with("Min-Expires", 3600),
        };
        pair.agents[CALLEE].ua.respond(&request, &response);
        pair.run(0.0);
    }
    assert_eq!(pair.flow(), flow);
}

#[rstest]
#[case("OPTIONS", "200")]
#[case("NOTIFY", "200")]
#[case("BYE", "481")]
#[case("REFER", "405")]
fn strays_get_an_ordinary_answer(#[case] method: &str, #[case] status: &str) {
    let mut pair = Pair::new();
    pair.agents[CALLER].request(Pair::request(method), address(CALLEE));
    pair.run(60.0);
    assert_eq!(pair.flow(), format!("{method} {status}"));
}

#[test]
fn the_call_past_the_limit_gets_503() {
    let mut pair = Pair::new();
    for _ in 0..=1000 {
        pair.call(|_, _| {});
    }
    let count = |status| pair.sent.iter().filter(|(.., sent)| sent.message.status() == Some(status)).count();
    assert_eq!([100, 503].map(count), [1000, 1]);
}

#[test]
fn a_call_with_no_usable_address_can_be_answered_and_ended() {
    let mut agent = Pair::new().agents.into_iter().next_back().unwrap();
    let mut invite = Pair::request("INVITE").with("Via", "SIP/2.0/UDP 127.0.0.1;branch=z9hG4bK1");
    invite.remove("Contact");
    invite.set("From", "<>;tag=1");
    agent.receive(invite.build().into(), address(CALLER));
    let (handle, _) = agent.sessions().next().unwrap();
    agent.act(handle, |session, ua| session.respond(ua, 200, |_| {}));
    agent.end_all();
    agent.advance(agent.ua.now() + Duration::from_secs(32));
    let last = std::iter::from_fn(|| agent.transactions().poll_transmit()).last().unwrap();
    assert_eq!(last.message.summary(), "BYE sip:unknown.invalid");
}
