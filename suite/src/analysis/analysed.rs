//! The registrations and calls of a trace, worked out once for all rules.

use super::authentication::Authentication;
use super::transfer::is_transfer;
use super::{Attempt, CallFlow, Delivery, Handset, Leg, Registration, Registrations, Transfer};
use crate::lab::Lab;
use crate::trace::{Entry, Role};

pub struct Analysis<'a> {
    pub flow: &'a CallFlow<'a>,
    pub registrations: Registrations<'a>,
    pub authentication: Authentication<'a>,
    /// The UE's calls as the network must handle them. Transfers are not among them.
    pub attempts: Vec<Attempt<'a>>,
    pub transfers: Vec<Transfer<'a>>,
    /// The UE's calls as a handset must make them.
    pub handset: Handset<'a>,
}

impl<'a> Analysis<'a> {
    pub fn of(flow: &'a CallFlow<'a>, lab: &'a Lab) -> Self {
        let registrations = Registrations::of(flow);
        let (transfers, calls): (Vec<_>, Vec<_>) =
            flow.calls.iter().partition(|call| is_transfer(flow, lab, &registrations, call));
        let mut attempts = Vec::new();
        for call in calls.iter().filter(|call| call.caller.outer_end() == Role::Ue) {
            attempts.push(Attempt::new(flow, lab, call, registrations.used_by(call.caller.invite.request)));
        }
        Self {
            flow,
            authentication: Authentication::of(flow),
            attempts,
            transfers: transfers.into_iter().map(|call| Transfer::new(flow, call, &calls)).collect(),
            handset: Handset::of(flow, lab, &registrations),
            registrations,
        }
    }

    pub fn emergency_attempts(&self) -> impl Iterator<Item = &Attempt<'a>> {
        self.attempts.iter().filter(|attempt| attempt.identifier.is_some())
    }

    /// Each INVITE that an emergency call has caused at a PSAP.
    pub fn deliveries(&self) -> impl Iterator<Item = Delivery<'_>> {
        self.emergency_attempts().flat_map(|attempt| {
            attempt.call.at_psap().map(|leg| {
                let entry = leg.invite.request;
                Delivery { attempt, leg, entry, facts: self.flow.facts(entry) }
            })
        })
    }

    /// Whether the registration that a call was made on has run out, with no refresh, when `entry` is sent.
    pub fn has_expired(&self, attempt: &Attempt, entry: &Entry) -> bool {
        let Some(used) = attempt.registration else { return false };
        let is_same = |own: &&Registration| own.ok.index < entry.index && own.contact.same_place(used.contact);
        let latest = self.registrations.granted.iter().rfind(is_same).unwrap_or(&used);
        latest.lifetime().is_some_and(|lifetime| !lifetime.is_zero() && latest.ok.at + lifetime <= entry.at)
    }

    /// Whether the call of this caller's leg has gone to another access.
    pub fn has_moved(&self, access: &Leg) -> bool {
        self.transfers.iter().any(|transfer| transfer.is_of(access) && transfer.has_moved())
    }

    /// Whether a transfer was asked for this caller's leg, so that the rules on transfers judge what follows.
    pub fn is_source(&self, access: &Leg) -> bool {
        self.transfers.iter().any(|transfer| transfer.is_of(access))
    }
}
