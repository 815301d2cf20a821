//! The security agreement (TS 24.229 5.1.1.5.1, 5.2.2.2). It lies below the user agents and proxies, which know only
//! their unprotected address: it adds the fields, sets the associations up, and picks the ones for each message.

mod client;
mod server;

use std::cell::Cell;
use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::esp::{Associations, Protection};
use crate::ims::aka::Keys;
use crate::ims::sec_agree::{Ports, Suite};
use crate::sip::{Message, MessageBuilder};
use crate::trace::Deviation;

/// The most sets of associations, and of offers that have none yet. The oldest go first.
const MAX_KEPT: usize = 256;

/// How long temporary associations last: the timer reg-await-auth (TS 24.229 table 7.8.1).
const AWAIT_AUTH: Duration = Duration::from_secs(240);
/// How much longer than their registration the associations last (TS 24.229 5.1.1.5.1, 5.2.2.2).
const MARGIN: Duration = Duration::from_secs(30);
/// How long the old ones stay after a new authentication, for the transactions that are open: 64 times T1.
const OVERLAP: Duration = Duration::from_secs(32);

const CLIENT_PORTS: Range<u16> = 6000..10_000;

/// The ports come in turn: a handset's registrations each have their own agreement, and must not share a port.
fn next_client_port() -> u16 {
    thread_local!(static LAST: Cell<u16> = fastrand::u16(CLIENT_PORTS).into());
    LAST.set(Some(LAST.get() + 1).filter(|port| CLIENT_PORTS.contains(port)).unwrap_or(CLIENT_PORTS.start));
    LAST.get()
}

#[derive(Clone, Debug)]
pub enum SecAgreeRole {
    Ue(Keys),
    /// A strict one refuses what the agreement forbids. Any other goes on, and leaves that to the rules.
    Pcscf {
        is_strict: bool,
    },
}

/// The associations of one authentication.
pub struct SaSet {
    pub id: u64,
    pub associations: Associations,
    /// The REGISTER that made the offer, and its 401.
    offer: Arc<Message>,
    challenge: Arc<Message>,
    /// A registration has been granted over it.
    is_established: bool,
    /// The end of its lifetime (TS 33.203 7.4).
    until: Instant,
}

/// A REGISTER with an offer, and the address that it came from or went to.
struct Offer {
    request: Arc<Message>,
    peer: IpAddr,
    challenge: Option<Arc<Message>>,
}

pub struct SecAgree {
    end: SecAgreeRole,
    suites: Vec<Suite>,
    /// The address that we listen on, and the one that our messages name.
    host: IpAddr,
    address: SocketAddr,
    port_s: u16,
    pub deviation: Option<Deviation>,
    /// The latest come first.
    pub sets: VecDeque<SaSet>,
    offers: VecDeque<Offer>,
    count: u64,
    now: Instant,
}

/// How a message is to go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SaChoice {
    None,
    Set(u64),
    /// Wrong on purpose: with no ESP to the protected port, or in ESP to the unprotected one.
    Bare(SocketAddr),
    Astray(u64),
}

impl SecAgree {
    pub fn new(end: SecAgreeRole, suites: Vec<Suite>, host: IpAddr, address: SocketAddr, port_s: u16) -> Self {
        let (deviation, sets, offers, count) = Default::default();
        Self { end, suites, host, address, port_s, deviation, sets, offers, count, now: Instant::now() }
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

    /// `ok` has granted a registration over this set. It lasts as long, and replaces that registration's older sets.
    fn establish(&mut self, id: u64, ok: &Message) {
        let seconds = ok.addresses("Contact").filter_map(|contact| ok.expiry(&contact)).max().unwrap_or(0);
        for set in &mut self.sets {
            if set.id == id {
                set.is_established = true;
                set.until = self.now + Duration::from_secs(seconds.into()) + MARGIN;
            } else if set.id < id && set.offer.call_id() == ok.call_id() {
                set.until = set.until.min(self.now + OVERLAP);
            }
        }
    }

    pub fn set(&mut self, id: u64) -> Option<&mut SaSet> {
        self.sets.iter_mut().find(|set| set.id == id)
    }

    /// No socket is needed for the client port: nothing is ever sent to it outside ESP.
    fn fresh_ports(&self) -> Ports {
        let spi_c =
            if self.deviation == Some(Deviation::FixedSpis) { 1000 } else { fastrand::u32(1 << 27..1 << 30) * 2 };
        let is_taken =
            |port: &u16| *port == self.port_s || self.sets.iter().any(|set| set.associations.ports[0].port_c == *port);
        let port_c = std::iter::repeat_with(next_client_port).find(|port| !is_taken(port));
        let port_c = port_c
            .filter(|_| !matches!(self.deviation, Some(Deviation::BadClient | Deviation::BadServer)))
            .unwrap_or(5061);
        Ports { spi_c, spi_s: spi_c + 1, port_c, port_s: self.port_s }
    }

    fn note_offer(&mut self, request: Arc<Message>, peer: IpAddr) {
        self.offers.retain(|old| old.request.call_id() != request.call_id());
        self.offers.push_front(Offer { request, peer, challenge: None });
        self.offers.truncate(MAX_KEPT);
    }

    fn install(
        &mut self,
        peer: IpAddr,
        ports: [Ports; 2],
        protection: Protection,
        [offer, challenge]: [Arc<Message>; 2],
    ) -> u64 {
        self.count += 1;
        let associations = Associations::new([self.host, peer], ports, protection);
        let until = self.now + AWAIT_AUTH;
        self.sets.push_front(SaSet { id: self.count, associations, offer, challenge, is_established: false, until });
        if self.sets.len() > MAX_KEPT {
            // Many challenges that are never answered must not end a registration.
            let idle = self.sets.iter().rposition(|set| !set.is_established).filter(|at| *at > MAX_KEPT / 2);
            self.sets.remove(idle.unwrap_or(MAX_KEPT));
        }
        self.count
    }

    /// Makes our address in these fields that of the protected server port.
    fn name_protected_port(&self, builder: &mut MessageBuilder, names: &[&str]) {
        names.iter().for_each(|name| move_port(builder, name, self.address, self.port_s));
    }

    /// Edits a message that goes to `to`. `came` is the set that a response's request has come over.
    pub fn send(&mut self, message: &Arc<Message>, to: SocketAddr, came: Option<u64>) -> (Arc<Message>, SaChoice) {
        match self.end.clone() {
            SecAgreeRole::Ue(keys) => self.send_as_ue(&keys, message, to, came),
            SecAgreeRole::Pcscf { .. } => self.send_as_pcscf(message, to, came),
        }
    }

    /// Takes note of a message. An error is the status that it is refused with, or none if it is to be dropped.
    pub fn receive(&mut self, message: &Arc<Message>, from: IpAddr, sa_choice: SaChoice) -> Result<(), Option<u16>> {
        match self.end {
            SecAgreeRole::Ue(_) => {
                self.receive_as_ue(message, sa_choice);
                Ok(())
            }
            SecAgreeRole::Pcscf { is_strict } => self.receive_as_pcscf(message, from, sa_choice, is_strict),
        }
    }
}

fn move_port(builder: &mut MessageBuilder, name: &str, from: SocketAddr, to: u16) {
    let (old, new) = (from.to_string(), SocketAddr::new(from.ip(), to).to_string());
    builder.edit(name, |value| {
        let is_whole = |at: &usize| !value[at + old.len()..].starts_with(|c: char| c.is_ascii_digit());
        if let Some(at) = value.match_indices(&old).map(|(at, _)| at).find(is_whole) {
            value.replace_range(at..at + old.len(), &new);
        }
    });
}

fn is_grant(message: &Message) -> bool {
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
            let (ports, protection) =
                ([agreement.fresh_ports(), agreement.fresh_ports()], Protection { suite, ck: [0; 16], ik: [0; 16] });
            let id = agreement.install(address.ip(), ports, protection, [ok.clone(), ok.clone()]);
            agreement.establish(id, &ok);
        }
        for (seconds, left) in [(31, vec![2, 1]), (33, vec![2]), (629, vec![2]), (631, vec![])] {
            agreement.age(began + Duration::from_secs(seconds));
            assert_eq!(Vec::from_iter(agreement.sets.iter().map(|set| set.id)), left);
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
