//! A handset's INVITE as its rules see it: what was dialled, on which registration, and which one was due.

use crate::ims::ServiceUrn;
use crate::ims::alternative_service::{ANONYMOUS_CALL, AlternativeService};
use crate::ims::conditions::{CallKind, Conditions};
use crate::ims::domain::Domains;
use crate::rules::context::{Memo, Register, Registration, RuleContext, State};
use crate::sip::{Address, Message, Uri};
use crate::trace::{Entry, Leg, Party};

#[derive(Clone)]
pub struct Attempt<'a> {
    pub leg: &'a Leg<'a>,
    pub entry: &'a Entry,
    pub registration: Option<Registration<'a>>,
    /// It names an emergency service, or it should have.
    pub is_emergency: bool,
    memo: &'a Memo,
}

impl<'a> Attempt<'a> {
    pub fn message(&self) -> &'a Message {
        &self.entry.message
    }

    pub fn state(&self) -> State {
        State::of(self.registration)
    }

    /// The sos parameter shows an emergency registration that this run has not seen made.
    pub fn is_on_unknown_registration(&self) -> bool {
        self.registration.is_none()
            && *self.memo.claims_emergency_registration.get_or_init(|| self.message().claims_emergency_registration())
    }
}

impl RuleContext<'_> {
    pub(super) fn conditions(&self) -> Option<&Conditions> {
        self.trace.conditions()
    }

    pub(super) fn domains(&self) -> Option<&Domains> {
        self.conditions()?.domains.as_ref()
    }

    /// Whether the handset must know the dialled number as an emergency number.
    pub(super) fn is_detectable(&self) -> bool {
        self.trace.dialling().is_some_and(|(_, number)| match self.conditions() {
            Some(conditions) => conditions.call != CallKind::EcallTest && conditions.categories(number) != [None, None],
            None => self.lab.device.as_ref().is_some_and(|device| device.number == *number),
        })
    }

    /// The emergency registrations that were refused with the advice to call anonymously.
    pub(super) fn refused_registers(&self) -> impl Iterator<Item = (Register<'_>, &Entry)> {
        let advises = |entry: &&Entry| {
            AlternativeService::of(&entry.message)
                .is_some_and(|body| body.is_ok_and(|body| body.actions().any(|a| a == ANONYMOUS_CALL)))
        };
        self.registers()
            .filter(Register::is_emergency)
            .filter_map(move |register| Some((register, register.transaction.outcome().filter(advises)?)))
    }

    /// The procedure that 5.1.6.1 prescribes for the first emergency call. With no conditions, emergency bearers are assumed.
    pub(super) fn due_state(&self) -> State {
        match self.conditions() {
            _ if self.domains().is_some_and(|domains| domains.limited_after_cs) => State::Unregistered,
            Some(conditions) if !conditions.sim || conditions.limited_service => State::Unregistered,
            Some(conditions) if conditions.registered && !conditions.is_roaming() && !conditions.emergency_bearers => {
                State::Normal
            }
            _ => State::Emergency,
        }
    }

    /// The registration that a request was sent on. A handset may have both kinds on one port.
    pub(super) fn registration_used(&self, request: &Entry, likely: State) -> Option<Registration<'_>> {
        if let Some(found) = self.observed_registration(request) {
            return found;
        }
        let contact = request.message.address("Contact");
        let refused_at =
            self.refused_registers().map(|(_, refusal)| refusal.index).filter(|at| *at < request.index).last();
        if (refused_at.is_some() || self.domains().is_some()) && request.message.is_anonymous() {
            return None;
        }
        let is_void =
            |r: &Registration| r.ok.index > request.index || (r.is_emergency() && Some(r.ok.index) < refused_at);
        let is_named = |r: &Registration, contact: Address| {
            contact.same_place(&r.register.contact) || r.gruu().is_some_and(|gruu| Uri::same_text(gruu, contact.uri))
        };
        let fits = |r: &Registration| {
            r.register.transaction.request.source == request.source || contact.is_some_and(|c| is_named(r, c))
        };
        let likely =
            if contact.is_some_and(|contact| contact.has_uri_param("sos")) { State::Emergency } else { likely };
        let rank = |r: &Registration| {
            (r.register.transaction.request.source == request.source, State::of(Some(*r)) == likely, r.ok.index)
        };
        self.registrations().filter(|r| !is_void(r) && fits(r)).max_by_key(rank)
    }

    pub(super) fn handset_attempts(&self) -> impl Iterator<Item = Attempt<'_>> {
        let dialled_at = self.trace.dialling().map_or(0, |(event, _)| event.before);
        self.calls()
            .filter(move |(call, _)| {
                call.caller.invite.request.from == Party::Ue && call.caller.invite.request.index >= dialled_at
            })
            .map(|(call, memo)| {
                let entry = call.caller.invite.request;
                let is_emergency = *memo
                    .is_emergency
                    .get_or_init(|| ServiceUrn::emergency(entry.message.uri()).is_some() || self.is_detectable());
                let likely = if is_emergency { self.due_state() } else { State::Normal };
                Attempt {
                    leg: &call.caller,
                    entry,
                    registration: self.registration_used(entry, likely),
                    is_emergency,
                    memo,
                }
            })
    }

    /// The emergency calls whose registration, or lack of one, is known.
    pub(super) fn emergency_calls(&self) -> impl Iterator<Item = Attempt<'_>> {
        self.handset_attempts().filter(|attempt| attempt.is_emergency && !attempt.is_on_unknown_registration())
    }

    pub(super) fn unregistered_calls(&self) -> impl Iterator<Item = Attempt<'_>> {
        self.emergency_calls().filter(|attempt| attempt.registration.is_none())
    }

    pub(super) fn registered_calls(&self) -> impl Iterator<Item = (Attempt<'_>, Registration<'_>)> {
        self.emergency_calls().filter_map(|attempt| attempt.registration.map(|registration| (attempt, registration)))
    }
}
