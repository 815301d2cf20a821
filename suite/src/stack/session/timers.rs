//! What a call does when time passes: it repeats responses, refreshes the session, or gives up.

use std::time::Instant;

use super::refresh::Refresh;
use super::state::{Phase, Session};
use crate::sip::Message;
use crate::stack::ua_core::UaCore;

impl Session {
    pub(in crate::stack) fn on_timeout(&mut self, ua: &mut UaCore, request: &Message) {
        match self.phase {
            Phase::Early if request.is("INVITE") => self.close(),
            Phase::Confirmed if request.tag_of_to() == self.dialogs[0].remote_tag() => self.end(ua),
            _ => {}
        }
    }

    pub(in crate::stack) fn advance(&mut self, ua: &mut UaCore) {
        let now = ua.now();
        if self.unacknowledged.as_ref().is_some_and(|waiting| waiting.until <= now) {
            self.unacknowledged = None;
            self.refuse(ua, 500);
            self.end(ua);
        }
        if let Some(transmit) = self.unacknowledged.as_mut().and_then(|waiting| waiting.resend.due(now)) {
            ua.transactions.send(transmit);
        }
        self.refresh_if_due(ua);
    }

    pub(in crate::stack) fn deadline(&self) -> Option<Instant> {
        let repeat = self.unacknowledged.as_ref().map(|waiting| waiting.resend.at.min(waiting.until));
        [repeat, self.refresh.as_ref().map(Refresh::deadline)].into_iter().flatten().min()
    }

    /// Refreshes the session, or ends it if no refresh has succeeded in time (RFC 4028 clause 10).
    fn refresh_if_due(&mut self, ua: &mut UaCore) {
        let Some(refresh) = self.refresh.as_mut().filter(|refresh| refresh.deadline() <= ua.now()) else { return };
        if !refresh.ours || refresh.sent {
            return self.end(ua);
        }
        refresh.sent = true;
        let from_peer = if self.is_incoming() { Some(&self.invite) } else { self.outcome() };
        if from_peer.is_some_and(|message| message.lists("Allow", "UPDATE")) {
            self.send(ua, "UPDATE", |_| {});
        } else {
            self.offer(ua, "INVITE", |_| {});
        }
    }
}
