//! A UE's call as the core's rules see it: what was dialled, in which state, and where it came out.

use super::{Call, CallFlow, Leg, Registration, State, Transaction};
use crate::ims::access::Point;
use crate::ims::shapes::has_broken_location;
use crate::ims::{Facts, ServiceUrn, ecall, location, telephone};
use crate::lab::{Identifier, Lab};
use crate::sip::{Message, Part, sdp};
use crate::trace::Entry;

/// The INVITE of a phone with video, text and a position has fewer bytes than this.
const LARGE: usize = 6000;

pub struct Attempt<'a> {
    /// The values in the UE's INVITE.
    pub facts: &'a Facts<'a>,
    pub call: &'a Call<'a>,
    pub registration: Option<Registration<'a>>,
    /// `None` for a call that is no emergency.
    pub identifier: Option<Identifier>,
    lab: &'a Lab,
}

/// The emergency service or number that a call is for. With no lab file for a capture, a number is an emergency
/// number if the core has taken it for one.
fn identifier(flow: &CallFlow, lab: &Lab, call: &Call) -> Option<Identifier> {
    let invite = &call.caller.invite;
    if let Some(service) = &flow.facts(invite.request).service {
        return Some(Identifier::Service(service.clone()));
    }
    if let Some(declared) = lab.declared.identifier(invite.request.message.uri()) {
        return Some(declared);
    }
    let is_core_unknown = flow.trace.capture.as_ref().is_some_and(|capture| !capture.knows_core);
    let is_taken_for_one =
        call.at_psap().any(|leg| flow.facts(leg.invite.request).service.is_some()) || invite.status() == Some(380);
    if !is_core_unknown || !is_taken_for_one {
        return None;
    }
    invite.request.message.request_uri()?.number()?.parse().ok().map(Identifier::Number)
}

impl<'a> Attempt<'a> {
    pub(super) fn new(
        flow: &'a CallFlow,
        lab: &'a Lab,
        call: &'a Call,
        registration: Option<Registration<'a>>,
    ) -> Self {
        let facts = flow.facts(call.caller.invite.request);
        Self { facts, call, registration, identifier: identifier(flow, lab, call), lab }
    }

    /// The 380 that the UE got.
    pub fn redirection(&self) -> Option<&'a Entry> {
        self.invite().outcome().filter(|outcome| outcome.message.status() == Some(380))
    }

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
        match &self.identifier {
            Some(Identifier::Service(service)) => self.lab.declared.services.contains(service),
            other => other.is_some(),
        }
    }

    /// The URN that the call must go on with, where that is known.
    pub fn service(&self) -> Option<&ServiceUrn> {
        match self.identifier.as_ref()? {
            Identifier::Service(service) => self.is_listed().then_some(service),
            Identifier::Number(number) => self.lab.declared.number_services.get(number),
        }
    }

    /// Whether the offer asks for a circuit in the place of RTP (RFC 7195 5.2).
    pub fn offers_cs_media(&self) -> bool {
        self.message().sdp().is_some_and(|offer| offer.streams.iter().any(|stream| stream.protocol == "PSTN"))
    }

    /// Whether the offer has something that a network need not allow (TS 24.229 6.2): EVS as its first codec, or video
    /// or real-time text that the lab has not declared.
    pub fn offers_optional_media(&self) -> bool {
        let (Some(offer), declared) = (self.message().sdp(), &self.lab.declared) else { return false };
        let has = |kind| offer.streams.iter().any(|stream| stream.kind == kind);
        let first_codec = offer.audio().and_then(|voice| voice.codecs().next());
        let has_evs_first = first_codec.is_some_and(|codec| codec.starts_with("EVS/"));
        has_evs_first || (has("video") && !declared.video) || (has("text") && !declared.real_time_text)
    }

    /// Whether the caller's cell or position cannot be read, or is named and not there.
    pub fn has_broken_location(&self) -> bool {
        self.facts.access.iter().any(|info| matches!(info.point, Some(Err(_)))) || has_broken_location(self.message())
    }

    /// Whether the INVITE gives a core a reason to refuse it: a broken location, a part that must be understood and
    /// cannot be, or an unusual size (RFC 6442 4.3, RFC 5621 8.2, RFC 3261 21.5.7).
    pub fn is_imperfect(&self) -> bool {
        let message = self.message();
        let is_known =
            |part: &Part| [sdp::MEDIA_TYPE, location::MEDIA_TYPE, ecall::MSD_TYPE].iter().any(|own| part.is(own));
        self.has_broken_location()
            || message.parts().any(|part| !is_known(part) && !part.is_optional())
            || message.bytes().len() > LARGE
    }

    /// Whether the INVITE has gone in so many IP fragments that the network may have dropped it.
    pub fn is_too_large_for_udp(&self) -> bool {
        self.message().bytes().len() > LARGE && !self.invite().request.transport.is_reliable()
    }

    pub fn is_on_home_access(&self) -> bool {
        self.facts.access_of_ue().is_none_or(|info| info.is(&self.lab.home_access()))
    }

    /// Whether policy has no reason in the access to send this call elsewhere.
    pub fn is_on_served_access(&self) -> bool {
        self.is_on_home_access()
            || self.facts.access_of_ue().is_some_and(|info| self.lab.declared.serves_access(info.kind))
    }

    pub fn is_served_number(&self) -> bool {
        matches!(&self.identifier, Some(Identifier::Number(number)) if self.lab.declared.served_numbers.contains(number))
    }

    pub fn is_roaming(&self) -> bool {
        match self.facts.access_of_ue().and_then(|info| info.valid_point()) {
            Some(Point::Cell(cell)) => self.lab.declared.roaming_plmn.as_ref() == Some(&cell.plmn),
            _ => false,
        }
    }

    /// Whether a 380 to this call is the one that `redirect_action` and `redirect_contact` describe. A core may word
    /// it differently for a roamer, or after a failure.
    pub fn is_turned_away_at_home(&self) -> bool {
        self.state() == State::Normal && self.is_on_home_access() && !self.is_delivered()
    }

    /// Whether the lab declares a 380 for this call. `None` where it declares nothing.
    pub fn is_declared_redirected(&self) -> Option<bool> {
        if self.state() != State::Normal {
            return None;
        }
        Some(self.lab.declared.redirected.as_ref()?.contains(self.identifier.as_ref()?))
    }
}

/// An emergency call and one INVITE that it caused at the PSAP.
#[derive(Clone, Copy)]
pub struct Delivery<'a> {
    pub attempt: &'a Attempt<'a>,
    pub leg: &'a Leg<'a>,
    /// The INVITE at the PSAP.
    pub entry: &'a Entry,
    /// The values in that INVITE.
    pub facts: &'a Facts<'a>,
}

impl Delivery<'_> {
    /// Whether the lab declares the PSAP of this INVITE to be in the PSTN. `None` where that is open.
    pub fn is_for_pstn(&self) -> Option<bool> {
        let uri = self.entry.message.uri();
        if telephone(uri).is_some() && self.attempt.lab.centres.named_by(uri).is_some() {
            return Some(true);
        }
        let in_pstn = self.attempt.lab.declared.mgcf_services.as_ref()?;
        match self.attempt.service() {
            Some(service) => Some(in_pstn.contains(service)),
            None => in_pstn.is_empty().then_some(false),
        }
    }
}
