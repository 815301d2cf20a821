//! A handset's calls as its rules see them: what was dialled, on which registration, and which one was due.

use std::time::Duration;

use super::{CallFlow, Leg, Registration, Registrations, State};
use crate::ims::alternative_service::ANONYMOUS_CALL;
use crate::ims::conditions::{CallKind, Conditions};
use crate::ims::domain::Domains;
use crate::ims::sec_agree::VERIFY;
use crate::ims::{Digits, Facts, contact};
use crate::lab::Lab;
use crate::sip::{Message, Uri};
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

    /// Whether a request of this call has the Contact that an emergency needs: the public GRUU, or with none the
    /// protected server port (TS 24.229 5.1.6.10).
    pub fn has_due_contact(&self, request: &Entry) -> bool {
        let Some(registration) = self.registration else { return true };
        let Some(contact) = request.message.address("Contact") else { return false };
        match registration.gruu() {
            Some(gruu) => contact.has_uri_param("gr") && Uri::same_text(contact.uri, gruu),
            None => !registration.request.message.has(VERIFY) || contact.same_place(registration.contact),
        }
    }

    /// When the call was over for the handset. `None` while it lasts.
    pub fn end(&self) -> Option<Duration> {
        let bye = self.leg.later.iter().find(|transaction| transaction.request.message.is("BYE"));
        let released = bye.map(|bye| bye.outcome().unwrap_or(bye.request));
        released.or(self.leg.invite.outcome().filter(|outcome| !outcome.message.is_success())).map(|entry| entry.at)
    }

    /// Whether the call had begun by then, and had not ended.
    pub fn lasts_until(&self, time: Duration) -> bool {
        self.entry.at < time && self.end().is_none_or(|end| end > time)
    }
}

/// What a handset was told to do, and what it did.
pub struct Handset<'a> {
    pub conditions: Option<&'a Conditions>,
    /// The handset must know the number that was dialled first as an emergency number.
    pub must_detect: bool,
    /// The procedure that TS 24.229 5.1.6.1 prescribes for the first emergency call.
    pub due_state: State,
    /// The responses that have refused an emergency registration.
    pub refusals: Vec<&'a Entry>,
    /// Those of them that advise an anonymous call.
    pub anonymous_advice: Vec<&'a Entry>,
    /// The network has left the latest emergency REGISTER with no response.
    pub has_unanswered_register: bool,
    /// Its calls from the dialling on.
    pub calls: Vec<HandsetCall<'a>>,
}

/// With no conditions, emergency bearers are assumed.
fn due_state(conditions: Option<&Conditions>, lab: &Lab) -> State {
    let Some(conditions) = conditions else { return State::Emergency };
    let is_limited_after_cs = conditions.domains.as_ref().is_some_and(|domains| domains.limited_after_cs);
    let is_limited = is_limited_after_cs || conditions.limited_service;
    if !conditions.sim || (is_limited && !lab.declared.registers_in_limited_service) {
        State::Unregistered
    } else if conditions.registered && !conditions.is_roaming() && !conditions.emergency_bearers {
        State::Normal
    } else {
        State::Emergency
    }
}

/// Whether the handset must know a number as an emergency number.
fn is_known(conditions: Option<&Conditions>, lab: &Lab, number: &Digits) -> bool {
    match conditions {
        Some(conditions) => conditions.call != CallKind::EcallTest && conditions.categories(number) != [None, None],
        None => lab.device.as_ref().is_some_and(|device| device.number == *number),
    }
}

impl<'a> Handset<'a> {
    pub fn must_know(&self, lab: &Lab, number: &Digits) -> bool {
        is_known(self.conditions, lab, number)
    }

    pub(super) fn of(flow: &'a CallFlow<'a>, lab: &Lab, registrations: &Registrations<'a>) -> Self {
        let conditions = flow.trace.conditions();
        let must_detect = flow.trace.dialling().is_some_and(|(_, number)| is_known(conditions, lab, number));
        let (mut refusals, mut anonymous_advice) = (Vec::new(), Vec::new());
        for register in registrations.registers.iter().filter(|register| register.is_emergency()) {
            let Some(outcome) = register.transaction.outcome() else { continue };
            let body = flow.facts(outcome).alternative();
            let advises = body.is_some_and(|body| body.actions().any(|action| action == ANONYMOUS_CALL));
            if advises {
                anonymous_advice.push(outcome);
            }
            if advises || outcome.message.status() == Some(403) {
                refusals.push(outcome);
            }
        }
        let latest = registrations.registers.iter().rfind(|register| register.is_emergency());
        let has_unanswered_register =
            flow.trace.capture.is_none() && latest.is_some_and(|register| register.transaction.responses.is_empty());
        let due_state = due_state(conditions, lab);
        let mut handset = Self {
            conditions,
            must_detect,
            due_state,
            refusals,
            anonymous_advice,
            has_unanswered_register,
            calls: Vec::new(),
        };

        let dialled_at = flow.trace.dialling().map_or(0, |(event, _)| event.before);
        for call in &flow.calls {
            let entry = call.caller.invite.request;
            if entry.from != Role::Ue || entry.index < dialled_at {
                continue;
            }
            let facts = flow.facts(entry);
            let dialled = flow.trace.dialling_before(entry);
            let is_emergency =
                facts.service.is_some() || dialled.is_some_and(|(_, number)| is_known(conditions, lab, number));
            let likely = if is_emergency { due_state } else { State::Normal };
            let registration = handset.registration_used(registrations, entry, likely);
            let was_refused = handset.refusals.iter().any(|refusal| refusal.index < entry.index);
            let is_on_unknown_registration =
                registration.is_none() && !was_refused && contact::claims_emergency_registration(&entry.message);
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
        let may_be_anonymous = refused_at.is_some() || self.has_unanswered_register || self.domains().is_some();
        if may_be_anonymous && request.message.is_anonymous() {
            return None;
        }
        // A refusal ends the emergency registrations before it.
        let is_in_force = |own: &Registration| !own.is_emergency() || Some(own.ok.index) > refused_at;
        let likely = if contact::is_emergency_in(&request.message) { State::Emergency } else { likely };
        let fitting = registrations.fitting(request, is_in_force);
        fitting.into_iter().max_by_key(|own| (State::of(Some(*own)) == likely, own.ok.index))
    }
}
