//! Who is who in a registration or a call. Where that is open, a hop counts as one inside the core.

use crate::sip::grammar::with_params;
use std::net::SocketAddr;
use std::sync::Arc;

use crate::ims::access::{self};
use crate::ims::contact;
use crate::ims::imei::instance_id;
use crate::sip::Message;
use crate::trace::{Entry, Role};

pub fn is_initial(message: &Message) -> bool {
    message.method().is_some_and(|method| !matches!(method, "ACK" | "CANCEL")) && message.tag_of_to().is_none()
}

/// Whether no proxy has passed it on.
pub fn is_first_hop(message: &Message) -> bool {
    message.vias().len() == 1 && !message.has("Record-Route") && !message.has("Path")
}

/// Whether a request shows by itself that it comes straight from an IMS handset, and not from a B2BUA or a gateway.
pub fn is_from_handset(message: &Message) -> bool {
    let is_ims = || {
        message.has(access::HEADER)
            || message.has("P-Preferred-Identity")
            || message.has("Security-Client")
            || instance_id(message).is_some_and(|urn| urn.contains("gsma"))
            || message.address("Contact").is_some_and(contact::is_meant_as_emergency)
    };
    let has_come_far = || message.number::<u8>("Max-Forwards").is_some_and(|left| (50..70).contains(&left));
    let is_marked_by_network = || {
        message.has("P-Asserted-Identity")
            || message.has("P-Charging-Vector")
            || message.has("P-Visited-Network-ID")
            || message.values(access::HEADER).any(|entry| with_params(entry).1.has("network-provided"))
    };
    (message.is("REGISTER") || is_ims()) && !is_marked_by_network() && !has_come_far()
}

pub fn sent_by(message: &Message) -> Option<SocketAddr> {
    message.via()?.sent_by.socket()
}

fn contact_socket(message: &Message) -> Option<SocketAddr> {
    message.address("Contact")?.socket()
}

/// A party at the edge of the core.
struct End {
    party: Role,
    /// The first is the one that the packets show.
    sockets: Vec<SocketAddr>,
    /// No other node has its IP address, so all its ports are its own.
    is_alone: bool,
}

/// The destinations of the INVITEs that the node there answers itself, without sending one on.
fn answerers(invites: &[&Entry], entries: &[Entry]) -> Vec<SocketAddr> {
    let sends = |node| invites.iter().any(|invite| invite.source == node || sent_by(&invite.message) == Some(node));
    let answers = |node| {
        entries.iter().any(|entry| entry.message.status().is_some() && contact_socket(&entry.message) == Some(node))
    };
    invites.iter().map(|invite| invite.destination).filter(|node| !sends(*node) && answers(*node)).collect()
}

/// In a file with no addresses: the INVITE that a proxy has passed on last, if the PSAP has answered it. An E-CSCF
/// record-routes, so the answer would have a further Record-Route if one had still followed.
fn last_by_via(invites: &[&Entry], entries: &[Entry]) -> Option<Arc<Message>> {
    let last =
        invites.iter().filter(|invite| !invite.has_addresses()).max_by_key(|invite| invite.message.vias().len())?;
    let record_routes = |message: &Message| message.values("Record-Route").count();
    let is_from_psap = |entry: &Entry| {
        let response = &entry.message;
        response.status().is_some_and(|status| (101..300).contains(&status))
            && response.answers(&last.message)
            && response.has("Contact")
            && record_routes(response) == record_routes(&last.message)
    };
    let is_proxied = last.message.vias().len() > 1 && record_routes(&last.message) > 0;
    (is_proxied && entries.iter().any(is_from_psap)).then(|| last.message.clone())
}

/// Whether a message is a request on the way that `invite` has taken last, or a response to one.
fn is_on_hop_of(invite: &Message, message: &Message) -> bool {
    let sender = |message: &'_ Message| message.via().map(|via| (via.sent_by.host.to_owned(), via.sent_by.port));
    message.call_id() == invite.call_id()
        && message.tag_of_from() == invite.tag_of_from()
        && sender(message) == sender(invite)
        && (message.vias().len() == invite.vias().len() || message.vias().len() == 1)
}

/// Names the parties of each entry. `callers` are the first requests of the UE and of any MSC. `inside` stands for
/// every other node.
pub fn assign(entries: &mut [Entry], callers: &[(Role, Entry)], known_psaps: &[SocketAddr], inside: Role) {
    let firsts = Vec::from_iter(entries.iter().filter(|entry| is_initial(&entry.message)));
    let is_own = |entry: &Entry| {
        callers.iter().any(|(_, first)| {
            first.source.ip() == entry.source.ip()
                && is_first_hop(&entry.message)
                && first.message.call_id() == entry.message.call_id()
        })
    };
    let onward = Vec::from_iter(firsts.iter().copied().filter(|entry| !is_own(entry) && entry.message.is("INVITE")));
    let psaps = match known_psaps {
        _ if callers.is_empty() || onward.is_empty() => Vec::new(),
        [] => answerers(&onward, entries),
        known => known.to_vec(),
    };
    let to_psap = if callers.is_empty() { None } else { last_by_via(&onward, entries) };
    let mut ends = Vec::new();
    for (party, first) in callers {
        let is_alone = firsts.iter().all(|entry| entry.destination.ip() != first.source.ip());
        let named = [sent_by(&first.message), contact_socket(&first.message)].into_iter().flatten();
        let named = named.filter(|socket| firsts.iter().all(|entry| entry.destination != *socket));
        ends.push(End { party: *party, sockets: [first.source].into_iter().chain(named).collect(), is_alone });
    }
    for psap in psaps {
        let is_alone = firsts.iter().all(|entry| entry.source.ip() != psap.ip());
        ends.push(End { party: Role::Psap, sockets: vec![psap], is_alone });
    }

    let party_at = |socket: SocketAddr| {
        if let Some(end) = ends.iter().find(|end| end.sockets.contains(&socket)) {
            return end.party;
        }
        let mut hosts = ends.iter().filter(|end| end.is_alone && end.sockets[0].ip() == socket.ip());
        hosts.next().filter(|first| hosts.all(|other| other.party == first.party)).map_or(inside, |end| end.party)
    };

    for entry in entries {
        let message = &entry.message;
        let (from, to) = if entry.has_addresses() {
            match (party_at(entry.source), party_at(entry.destination)) {
                (from, to) if from == inside || to == inside => (from, to),
                _ => (inside, inside),
            }
        } else if to_psap.as_ref().is_some_and(|invite| is_on_hop_of(invite, message)) {
            if message.method().is_some() { (inside, Role::Psap) } else { (Role::Psap, inside) }
        } else {
            // A caller's own transactions can be told by their Via.
            let hop = |message: &'_ Message| message.via().map(|via| via.sent_by.host.to_owned());
            let is_of = |(_, first): &&(Role, Entry)| {
                message.vias().len() == 1
                    && first.message.call_id() == message.call_id()
                    && (message.transaction_method() == "REGISTER"
                        || first.message.tag_of_from() == message.tag_of_from())
                    && hop(&first.message) == hop(message)
                    && (sent_by(&first.message) == sent_by(message) || message.transaction_method() == "REGISTER")
            };
            let caller = callers.iter().find(is_of).map_or(inside, |(party, _)| *party);
            if message.method().is_some() { (caller, inside) } else { (inside, caller) }
        };
        entry.from = from.into();
        entry.to = to.into();
    }
}
