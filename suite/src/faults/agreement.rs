//! The edits that break the security agreement.

use std::sync::Arc;

use crate::ims::sec_agree::{Ports, SERVER, VERIFY};
use crate::security::{SecAgree, Secured, Side};
use crate::sip::{Message, MessageBuilder};
use crate::trace::Deviation;

/// The change that a deviation makes to the ports and SPIs that are offered.
pub(super) fn port_edit(deviation: Deviation) -> Option<fn(Ports) -> Ports> {
    match deviation {
        Deviation::BadClient | Deviation::BadServer => Some(|ports| Ports { port_c: 5061, ..ports }),
        Deviation::FixedSpis => Some(|ports| Ports { spi_c: 1000, spi_s: 1001, ..ports }),
        _ => None,
    }
}

fn edit(secured: &mut Secured, change: impl FnOnce(&mut MessageBuilder)) {
    let mut builder = MessageBuilder::from_message(&secured.message);
    change(&mut builder);
    secured.message = Arc::new(builder.build());
}

pub(super) fn remove_verify(secured: &mut Secured) {
    edit(secured, |builder| builder.remove(VERIFY));
}

/// Changes the last bit of an SPI in each entry. The entry stays valid, so only a comparison can find the change.
pub(super) fn alter_verify(secured: &mut Secured) {
    let alter = |entry: &mut String| {
        let mut bytes = entry.as_bytes().to_vec();
        let name = entry.to_ascii_lowercase().find("spi-c").unwrap_or(0);
        let digits = bytes[name..].iter_mut().skip_while(|byte| !byte.is_ascii_digit());
        if let Some(last) = digits.take_while(|byte| byte.is_ascii_digit()).last() {
            *last ^= 1;
        }
        *entry = String::from_utf8_lossy(&bytes).into_owned();
    };
    edit(secured, |builder| builder.edit(VERIFY, alter));
}

/// Puts the challenge back as the registrar made it, with CK and IK.
pub(super) fn restore_keys(original: &Message, secured: &mut Secured) {
    if let Some(challenge) = original.header("WWW-Authenticate") {
        edit(secured, |builder| builder.set("WWW-Authenticate", challenge));
    }
}

/// Takes Security-Server out of a challenge, and drops the associations that it offered.
pub(super) fn withdraw_server_offer(secured: &mut Secured, agreement: &mut SecAgree) {
    agreement.sets.retain(|set| set.is_established || !secured.message.answers(&set.offer));
    edit(secured, |builder| builder.remove(SERVER));
}

/// Drops every other set of associations with the host that this message goes to.
pub(super) fn drop_other_sets(secured: &Secured, agreement: &mut SecAgree) {
    let Some(kept) = secured.set.and_then(|id| agreement.set(id)) else { return };
    let (id, host) = (kept.id, kept.associations.ends(Side::Client).remote.ip());
    agreement.sets.retain(|set| set.id == id || set.associations.hosts.remote != host);
}
