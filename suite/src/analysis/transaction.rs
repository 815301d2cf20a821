//! Requests with their responses.

use crate::sip::Message;
use crate::trace::{Entry, Trace};

/// A request and the responses to it.
#[derive(Clone, Debug)]
pub struct Transaction<'a> {
    pub request: &'a Entry,
    pub responses: Vec<&'a Entry>,
}

impl<'a> Transaction<'a> {
    /// The first final response.
    pub fn outcome(&self) -> Option<&'a Entry> {
        self.response(|response| response.is_final())
    }

    pub fn status(&self) -> Option<u16> {
        self.outcome()?.message.status()
    }

    pub fn success(&self) -> Option<&'a Entry> {
        self.response(|response| response.is_success())
    }

    pub fn response(&self, wanted: impl Fn(&Message) -> bool) -> Option<&'a Entry> {
        self.responses.iter().copied().find(|entry| wanted(&entry.message))
    }

    /// Whether the response only asked for the request again, with credentials, with a longer interval or later.
    pub fn was_retried(&self) -> bool {
        self.outcome().is_some_and(|outcome| outcome.message.is_retried())
    }

    pub(super) fn is_initial_invite(&self) -> bool {
        self.request.message.is_initial_invite()
    }

    /// Whether both have the same Call-ID, and are between the same two participants.
    pub(super) fn shares_call(&self, other: &Transaction) -> bool {
        let (a, b) = (self.request, other.request);
        let is_same_hop = (a.from == b.from && a.to == b.to) || (a.from == b.to && a.to == b.from);
        is_same_hop && a.message.call_id() == b.message.call_id()
    }
}

/// The transactions of a trace, in the order of their requests.
#[derive(Default)]
pub(super) struct Transactions<'a> {
    pub last_tries: Vec<Transaction<'a>>,
    /// The transactions whose response only asked for the request again, and which were then repeated.
    pub retried: Vec<Transaction<'a>>,
}

impl<'a> Transactions<'a> {
    pub fn of(trace: &'a Trace) -> Self {
        let mut found = Self::default();
        for entry in trace.without_retransmissions() {
            if !entry.message.is_sip() || entry.from == entry.to {
                continue;
            }
            if entry.message.method().is_some() {
                found.add_request(entry);
            } else if let Some(answered) = found.last_tries.iter_mut().rfind(|own| entry.answers(own.request)) {
                answered.responses.push(entry);
            }
        }
        found
    }

    fn add_request(&mut self, request: &'a Entry) {
        let new = Transaction { request, responses: Vec::new() };
        let is_earlier_try = |old: &mut Transaction| {
            old.request.from == request.from
                && old.request.message.method() == request.message.method()
                && old.was_retried()
                && old.shares_call(&new)
        };
        self.retried.extend(self.last_tries.extract_if(.., is_earlier_try));
        self.last_tries.push(new);
    }
}
