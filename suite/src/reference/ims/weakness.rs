//! The robustness faults of the reference IMS: which input sets each off, and what it does.

use super::fault::Fault;
use crate::ims::access::AccessInfo;
use crate::ims::location;
use crate::sip::grammar::is_digits;
use crate::sip::{Message, sdp};

/// What a bad input has done to the core. It lasts until a restart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Damage {
    Deaf,
    /// Every new call gets 500.
    Failing,
}

/// The damage that a request does to a core with this fault. `is_registered` says whether the sender is registered;
/// for a REGISTER, that means that it has just been authenticated.
pub fn damage(fault: Fault, request: &Message, is_registered: bool) -> Option<Damage> {
    let is_call = request.is_initial_invite();
    let is_beyond = |text: &str, most: u64| is_digits(text) && text.parse::<u64>().is_ok_and(|number| number > most);
    let is_set_off = match fault {
        Fault::LongCell => {
            let cell = AccessInfo::of_ue(request).and_then(|info| info.params.value("utran-cell-id-3gpp"));
            is_call && is_registered && cell.is_some_and(|cell| cell.len() > 64)
        }
        Fault::DeepUrn => is_call && request.uri().starts_with("urn:") && request.uri().split('.').count() > 32,
        Fault::EmptyCid => is_call && request.address(location::HEADER).is_some_and(|location| location.uri == "cid:"),
        Fault::HugeExpires => {
            request.is("REGISTER")
                && is_registered
                && request.header("Expires").is_some_and(|e| is_beyond(e, u32::MAX.into()))
        }
        Fault::UpdatePort => {
            let description =
                request.part(sdp::MEDIA_TYPE).map(|part| String::from_utf8_lossy(part.content)).unwrap_or_default();
            request.is("UPDATE")
                && description
                    .split_once("m=audio ")
                    .and_then(|(_, rest)| rest.split(' ').next())
                    .is_some_and(|port| is_beyond(port, 65535))
        }
        _ => false,
    };
    is_set_off.then_some(if fault == Fault::EmptyCid { Damage::Failing } else { Damage::Deaf })
}
