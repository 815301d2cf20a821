//! What all requests and responses of a user agent share: Via, the lab's fields, credentials and retries (RFC 3261 8).

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::destination::{Destination, Transmit};
use super::transaction::{Incoming, Key, Transactions};
use crate::ims::sec_agree::{Entry, SERVER};
use crate::lab::{Centres, Guard, RoleSettings, Timers};
use crate::security::digest::Credentials;
use crate::sip::grammar::is_token;
use crate::sip::{Digest, MAX_POSTPONEMENTS, Message, MessageBuilder, Uri, unique};

pub const ALLOW: &str = "INVITE, ACK, CANCEL, BYE, PRACK, UPDATE, OPTIONS, INFO, MESSAGE, NOTIFY";

/// How often one request is sent again after a 401, 407, 422 or 423.
const MAX_RETRIES: usize = 6;

/// The option tags that every role supports.
const OPTIONS: [&str; 4] = ["100rel", "precondition", "timer", "resource-priority"];

/// Names a session, or a request outside any dialog.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Handle(pub(super) u64);

#[derive(Clone, Debug)]
pub struct Profile {
    /// The address in Via and Contact.
    pub address: SocketAddr,
    pub timers: Timers,
    pub guard: Guard,
    pub settings: RoleSettings,
    pub credentials: Option<Credentials>,
    /// The option tags that a peer may require, beyond [`OPTIONS`].
    pub more_options: &'static [&'static str],
    /// A next hop that is a name is not looked up: the peer is on the same connection or security association.
    pub keeps_to_peer: bool,
    /// A request goes again after a 491 or a Retry-After.
    pub postpones: bool,
    /// A response to an INVITE that fits no transaction is taken for one of our own calls, which is then ended.
    pub ends_stray_calls: bool,
    /// The centres that may share this address. A call that is forked to two of them is two calls here.
    pub centres: Centres,
    /// It stands in for an application server, and accepts a third-party REGISTER (TS 24.229 5.7.1.1).
    pub is_application_server: bool,
}

impl Profile {
    pub fn new(address: SocketAddr, timers: Timers, guard: Guard) -> Self {
        Self {
            address,
            timers,
            guard,
            settings: RoleSettings::default(),
            credentials: None,
            more_options: &[],
            keeps_to_peer: false,
            postpones: true,
            ends_stray_calls: false,
            centres: Centres::default(),
            is_application_server: false,
        }
    }
}

/// A request of ours that has no final response yet.
#[derive(Clone, Debug)]
pub(super) struct Pending {
    pub owner: Handle,
    pub message: Arc<Message>,
    /// The request before it got its branch.
    pub builder: MessageBuilder,
    to: Destination,
    /// The statuses of the responses that have made us send it again.
    retried: Vec<u16>,
    postponements: usize,
}

#[derive(Debug)]
pub struct UaCore {
    pub profile: Profile,
    pub(super) transactions: Transactions,
    pub(super) pending: HashMap<Key, Pending>,
    /// The requests that wait to be sent again, each with its time.
    pub(super) postponed: Vec<(Instant, Pending)>,
    /// The latest answer to a 401.
    pub last_authorization: Option<String>,
    /// The nonce that was last answered, and how often.
    nonce_use: (String, u32),
}

impl UaCore {
    pub(super) fn new(profile: Profile, now: Instant) -> Self {
        Self {
            transactions: Transactions::new(profile.timers, now),
            profile,
            pending: HashMap::new(),
            postponed: Vec::new(),
            last_authorization: None,
            nonce_use: Default::default(),
        }
    }

    pub(super) fn now(&self) -> Instant {
        self.transactions.now
    }

    /// The Via of our requests, without a branch. A request that is built with a Via keeps that one.
    pub fn via(&self) -> String {
        format!("SIP/2.0/UDP {};rport", self.profile.address)
    }

    fn with_branch(&self, builder: &MessageBuilder) -> Arc<Message> {
        let mut builder = builder.clone();
        let via = builder.pop("Via").unwrap_or_else(|| self.via());
        builder.prepend("Via", format!("{via};branch=z9hG4bK{}", unique()));
        Arc::new(builder.build())
    }

    pub(super) fn request(&mut self, builder: MessageBuilder, to: Destination, owner: Handle) -> (Key, Arc<Message>) {
        self.start(Pending {
            owner,
            message: self.with_branch(&builder),
            builder,
            to,
            retried: Vec::new(),
            postponements: 0,
        })
    }

    fn start(&mut self, pending: Pending) -> (Key, Arc<Message>) {
        let message = pending.message.clone();
        let key = self.transactions.request(message.clone(), pending.to.clone());
        self.pending.insert(key.clone(), pending);
        (key, message)
    }

    /// Where a request goes whose next hop is `uri`, in a dialog that began with `peer` (RFC 3261 8.1.2).
    pub(super) fn destination(&self, uri: &str, peer: SocketAddr) -> Destination {
        let Some(sip) = Uri::parse(uri).ok().and_then(Uri::sip).filter(|sip| !sip.host.host.ends_with(".invalid"))
        else {
            return peer.into();
        };
        let is_usable = |hop: &SocketAddr| self.profile.guard.allows(hop.ip()) && hop.is_ipv4() == peer.is_ipv4();
        let is_plain = !sip.secure && sip.param("maddr").is_none() && sip.param("transport").is_none();
        match sip.host.socket().filter(is_usable) {
            Some(address) if is_plain || self.profile.keeps_to_peer => address.into(),
            None if self.profile.keeps_to_peer => peer.into(),
            _ => Destination { uri: Some(uri.into()), ..peer.into() },
        }
    }

    /// The option tags that a request requires and that we do not support, as the value of Unsupported
    /// (RFC 3261 8.2.2.3).
    pub(super) fn unsupported(&self, request: &Message) -> Option<String> {
        let is_known =
            |tag: &str| OPTIONS.iter().chain(self.profile.more_options).any(|known| known.eq_ignore_ascii_case(tag));
        let unknown = request.values("Require").filter(|tag| is_token(tag) && !is_known(tag));
        Some(Vec::from_iter(unknown).join(", ")).filter(|tags| !tags.is_empty())
    }

    /// Sends the ACK for a 2xx, and returns it for when the 2xx comes again.
    pub(super) fn acknowledge(&mut self, builder: &MessageBuilder, to: Destination) -> Transmit {
        let transmit = Transmit { message: self.with_branch(builder), to };
        self.transactions.send(transmit.clone());
        transmit
    }

    /// Sends a response as it is.
    pub fn respond(&mut self, request: &Incoming, response: &MessageBuilder) -> Arc<Message> {
        let message = Arc::new(response.build());
        self.transactions.respond(&request.key, message.clone());
        message
    }

    /// Sends a response with nothing special in it.
    pub fn reply(&mut self, request: &Incoming, status: u16) {
        self.reply_with(request, status, |_| {});
    }

    pub(super) fn reply_with(&mut self, request: &Incoming, status: u16, edit: impl FnOnce(&mut MessageBuilder)) {
        let mut response = request.response(status, &unique());
        edit(&mut response);
        if status == 405 || request.message.is("OPTIONS") {
            response.add("Allow", ALLOW);
        }
        self.profile.settings.edit(&mut response);
        self.respond(request, &response);
    }

    /// Sends a request again, changed as `response` asks, with the CSeq that `sequence` gives.
    pub(super) fn retry(
        &mut self,
        old: &Pending,
        response: &Message,
        sequence: impl FnOnce() -> u32,
    ) -> Option<(Key, Arc<Message>)> {
        if old.retried.len() >= MAX_RETRIES {
            return None;
        }
        let status = response.status()?;
        let mut builder = old.builder.clone();
        match status {
            401 | 407 => self.authorize(old, response, &mut builder)?,
            422 => {
                let least: u32 = response.number("Min-SE")?;
                builder.set("Session-Expires", least);
                builder.set("Min-SE", least);
            }
            423 => builder.set("Expires", response.number::<u32>("Min-Expires")?),
            _ => return None,
        }
        let retried = [&old.retried[..], &[status]].concat();
        Some(self.send_again(Pending { builder, retried, ..old.clone() }, sequence()))
    }

    /// Adds the answer to the challenge in a 401 or 407. `None` if the challenge is not to be answered.
    fn authorize(&mut self, old: &Pending, response: &Message, builder: &mut MessageBuilder) -> Option<()> {
        let status = response.status()?;
        let (asks, answers) = match status {
            401 => ("WWW-Authenticate", "Authorization"),
            _ => ("Proxy-Authenticate", "Proxy-Authorization"),
        };
        let offers_ipsec =
            Entry::all(response, SERVER).iter().any(|entry| entry.ports().is_some() && entry.suite().is_some());
        if self.profile.credentials.as_ref()?.needs_ipsec && !offers_ipsec {
            return None;
        }
        // A UE that has objected to an AKA challenge takes two more (TS 24.229 5.1.1.5.12).
        let has_objected = builder.get(answers).and_then(Digest::parse).is_some_and(Digest::is_objection);
        let is_expected = old.retried.last() != Some(&status) || (has_objected && old.retried.len() < 3);
        // Any other second challenge in a row means a wrong password, unless only the nonce was too old.
        let is_stale =
            |challenge: &Digest| challenge.get("stale").is_some_and(|stale| stale.eq_ignore_ascii_case("true"));
        let mut challenges = response.lines(asks).filter_map(Digest::parse).filter(|c| is_expected || is_stale(c));
        let answer = challenges.find_map(|challenge| self.answer(challenge, builder))?;
        builder.set(answers, &answer);
        if status == 401 {
            self.last_authorization = Some(answer);
        }
        Some(())
    }

    pub(super) fn send_again(&mut self, mut pending: Pending, sequence: u32) -> (Key, Arc<Message>) {
        pending.builder.set("CSeq", format!("{sequence} {}", pending.builder.method()));
        pending.message = self.with_branch(&pending.builder);
        self.start(pending)
    }

    /// Keeps a request for later, if `response` asks for that. After a 491 the side that has made the Call-ID waits
    /// longer than the other (RFC 3261 14.1, RFC 3311 5.3).
    pub(super) fn postpone(&mut self, old: &Pending, response: &Message, owns_call_id: bool) -> bool {
        let delay = match response.status() {
            Some(491) if owns_call_id => Some(Duration::from_millis(fastrand::u64(210..=400) * 10)),
            Some(491) => Some(Duration::from_millis(fastrand::u64(0..=200) * 10)),
            _ => response.retry_after(),
        };
        let Some(delay) = delay else { return false };
        if !self.profile.postpones || old.postponements >= MAX_POSTPONEMENTS {
            return false;
        }
        tracing::info!("{} goes again in {delay:?}, as {} asks", old.builder.method(), response.summary());
        // The list of statuses starts anew, so that a later challenge is not taken for a wrong password.
        let pending = Pending { retried: Vec::new(), postponements: old.postponements + 1, ..old.clone() };
        self.postponed.push((self.now() + delay, pending));
        true
    }

    fn answer(&mut self, challenge: Digest, request: &MessageBuilder) -> Option<String> {
        let nonce = challenge.get("nonce")?;
        let count = if self.nonce_use.0 == nonce { self.nonce_use.1 + 1 } else { 1 };
        let answer = self.profile.credentials.as_mut()?.answer(
            challenge,
            count,
            request.method(),
            request.uri(),
            &request.body,
        )?;
        self.nonce_use = (nonce.to_owned(), count);
        Some(answer)
    }
}
