//! Feature-capability indicators (RFC 6809).

use crate::sip::Message;
use crate::sip::grammar::{Param, unwrap, with_params};

/// The first indicator with this name, such as `+g.3gpp.atcf`.
pub fn indicator<'a>(message: &'a Message, name: &str) -> Option<Param<'a>> {
    message.values("Feature-Caps").find_map(|value| with_params(value).1.get(name))
}

/// The URI that an indicator holds, without its quotes and angle brackets.
pub fn uri<'a>(message: &'a Message, name: &str) -> Option<&'a str> {
    Some(unwrap(indicator(message, name)?.unquoted()?, '<', '>'))
}
