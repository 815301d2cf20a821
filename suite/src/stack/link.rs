//! A user agent's way to the wire: it adds Via and the lab's fields, and sends a request again when asked to.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Instant;

use super::digest::Credentials;
use super::{Handle, Incoming, Key, Transactions, Transmit, unique};
use crate::ims::sec_agree::{Entry, SERVER};
use crate::lab::{Guard, Role, Timers};
use crate::sip::{Digest, Draft, Message};
use crate::trace::Quirk;

/// How often one request is sent again after a 401, 407, 422 or 423.
const MAX_RETRIES: usize = 6;

#[derive(Clone, Debug)]
pub struct Profile {
    /// The address in Via and Contact.
    pub address: SocketAddr,
    pub timers: Timers,
    pub guard: Guard,
    pub role: Role,
    pub credentials: Option<Credentials>,
}

/// A request of ours that has no final response yet.
#[derive(Debug)]
pub(super) struct Pending {
    pub owner: Handle,
    pub message: Rc<Message>,
    /// The request before it got its branch.
    draft: Draft,
    to: SocketAddr,
    /// The statuses that it has been sent back with.
    sent_back: Vec<u16>,
}

#[derive(Debug)]
pub struct Link {
    pub profile: Profile,
    pub(super) transactions: Transactions,
    pub(super) pending: HashMap<Key, Pending>,
    /// The nonce that was last answered, and how often.
    nonce_use: (String, u32),
}

impl Link {
    pub(super) fn new(profile: Profile, now: Instant) -> Self {
        Self {
            transactions: Transactions::new(profile.timers, now),
            profile,
            pending: HashMap::new(),
            nonce_use: Default::default(),
        }
    }

    pub(super) fn now(&self) -> Instant {
        self.transactions.now
    }

    /// The Via of our requests, without a branch. A draft that has one of its own keeps it.
    pub fn via(&self) -> String {
        format!("SIP/2.0/UDP {};rport", self.profile.address)
    }

    fn with_branch(&self, draft: &Draft) -> Rc<Message> {
        let mut draft = draft.clone();
        let via = draft.pop("Via").unwrap_or_else(|| self.via());
        draft.prepend("Via", format!("{via};branch=z9hG4bK{}", unique()));
        Rc::new(draft.build())
    }

    pub(super) fn request(&mut self, draft: Draft, to: SocketAddr, owner: Handle) -> (Key, Rc<Message>) {
        self.start(Pending { owner, message: self.with_branch(&draft), draft, to, sent_back: Vec::new() })
    }

    fn start(&mut self, pending: Pending) -> (Key, Rc<Message>) {
        let message = pending.message.clone();
        let key = self.transactions.request(message.clone(), pending.to);
        self.pending.insert(key.clone(), pending);
        (key, message)
    }

    /// Sends the ACK for a 2xx, and returns it for when the 2xx comes again.
    pub(super) fn acknowledge(&mut self, draft: &Draft, to: SocketAddr) -> Transmit {
        let transmit = Transmit { message: self.with_branch(draft), to };
        self.transactions.send(transmit.clone());
        transmit
    }

    /// Sends a response as it is.
    pub fn respond(&mut self, request: &Incoming, response: &Draft) -> Rc<Message> {
        let message = Rc::new(response.build());
        self.transactions.respond(&request.key, message.clone());
        message
    }

    /// Sends a response with nothing special in it.
    pub fn reply(&mut self, request: &Incoming, status: u16) {
        let mut response = request.response(status, &unique());
        if status == 405 || request.message.is("OPTIONS") {
            response.add("Allow", super::session::ALLOW);
        }
        self.profile.role.edit(&mut response);
        self.respond(request, &response);
    }

    /// Sends a request again, changed as `response` asks, with the CSeq that `sequence` gives.
    pub(super) fn retry(
        &mut self,
        old: &Pending,
        response: &Message,
        sequence: impl FnOnce() -> u32,
    ) -> Option<(Key, Rc<Message>)> {
        let status = response.status().filter(|_| old.sent_back.len() < MAX_RETRIES)?;
        let mut draft = old.draft.clone();
        match status {
            401 | 407 => {
                let (asks, answers) = match status {
                    401 => ("WWW-Authenticate", "Authorization"),
                    _ => ("Proxy-Authenticate", "Proxy-Authorization"),
                };
                // A second challenge in a row means a wrong password, unless only the nonce was too old.
                let is_stale =
                    |challenge: &Digest| challenge.get("stale").is_some_and(|stale| stale.eq_ignore_ascii_case("true"));
                // A UE that has objected to an AKA challenge takes two more (TS 24.229 5.1.1.5.12).
                let has_objected = draft.get(answers).and_then(Digest::parse).is_some_and(Digest::is_objection);
                let fresh = old.sent_back.last() != Some(&status) || (has_objected && old.sent_back.len() < 3);
                let is_secured =
                    Entry::all(response, SERVER).iter().any(|entry| entry.ports().is_some() && entry.suite().is_some());
                self.profile
                    .credentials
                    .as_ref()
                    .filter(|own| is_secured || !own.needs_ipsec || own.quirk == Some(Quirk::TakesNoServer))?;
                let mut challenges = response.lines(asks).filter_map(Digest::parse).filter(|c| fresh || is_stale(c));
                let answer = challenges.find_map(|challenge| self.answer(challenge, &draft))?;
                draft.set(answers, answer);
            }
            422 => {
                let least: u32 = response.number("Min-SE")?;
                ["Session-Expires", "Min-SE"].iter().for_each(|name| draft.set(name, least));
            }
            423 => draft.set("Expires", response.number::<u32>("Min-Expires")?),
            _ => return None,
        }
        draft.set("CSeq", format!("{} {}", sequence(), draft.method()));
        let sent_back = [&old.sent_back[..], &[status]].concat();
        Some(self.start(Pending { owner: old.owner, message: self.with_branch(&draft), draft, to: old.to, sent_back }))
    }

    fn answer(&mut self, challenge: Digest, request: &Draft) -> Option<String> {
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
