//! Two agents joined on a virtual clock, by a wire that can lose, double and hold back messages.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::media::Media;
use crate::security::digest::Credentials;
use crate::sip::{Message, MessageBuilder, sdp, unique};
use crate::stack::{Machine, Profile, Session, Transmit, UaCore, UserAgent};
use crate::trace::Transport;

pub const CALLER: usize = 0;
pub const CALLEE: usize = 1;

pub fn address(side: usize) -> SocketAddr {
    SocketAddr::from(([127, 0, 0, 1], 5060 + side as u16))
}

pub fn challenge(algorithm: &str) -> String {
    format!("Digest realm=\"ims.test\",nonce=\"{}\",algorithm={algorithm},qop=\"auth\"", unique())
}

pub struct Pair {
    pub agents: [UserAgent; 2],
    pub began: Instant,
    pub now: Instant,
    /// The transport that the wire reports for each message.
    pub transport: Transport,
    /// How many copies of a message arrive.
    pub copies: Box<dyn FnMut(&Message) -> usize>,
    pub sent: Vec<(Duration, usize, Transmit)>,
}

impl Pair {
    pub fn new() -> Self {
        let now = Instant::now();
        let credentials =
            Some(Credentials { user: "ue@ims.test".to_owned(), password: Some("secret".into()), ..Default::default() });
        let profile = Profile { credentials, ..Profile::new(address(0), Default::default(), Default::default()) };
        let agents =
            [CALLER, CALLEE].map(|side| UserAgent::new(Profile { address: address(side), ..profile.clone() }, now));
        Self { agents, began: now, now, transport: Transport::Udp, copies: Box::new(|_| 1), sent: Vec::new() }
    }

    pub fn run(&mut self, seconds: f64) {
        let end = self.now + Duration::from_secs_f64(seconds);
        loop {
            while let Some((side, transmit)) =
                [CALLER, CALLEE].into_iter().find_map(|s| Some((s, self.agents[s].transactions().poll_transmit()?)))
            {
                assert_eq!(transmit.message.syntax_errors(), [], "{}", transmit.message.start_line());
                self.agents[side].transactions().on_routed(&transmit.message, self.transport);
                for _ in 0..(self.copies)(&transmit.message) {
                    self.agents[1 - side].receive(transmit.message.clone(), address(side));
                }
                self.sent.push((self.now - self.began, side, transmit));
            }
            if self.now == end {
                return;
            }
            self.now = self.agents.iter().filter_map(UserAgent::deadline).fold(end, Instant::min);
            for agent in &mut self.agents {
                agent.advance(self.now);
            }
        }
    }

    pub fn request(method: &str) -> MessageBuilder {
        let builder = MessageBuilder::request(method, "urn:service:sos")
            .with("Max-Forwards", 70)
            .with("From", "<sip:ue@ims.test>;tag=1");
        let builder =
            builder.with("To", "<urn:service:sos>").with("Call-ID", unique()).with("CSeq", format!("1 {method}"));
        builder.with("Contact", format!("<sip:{}>", address(CALLER)))
    }

    pub fn call(&mut self, edit: impl FnOnce(&mut MessageBuilder, &mut Media)) {
        let (mut invite, mut media) = (Self::request("INVITE"), Media::new(address(4)));
        edit(&mut invite, &mut media);
        invite.set_body(sdp::MEDIA_TYPE, media.offer());
        self.agents[CALLER].call(invite, address(CALLEE), Some(media));
        self.run(0.0);
    }

    pub fn act(&mut self, side: usize, action: impl FnOnce(&mut Session, &mut UaCore)) {
        let (handle, _) = self.agents[side].sessions().next_back().unwrap();
        self.agents[side].act(handle, |session, ua| {
            if session.media().is_none() && session.is_incoming() {
                session.set_media(Media::new(address(6)));
            }
            action(session, ua);
        });
        self.run(0.0);
    }

    pub fn respond(&mut self, status: u16) {
        self.act(CALLEE, |session, ua| session.respond(ua, status, |_| {}));
    }

    /// Hands the caller a response to its INVITE from outside the pair.
    pub fn inject(&mut self, status: u16, tag: &str, fields: &[(&str, &str)]) {
        let mut response = MessageBuilder::response(&self.session(CALLER).invite, status, tag);
        for (name, value) in fields {
            response.add(name, value);
        }
        self.agents[CALLER].receive(Arc::new(response.build()), address(CALLEE));
        self.run(0.0);
    }

    pub fn session(&self, side: usize) -> &Session {
        self.agents[side].sessions().next_back().unwrap().1
    }

    pub fn flow(&self) -> String {
        let word =
            |message: &Message| message.status().map_or(message.transaction_method().to_owned(), |s| s.to_string());
        self.sent.iter().map(|(_, _, transmit)| word(&transmit.message)).collect::<Vec<_>>().join(" ")
    }

    pub fn times(&self, method: &str) -> Vec<f64> {
        self.all(method).iter().map(|(at, _)| *at).collect()
    }

    pub fn all(&self, method: &str) -> Vec<(f64, &Transmit)> {
        self.sent
            .iter()
            .filter(|(.., t)| t.message.is(method))
            .map(|(at, _, transmit)| (at.as_secs_f64(), transmit))
            .collect()
    }
}

pub fn deaf() -> Pair {
    Pair { copies: Box::new(|_| 0), ..Pair::new() }
}
