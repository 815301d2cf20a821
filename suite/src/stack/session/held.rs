//! Requests whose response a case gives itself.

use super::Session;
use crate::sip::{MessageBuilder, sdp};
use crate::stack::{Incoming, UaCore};

impl Session {
    /// Answers a request within the dialog with this status. A 2xx has the effect that it has otherwise.
    pub(in crate::stack) fn answer_held(
        &mut self,
        ua: &mut UaCore,
        request: &Incoming,
        status: u16,
        edit: impl FnOnce(&mut MessageBuilder),
    ) {
        let message = &request.message;
        let is_success = (200..300).contains(&status);
        self.requests.push(message.clone());
        let mut description = None;
        if is_success && let Some(media) = self.media_mut() {
            description = match (message.method(), message.sdp()) {
                (Some("INVITE" | "UPDATE" | "PRACK"), Some(offer)) => media.answer(offer),
                (Some("INVITE"), None) => Some(media.offer()),
                _ => None,
            };
        }
        if is_success && message.is("PRACK") {
            self.on_prack(message);
        }
        self.answer(ua, request, status, |response| {
            if let Some(description) = description {
                response.set_body(sdp::MEDIA_TYPE, description);
            }
            edit(response);
        });
        if is_success && message.is("BYE") {
            self.close();
        }
    }

    /// Sends a BYE that `edit` has changed, and ends the call.
    pub fn release_with(&mut self, ua: &mut UaCore, edit: impl FnOnce(&mut MessageBuilder)) {
        self.send(ua, "BYE", edit);
        self.close();
    }
}
