//! A caller's request for privacy (RFC 3323 4.2, RFC 3325 9.3).

use crate::sip::Message;

/// Whether Privacy asks for the caller to be kept from the other end.
pub fn is_requested(request: &Message) -> bool {
    let mut values = request.lines("Privacy").flat_map(|line| line.split([';', ',']));
    values.any(|value| ["id", "user", "header"].iter().any(|kind| kind.eq_ignore_ascii_case(value.trim())))
}
