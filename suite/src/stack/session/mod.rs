//! One call from INVITE to BYE. This file holds what both sides share: requests within the dialog.

mod callee;
mod caller;
mod held;
mod refresh;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use super::dialog::Dialog;
use super::transaction::Resend;
use super::ua_core::Pending;
use super::{Destination, Handle, Incoming, Key, Media, Transmit, UaCore};
use crate::sip::sdp::{self};
use crate::sip::{Message, MessageBuilder};
pub(super) use refresh::MIN_SESSION_INTERVAL;
use refresh::Refresh;

pub const ALLOW: &str = "INVITE, ACK, CANCEL, BYE, PRACK, UPDATE, OPTIONS, INFO, MESSAGE, NOTIFY";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Early,
    Confirmed,
    Ended,
}

#[derive(Debug)]
enum Side {
    Caller { key: Key, cancelled: bool },
    Callee(Incoming),
}

/// What becomes of the peer's re-INVITEs and UPDATEs.
#[derive(Debug)]
pub enum Offers {
    Answered,
    Refused(u16),
    /// They wait here for [`Session::answer`].
    Held(Vec<Incoming>),
}

/// A 2xx or a reliable provisional response that is repeated until its ACK or PRACK comes.
#[derive(Debug)]
struct Unacknowledged {
    resend: Resend,
    until: Instant,
}

#[derive(Debug)]
pub struct Session {
    pub invite: Arc<Message>,
    /// Where the INVITE went to or came from.
    pub peer: SocketAddr,
    pub phase: Phase,
    /// The responses to the first INVITE, sent or received.
    pub responses: Vec<Arc<Message>>,
    /// The peer's later requests.
    pub requests: Vec<Arc<Message>>,
    /// The final responses to our later requests.
    pub replies: Vec<Arc<Message>>,
    pub contact: String,
    /// Fields for all that we send within the dialog.
    pub fields: Vec<(&'static str, String)>,
    pub offers: Offers,
    /// The first INVITE goes again after a failure with Retry-After.
    pub redials: bool,
    /// A caller's media as its INVITE offers it. Each fork starts from a copy.
    offered: Option<Media>,
    handle: Handle,
    side: Side,
    /// The current one is first. A caller has one for each fork.
    dialogs: Vec<Dialog>,
    unacknowledged: Option<Unacknowledged>,
    /// Our ACKs, for when a 2xx comes again.
    acks: Vec<Transmit>,
    refresh: Option<Refresh>,
    /// The session is to end as soon as the protocol lets it.
    ending: bool,
}

impl Session {
    fn new(handle: Handle, side: Side, invite: Arc<Message>, peer: SocketAddr, contact: String) -> Self {
        let (responses, requests, replies, fields, dialogs, acks) = Default::default();
        let (phase, unacknowledged, refresh) = (Phase::Early, None, None);
        Self {
            invite,
            peer,
            phase,
            responses,
            requests,
            replies,
            contact,
            fields,
            offers: Offers::Answered,
            redials: true,
            offered: None,
            handle,
            side,
            dialogs,
            unacknowledged,
            acks,
            refresh,
            ending: false,
        }
    }

    pub fn is_over(&self) -> bool {
        self.phase == Phase::Ended
    }

    /// That of the current dialog.
    pub fn media(&self) -> Option<&Media> {
        self.dialogs.first()?.media.as_ref()
    }

    pub fn media_mut(&mut self) -> Option<&mut Media> {
        self.dialogs.first_mut()?.media.as_mut()
    }

    /// Lets a callee make its own offers and answers.
    pub fn set_media(&mut self, media: Media) {
        if let Some(dialog) = self.dialogs.first_mut() {
            dialog.media = Some(media);
        }
    }

    pub fn is_incoming(&self) -> bool {
        matches!(self.side, Side::Callee(_))
    }

    /// The final response to the first INVITE.
    pub fn outcome(&self) -> Option<&Arc<Message>> {
        self.responses.iter().find(|response| response.is_final())
    }

    pub fn has_received(&self, method: &str) -> bool {
        self.requests.iter().any(|request| request.is(method))
    }

    /// The final response to our latest request with this method.
    pub fn reply_to(&self, method: &str) -> Option<&Arc<Message>> {
        self.replies.iter().rfind(|reply| reply.transaction_method() == method)
    }

    /// Ends the call by whatever its state needs: CANCEL, a refusal or BYE.
    pub fn end(&mut self, ua: &mut UaCore) {
        self.ending = true;
        match self.phase {
            Phase::Early if self.is_incoming() => self.refuse(ua, 480),
            Phase::Early => self.cancel(ua),
            // A callee's BYE waits for the ACK, or for the end of the wait for it (RFC 3261 clause 15).
            Phase::Confirmed if self.is_incoming() && self.awaits_acknowledgement() && !self.has_received("ACK") => {}
            Phase::Confirmed => {
                self.send(ua, "BYE", |_| {});
                self.close();
            }
            Phase::Ended => {}
        }
    }

    fn close(&mut self) {
        (self.phase, self.refresh, self.unacknowledged) = (Phase::Ended, None, None);
    }

    /// Sends a request in the current dialog.
    pub fn send(&mut self, ua: &mut UaCore, method: &str, edit: impl FnOnce(&mut MessageBuilder)) {
        self.send_in(ua, 0, method, edit);
    }

    /// Sends a re-INVITE or an UPDATE with a new offer.
    pub fn offer(&mut self, ua: &mut UaCore, method: &str, edit: impl FnOnce(&mut MessageBuilder)) {
        self.offer_in(ua, 0, method, edit);
    }

    fn offer_in(&mut self, ua: &mut UaCore, dialog: usize, method: &str, edit: impl FnOnce(&mut MessageBuilder)) {
        let offer = self.dialogs.get_mut(dialog).and_then(|dialog| dialog.media.as_mut()).map(Media::offer);
        self.send_in(ua, dialog, method, |request| {
            offer.into_iter().for_each(|offer| request.set_body(sdp::MEDIA_TYPE, offer));
            edit(request);
        });
    }

    fn send_in(&mut self, ua: &mut UaCore, dialog: usize, method: &str, edit: impl FnOnce(&mut MessageBuilder)) {
        let Some(sequence) = self.dialogs.get_mut(dialog).map(Dialog::next_sequence) else { return };
        let mut request = self.dialogs[dialog].request(method, sequence);
        if matches!(method, "INVITE" | "UPDATE") {
            request.add("Contact", &self.contact);
            self.refresh.iter().for_each(|refresh| refresh.ask(&mut request));
        }
        self.decorate(ua, &mut request);
        edit(&mut request);
        ua.request(request, self.next_hop(ua, dialog), self.handle);
    }

    fn decorate(&self, ua: &UaCore, builder: &mut MessageBuilder) {
        self.fields.iter().for_each(|(name, value)| builder.set(name, value));
        ua.profile.role.edit(builder);
    }

    fn next_hop(&self, ua: &UaCore, dialog: usize) -> Destination {
        ua.destination(self.dialogs[dialog].next_hop(), self.peer)
    }

    pub(super) fn owns(&self, request: &Incoming) -> bool {
        match &self.side {
            Side::Callee(invite) if request.message.is("CANCEL") => invite.key == request.key.invite(),
            _ => !request.message.is("CANCEL") && self.dialogs.iter().any(|dialog| dialog.holds(&request.message)),
        }
    }

    /// Whether `response` answers a request of this session.
    pub(super) fn sent(&self, response: &Message) -> bool {
        let tag = self.dialogs.first().map_or(self.invite.tag_of_from(), Dialog::local_tag);
        response.call_id() == self.invite.call_id() && response.tag_of_from() == tag
    }

    pub(super) fn on_request(&mut self, ua: &mut UaCore, request: Incoming) {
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
            "INVITE" | "UPDATE" if Self::has_short_interval(&message) => {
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

    /// Answers one of the peer's later requests.
    pub fn answer(&mut self, ua: &mut UaCore, request: &Incoming, status: u16, edit: impl FnOnce(&mut MessageBuilder)) {
        let mut response = request.response(status, "");
        if status == 200 && matches!(request.message.method(), Some("INVITE" | "UPDATE")) {
            response.add("Contact", &self.contact);
            self.refresh =
                Refresh::grant(&request.message, &mut response, ua.now()).filter(|_| self.phase == Phase::Confirmed);
        }
        self.decorate(ua, &mut response);
        edit(&mut response);
        let message = ua.respond(request, &response);
        if request.message.is("INVITE") && message.is_success() {
            self.repeat_until_acknowledged(ua, request, message);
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
            (Some(media), Some(offer)) => match media.answer(&offer) {
                None => return self.answer(ua, request, 488, |_| {}),
                answer => answer,
            },
            (Some(media), None) if message.is("INVITE") => Some(media.offer()),
            _ => None,
        };
        self.dialogs[dialog].retarget(message);
        self.answer(ua, request, 200, |response| {
            body.into_iter().for_each(|body| response.set_body(sdp::MEDIA_TYPE, body))
        });
    }

    fn on_ack(&mut self, ua: &mut UaCore, dialog: usize, ack: &Message) {
        let sequence = |message: &Message| message.cseq().map(|(sequence, _)| sequence);
        self.unacknowledged.take_if(|waiting| {
            let response = &waiting.resend.transmit.message;
            response.is_final() && sequence(response) == sequence(ack)
        });
        self.take_answer(dialog, ack);
        if self.ending && self.phase == Phase::Confirmed {
            self.end(ua);
        }
    }

    fn take_answer(&mut self, dialog: usize, message: &Message) {
        if let (Some(media), Some(answer)) = (&mut self.dialogs[dialog].media, message.sdp()) {
            media.take_answer(&answer);
        }
    }

    fn repeat_until_acknowledged(&mut self, ua: &UaCore, request: &Incoming, message: Arc<Message>) {
        let timers = ua.profile.timers;
        let longest = if message.is_final() { timers.t2 } else { timers.t1 * 64 };
        let resend = Resend::new(Transmit { message, to: request.reply_to().into() }, ua.now(), timers.t1, longest);
        self.unacknowledged = Some(Unacknowledged { resend, until: ua.transactions.timeout() });
    }

    /// The first final response to one of our requests.
    pub(super) fn on_final(&mut self, ua: &mut UaCore, request: &Pending, response: Arc<Message>) {
        if request.message.tag_of_to().is_none() && request.message.is("INVITE") {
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
    pub(super) fn resume(&mut self, ua: &mut UaCore, mut request: Pending) {
        let Some(tag) = request.message.tag_of_to() else { return self.redial(ua, request) };
        let Some(dialog) = self.dialogs.iter().position(|dialog| dialog.remote_tag() == Some(tag)) else { return };
        if (self.is_over() || self.ending) && !request.message.is("BYE") {
            return;
        }
        // The peer's own offer may have changed the session since.
        if let Some(media) =
            self.dialogs[dialog].media.as_mut().filter(|_| request.builder.get("Content-Type") == Some(sdp::MEDIA_TYPE))
        {
            request.builder.set_body(sdp::MEDIA_TYPE, media.offer());
        }
        ua.send_again(request, self.dialogs[dialog].next_sequence());
    }

    fn acknowledge(&mut self, ua: &mut UaCore, dialog: usize, invite: &Message) {
        let mut ack = self.dialogs[dialog].request("ACK", invite.cseq().map_or(1, |(sequence, _)| sequence));
        ua.profile.role.edit(&mut ack);
        ["Authorization", "Proxy-Authorization"].iter().for_each(|name| ack.copy(invite, name));
        self.acks.push(ua.acknowledge(&ack, self.next_hop(ua, dialog)));
    }

    /// A provisional response, a repeated 2xx, the 2xx of another fork, or the answer to a CANCEL.
    pub(super) fn on_further_response(&mut self, ua: &mut UaCore, response: Arc<Message>) {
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

    pub(super) fn on_timeout(&mut self, ua: &mut UaCore, request: &Message) {
        match self.phase {
            Phase::Early if request.is("INVITE") => self.close(),
            Phase::Confirmed if request.tag_of_to() == self.dialogs[0].remote_tag() => self.end(ua),
            _ => {}
        }
    }

    pub(super) fn advance(&mut self, ua: &mut UaCore) {
        let now = ua.now();
        if self.unacknowledged.take_if(|waiting| waiting.until <= now).is_some() {
            self.refuse(ua, 500);
            self.end(ua);
        }
        if let Some(transmit) = self.unacknowledged.as_mut().and_then(|waiting| waiting.resend.due(now)) {
            ua.transactions.send(transmit);
        }
        self.keep_alive(ua);
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let repeat = self.unacknowledged.as_ref().map(|waiting| waiting.resend.at.min(waiting.until));
        repeat.into_iter().chain(self.refresh.as_ref().map(Refresh::deadline)).min()
    }
}
