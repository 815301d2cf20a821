//! The checks on IPsec that the rules for a core and for a handset share.

use super::{Checker, RuleContext};
use crate::analysis::authentication::AgreedPorts;
use crate::ims::sec_agree::{CLIENT, Entry as Mechanism};
use crate::trace::{Entry, Role, Transport};

/// Each protected message of the target keeps to the ports of its association (TS 33.203 7.1).
pub fn keeps_to_ports(context: &RuleContext, checker: &mut Checker) {
    let agreements = context.authentication.agreements();
    for entry in context.sent().filter(|entry| entry.spi.is_some()) {
        let ends = agreements
            .iter()
            .map(|&AgreedPorts { ue, pcscf }| if entry.from == Role::Ue { (ue, pcscf) } else { (pcscf, ue) });
        let Some((own, peer)) = ends.rev().find(|(_, peer)| [peer.spi_c, peer.spi_s].map(Some).contains(&entry.spi))
        else {
            continue;
        };
        // Only a connection that the peer has made goes from the server port.
        let is_reversed = entry.transport == Transport::Tcp && entry.spi == Some(peer.spi_c);
        let due = if is_reversed { (own.port_s, peer.port_c) } else { (own.port_c, peer.port_s) };
        let seen = (entry.source.port(), entry.destination.port());
        let (expected, actual) =
            (format_args!("this from port {} to {}", due.0, due.1), format_args!("it from {} to {}", seen.0, seen.1));
        checker.at_start_line(entry).require(seen == due, expected, actual);
        if let Some(via) = entry.message.via()
            && entry.from == Role::Ue
            && entry.message.method().is_some()
        {
            let holds = entry.transport == Transport::Tcp || via.sent_by.port == Some(own.port_s);
            checker.text(holds, entry, via.text, format_args!("the protected server port, {}", own.port_s));
        }
    }
}

/// Requires a set-up that can be used, in each entry of the field.
pub fn is_complete(checker: &mut Checker, entry: &Entry, header: &str) {
    let mechanisms = Mechanism::all(&entry.message, header);
    checker.field(!mechanisms.is_empty(), entry, header, "ipsec-3gpp");
    if let Some((text, error)) = mechanisms.iter().find_map(|own| Some((own.text, own.error(header == CLIENT)?))) {
        checker.at(entry, text).fail("an algorithm, two SPIs and two protected ports", error);
    }
}
