//! What both ends of an agreement keep: the offers, and the sets of security associations with their lifetimes.

use std::cell::Cell;
use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::ims::aka::Keys;
use crate::ims::sec_agree::{Ports, Suite};
use crate::security::esp::{Associations, Ends, Protection, Side};
use crate::sip::{Message, MessageBuilder};

/// The most sets of associations, and of offers that have none yet. The oldest go first.
const MAX_KEPT: usize = 256;

/// How long temporary associations last: the timer reg-await-auth (TS 24.229 table 7.8.1).
const AWAIT_AUTH: Duration = Duration::from_secs(240);
/// How much longer than their registration the associations last (TS 24.229 5.1.1.5.1, 5.2.2.2).
const MARGIN: Duration = Duration::from_secs(30);
/// How long the old ones stay after a new authentication, for the transactions that are open: 64 times T1.
const OVERLAP: Duration = Duration::from_secs(32);

const CLIENT_PORTS: Range<u16> = 6000..10_000;

/// The ports are handed out in turn. Each registration of a handset has its own agreement, and no two may share a port.
fn next_client_port() -> u16 {
    thread_local!(static LAST: Cell<u16> = fastrand::u16(CLIENT_PORTS).into());
    let next = LAST.get() + 1;
    LAST.set(if CLIENT_PORTS.contains(&next) { next } else { CLIENT_PORTS.start });
    LAST.get()
}

#[derive(Clone, Debug)]
pub enum SecAgreeRole {
    Ue(Keys),
    /// A strict P-CSCF refuses what the agreement forbids. A lenient one lets it pass, for the rules to judge.
    Pcscf {
        is_strict: bool,
    },
}

/// Names a set of associations. A later set has a greater one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SetId(u64);

/// The pair of associations that serves one of our protected ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sa {
    pub set: SetId,
    pub side: Side,
}

/// The associations of one authentication.
pub struct SaSet {
    pub id: SetId,
    pub associations: Associations,
    /// The REGISTER that made the offer.
    pub offer: Arc<Message>,
    /// The 401 that answered the offer.
    pub(super) challenge: Arc<Message>,
    /// A registration has been granted over this set. Until then it is temporary.
    pub is_established: bool,
    /// The end of its lifetime (TS 33.203 7.4).
    until: Instant,
}

/// A REGISTER with Security-Client, and the host that it came from or went to.
pub(super) struct Offer {
    pub request: Arc<Message>,
    pub peer: IpAddr,
    pub challenge: Option<Arc<Message>>,
}

/// What an offer and its challenge have settled.
pub(super) struct Terms {
    pub peer: IpAddr,
    pub ports: Ends<Ports>,
    pub protection: Protection,
    pub offer: Arc<Message>,
    pub challenge: Arc<Message>,
}

/// A message with the agreement's fields, and the set that is to protect it.
pub struct Secured {
    pub message: Arc<Message>,
    pub set: Option<SetId>,
}

impl Secured {
    /// A message that goes without ESP.
    pub fn clear(message: Arc<Message>) -> Self {
        Self { message, set: None }
    }
}

pub struct SecAgree {
    pub(super) role: SecAgreeRole,
    pub(super) suites: Vec<Suite>,
    /// The address that we listen on.
    host: IpAddr,
    /// The unprotected address that our messages name.
    address: SocketAddr,
    /// Our protected server port.
    pub(super) port_s: u16,
    /// Has the last word on the ports and SPIs that we offer.
    pub edit_ports: Option<fn(Ports) -> Ports>,
    /// The latest come first.
    pub sets: VecDeque<SaSet>,
    pub(super) offers: VecDeque<Offer>,
    sets_installed: u64,
    now: Instant,
}

impl SecAgree {
    pub fn new(role: SecAgreeRole, suites: Vec<Suite>, host: IpAddr, address: SocketAddr, port_s: u16) -> Self {
        Self {
            role,
            suites,
            host,
            address,
            port_s,
            edit_ports: None,
            sets: VecDeque::new(),
            offers: VecDeque::new(),
            sets_installed: 0,
            now: Instant::now(),
        }
    }

    /// Moves the clock on, and drops the sets whose lifetime is over.
    pub fn age(&mut self, now: Instant) {
        self.now = now;
        self.sets.retain(|set| set.until > now);
    }

    pub fn forget(&mut self) {
        self.sets.clear();
        self.offers.clear();
    }

    /// Takes note that `ok` has granted a registration over this set. The set then lasts as long as the registration,
    /// and replaces the registration's older sets.
    pub(super) fn establish(&mut self, id: SetId, ok: &Message) {
        let seconds = ok.addresses("Contact").filter_map(|contact| ok.expiry(contact)).max().unwrap_or(0);
        for set in &mut self.sets {
            if set.id == id {
                set.is_established = true;
                set.until = self.now + Duration::from_secs(seconds.into()) + MARGIN;
            } else if set.id < id && set.offer.call_id() == ok.call_id() {
                set.until = set.until.min(self.now + OVERLAP);
            }
        }
    }

    pub fn set(&self, id: SetId) -> Option<&SaSet> {
        self.sets.iter().find(|set| set.id == id)
    }

    pub fn set_mut(&mut self, id: SetId) -> Option<&mut SaSet> {
        self.sets.iter_mut().find(|set| set.id == id)
    }

    /// Whether a message that came in ESP had the ports that belong to its association.
    pub(super) fn has_agreed_ports(&self, sa: Sa, ends: Ends) -> bool {
        self.set(sa.set).is_some_and(|set| set.associations.ends(sa.side) == ends)
    }

    /// New ports and SPIs to offer. The client port needs no socket, as nothing is sent to it outside ESP.
    pub(super) fn fresh_ports(&self) -> Ports {
        let spi_c = fastrand::u32(1 << 27..1 << 30) * 2;
        let is_taken =
            |port| port == self.port_s || self.sets.iter().any(|set| set.associations.ports.local.port_c == port);
        let mut port_c = next_client_port();
        while is_taken(port_c) {
            port_c = next_client_port();
        }
        let ports = Ports { spi_c, spi_s: spi_c + 1, port_c, port_s: self.port_s };
        self.edit_ports.map_or(ports, |edit| edit(ports))
    }

    pub(super) fn note_offer(&mut self, request: Arc<Message>, peer: IpAddr) {
        self.offers.retain(|old| old.request.call_id() != request.call_id());
        self.offers.push_front(Offer { request, peer, challenge: None });
        self.offers.truncate(MAX_KEPT);
    }

    /// Sets up temporary associations.
    pub(super) fn install(&mut self, Terms { peer, ports, protection, offer, challenge }: Terms) -> SetId {
        self.sets_installed += 1;
        let id = SetId(self.sets_installed);
        let associations = Associations::new(Ends { local: self.host, remote: peer }, ports, protection);
        let until = self.now + AWAIT_AUTH;
        self.sets.push_front(SaSet { id, associations, offer, challenge, is_established: false, until });
        if self.sets.len() > MAX_KEPT {
            // Many challenges that are never answered must not end a registration.
            let idle = self.sets.iter().rposition(|set| !set.is_established).filter(|at| *at > MAX_KEPT / 2);
            self.sets.remove(idle.unwrap_or(MAX_KEPT));
        }
        id
    }

    /// Replaces our unprotected port in these fields by the protected server port.
    pub(super) fn name_protected_port(&self, builder: &mut MessageBuilder, names: &[&str]) {
        for name in names {
            move_port(builder, name, self.address, self.port_s);
        }
    }
}

/// Gives the address `from` the port `to`, in each line of this field.
pub(super) fn move_port(builder: &mut MessageBuilder, name: &str, from: SocketAddr, to: u16) {
    let (old, new) = (from.to_string(), SocketAddr::new(from.ip(), to).to_string());
    builder.edit(name, |value| {
        let is_whole = |at: &usize| !value[at + old.len()..].starts_with(|c: char| c.is_ascii_digit());
        if let Some(at) = value.match_indices(&old).map(|(at, _)| at).find(is_whole) {
            value.replace_range(at..at + old.len(), &new);
        }
    });
}

/// Whether this is the 2xx to a REGISTER.
pub(super) fn is_grant(message: &Message) -> bool {
    message.is_success() && message.transaction_method() == "REGISTER"
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn a_set_lasts_as_long_as_its_registration_and_not_long_beside_its_successor() {
        let address = SocketAddr::from(([127, 0, 0, 1], 5060));
        let mut agreement =
            SecAgree::new(SecAgreeRole::Pcscf { is_strict: true }, Vec::new(), address.ip(), address, 40_005);
        let ok = Arc::new(Message::parse("SIP/2.0 200 OK\r\nCall-ID: 1\r\nContact: <sip:a.test>;expires=600\r\n\r\n"));
        let began = agreement.now;
        for _ in 0..2 {
            let suite = (crate::ims::sec_agree::Integrity::Sha1, crate::ims::sec_agree::Cipher::Null);
            let id = agreement.install(Terms {
                peer: address.ip(),
                ports: Ends { local: agreement.fresh_ports(), remote: agreement.fresh_ports() },
                protection: Protection { suite, ck: [0; 16], ik: [0; 16] },
                offer: ok.clone(),
                challenge: ok.clone(),
            });
            agreement.establish(id, &ok);
        }
        for (seconds, left) in [(31, vec![2, 1]), (33, vec![2]), (629, vec![2]), (631, vec![])] {
            agreement.age(began + Duration::from_secs(seconds));
            assert_eq!(Vec::from_iter(agreement.sets.iter().map(|set| set.id.0)), left);
        }
    }

    #[test]
    fn agreements_on_one_host_share_no_client_port() {
        let address = SocketAddr::from(([127, 0, 0, 1], 5060));
        let fresh =
            || SecAgree::new(SecAgreeRole::Pcscf { is_strict: true }, Vec::new(), address.ip(), address, 40_001);
        let ports: HashSet<_> = CLIENT_PORTS.map(|_| fresh().fresh_ports().port_c).collect();
        assert_eq!(ports, CLIENT_PORTS.collect());
    }
}
