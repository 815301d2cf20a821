//! The registrations that a capture has shown, and which one a later request was sent on.

use std::collections::{HashMap, HashSet, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use crate::sip::{Address, Uri};
use crate::trace::Entry;

/// The most registrations that are remembered, and the most for one address.
const MAX_ALL: usize = 4000;
const MAX_EACH: usize = 64;
/// The most addresses of which it is known that a registration was forgotten.
const MAX_FORGOTTEN: usize = 100_000;

/// A UE's REGISTER and its 200.
#[derive(Clone)]
pub struct Registration(pub [Entry; 2]);

impl Registration {
    fn contact(&self) -> Option<Address<'_>> {
        self.0[0].message.address("Contact")
    }

    pub fn is_emergency(&self) -> bool {
        self.contact().is_some_and(|contact| contact.has_uri_param("sos"))
    }

    fn granted(&self) -> Option<Address<'_>> {
        self.0[1].message.addresses("Contact").find(|listed| self.contact().is_some_and(|own| own.same_place(listed)))
    }

    fn has_run_out(&self, now: Duration) -> bool {
        let lifetime = self.granted().and_then(|contact| self.0[1].message.expiry(&contact));
        lifetime.is_some_and(|seconds| now.saturating_sub(self.0[1].at).as_secs() > seconds.into())
    }

    fn is_from(&self, request: &Entry) -> bool {
        request.has_addresses() && self.0[0].source == request.source
    }

    fn is_named_by(&self, contact: &Address) -> bool {
        let gruu = self.granted().and_then(|granted| granted.params.value("pub-gruu"));
        self.contact().is_some_and(|own| own.same_place(contact))
            || gruu.is_some_and(|gruu| contact.has_uri_param("gr") && Uri::same_text(gruu, contact.uri))
    }
}

#[derive(Default)]
pub struct Registrations {
    /// The latest comes first.
    by_host: HashMap<IpAddr, VecDeque<Registration>>,
    order: VecDeque<IpAddr>,
    forgotten: HashSet<IpAddr>,
}

impl Registrations {
    pub fn note(&mut self, new: Registration) {
        let Some(contact) = new.contact() else { return };
        let host = new.0[0].source.ip();
        let held = self.by_host.entry(host).or_default();
        let is_replaced = |old: &Registration| {
            contact.text == "*" || (old.is_emergency() == new.is_emergency() && old.is_named_by(&contact))
        };
        held.retain(|old| !is_replaced(old));
        if new.0[0].message.expiry(&contact) != Some(0) {
            held.push_front(new);
        }
        if held.len() > MAX_EACH {
            held.pop_back();
            self.note_forgotten(host);
        }
        self.order.push_back(host);
        if self.order.len() > MAX_ALL
            && let Some(oldest) = self.order.pop_front()
            && !self.order.contains(&oldest)
            && self.by_host.remove(&oldest).is_some_and(|held| !held.is_empty())
        {
            self.note_forgotten(oldest);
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

    /// Those that a request may have been sent on, the likeliest first.
    pub fn fitting(&self, request: &Entry) -> Vec<&Registration> {
        let Some(held) = self.by_host.get(&request.source.ip()) else { return Vec::new() };
        let contact = request.message.address("Contact");
        let claims_emergency = contact.is_some_and(|contact| contact.has_uri_param("sos"));
        let fits = |old: &&Registration| {
            (old.is_from(request) || contact.is_some_and(|contact| old.is_named_by(&contact)))
                && (old.is_emergency() || !claims_emergency)
                && !old.has_run_out(request.at)
        };
        let mut fitting = Vec::from_iter(held.iter().filter(fits));
        if fitting.iter().any(|old| old.is_from(request)) {
            fitting.retain(|old| old.is_from(request));
        }
        fitting
    }
}
