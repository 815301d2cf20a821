//! A caller's request for privacy (RFC 3323 4.2, RFC 3325 9.3).

use crate::sip::Message;

/// Whether Privacy asks for the caller to be kept from the other end.
pub fn is_requested(request: &Message) -> bool {
    let mut values = request.lines("Privacy").flat_map(|line| line.split([';', ',']));
    values.any(|value| ["id", "user", "header"].iter().any(|kind| kind.eq_ignore_ascii_case(value.trim())))
}

/// Whether the caller has asked for privacy, and what the lab has `declared` leaves the core free to grant it.
pub fn may_be_granted(request: &Message, declared: Option<bool>) -> bool {
    declared != Some(false) && is_requested(request)
}
