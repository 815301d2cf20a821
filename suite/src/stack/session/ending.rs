//! Ending a call from our side, in whichever phase it is.

use super::state::{Phase, Session, Side};
use crate::stack::ua_core::UaCore;

impl Session {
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

    /// Gives up the wait for an ACK or a PRACK. A 2xx goes out once more, since a core whose INVITE times out may take
    /// the callee out of service.
    pub(in crate::stack) fn stop_repeating(&mut self, ua: &mut UaCore) {
        if let Some(waiting) = self.unacknowledged.take()
            && waiting.resend.transmit.message.is_success()
        {
            ua.transactions.send(waiting.resend.transmit);
        }
    }

    /// Sends the one CANCEL, unless it has to wait for a provisional response.
    pub(super) fn cancel(&mut self, ua: &mut UaCore) {
        if let Side::Caller { key, cancelled: cancelled @ false } = &mut self.side {
            *cancelled = ua.transactions.cancel(key).is_some();
        }
    }
}
