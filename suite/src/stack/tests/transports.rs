//! Which messages are retransmitted over which transport.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rstest::rstest;

use super::pair::*;
use crate::lab::Preference;
use crate::sip::Message;
use crate::stack::resolver::{Hop, Target};
use crate::stack::transport_layer::{Lost, MAX_DATAGRAM};
use crate::stack::{Arrival, Event, Path, Transactions, Transmit, TransportLayer};
use crate::trace::Transport::{self, Tcp, Udp};

/// Client transactions on a real transport layer, with a peer that never answers.
struct Sender {
    transactions: Transactions,
    layer: TransportLayer,
    began: Instant,
    /// When each message left, in seconds, and over what.
    sent: Vec<(f64, Transport)>,
}

impl Sender {
    /// Starts a request that is too large for UDP.
    fn start(method: &str, preference: Preference) -> Self {
        let began = Instant::now();
        let mut transactions = Transactions::new(Default::default(), began);
        let request = Pair::request(method).with("Via", "SIP/2.0/UDP 127.0.0.1;branch=z9hG4bK1");
        let request = request.with("Subject", "x".repeat(MAX_DATAGRAM)).build();
        transactions.request(Arc::new(request), address(CALLEE).into());
        Self { transactions, layer: TransportLayer::new(preference, false, None), began, sent: Vec::new() }
    }

    fn send(&mut self, message: &Message, transport: Transport) {
        assert_eq!(Transport::named(message.via().unwrap().transport), Some(transport));
        self.transactions.on_routed(message, transport);
        self.sent.push(((self.transactions.now - self.began).as_secs_f64(), transport));
    }

    fn run_until(&mut self, seconds: f64) {
        let end = self.began + Duration::from_secs_f64(seconds);
        loop {
            while let Some(transmit) = self.transactions.poll_transmit() {
                let outgoing = self.layer.route(transmit);
                self.send(&outgoing.message, outgoing.path.transport);
            }
            if self.transactions.now == end {
                return;
            }
            self.transactions.advance(self.transactions.deadline().map_or(end, |due| due.min(end)));
        }
    }

    fn lose_connection(&mut self, was_refused: bool) -> Lost {
        self.layer.lose_connection(address(CALLEE), was_refused)
    }
}

#[rstest]
fn a_request_over_tcp_is_sent_once_and_still_times_out(
    #[values("INVITE", "OPTIONS")] method: &str,
    #[values(Preference::Tcp, Preference::Auto)] preference: Preference,
) {
    let mut sender = Sender::start(method, preference);
    sender.run_until(31.9);
    assert!(sender.transactions.poll_event().is_none());
    sender.run_until(32.0);
    assert!(matches!(sender.transactions.poll_event(), Some(Event::Timeout(_))));
    assert_eq!(sender.sent, [(0.0, Tcp)]);
}

#[test]
fn a_request_that_falls_back_to_udp_is_retransmitted() {
    let mut sender = Sender::start("INVITE", Preference::Auto);
    sender.run_until(0.25);
    for outgoing in sender.lose_connection(true).rerouted {
        sender.send(&outgoing.message, outgoing.path.transport);
    }
    sender.run_until(4.0);
    assert_eq!(sender.sent, [(0.0, Tcp), (0.25, Udp), (0.5, Udp), (1.5, Udp), (3.5, Udp)]);
}

#[test]
fn a_lab_that_asks_for_tcp_does_not_fall_back() {
    let mut sender = Sender::start("INVITE", Preference::Tcp);
    sender.run_until(0.25);
    let lost = sender.lose_connection(true);
    assert_eq!((lost.rerouted.len(), lost.failed.len()), (0, 1));
}

#[test]
fn a_request_whose_connection_ends_is_sent_once_more() {
    let mut sender = Sender::start("INVITE", Preference::Tcp);
    sender.run_until(2.0);
    for message in sender.lose_connection(false).interrupted {
        sender.transactions.on_interrupted(&message);
    }
    sender.run_until(40.0);
    assert_eq!(sender.sent, [(0.0, Tcp), (3.5, Tcp)]);
}

#[rstest]
#[case::a_failure_over_udp(Udp, 486, 4)]
#[case::a_failure_over_tcp(Tcp, 486, 1)]
#[case::a_2xx_over_tcp(Tcp, 200, 4)]
fn a_response_that_gets_no_ack(#[case] transport: Transport, #[case] status: u16, #[case] copies: usize) {
    let mut pair = Pair { transport, copies: Box::new(|message| usize::from(!message.is("ACK"))), ..Pair::new() };
    pair.call(|_, _| {});
    pair.respond(status);
    pair.run(4.0);
    assert_eq!(pair.sent.iter().filter(|(.., sent)| sent.message.status() == Some(status)).count(), copies);
}

#[test]
fn a_cancel_and_an_ack_take_the_transport_of_their_invite() {
    let mut pair = Pair { transport: Tcp, ..Pair::new() };
    pair.call(|_, _| {});
    pair.act(CALLER, |session, ua| session.end(ua));
    assert_eq!(["CANCEL", "ACK"].map(|method| pair.all(method)[0].1.to.transport), [Some(Tcp); 2]);
}

/// A request comes from port 40000 of the callee's host, and its Via names the callee's port.
#[rstest]
#[case::any_peer(false, (Tcp, 40_000))]
#[case::fixed_peer(true, (Udp, address(CALLEE).port()))]
fn a_connection_takes_the_requests_for_the_address_in_its_via(#[case] is_fixed: bool, #[case] next: (Transport, u16)) {
    let (mut layer, callee) = (TransportLayer::new(Preference::Udp, true, None), address(CALLEE));
    if is_fixed {
        layer.fixed_peers.push(callee);
    }
    let request = Pair::request("OPTIONS").with("Via", format!("SIP/2.0/TCP {callee};branch=z9hG4bK1"));
    let request = Arc::new(request.build());
    layer.admit(&Arrival::new(request.clone(), Path::plain(Tcp, (callee.ip(), 40_000).into()), address(CALLER)));
    let path = layer.route(Transmit { message: request, to: callee.into() }).path;
    assert_eq!((path.transport, path.remote.port()), next);
}

/// A strict router's URI stands in no Route, so the request itself does not show that it asks for TCP.
#[rstest]
#[case::named_by_the_uri("sip:127.0.0.1;transport=tcp", [Tcp, Udp])]
#[case::listed_in_dns("sip:pcscf.ims.test", [Tcp, Tcp])]
fn tcp_for_one_hop_holds_for_later_requests_only_if_dns_says_so(#[case] uri: &str, #[case] expected: [Transport; 2]) {
    let (mut layer, callee) = (TransportLayer::new(Preference::Udp, false, None), address(CALLEE));
    let mut resolved = callee.into();
    layer.direct(&mut resolved, &Target::of(uri, callee.ip()).unwrap(), Hop { address: callee, transport: Tcp });
    let transports = [("BYE", resolved), ("OPTIONS", callee.into())].map(|(method, to)| {
        let request = Pair::request(method).with("Via", "SIP/2.0/UDP 127.0.0.1;branch=z9hG4bK1");
        layer.route(Transmit { message: Arc::new(request.build()), to }).path.transport
    });
    assert_eq!(transports, expected);
}
