//! The tags and names by which SRVCC is signalled.

use super::feature_caps;
use crate::sip::Message;

/// In Contact: a call may be transferred while it rings.
pub const ALERTING: &str = ";+g.3gpp.srvcc-alerting";
/// In Contact: a call may be transferred before it rings.
pub const PRE_ALERTING: &str = ";+g.3gpp.ps2cs-srvcc-orig-pre-alerting";
/// In the Contact of a REGISTER, and with the STI-rSR in the Feature-Caps of its 200.
pub const CS_TO_PS: &str = "+g.3gpp.cs2ps-srvcc";
/// The Info Package that tells the MSC of a ringing call.
pub const STATE_PACKAGE: &str = "g.3gpp.state-and-event";
pub const STATE_TYPE: &str = "application/vnd.3gpp.state-and-event-info+xml";

/// The URI by which a UE moves a call from the CS to the PS domain.
pub fn sti_rsr(registered: &Message) -> Option<&str> {
    feature_caps::uri(registered, CS_TO_PS)
}

/// Whether a message says that its sender can have a call transferred that is not up yet.
pub fn indicates_early_transfer(message: &Message) -> bool {
    let mut values = message.lines("Contact").chain(message.lines("Feature-Caps")).map(str::to_ascii_lowercase);
    values.any(|value| [ALERTING, PRE_ALERTING].iter().any(|tag| value.contains(&tag[1..])))
}
