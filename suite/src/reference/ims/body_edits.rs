//! Changes to the body of a message that the core passes on.

use crate::ims::location;
use crate::sip::{Message, MessageBuilder, sdp};

pub fn replace_in_body(invite: &mut MessageBuilder, old: &str, new: &str) {
    if let Some(at) = memchr::memmem::find(&invite.body, old.as_bytes()) {
        invite.body.splice(at..at + old.len(), new.bytes());
    }
}

pub fn remove_position(received: &Message, invite: &mut MessageBuilder) {
    invite.remove(location::HEADER);
    invite.remove(location::ROUTING_HEADER);
    if received.part(location::MEDIA_TYPE).is_none() {
        return;
    }
    invite.detach(location::MEDIA_TYPE);
    let left = invite.build();
    if let (Some(offer), 1) = (left.part(sdp::MEDIA_TYPE), left.parts().count()) {
        invite.set_body(sdp::MEDIA_TYPE, offer.content);
    }
}
