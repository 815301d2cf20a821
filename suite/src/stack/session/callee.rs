//! The called side until the call is up: provisional responses, reliable where needed, and the final one.

use super::refresh::Refresh;
use super::state::{Phase, Session, Side};
use crate::sip::grammar::{is_blank, number};
use crate::sip::{Message, MessageBuilder, sdp, unique};
use crate::stack::dialog::Dialog;
use crate::stack::transaction::Incoming;
use crate::stack::ua_core::{ALLOW, Handle, UaCore};

impl Session {
    pub(in crate::stack) fn offered(ua: &UaCore, handle: Handle, invite: Incoming) -> Self {
        let contact = format!("<sip:{}>", ua.profile.address);
        let (message, peer) = (invite.message.clone(), invite.reply_to());
        let dialogs = vec![Dialog::for_callee(&message, &unique())];
        Self { dialogs, ..Self::new(handle, Side::Callee(invite), message, peer, contact) }
    }

    /// Whether a provisional response with this status is sent reliably.
    pub fn is_reliable(&self, status: u16) -> bool {
        status < 200
            && (self.invite.lists("Require", "100rel") || (status == 183 && self.invite.lists("Supported", "100rel")))
    }

    /// Whether a 183 and the caller's bearer must come before the ringing.
    pub fn must_meet_preconditions(&self) -> bool {
        let must_wait = self.media().zip(self.invite.sdp()).is_some_and(|(media, offer)| media.must_wait_for(offer));
        must_wait && self.is_reliable(183)
    }

    /// Whether a response of ours still waits for its PRACK or ACK.
    pub fn awaits_acknowledgement(&self) -> bool {
        self.unacknowledged.is_some()
    }

    /// Responds to the first INVITE, if that is still open. The first reliable response carries the SDP: the
    /// answer, or an offer if the INVITE has none (RFC 3262 clause 5).
    pub fn respond(&mut self, ua: &mut UaCore, status: u16, edit: impl FnOnce(&mut MessageBuilder)) {
        let (Side::Callee(invite), Phase::Early) = (&self.side, self.phase) else { return };
        let (invite, reliable) = (invite.clone(), self.is_reliable(status));
        if reliable && self.awaits_acknowledgement() {
            return;
        }
        let mut response = invite.response(status, self.dialogs[0].local_tag().unwrap_or(""));
        if status < 300 {
            response.copy(&invite.message, "Record-Route");
            response = response.with("Contact", &self.contact).with("Allow", ALLOW);
        }
        if reliable {
            let last = self.responses.iter().rev().find_map(|response| response.number::<u32>("RSeq"));
            response = response.with("Require", "100rel").with("RSeq", last.map_or(1, |last| last + 1));
        }
        let sdp_is_due =
            (status == 200 || reliable) && !self.responses.iter().any(|sent| sent.part(sdp::MEDIA_TYPE).is_some());
        if sdp_is_due && let Some(media) = &mut self.dialogs[0].media {
            let body = match invite.message.sdp() {
                Some(offer) => media.answer(offer),
                None => Some(media.offer()),
            };
            let Some(body) = body else { return self.refuse(ua, 488) };
            response.set_body(sdp::MEDIA_TYPE, body);
        }
        if status == 200 {
            self.refresh = Refresh::grant(&invite.message, &mut response, ua.now());
            self.phase = Phase::Confirmed;
        } else if status >= 300 {
            self.close();
        }
        self.decorate(ua, &mut response);
        edit(&mut response);
        let message = ua.respond(&invite, &response);
        if reliable || status == 200 {
            self.repeat_until_acknowledged(ua, &invite, message.clone());
        }
        self.responses.push(message);
    }

    /// Ends the first INVITE with a plain failure, if it is still open.
    pub fn refuse(&mut self, ua: &mut UaCore, status: u16) {
        self.respond(ua, status, |_| {});
    }

    pub(super) fn on_cancel(&mut self, ua: &mut UaCore, cancel: &Incoming) {
        ua.respond(cancel, &cancel.response(200, self.dialogs[0].local_tag().unwrap_or("")));
        self.refuse(ua, 487);
    }

    /// Says whether the PRACK names a reliable response of ours.
    pub(super) fn on_prack(&mut self, prack: &Message) -> bool {
        let rseq: Option<u32> = prack.header("RAck").and_then(|rack| number(rack.split(is_blank).next()?));
        let is_named = |response: &Message| rseq.is_some() && response.number("RSeq") == rseq;
        if self.unacknowledged.as_ref().is_some_and(|waiting| is_named(&waiting.resend.transmit.message)) {
            self.unacknowledged = None;
        }
        self.is_incoming() && self.responses.iter().any(|response| is_named(response))
    }
}
