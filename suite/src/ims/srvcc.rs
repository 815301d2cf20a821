//! The tags and names by which SRVCC is signalled.

use super::feature_caps;
use crate::sip::Message;

/// In Contact: a call may be transferred while it rings.
pub const ALERTING: &str = ";+g.3gpp.srvcc-alerting";
/// In the Contact of a REGISTER, and with the STI-rSR in the Feature-Caps of its 200.
pub const CS_TO_PS: &str = "+g.3gpp.cs2ps-srvcc";
/// The Info Package that tells the MSC of a ringing call.
pub const STATE_PACKAGE: &str = "g.3gpp.state-and-event";
pub const STATE_TYPE: &str = "application/vnd.3gpp.state-and-event-info+xml";

/// The URI by which a UE moves a call from the CS to the PS domain.
pub fn sti_rsr(registered: &Message) -> Option<&str> {
    feature_caps::uri(registered, CS_TO_PS)
}
