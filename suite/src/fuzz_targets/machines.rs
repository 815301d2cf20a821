//! Two user agents on a virtual clock, with a network between them that loses, repeats and reorders.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use arbitrary::{Arbitrary, Unstructured};

use crate::media::Media;
use crate::sip::{MessageBuilder, sdp};
use crate::stack::{Machine, Profile, Session, Transmit, UaCore, UserAgent, unique};
use crate::trace::Transport;

const MAX_STEPS: usize = 200;

#[derive(Arbitrary, Debug)]
enum Step {
    Call { reliable: bool, preconditions: bool, timer: bool },
    Respond(u8),
    Offer { by_update: bool },
    End,
    Deliver(u8),
    DeliverAll,
    Repeat(u8),
    Lose(u8),
    Wait(u8),
}

struct Pair {
    agents: [UserAgent; 2],
    /// Each message under way, with its sender.
    wire: Vec<(usize, Transmit)>,
    now: Instant,
}

fn address(side: usize) -> SocketAddr {
    ([127, 0, 0, 1], 5060 + side as u16).into()
}

impl Pair {
    fn collect(&mut self) {
        for (side, agent) in self.agents.iter_mut().enumerate() {
            while let Some(transmit) = agent.transactions().poll_transmit() {
                assert_eq!(transmit.message.syntax_errors(), []);
                assert_eq!((transmit.to.address, &transmit.to.uri), (address(1 - side), &None));
                agent.transactions().on_routed(&transmit.message, Transport::Udp);
                self.wire.push((side, transmit));
            }
        }
    }

    fn deliver(&mut self, at: usize) {
        let (side, transmit) = self.wire.remove(at);
        self.agents[1 - side].receive(transmit.message, address(side));
        self.collect();
    }

    fn deliver_all(&mut self) {
        for _ in 0..100_000 {
            if self.wire.is_empty() {
                return;
            }
            self.deliver(0);
        }
        panic!("the agents answer each other for ever");
    }

    /// With `is_working`, the network delivers all the while.
    fn wait(&mut self, time: Duration, is_working: bool) {
        let end = self.now + time;
        while self.now < end {
            self.now = self.agents.iter().filter_map(UserAgent::deadline).fold(end, Instant::min).max(self.now);
            for agent in &mut self.agents {
                agent.advance(self.now);
            }
            assert!(self.agents.iter().filter_map(UserAgent::deadline).all(|next| next > self.now), "a timer is stuck");
            self.collect();
            if is_working {
                self.deliver_all();
            }
        }
    }

    fn call(&mut self, side: usize, reliable: bool, preconditions: bool, timer: bool) {
        let mut media = Media::new(address(side));
        media.use_preconditions(!preconditions);
        let mut invite =
            MessageBuilder::request("INVITE", "urn:service:sos").with("Max-Forwards", 70).with("CSeq", "1 INVITE");
        invite =
            invite.with("From", "<sip:a@ims.test>;tag=1").with("To", "<urn:service:sos>").with("Call-ID", unique());
        invite = invite.with("Contact", format!("<sip:{}>", address(side))).with("Supported", "timer");
        invite = invite.with(if reliable { "Require" } else { "Supported" }, "100rel");
        invite.add(if timer { "Session-Expires" } else { "Subject" }, 90);
        invite.set_body(sdp::MEDIA_TYPE, media.offer());
        self.agents[side].call(invite, address(1 - side), Some(media));
    }

    fn take(&mut self, side: usize, step: Step) {
        let on_wire = |at: u8| usize::from(at).checked_rem(self.wire.len());
        match step {
            Step::Call { reliable, preconditions, timer } => self.call(side, reliable, preconditions, timer),
            Step::Deliver(at) if let Some(at) = on_wire(at) => self.deliver(at),
            Step::Repeat(at) if let Some(at) = on_wire(at) => self.wire.push(self.wire[at].clone()),
            Step::Lose(at) if let Some(at) = on_wire(at) => {
                self.wire.remove(at);
            }
            // Nothing is under way.
            Step::Deliver(_) | Step::Repeat(_) | Step::Lose(_) => {}
            Step::DeliverAll => self.deliver_all(),
            Step::Wait(time) => self.wait(Duration::from_millis(u64::from(time).pow(2)), false),
            Step::Respond(pick) => {
                let status = [180, 183, 200, 486][usize::from(pick % 4)];
                self.with_latest_session(side, |session, ua| session.respond(ua, status, |_| {}));
            }
            Step::Offer { by_update } => self.with_latest_session(side, |session, ua| {
                if !session.is_over() && session.outcome().is_some() {
                    session.offer(ua, if by_update { "UPDATE" } else { "INVITE" }, |_| {});
                }
            }),
            Step::End => self.with_latest_session(side, Session::end),
        }
        self.collect();
    }

    fn with_latest_session(&mut self, side: usize, action: impl FnOnce(&mut Session, &mut UaCore)) {
        let Some((handle, _)) = self.agents[side].sessions().next_back() else { return };
        self.agents[side].act(handle, |session, ua| {
            if session.media().is_none() && session.is_incoming() {
                session.set_media(Media::new(address(side)));
            }
            action(session, ua);
        });
    }
}

/// All that is sent is valid and goes to the peer. Once both ends hang up, every session ends and every timer stops.
pub fn stack(bytes: &[u8]) {
    let now = Instant::now();
    let agents =
        [0, 1].map(|side| UserAgent::new(Profile::new(address(side), Default::default(), Default::default()), now));
    let (mut pair, mut input) = (Pair { agents, wire: Vec::new(), now }, Unstructured::new(bytes));
    for _ in 0..MAX_STEPS {
        if input.is_empty() {
            break;
        }
        let Ok((is_second, step)) = <(bool, Step)>::arbitrary(&mut input) else { break };
        pair.take(usize::from(is_second), step);
    }
    for _ in 0..2 {
        for agent in &mut pair.agents {
            agent.end_all();
        }
        pair.collect();
        pair.deliver_all();
        pair.wait(Duration::from_secs(300), true);
    }
    for agent in &pair.agents {
        assert!(agent.sessions().map(|(_, session)| session).all(Session::is_over) && agent.deadline().is_none());
    }
}
