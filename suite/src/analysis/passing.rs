//! A request that one end sends within an emergency call, and what the core makes of it at the other end.

use super::{Delivery, Leg, Transaction};
use crate::sip::Message;
use crate::trace::Role;

#[derive(Clone, Copy)]
pub struct Passing<'a> {
    pub sent: &'a Transaction<'a>,
    /// The request that it has caused at the other end. A B2BUA may answer by itself, and cause none.
    pub seen: Option<&'a Transaction<'a>>,
    /// The sender's leg.
    pub own: &'a Leg<'a>,
    pub other: &'a Leg<'a>,
}

pub fn is_target_refresh(request: &Message) -> bool {
    request.is("INVITE") || request.is("UPDATE")
}

impl<'a> Passing<'a> {
    fn of(sent: &'a Transaction<'a>, own: &'a Leg<'a>, other: &'a Leg<'a>) -> Self {
        let (request, start) = (&sent.request.message, sent.request.index);
        // A B2BUA may turn an UPDATE into a re-INVITE, or the other way round.
        let is_same_kind = |other: &Message| {
            other.method() == request.method() || (is_target_refresh(other) && is_target_refresh(request))
        };
        let is_next = |later: &&Transaction| later.request.index > start && is_same_kind(&later.request.message);
        let next = own.later.iter().filter(is_next).find(|later| later.request.from == sent.request.from);
        let end = next.map_or(usize::MAX, |next| next.request.index);
        let onward = || other.later.iter().filter(is_next).filter(|later| later.request.from == Role::Core);
        let proxied = onward().find(|later| later.request.message.is_proxied(request));
        Self { sent, seen: proxied.or_else(|| onward().find(|later| later.request.index < end)), own, other }
    }

    pub fn message(&self) -> &'a Message {
        &self.sent.request.message
    }

    /// Whether a BYE from either end has come before its final response, so that it may find the call gone.
    pub fn is_overtaken(&self) -> bool {
        let end = self.sent.outcome().map_or(usize::MAX, |outcome| outcome.index);
        let mut byes = [self.own, self.other].into_iter().filter_map(|leg| leg.request(leg.outer_end(), "BYE"));
        byes.any(|bye| bye.request.index < end)
    }
}

impl<'a> Delivery<'a> {
    /// Whether only proxies lie between the two ends, which pass each request on.
    pub fn is_proxied(&self) -> bool {
        self.entry.message.is_proxied(self.attempt.message())
    }

    /// The later requests of both ends, other than those that belong to the call's start and end. A leg that has
    /// never rung, or has failed, has none.
    pub fn passings(&self) -> Vec<Passing<'a>> {
        let (caller, psap) = (&self.attempt.call.caller, self.leg);
        let has_dialog = psap.invite.response(|response| response.status() > Some(100)).is_some();
        let mut passings = Vec::new();
        if !has_dialog || psap.invite.status() >= Some(300) {
            return passings;
        }
        for (own, other) in [(caller, psap), (psap, caller)] {
            for sent in own.later.iter().filter(|later| later.request.from == own.outer_end()) {
                if !matches!(sent.request.message.method(), Some("ACK" | "PRACK" | "CANCEL" | "BYE")) {
                    passings.push(Passing::of(sent, own, other));
                }
            }
        }
        passings
    }
}
