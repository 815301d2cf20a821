//! The robustness faults of the reference handset: the input after which it dials no more, until it is restarted.

use super::fault::Fault;
use super::phone::Phone;
use crate::ims::alternative_service::AlternativeService;
use crate::sip::{Digest, Message};

fn sets_off(fault: Fault, message: &Message) -> bool {
    match fault {
        Fault::LongReason => {
            let body = AlternativeService::of(message).and_then(Result::ok);
            body.is_some_and(|body| body.children.iter().any(|(name, text)| name == "reason" && text.len() > 256))
        }
        Fault::LongNonce => message
            .header("WWW-Authenticate")
            .and_then(Digest::parse)
            .and_then(|fields| fields.get("nonce"))
            .is_some_and(|nonce| nonce.len() > 128),
        _ => false,
    }
}

impl Phone {
    pub(super) fn has_crashed(&self) -> bool {
        self.fault.is_some_and(|fault| {
            self.context.recorder.read(|trace| trace.entries.iter().any(|entry| sets_off(fault, &entry.message)))
        })
    }
}
