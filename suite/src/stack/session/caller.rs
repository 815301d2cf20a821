//! The calling side until the call is up: forks, PRACK (RFC 3262) and preconditions (RFC 3312).

use std::net::SocketAddr;
use std::sync::Arc;

use super::refresh::Refresh;
use super::state::{Phase, Session, Side};
use crate::media::Media;
use crate::sip::{Message, MessageBuilder, sdp};
use crate::stack::dialog::Dialog;
use crate::stack::ua_core::{Handle, Pending, UaCore};

/// The most forks that are followed.
const MAX_DIALOGS: usize = 64;

impl Session {
    pub(in crate::stack) fn call(
        ua: &mut UaCore,
        handle: Handle,
        invite: MessageBuilder,
        to: SocketAddr,
        media: Option<Media>,
    ) -> Self {
        let contact = invite.get("Contact").unwrap_or("").to_owned();
        let (key, invite) = ua.request(invite, to.into(), handle);
        Self { offered: media, ..Self::new(handle, Side::Caller { key, cancelled: false }, invite, to, contact) }
    }

    pub(super) fn on_outcome(&mut self, ua: &mut UaCore, request: &Pending, response: Arc<Message>) {
        if response.is_success() {
            return self.on_progress(ua, response);
        }
        let next = self.invite.cseq().map_or(1, |(sequence, _)| sequence + 1);
        if !self.ending
            && let Some((key, invite)) = ua.retry(request, &response, || next)
        {
            self.side = Side::Caller { key, cancelled: false };
            self.invite = invite;
            return self.dialogs.clear();
        }
        if !self.ending && self.redials && response.retry_after().is_some() && ua.postpone(request, &response, true) {
            return self.dialogs.clear();
        }
        self.responses.push(response);
        self.close();
    }

    pub(super) fn redial(&mut self, ua: &mut UaCore, invite: Pending) {
        if self.ending {
            return self.close();
        }
        let (key, invite) = ua.send_again(invite, self.invite.cseq().map_or(1, |(sequence, _)| sequence + 1));
        self.side = Side::Caller { key, cancelled: false };
        self.invite = invite;
    }

    /// The first reliable response with a description has the answer. Later ones only repeat it (RFC 3261 13.2.1).
    fn take_first_answer(&mut self, dialog: usize, response: &Message) {
        if !self.dialogs[dialog].has_answer && response.part(sdp::MEDIA_TYPE).is_some() {
            self.dialogs[dialog].has_answer = true;
            self.take_answer(dialog, response);
        }
    }

    /// A provisional response or a new 2xx to the first INVITE.
    pub(super) fn on_progress(&mut self, ua: &mut UaCore, response: Arc<Message>) {
        if !self.responses.iter().any(|known| known.bytes() == response.bytes()) {
            self.responses.push(response.clone());
        }
        if response.is_success() {
            return self.on_accepted(ua, &response);
        }
        if self.ending {
            self.cancel(ua);
        }
        if response.status() == Some(100) || response.tag_of_to().is_none() {
            return;
        }
        let Some(dialog) = self.dialog_for(&response) else { return };
        let rseq: Option<u32> = if response.lists("Require", "100rel") { response.number("RSeq") } else { None };
        // A repeat, or one that has overtaken another, gets no PRACK now: the sender goes on repeating it.
        if let Some(rseq) =
            rseq.filter(|rseq| self.dialogs[dialog].rseq.is_none_or(|last| last.checked_add(1) == Some(*rseq)))
        {
            self.dialogs[dialog].rseq = Some(rseq);
            self.take_first_answer(dialog, &response);
            let invite = self.invite.cseq().map_or(1, |(sequence, _)| sequence);
            self.send_in(ua, dialog, "PRACK", |prack| prack.add("RAck", format!("{rseq} {invite} INVITE")));
            // The core's own ringing may have made a dialog first. Our requests are for the one that has a session.
            if self.phase == Phase::Early && self.dialogs[dialog].has_answer && !self.dialogs[0].has_answer {
                self.dialogs.swap(0, dialog);
            }
        }
    }

    fn dialog_for(&mut self, response: &Message) -> Option<usize> {
        if let Some(known) = self.dialogs.iter().position(|dialog| dialog.remote_tag() == response.tag_of_to()) {
            return Some(known);
        }
        if self.dialogs.len() >= MAX_DIALOGS && !response.is_final() {
            return None;
        }
        self.dialogs.push(Dialog::for_caller(&self.invite, response, self.offered.clone()));
        Some(self.dialogs.len() - 1)
    }

    fn on_accepted(&mut self, ua: &mut UaCore, response: &Message) {
        let Some(dialog) = self.dialog_for(response) else { return };
        self.dialogs[dialog].take_routes(response);
        self.acknowledge(ua, dialog, &self.invite.clone());
        if self.phase != Phase::Early {
            // The call is up with another fork, or over.
            return self.send_in(ua, dialog, "BYE", |_| {});
        }
        self.dialogs.swap(0, dialog);
        self.phase = Phase::Confirmed;
        self.take_first_answer(0, response);
        self.refresh = Refresh::agreed(response, ua.now());
        if self.ending {
            self.end(ua);
        }
    }

    /// Tells the callee that our bearer is up, if it is waiting to hear so. No real bearer is set up.
    pub(super) fn report_resources(&mut self, ua: &mut UaCore, dialog: usize) {
        if self.phase == Phase::Early && !self.ending && self.dialogs[dialog].media.as_mut().is_some_and(Media::reserve)
        {
            self.offer_in(ua, dialog, "UPDATE", |update| update.add("Require", "precondition"));
        }
    }
}
