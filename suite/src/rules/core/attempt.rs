//! A UE's call as the core's rules see it: what was dialled, in which state, and where it came out.

use crate::ims::ServiceUrn;
use crate::ims::access::AccessInfo;
use crate::lab::{Identifier, Lab};
pub use crate::rules::context::State;
use crate::rules::context::{Registration, RuleContext};
use crate::sip::{Message, Uri};
use crate::trace::{Call, Entry, Leg, Party, Transaction};

#[derive(Clone)]
pub struct Attempt<'a> {
    pub call: &'a Call<'a>,
    pub registration: Option<Registration<'a>>,
    /// `None` for a call that is no emergency.
    pub identifier: &'a Option<Identifier>,
    lab: &'a Lab,
}

impl<'a> Attempt<'a> {
    pub fn invite(&self) -> &'a Transaction<'a> {
        &self.call.caller.invite
    }

    pub fn message(&self) -> &'a Message {
        self.call.caller.message()
    }

    pub fn state(&self) -> State {
        State::of(self.registration)
    }

    pub fn is_delivered(&self) -> bool {
        self.call.at_psap().next().is_some()
    }

    pub fn dialled_a_number(&self) -> bool {
        matches!(self.identifier, Some(Identifier::Number(_)))
    }

    /// Whether the P-CSCF's lists hold what was dialled, by the lab's word.
    pub fn is_listed(&self) -> bool {
        match self.identifier {
            Some(Identifier::Service(service)) => self.lab.declared.services.contains(service),
            other => other.is_some(),
        }
    }

    /// The URN that the call must go on with, where that is known.
    pub fn service(&self) -> Option<&ServiceUrn> {
        match self.identifier.as_ref()? {
            Identifier::Service(service) => Some(service).filter(|_| self.is_listed()),
            Identifier::Number(number) => self.lab.declared.number_services.get(number),
        }
    }

    pub fn is_on_home_access(&self) -> bool {
        AccessInfo::of_ue(self.message()).is_none_or(|info| info.is(&self.lab.home_access()))
    }

    /// Whether policy has no reason in the access to send this call elsewhere.
    pub fn is_on_served_access(&self) -> bool {
        self.is_on_home_access()
            || AccessInfo::of_ue(self.message()).is_some_and(|info| self.lab.declared.serves_access(info.kind))
    }

    pub fn is_served_number(&self) -> bool {
        matches!(self.identifier, Some(Identifier::Number(number)) if self.lab.declared.served_numbers.contains(number))
    }

    pub fn is_roaming(&self) -> bool {
        let access = AccessInfo::of_ue(self.message()).and_then(|info| info.access());
        access
            .as_ref()
            .and_then(|access| access.cell())
            .is_some_and(|cell| self.lab.declared.roaming_plmn.as_ref() == Some(&cell.plmn))
    }

    /// Whether a 380 to this call is the one that `redirect_action` and `redirect_contact` describe. A core may word
    /// it differently for a roamer, or after a failure.
    pub fn is_turned_away_at_home(&self) -> bool {
        self.state() == State::Normal && self.is_on_home_access() && !self.is_delivered()
    }

    /// Whether the lab declares a 380 for this call. `None` where it declares nothing.
    pub fn is_declared_redirected(&self) -> Option<bool> {
        let declared = self.lab.declared.redirected.as_ref().filter(|_| self.state() == State::Normal)?;
        Some(declared.contains(self.identifier.as_ref()?))
    }
}

/// An emergency call and one INVITE that it caused at the PSAP.
pub struct Delivery<'a> {
    pub attempt: Attempt<'a>,
    pub leg: &'a Leg<'a>,
    pub entry: &'a Entry,
}

impl RuleContext<'_> {
    /// With no lab file for a capture, a number is an emergency number if the core has taken it for one.
    fn identifier(&self, call: &Call) -> Option<Identifier> {
        let uri = call.caller.message().uri();
        self.lab.declared.identifier(uri).or_else(|| {
            self.trace.observed.as_ref().filter(|observed| !observed.knows_core)?;
            let is_taken = call.at_psap().any(|leg| ServiceUrn::emergency(leg.message().uri()).is_some())
                || call.caller.invite.status() == Some(380);
            Uri::parse(uri).ok()?.number()?.parse().ok().map(Identifier::Number).filter(|_| is_taken)
        })
    }

    pub(super) fn attempts(&self) -> impl Iterator<Item = Attempt<'_>> {
        self.calls().filter(|(call, _)| call.caller.invite.request.from == Party::Ue && !self.is_transfer(call)).map(
            |(call, memo)| Attempt {
                call,
                registration: self.registration_of(call.caller.invite.request),
                identifier: memo.identifier.get_or_init(|| self.identifier(call)),
                lab: self.lab,
            },
        )
    }

    pub(super) fn emergency_attempts(&self) -> impl Iterator<Item = Attempt<'_>> {
        self.attempts().filter(|attempt| attempt.identifier.is_some())
    }

    pub(super) fn deliveries(&self) -> impl Iterator<Item = Delivery<'_>> {
        self.emergency_attempts().flat_map(|attempt| {
            attempt.call.at_psap().map(move |leg| Delivery { attempt: attempt.clone(), leg, entry: leg.invite.request })
        })
    }
}
