//! The mark of an emergency registration in Contact (TS 24.229 7.2A.13).

use crate::sip::{Address, Message};

/// Whether a contact has `sos` where it belongs: among the parameters of its URI.
pub fn is_emergency(contact: &Address) -> bool {
    contact.has_uri_param("sos")
}

/// Whether a message's first Contact has the mark.
pub fn is_emergency_in(message: &Message) -> bool {
    message.address("Contact").is_some_and(is_emergency)
}

/// Whether a contact is meant as an emergency contact, even if `sos` stands outside the URI by mistake.
pub fn is_meant_as_emergency(contact: &Address) -> bool {
    is_emergency(contact) || contact.params.has("sos")
}

/// Whether a caller who gives a name says that the request is on an emergency registration.
pub fn claims_emergency_registration(request: &Message) -> bool {
    is_emergency_in(request) && !request.is_anonymous()
}
