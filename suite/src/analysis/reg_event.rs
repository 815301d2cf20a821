//! Whether a SUBSCRIBE in a capture is one that a P-CSCF has sent for an emergency registration.
//!
//! A P-CSCF subscribes to the `reg` event when it gets the 200 to a user's first normal REGISTER (TS 24.229 5.2.3). The
//! SUBSCRIBE names the user and not the registration, so only its time and the user's other registrations show its cause.

use std::collections::VecDeque;
use std::hash::{BuildHasher, Hasher};
use std::net::SocketAddr;
use std::time::Duration;

use foldhash::HashSet;
use foldhash::quality::FixedState;

use crate::ims::contact;
use crate::sip::grammar::cut;
use crate::sip::{Address, DEFAULT_PORT, Message};
use crate::trace::Entry;

/// A later SUBSCRIBE may be for a normal registration that was made before the capture began.
const SOON: Duration = Duration::from_secs(10);
/// The most 200s to emergency registrations that are remembered.
const MAX_RECENT: usize = 200;
/// The most identities with a normal registration that are remembered. With more, no SUBSCRIBE is blamed.
const MAX_NORMAL: usize = 200_000;

/// The 200 to an emergency registration, on any hop.
struct Grant {
    ok: Entry,
    /// Where the UE has sent the REGISTER, if this is its hop.
    pcscf: Option<SocketAddr>,
}

#[derive(Default)]
pub struct RegEventWatch {
    /// The oldest first.
    recent: VecDeque<Grant>,
    /// The hashes of the identities that have a normal registration, or have asked for one.
    normal: HashSet<u32>,
    has_overflowed: bool,
    /// Fixed, so that a file gives the same findings each time.
    hasher: FixedState,
}

/// The user that a URI names: a global number in either scheme, or else the user and the host.
fn user(uri: &str) -> &str {
    let name = cut(cut(uri, b':').1, b';').0.trim_start_matches(':');
    if name.starts_with('+') { cut(name, b'@').0 } else { name }
}

/// The identity that a REGISTER is for, and those that its 200 has registered with it.
fn identities(message: &Message) -> impl Iterator<Item = &str> {
    // Not `addresses`, whose results would stay in the memory while the message waits for the rest of its call.
    message.values("To").chain(message.values("P-Associated-URI")).map(|value| Address::parse(value).uri)
}

fn is_same_node(one: &Address, other: &Address) -> bool {
    let host = |address: &Address| {
        let host = address.parsed()?.sip()?.host;
        let name = host.ip().map_or_else(|| host.host.to_ascii_lowercase(), |ip| ip.to_string());
        Some((name, host.port.unwrap_or(DEFAULT_PORT)))
    };
    host(one).is_some_and(|one| Some(one) == host(other))
}

impl Grant {
    fn is_for(&self, uri: &str) -> bool {
        identities(&self.ok.message).any(|own| user(own).eq_ignore_ascii_case(user(uri)))
    }

    /// Whether the P-CSCF of this registration has made the request. A UE and an application server subscribe too.
    fn is_sender_of(&self, subscribe: &Entry) -> bool {
        let message = &subscribe.message;
        let mut names = message.addresses("From").chain(message.addresses("P-Asserted-Identity"));
        if message.address("From").is_some_and(|from| self.is_for(from.uri)) {
            return false;
        }
        // The last entry of Path is the P-CSCF's.
        let path = self.ok.message.addresses("Path").last();
        path.is_some_and(|path| names.any(|name| is_same_node(name, path)))
            || (message.vias().len() == 1 && self.pcscf == Some(subscribe.source))
    }
}

impl RegEventWatch {
    /// Takes a REGISTER or a response to one. `earlier` are the messages with its Call-ID.
    pub fn note(&mut self, entry: &Entry, earlier: &[Entry]) {
        let message = &entry.message;
        if message.method().is_some() {
            // A P-CSCF may subscribe before it passes the 200 on, so the request counts already.
            if message.address("Contact").is_some_and(|own| !contact::is_meant_as_emergency(own)) {
                self.add_normal(message);
            }
            return;
        }
        if !message.is_final() || message.is_retried() {
            return;
        }
        let request = earlier.iter().rfind(|own| message.answers(&own.message));
        // The 200 to a normal REGISTER may list an emergency contact beside the normal one.
        let is_normal = |own: &Address| !contact::is_emergency(own) && message.expiry(own) != Some(0);
        let lists_normal = || message.addresses("Contact").any(is_normal);
        let asked = request.and_then(|own| Some((own, own.message.address("Contact")?)));
        let (is_emergency, is_removal) = match asked {
            Some((request, own)) => (contact::is_meant_as_emergency(own), request.message.expiry(own) == Some(0)),
            None => (request.is_none() && contact::is_emergency_in(message) && !lists_normal(), false),
        };
        match (is_emergency, message.is_success()) {
            (true, true) => self.add_emergency(entry, request),
            (true, false) => {}
            (false, true) if !is_removal || lists_normal() => self.add_normal(message),
            (false, _) => {
                for uri in identities(message) {
                    self.normal.remove(&self.hash(uri));
                }
            }
        }
    }

    fn hash(&self, uri: &str) -> u32 {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(user(uri).as_bytes());
        hasher.finish() as u32
    }

    fn add_normal(&mut self, message: &Message) {
        self.has_overflowed |= self.normal.len() >= MAX_NORMAL;
        if self.has_overflowed {
            return;
        }
        for uri in identities(message) {
            self.normal.insert(self.hash(uri));
        }
    }

    fn add_emergency(&mut self, ok: &Entry, request: Option<&Entry>) {
        while self.recent.len() >= MAX_RECENT || self.recent.front().is_some_and(|old| old.ok.at + SOON < ok.at) {
            self.recent.pop_front();
        }
        let is_from_ue =
            |own: &&Entry| own.has_addresses() && own.message.vias().len() == 1 && !own.message.has("Path");
        self.recent.push_back(Grant { ok: ok.clone(), pcscf: request.filter(is_from_ue).map(|own| own.destination) });
    }

    /// The 200 to an emergency registration, if `request` is its P-CSCF's subscription and nothing else explains that.
    pub fn emergency_cause(&self, request: &Entry) -> Option<&Entry> {
        let message = &request.message;
        let is_new = message.is("SUBSCRIBE") && message.tag_of_to().is_none();
        if !is_new || !message.lists("Event", "reg") || self.has_overflowed {
            return None;
        }
        let watched = message.address("To")?.uri;
        let is_normal = |uri| self.normal.contains(&self.hash(uri));
        if is_normal(watched) {
            return None;
        }
        let mut recent = self.recent.iter().rev().filter(|grant| request.at <= grant.ok.at + SOON);
        let grant = recent.find(|grant| grant.is_for(watched) && grant.is_sender_of(request))?;
        (!identities(&grant.ok.message).any(is_normal)).then_some(&grant.ok)
    }
}
