//! Why a UE ends a call: RELEASE_CAUSE in the Reason of its BYE or CANCEL (TS 24.229 5.1.5, 7.2A.18.11).

use crate::sip::Message;
use crate::sip::grammar::{number, with_params};

pub const USER_ENDS_CALL: u16 = 1;
pub const NO_RTP_OR_RTCP: u16 = 2;
pub const MEDIA_BEARER_LOSS: u16 = 3;

const PROTOCOL: &str = "RELEASE_CAUSE";

pub fn of(request: &Message) -> Option<u16> {
    let mut reasons = request.values("Reason").map(with_params);
    let (_, params) = reasons.find(|(protocol, _)| protocol.eq_ignore_ascii_case(PROTOCOL))?;
    number(params.value("cause")?)
}

/// The value of Reason.
pub fn reason(cause: u16) -> String {
    format!("{PROTOCOL};cause={cause}")
}
