//! A request to move a call to another access, with the calls that were up when it came.

use std::net::SocketAddr;

use super::{Call, CallFlow, Leg, Registrations, Transaction};
use crate::ims::{Imei, srvcc};
use crate::lab::Lab;
use crate::sip::sdp::{self};
use crate::sip::{Message, Uri};
use crate::trace::{Entry, Role};

/// A call that has reached the PSAP: the caller's leg, and the PSAP's.
#[derive(Clone, Copy)]
pub struct Anchored<'a> {
    pub access: &'a Leg<'a>,
    pub psap: &'a Leg<'a>,
}

pub struct Transfer<'a> {
    /// The new access leg.
    pub call: &'a Call<'a>,
    pub imei: Option<Imei>,
    /// The call with the same IMEI.
    pub source: Option<Anchored<'a>>,
    pub others: Vec<Anchored<'a>>,
}

pub fn voice_address(message: &Message) -> Option<SocketAddr> {
    message.sdp()?.audio()?.address()
}

/// The message by which `party` ended a leg: a BYE, a CANCEL or a failure.
pub fn ending<'a>(leg: &Leg<'a>, role: Role) -> Option<&'a Entry> {
    let request = ["BYE", "CANCEL"]
        .into_iter()
        .find_map(|method| leg.request(role, method))
        .map(|transaction| transaction.request);
    request.or(leg.invite.outcome().filter(|outcome| outcome.from == role && !outcome.message.is_success()))
}

impl<'a> Anchored<'a> {
    fn is_up_at(&self, index: usize) -> bool {
        let is_over = |leg: &Leg| {
            [Role::Core, leg.outer_end()].into_iter().any(|role| ending(leg, role).is_some_and(|end| end.index < index))
        };
        self.psap.invite.request.index < index && !is_over(self.access) && !is_over(self.psap)
    }

    /// The re-INVITEs, and the UPDATEs with an offer, that the PSAP got after this message.
    pub fn updates(self, after: &'a Entry) -> impl Iterator<Item = &'a Transaction<'a>> {
        let is_offer = |message: &Message| message.is("INVITE") || (message.is("UPDATE") && message.sdp().is_some());
        self.psap.later.iter().filter(move |e| {
            e.request.from == Role::Core && e.request.index > after.index && is_offer(&e.request.message)
        })
    }

    /// The message with the core's description in such an update: the ACK, if a re-INVITE has no offer.
    pub fn description(&self, update: &Transaction<'a>) -> Option<&'a Entry> {
        let ack = self.psap.ack_of(update).map(|ack| ack.request);
        [update.request].into_iter().chain(ack).find(|entry| entry.message.part(sdp::MEDIA_TYPE).is_some())
    }

    /// Where the PSAP has said that it takes voice, if the caller was told the same and so no relay is in the path.
    pub fn direct_answers(&self) -> Option<Vec<SocketAddr>> {
        let given = |leg: &Leg| {
            let responses = [&leg.invite].into_iter().chain(&leg.later).flat_map(|transaction| &transaction.responses);
            let from_callee = responses.filter(|entry| entry.from == leg.invite.request.to);
            Vec::from_iter(from_callee.filter_map(|entry| voice_address(&entry.message)))
        };
        let own = given(self.psap);
        (self.has_direct_media() && own.contains(given(self.access).first()?)).then_some(own)
    }

    /// Whether the caller's own media address reached the PSAP, so that no relay is in the path.
    pub fn has_direct_media(&self) -> bool {
        voice_address(self.access.message()) == voice_address(self.psap.message())
    }
}

pub(super) fn is_transfer(flow: &CallFlow, lab: &Lab, registrations: &Registrations, call: &Call) -> bool {
    let invite = call.caller.message();
    match call.caller.outer_end() {
        // In a capture, a transfer is how an MSC is known at all.
        Role::Msc if flow.trace.capture.is_some() => true,
        Role::Msc => {
            let e_stn_sr = lab.ims.as_ref().and_then(|ims| ims.e_stn_sr.as_ref());
            let called = invite.request_uri().and_then(Uri::number);
            e_stn_sr.is_some_and(|number| called.as_deref() == Some(number.as_str()))
        }
        Role::Ue => registrations.granted.iter().any(|own| srvcc::sti_rsr(&own.ok.message) == Some(invite.uri())),
        _ => false,
    }
}

impl<'a> Transfer<'a> {
    /// `candidates` are the calls of the trace that are no transfers.
    pub(super) fn new(flow: &CallFlow, call: &'a Call<'a>, candidates: &[&'a Call<'a>]) -> Self {
        let request = call.caller.invite.request;
        let imei = flow.facts(request).imei();
        let mut transfer = Self { call, imei, source: None, others: Vec::new() };
        for candidate in candidates {
            let has_same_imei = imei.is_some() && flow.facts(candidate.caller.invite.request).imei() == imei;
            for psap in candidate.at_psap() {
                let anchored = Anchored { access: &candidate.caller, psap };
                if !anchored.is_up_at(request.index) {
                    continue;
                }
                if has_same_imei {
                    transfer.source.get_or_insert(anchored);
                } else {
                    transfer.others.push(anchored);
                }
            }
        }
        transfer
    }

    /// The call that is due to be moved from the PS to the CS domain.
    pub fn source_for_cs(&self) -> Option<Anchored<'a>> {
        let is_rightly_refused = self.is_too_early() && self.acceptance().is_none();
        if self.is_to_ps() || is_rightly_refused { None } else { self.source }
    }

    /// Whether the call is not up yet, and the UE or the MSC has not said that it can have such a call moved.
    pub fn is_too_early(&self) -> bool {
        let Some(source) = self.source.filter(|_| self.is_early() && !self.is_to_ps()) else { return false };
        ![source.access, &self.call.caller].iter().all(|leg| srvcc::indicates_early_transfer(leg.message()))
    }

    /// The call that is due to be moved, in either direction.
    pub fn allowed_source(&self) -> Option<Anchored<'a>> {
        if self.is_allowed() { self.source } else { None }
    }

    /// Whether it asks to move the call of this caller's leg.
    pub fn is_of(&self, access: &Leg) -> bool {
        self.source.is_some_and(|source| source.access.invite.request.index == access.invite.request.index)
    }

    pub fn invite(&self) -> &'a Transaction<'a> {
        &self.call.caller.invite
    }

    pub fn request(&self) -> &'a Entry {
        self.invite().request
    }

    pub fn is_to_ps(&self) -> bool {
        self.request().from == Role::Ue
    }

    /// Whether the source call was still ringing.
    pub fn is_early(&self) -> bool {
        self.source.is_some_and(|source| source.psap.invite.success().is_none_or(|ok| ok.index > self.request().index))
    }

    pub fn update(&self) -> Option<&'a Transaction<'a>> {
        self.source?.updates(self.request()).next()
    }

    /// The updates of the PSAP's leg that belong to the transfer.
    pub fn updates(&self) -> impl Iterator<Item = &'a Transaction<'a>> + use<'a> {
        let (request, end) = (self.request(), self.recall().map_or(usize::MAX, |recall| recall.request.index));
        self.source.into_iter().flat_map(move |source| source.updates(request)).filter(move |e| e.request.index < end)
    }

    /// A core that relays the voice can complete the transfer all the same.
    pub fn is_refused_by_psap(&self) -> bool {
        self.update().and_then(Transaction::status).is_some_and(|status| status >= 300)
            && (self.acceptance().is_none() || self.source.is_some_and(|source| source.has_direct_media()))
    }

    /// The response that gave the new leg its media.
    pub fn acceptance(&self) -> Option<&'a Entry> {
        self.invite().response(|response| response.is_success() || (self.is_early() && response.sdp().is_some()))
    }

    /// Whether the call has gone to the new leg, and has stayed there.
    pub fn has_moved(&self) -> bool {
        self.acceptance().is_some() && self.recall().is_none() && !self.is_refused_by_psap()
    }

    /// The UE's re-INVITE after a cancelled handover.
    pub fn recall(&self) -> Option<&'a Transaction<'a>> {
        self.source?
            .access
            .requests(Role::Ue, "INVITE")
            .find(|transaction| transaction.request.index > self.request().index)
    }

    /// A CS call with no subscriber's number is in limited service, and cannot move to PS.
    pub fn is_allowed(&self) -> bool {
        !self.is_to_ps() || self.source.is_some_and(|source| source.access.message().has("P-Asserted-Identity"))
    }
}
