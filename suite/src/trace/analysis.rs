//! A trace's messages, grouped into transactions, call legs and calls.

use super::{Entry, Party, Trace};
use crate::sip::Message;

/// A request and the responses to it.
#[derive(Clone, Debug)]
pub struct Transaction<'a> {
    pub request: &'a Entry,
    pub responses: Vec<&'a Entry>,
}

impl<'a> Transaction<'a> {
    /// The first final response.
    pub fn outcome(&self) -> Option<&'a Entry> {
        self.response(Message::is_final)
    }

    pub fn status(&self) -> Option<u16> {
        self.outcome()?.message.status()
    }

    pub fn success(&self) -> Option<&'a Entry> {
        self.response(Message::is_success)
    }

    pub fn response(&self, wanted: impl Fn(&Message) -> bool) -> Option<&'a Entry> {
        self.responses.iter().copied().find(|entry| wanted(&entry.message))
    }

    /// Whether the response only asked for the request again, with credentials, with a longer interval or later.
    pub fn was_retried(&self) -> bool {
        self.outcome().is_some_and(|outcome| outcome.message.is_retried())
    }

    fn is_initial_invite(&self) -> bool {
        self.request.message.is("INVITE") && self.request.message.tag("To").is_none()
    }

    fn shares_call(&self, other: &Transaction) -> bool {
        self.request.edge() == other.request.edge() && self.request.message.call_id() == other.request.message.call_id()
    }
}

/// One call as one party sees it.
#[derive(Clone, Debug)]
pub struct Leg<'a> {
    pub invite: Transaction<'a>,
    /// All later requests in either direction, ACK and CANCEL included.
    pub later: Vec<Transaction<'a>>,
}

impl<'a> Leg<'a> {
    pub fn message(&self) -> &'a Message {
        &self.invite.request.message
    }

    /// Whether the core has forked one INVITE to the PSAP twice, and this is the copy that was refused for that.
    fn is_merged(&self) -> bool {
        self.invite.request.to == Party::Psap && self.invite.status() == Some(482)
    }

    /// The later requests with this method from this party.
    pub fn requests(&self, from: Party, method: &str) -> impl Iterator<Item = &Transaction<'a>> {
        self.later
            .iter()
            .filter(move |transaction| transaction.request.from == from && transaction.request.message.is(method))
    }

    pub fn request(&self, from: Party, method: &str) -> Option<&Transaction<'a>> {
        self.requests(from, method).next()
    }

    /// The ACK with this INVITE's sequence number.
    pub fn ack_of(&self, invite: &Transaction) -> Option<&Transaction<'a>> {
        let sequence = |transaction: &Transaction| transaction.request.message.cseq().map(|(sequence, _)| sequence);
        self.requests(invite.request.from, "ACK").find(|ack| sequence(ack) == sequence(invite))
    }
}

/// An INVITE into the core, and the INVITEs that came out of it.
#[derive(Clone, Debug)]
pub struct Call<'a> {
    pub caller: Leg<'a>,
    pub deliveries: Vec<Leg<'a>>,
}

impl<'a> Call<'a> {
    pub fn at_psap(&self) -> impl Iterator<Item = &Leg<'a>> {
        self.deliveries.iter().filter(|leg| leg.invite.request.to == Party::Psap)
    }
}

#[derive(Clone, Debug)]
pub struct Analysis<'a> {
    /// In the order of their requests. One that was sent back and then repeated is left out.
    pub transactions: Vec<Transaction<'a>>,
    /// Those that are left out.
    pub retried: Vec<Transaction<'a>>,
    pub calls: Vec<Call<'a>>,
}

impl<'a> Analysis<'a> {
    pub fn of(trace: &'a Trace) -> Self {
        let (transactions, retried) = transactions(trace);
        let (inward, outward): (Vec<_>, Vec<_>) =
            legs(&transactions).filter(|leg| !leg.is_merged()).partition(|leg| leg.invite.request.to == Party::Core);
        let mut calls: Vec<Call> = inward.into_iter().map(|caller| Call { caller, deliveries: Vec::new() }).collect();
        // A proxy keeps the Call-ID. Behind a B2BUA only the order is left, so cases start one call at a time.
        let kept = |call: &Call, leg: &Leg| call.caller.message().call_id() == leg.message().call_id();
        let (proxied, relayed): (Vec<_>, Vec<_>) =
            outward.into_iter().partition(|leg| calls.iter().any(|call| kept(call, leg)));
        for leg in proxied.into_iter().chain(relayed) {
            let before = |call: &Call| call.caller.invite.request.index < leg.invite.request.index;
            let by_order = || {
                let latest = calls.iter().rposition(before)?;
                (!calls[latest].deliveries.iter().any(|other| kept(&calls[latest], other))).then_some(latest)
            };
            if let Some(at) = calls.iter().rposition(|call| before(call) && kept(call, &leg)).or_else(by_order) {
                calls[at].deliveries.push(leg);
            }
        }
        Self { transactions, retried, calls }
    }

    /// The exchanges that start with this method from this party.
    pub fn requests(&self, from: Party, method: &str) -> impl Iterator<Item = &Transaction<'a>> {
        self.transactions
            .iter()
            .filter(move |transaction| transaction.request.from == from && transaction.request.message.is(method))
    }
}

fn transactions(trace: &Trace) -> (Vec<Transaction<'_>>, Vec<Transaction<'_>>) {
    let (mut all, mut retried): (Vec<Transaction>, _) = (Vec::new(), Vec::new());
    for entry in trace.without_retransmissions().filter(|entry| entry.message.is_sip() && entry.from != entry.to) {
        let message = &entry.message;
        if message.method().is_some() {
            let repeats =
                |old: &Transaction| old.request.from == entry.from && old.request.message.method() == message.method();
            let new = Transaction { request: entry, responses: Vec::new() };
            retried.extend(all.extract_if(.., |old| repeats(old) && old.was_retried() && old.shares_call(&new)));
            all.push(new);
        } else if let Some(transaction) = all.iter_mut().rfind(|transaction| answers(entry, transaction.request)) {
            transaction.responses.push(entry);
        }
    }
    (all, retried)
}

pub(super) fn answers(response: &Entry, request: &Entry) -> bool {
    (response.from, response.to) == (request.to, request.from) && response.message.answers(&request.message)
}

fn legs<'a>(transactions: &[Transaction<'a>]) -> impl Iterator<Item = Leg<'a>> {
    transactions.iter().enumerate().filter(|(_, transaction)| transaction.is_initial_invite()).map(|(at, invite)| {
        let related = transactions[at + 1..].iter().filter(|transaction| transaction.shares_call(invite));
        // A merged copy, and the ACK for its refusal, do not end this leg.
        let merged = Vec::from_iter(
            related
                .clone()
                .filter(|e| e.is_initial_invite() && e.status() == Some(482))
                .map(|e| e.request.message.branch()),
        );
        let related = related.filter(|transaction| !merged.contains(&transaction.request.message.branch()));
        Leg { invite: invite.clone(), later: related.take_while(|e| !e.is_initial_invite()).cloned().collect() }
    })
}
