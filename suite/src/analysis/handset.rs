//! A handset's calls as its rules see them: what was dialled, on which registration, and which one was due.

use super::{CallFlow, Leg, Registration, Registrations, State};
use crate::ims::alternative_service::ANONYMOUS_CALL;
use crate::ims::conditions::{CallKind, Conditions};
use crate::ims::domain::Domains;
use crate::ims::{Facts, contact};
use crate::lab::Lab;
use crate::sip::Message;
use crate::trace::{Entry, Role};

pub struct HandsetCall<'a> {
    pub leg: &'a Leg<'a>,
    /// The INVITE.
    pub entry: &'a Entry,
    /// The values in the INVITE.
    pub facts: &'a Facts<'a>,
    pub registration: Option<Registration<'a>>,
    /// It names an emergency service, or it should have.
    pub is_emergency: bool,
    /// The sos parameter shows an emergency registration that the trace does not have.
    pub is_on_unknown_registration: bool,
}

impl<'a> HandsetCall<'a> {
    pub fn message(&self) -> &'a Message {
        &self.entry.message
    }

    pub fn state(&self) -> State {
        State::of(self.registration)
    }
}

/// What a handset was told to do, and what it did.
pub struct Handset<'a> {
    pub conditions: Option<&'a Conditions>,
    /// The handset must know the dialled number as an emergency number.
    pub must_detect: bool,
    /// The procedure that TS 24.229 5.1.6.1 prescribes for the first emergency call.
    pub due_state: State,
    /// The responses that have refused an emergency registration with the advice to call anonymously.
    pub refusals: Vec<&'a Entry>,
    /// Its calls from the dialling on.
    pub calls: Vec<HandsetCall<'a>>,
}

/// With no conditions, emergency bearers are assumed.
fn due_state(conditions: Option<&Conditions>) -> State {
    let Some(conditions) = conditions else { return State::Emergency };
    let is_limited_after_cs = conditions.domains.as_ref().is_some_and(|domains| domains.limited_after_cs);
    if is_limited_after_cs || !conditions.sim || conditions.limited_service {
        State::Unregistered
    } else if conditions.registered && !conditions.is_roaming() && !conditions.emergency_bearers {
        State::Normal
    } else {
        State::Emergency
    }
}

impl<'a> Handset<'a> {
    pub(super) fn of(flow: &'a CallFlow<'a>, lab: &Lab, registrations: &Registrations<'a>) -> Self {
        let conditions = flow.trace.conditions();
        let must_detect = flow.trace.dialling().is_some_and(|(_, number)| match conditions {
            Some(conditions) => conditions.call != CallKind::EcallTest && conditions.categories(number) != [None, None],
            None => lab.device.as_ref().is_some_and(|device| device.number == *number),
        });
        let mut refusals = Vec::new();
        for &register in &registrations.registers {
            if let Some(refusal) = register.transaction.outcome()
                && let Some(body) = flow.facts(refusal).alternative()
                && body.actions().any(|action| action == ANONYMOUS_CALL)
                && register.is_emergency()
            {
                refusals.push(refusal);
            }
        }
        let due_state = due_state(conditions);
        let mut handset = Self { conditions, must_detect, due_state, refusals, calls: Vec::new() };

        let dialled_at = flow.trace.dialling().map_or(0, |(event, _)| event.before);
        for call in &flow.calls {
            let entry = call.caller.invite.request;
            if entry.from != Role::Ue || entry.index < dialled_at {
                continue;
            }
            let facts = flow.facts(entry);
            let is_emergency = facts.service.is_some() || must_detect;
            let likely = if is_emergency { due_state } else { State::Normal };
            let registration = handset.registration_used(registrations, entry, likely);
            let is_on_unknown_registration =
                registration.is_none() && contact::claims_emergency_registration(&entry.message);
            let leg = &call.caller;
            handset.calls.push(HandsetCall {
                leg,
                entry,
                facts,
                registration,
                is_emergency,
                is_on_unknown_registration,
            });
        }
        handset
    }

    pub fn domains(&self) -> Option<&'a Domains> {
        self.conditions?.domains.as_ref()
    }

    /// The emergency calls whose registration, or lack of one, is known.
    pub fn emergency_calls(&self) -> impl Iterator<Item = &HandsetCall<'a>> {
        self.calls.iter().filter(|call| call.is_emergency && !call.is_on_unknown_registration)
    }

    /// The registration that a request was sent on. A handset may have both kinds on one port, and is then taken to
    /// have used the `likely` kind.
    pub fn registration_used(
        &self,
        registrations: &Registrations<'a>,
        request: &Entry,
        likely: State,
    ) -> Option<Registration<'a>> {
        let refusals = self.refusals.iter().map(|refusal| refusal.index);
        let refused_at = refusals.filter(|at| *at < request.index).max();
        if (refused_at.is_some() || self.domains().is_some()) && request.message.is_anonymous() {
            return None;
        }
        // A refusal ends the emergency registrations before it.
        let is_in_force = |own: &Registration| !own.is_emergency() || Some(own.ok.index) > refused_at;
        let likely = if contact::is_emergency_in(&request.message) { State::Emergency } else { likely };
        let fitting = registrations.fitting(request, is_in_force);
        fitting.into_iter().max_by_key(|own| (State::of(Some(*own)) == likely, own.ok.index))
    }
}
