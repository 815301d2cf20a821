//! What a call does with the requests and responses that the user agent hands it.

use std::sync::Arc;

use super::refresh::{MIN_SESSION_INTERVAL, Refresh, has_short_interval};
use super::state::{Offers, Phase, Session, Side};
use crate::media::Media;
use crate::sip::{Message, sdp};
use crate::stack::destination::Transmit;
use crate::stack::dialog::Dialog;
use crate::stack::transaction::Incoming;
use crate::stack::ua_core::{Pending, UaCore};

impl Session {
    pub(in crate::stack) fn owns(&self, request: &Incoming) -> bool {
        match &self.side {
            Side::Callee(invite) if request.message.is("CANCEL") => invite.key == request.key.invite(),
            _ => !request.message.is("CANCEL") && self.dialogs.iter().any(|dialog| dialog.holds(&request.message)),
        }
    }

    /// Whether `response` answers a request of this session.
    pub(in crate::stack) fn sent(&self, response: &Message) -> bool {
        let tag = self.dialogs.first().map_or(self.invite.tag_of_from(), Dialog::local_tag);
        response.call_id() == self.invite.call_id() && response.tag_of_from() == tag
    }

    pub(in crate::stack) fn on_request(&mut self, ua: &mut UaCore, request: Incoming) {
        let message = request.message.clone();
        self.requests.push(message.clone());
        let dialog = self.dialogs.iter().position(|dialog| dialog.holds(&message)).unwrap_or(0);
        let status = match message.method().unwrap_or("") {
            "ACK" => return self.on_ack(ua, dialog, &message),
            "CANCEL" => return self.on_cancel(ua, &request),
            _ if self.is_over() => 481,
            _ if !self.dialogs[dialog].admit(&message) => 500,
            _ if let Some(tags) = ua.unsupported(&message) => {
                return self.answer(ua, &request, 420, |refusal| refusal.add("Unsupported", tags));
            }
            "INVITE" | "UPDATE" if has_short_interval(&message) => {
                return self.answer(ua, &request, 422, |refusal| refusal.add("Min-SE", MIN_SESSION_INTERVAL));
            }
            "BYE" => 200,
            "PRACK" if !self.on_prack(&message) => 481,
            // Our reliable response had the offer (RFC 3262 clause 5).
            "PRACK" if self.dialogs[dialog].media.as_ref().is_some_and(Media::awaits_answer) => {
                self.take_answer(dialog, &message);
                200
            }
            "INVITE" | "UPDATE" | "PRACK" => return self.on_offer(ua, dialog, &request),
            "INFO" | "OPTIONS" | "MESSAGE" | "NOTIFY" => 200,
            _ => return ua.reply(&request, 405),
        };
        self.answer(ua, &request, status, |_| {});
        if message.is("BYE") && status == 200 && dialog == 0 {
            self.refuse(ua, 487);
            self.close();
        }
    }

    fn on_offer(&mut self, ua: &mut UaCore, dialog: usize, request: &Incoming) {
        let message = &request.message;
        let offer = message.sdp();
        let ours_is_open = ua
            .pending
            .values()
            .any(|p| p.owner == self.handle && p.message.tag_of_to().is_some() && p.message.sdp().is_some());
        if ours_is_open && (offer.is_some() || message.is("INVITE")) {
            return self.answer(ua, request, 491, |_| {});
        }
        match &mut self.offers {
            _ if message.is("PRACK") || (offer.is_none() && message.is("UPDATE")) => {}
            Offers::Answered => {}
            &mut Offers::Refused(status) => return self.answer(ua, request, status, |_| {}),
            Offers::Held(held) => return held.push(request.clone()),
        }
        let body = match (&mut self.dialogs[dialog].media, offer) {
            (Some(media), Some(offer)) => match media.answer(offer) {
                None => return self.answer(ua, request, 488, |_| {}),
                answer => answer,
            },
            (Some(media), None) if message.is("INVITE") => Some(media.offer()),
            _ => None,
        };
        self.dialogs[dialog].retarget(message);
        self.answer(ua, request, 200, |response| {
            if let Some(body) = body {
                response.set_body(sdp::MEDIA_TYPE, body);
            }
        });
    }

    fn on_ack(&mut self, ua: &mut UaCore, dialog: usize, ack: &Message) {
        let sequence = |message: &Message| message.cseq().map(|(sequence, _)| sequence);
        let is_acknowledged = |response: &Message| response.is_final() && sequence(response) == sequence(ack);
        if self.unacknowledged.as_ref().is_some_and(|waiting| is_acknowledged(&waiting.resend.transmit.message)) {
            self.unacknowledged = None;
        }
        self.take_answer(dialog, ack);
        if self.ending && self.phase == Phase::Confirmed {
            self.end(ua);
        }
    }

    /// The first final response to one of our requests.
    pub(in crate::stack) fn on_final(&mut self, ua: &mut UaCore, request: &Pending, response: Arc<Message>) {
        if request.message.is_initial_invite() {
            return self.on_outcome(ua, request, response);
        }
        let dialog =
            self.dialogs.iter().position(|dialog| dialog.remote_tag() == request.message.tag_of_to()).unwrap_or(0);
        if ua.retry(request, &response, || self.dialogs[dialog].next_sequence()).is_some() {
            return;
        }
        if !response.is_success()
            && request.message.sdp().is_some()
            && let Some(media) = &mut self.dialogs[dialog].media
        {
            media.withdraw_offer();
        }
        if (!self.is_over() || request.message.is("BYE")) && ua.postpone(request, &response, !self.is_incoming()) {
            return;
        }
        self.replies.push(response.clone());
        if response.is_success() && matches!(request.message.method(), Some("INVITE" | "UPDATE")) {
            self.dialogs[dialog].retarget(&response);
            self.take_answer(dialog, &response);
            if self.phase == Phase::Confirmed {
                self.refresh = Refresh::agreed(&response, ua.now());
            }
            if request.message.is("INVITE") {
                self.acknowledge(ua, dialog, &request.message);
            }
        } else if response.is_success() && request.message.is("PRACK") {
            self.report_resources(ua, dialog);
        } else if matches!(response.status(), Some(408 | 481)) && dialog == 0 && self.phase == Phase::Confirmed {
            self.end(ua);
        }
    }

    /// Sends a request again that the peer had put off, unless the call has no more use for it.
    pub(in crate::stack) fn resume(&mut self, ua: &mut UaCore, mut request: Pending) {
        let Some(tag) = request.message.tag_of_to() else { return self.redial(ua, request) };
        let Some(dialog) = self.dialogs.iter().position(|dialog| dialog.remote_tag() == Some(tag)) else { return };
        if (self.is_over() || self.ending) && !request.message.is("BYE") {
            return;
        }
        // The peer's own offer may have changed the session since.
        if request.builder.get("Content-Type") == Some(sdp::MEDIA_TYPE)
            && let Some(media) = &mut self.dialogs[dialog].media
        {
            request.builder.set_body(sdp::MEDIA_TYPE, media.offer());
        }
        ua.send_again(request, self.dialogs[dialog].next_sequence());
    }

    /// A provisional response, a repeated 2xx, the 2xx of another fork, or the answer to a CANCEL.
    pub(in crate::stack) fn on_further_response(&mut self, ua: &mut UaCore, response: Arc<Message>) {
        let sequence = |message: &Message| message.cseq().map(|(sequence, _)| sequence);
        let fits = |ack: &&Transmit| {
            sequence(&ack.message) == sequence(&response) && ack.message.tag_of_to() == response.tag_of_to()
        };
        match (response.transaction_method(), self.acks.iter().find(fits)) {
            ("CANCEL", _) if response.is_final() => self.replies.push(response),
            ("INVITE", Some(ack)) if response.is_success() => ua.transactions.send(ack.clone()),
            ("INVITE", None) if !self.is_incoming() && sequence(&response) == sequence(&self.invite) => {
                self.on_progress(ua, response)
            }
            _ => {}
        }
    }
}
