//! The registrations that a capture has shown, and which one a later request was sent on.

use foldhash::{HashMap, HashSet};
use std::collections::VecDeque;
use std::net::IpAddr;

use crate::analysis::{self, Registration};
use crate::ims::contact;
use crate::trace::Entry;

/// The most registrations that are remembered, and the most for one address.
const MAX_ALL: usize = 4000;
const MAX_EACH: usize = 64;
/// The most addresses of which it is known that a registration was forgotten.
const MAX_FORGOTTEN: usize = 100_000;

/// A UE's REGISTER and its 200.
#[derive(Clone)]
pub struct Granted {
    pub request: Entry,
    pub ok: Entry,
}

impl Granted {
    fn registration(&self) -> Option<Registration<'_>> {
        Registration::new(&self.request, &self.ok)
    }
}

/// The registrations from one address, the latest first.
#[derive(Default)]
struct Host {
    granted: VecDeque<Granted>,
    /// How often the address stands in `Registrations::order`.
    notes: usize,
}

#[derive(Default)]
pub struct Registrations {
    by_host: HashMap<IpAddr, Host>,
    /// The addresses of the latest registrations, the oldest first.
    order: VecDeque<IpAddr>,
    forgotten: HashSet<IpAddr>,
}

impl Registrations {
    pub fn note(&mut self, granted: Granted) {
        let Some(new) = granted.registration() else { return };
        let address = new.request.source.ip();
        let host = self.by_host.entry(address).or_default();
        let is_replaced = |old: Registration| {
            new.contact.text == "*" || (old.is_emergency() == new.is_emergency() && old.is_named_by(new.contact))
        };
        host.granted.retain(|old| !old.registration().is_some_and(is_replaced));
        if new.request.message.expiry(new.contact) != Some(0) {
            // Nearly every address has one registration or two.
            host.granted.reserve_exact(1);
            host.granted.push_front(granted);
        }
        host.notes += 1;
        if host.granted.len() > MAX_EACH {
            host.granted.pop_back();
            self.note_forgotten(address);
        }
        self.order.push_back(address);
        if self.order.len() > MAX_ALL {
            self.forget_oldest();
        }
    }

    /// An address is forgotten once none of the latest registrations is from it.
    fn forget_oldest(&mut self) {
        let Some(address) = self.order.pop_front() else { return };
        let Some(host) = self.by_host.get_mut(&address) else { return };
        host.notes -= 1;
        if host.notes == 0 && self.by_host.remove(&address).is_some_and(|host| !host.granted.is_empty()) {
            self.note_forgotten(address);
        }
    }

    fn note_forgotten(&mut self, host: IpAddr) {
        if self.forgotten.len() < MAX_FORGOTTEN {
            self.forgotten.insert(host);
        }
    }

    /// Whether the capture may have shown a registration from this address that had to make room for others.
    pub fn may_have_forgotten(&self, host: IpAddr) -> bool {
        self.forgotten.len() == MAX_FORGOTTEN || self.forgotten.contains(&host)
    }

    /// The registrations that a REGISTER goes on with: those from its address with its Call-ID.
    pub fn continued_by(&self, register: &Entry) -> impl Iterator<Item = Registration<'_>> {
        let call_id = register.message.call_id();
        let granted = self.by_host.get(&register.source.ip()).into_iter().flat_map(|host| &host.granted);
        granted
            .filter(move |own| !call_id.is_empty() && own.request.message.call_id() == call_id)
            .filter_map(Granted::registration)
    }

    /// The registrations that a request may have been sent on, the latest first.
    pub fn fitting(&self, request: &Entry) -> Vec<Registration<'_>> {
        let Some(host) = self.by_host.get(&request.source.ip()) else { return Vec::new() };
        let claims_emergency = contact::is_emergency_in(&request.message);
        let has_run_out = |own: &Registration| {
            let age = request.at.saturating_sub(own.ok.at);
            own.lifetime().is_some_and(|lifetime| age.as_secs() > lifetime.as_secs())
        };
        let held = host.granted.iter().filter_map(Granted::registration);
        analysis::fitting(request, held.filter(|own| (own.is_emergency() || !claims_emergency) && !has_run_out(own)))
    }
}
