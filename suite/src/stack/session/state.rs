//! The state of a call, and the sending of requests and responses within its dialogs.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use super::refresh::Refresh;
use crate::media::Media;
use crate::sip::{Message, MessageBuilder, sdp};
use crate::stack::destination::{Destination, Transmit};
use crate::stack::dialog::Dialog;
use crate::stack::transaction::{Incoming, Key, Resend};
use crate::stack::ua_core::{Handle, UaCore};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Early,
    Confirmed,
    Ended,
}

#[derive(Debug)]
pub(super) enum Side {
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

/// A 2xx or a reliable provisional response. It is repeated until its ACK or PRACK comes, over any transport
/// (RFC 3261 13.3.1.4, RFC 3262 clause 3).
#[derive(Debug)]
pub(super) struct Unacknowledged {
    pub resend: Resend,
    pub until: Instant,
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
    pub(super) offered: Option<Media>,
    pub(super) handle: Handle,
    pub(super) side: Side,
    /// The current one is first. A caller has one for each fork.
    pub(super) dialogs: Vec<Dialog>,
    pub(super) unacknowledged: Option<Unacknowledged>,
    /// Our ACKs, for when a 2xx comes again.
    pub(super) acks: Vec<Transmit>,
    pub(super) refresh: Option<Refresh>,
    /// The session is to end as soon as the protocol lets it.
    pub(super) ending: bool,
}

impl Session {
    pub(super) fn new(handle: Handle, side: Side, invite: Arc<Message>, peer: SocketAddr, contact: String) -> Self {
        Self {
            invite,
            peer,
            phase: Phase::Early,
            responses: Vec::new(),
            requests: Vec::new(),
            replies: Vec::new(),
            contact,
            fields: Vec::new(),
            offers: Offers::Answered,
            redials: true,
            offered: None,
            handle,
            side,
            dialogs: Vec::new(),
            unacknowledged: None,
            acks: Vec::new(),
            refresh: None,
            ending: false,
        }
    }

    pub fn is_over(&self) -> bool {
        self.phase == Phase::Ended
    }

    /// The media of the current dialog.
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

    pub(super) fn close(&mut self) {
        self.phase = Phase::Ended;
        self.refresh = None;
        self.unacknowledged = None;
    }

    /// Sends a request in the current dialog.
    pub fn send(&mut self, ua: &mut UaCore, method: &str, edit: impl FnOnce(&mut MessageBuilder)) {
        self.send_in(ua, 0, method, edit);
    }

    /// Sends a re-INVITE or an UPDATE with a new offer.
    pub fn offer(&mut self, ua: &mut UaCore, method: &str, edit: impl FnOnce(&mut MessageBuilder)) {
        self.offer_in(ua, 0, method, edit);
    }

    pub(super) fn offer_in(
        &mut self,
        ua: &mut UaCore,
        dialog: usize,
        method: &str,
        edit: impl FnOnce(&mut MessageBuilder),
    ) {
        let offer = self.dialogs.get_mut(dialog).and_then(|dialog| dialog.media.as_mut()).map(Media::offer);
        self.send_in(ua, dialog, method, |request| {
            if let Some(offer) = offer {
                request.set_body(sdp::MEDIA_TYPE, offer);
            }
            edit(request);
        });
    }

    pub(super) fn send_in(
        &mut self,
        ua: &mut UaCore,
        dialog: usize,
        method: &str,
        edit: impl FnOnce(&mut MessageBuilder),
    ) {
        let Some(sequence) = self.dialogs.get_mut(dialog).map(Dialog::next_sequence) else { return };
        let mut request = self.dialogs[dialog].request(method, sequence);
        if matches!(method, "INVITE" | "UPDATE") {
            request.add("Contact", &self.contact);
            if let Some(refresh) = &self.refresh {
                refresh.ask(&mut request);
            }
        }
        self.decorate(ua, &mut request);
        edit(&mut request);
        ua.request(request, self.next_hop(ua, dialog), self.handle);
    }

    pub(super) fn decorate(&self, ua: &UaCore, builder: &mut MessageBuilder) {
        for (name, value) in &self.fields {
            builder.set(name, value);
        }
        ua.profile.settings.edit(builder);
    }

    fn next_hop(&self, ua: &UaCore, dialog: usize) -> Destination {
        ua.destination(self.dialogs[dialog].next_hop(), self.peer)
    }

    /// Answers one of the peer's later requests.
    pub fn answer(&mut self, ua: &mut UaCore, request: &Incoming, status: u16, edit: impl FnOnce(&mut MessageBuilder)) {
        let mut response = request.response(status, "");
        if status == 200 && matches!(request.message.method(), Some("INVITE" | "UPDATE")) {
            response.add("Contact", &self.contact);
            let refresh = Refresh::grant(&request.message, &mut response, ua.now());
            self.refresh = if self.phase == Phase::Confirmed { refresh } else { None };
        }
        self.decorate(ua, &mut response);
        edit(&mut response);
        let message = ua.respond(request, &response);
        if request.message.is("INVITE") && message.is_success() {
            self.repeat_until_acknowledged(ua, request, message);
        }
    }

    pub(super) fn take_answer(&mut self, dialog: usize, message: &Message) {
        if let (Some(media), Some(answer)) = (&mut self.dialogs[dialog].media, message.sdp()) {
            media.take_answer(answer);
        }
    }

    pub(super) fn repeat_until_acknowledged(&mut self, ua: &UaCore, request: &Incoming, message: Arc<Message>) {
        let timers = ua.profile.timers;
        let longest = if message.is_final() { timers.t2 } else { timers.t1 * 64 };
        let resend = Resend::new(Transmit { message, to: request.reply_to().into() }, ua.now(), timers.t1, longest);
        self.unacknowledged = Some(Unacknowledged { resend, until: ua.transactions.timeout() });
    }

    pub(super) fn acknowledge(&mut self, ua: &mut UaCore, dialog: usize, invite: &Message) {
        let mut ack = self.dialogs[dialog].request("ACK", invite.cseq().map_or(1, |(sequence, _)| sequence));
        ua.profile.settings.edit(&mut ack);
        ack.copy(invite, "Authorization");
        ack.copy(invite, "Proxy-Authorization");
        self.acks.push(ua.acknowledge(&ack, self.next_hop(ua, dialog)));
    }
}
