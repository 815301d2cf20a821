//! What all roles have in common: a socket with a user agent on it.

use std::cell::RefCell;
use std::collections::HashSet;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::rc::Rc;
use std::time::Instant;

use super::{Halt, Line, Site, Step};
use crate::lab::{Preference, Role};
use crate::sip::{Draft, Message};
use crate::stack::digest::Credentials;
use crate::stack::{Agent, Agreement, End, Handle, Media, Node, Profile, Router, fresh_port};
use crate::trace::{Happening, Party, Quirk};

fn cannot_listen(party: Party, address: SocketAddr, error: &io::Error) -> Halt {
    let cause = match error.kind() {
        ErrorKind::AddrInUse => "the port is in use by another program".to_owned(),
        ErrorKind::AddrNotAvailable => "this machine has no such address".to_owned(),
        _ => error.to_string(),
    };
    Halt::Stop(format!("the {party} cannot listen on {address}: {cause}"))
}

/// One role's socket and user agent.
pub struct Station {
    pub site: Rc<Site>,
    pub party: Party,
    /// The address in Via and Contact.
    pub address: SocketAddr,
    pub node: Node<Agent>,
    /// The incoming calls that a case has taken.
    taken: RefCell<HashSet<Handle>>,
}

impl Station {
    /// Listens on `address`, or on a fresh port if that has none. `peer` decides what a wildcard stands for.
    pub fn open(site: &Rc<Site>, party: Party, address: SocketAddr, peer: SocketAddr, role: &Role) -> Step<Rc<Self>> {
        let lab = &site.lab;
        let ip = if address.ip().is_unspecified() { Site::address_towards(peer)? } else { address.ip() };
        let start = || {
            let mut sockets = site.sockets(address)?;
            let own = role.advertised(SocketAddr::new(ip, sockets.local.port()));
            let end = match party {
                Party::Ue => lab.subscriber.keys().map(End::Ue),
                Party::Core => Some(End::Pcscf { is_strict: false }),
                _ => None,
            };
            let agreement = match end.filter(|_| lab.signalling.ipsec) {
                Some(end) => Some(Agreement::new(end, lab.signalling.suites(), ip, own, sockets.protect(ip)?)),
                None => None,
            };
            // A P-CSCF follows its handset.
            let preference = if party == Party::Core { Preference::Udp } else { lab.signalling.transport };
            let router = Router::new(preference, party != Party::Ue, agreement);
            let credentials = (party == Party::Ue).then(|| Credentials::of(lab));
            let profile =
                Profile { address: own, timers: lab.timers, guard: lab.guard(), role: role.clone(), credentials };
            Node::start(sockets, router, Agent::new(profile, Instant::now()), lab.guard(), &site.tap, Some(party))
        };
        let node = start().map_err(|error| cannot_listen(party, address, &error))?;
        let address = node.get().link.profile.address;
        Ok(Rc::new(Self { site: site.clone(), party, address, node, taken: RefCell::default() }))
    }

    pub fn set_quirk(&self, quirk: Option<Quirk>) {
        self.node.set_quirk(quirk);
        self.node.act(|agent| agent.link.profile.credentials.iter_mut().for_each(|own| own.quirk = quirk));
    }

    /// Does something wrong or unusual from now on, and notes that for the rules.
    pub fn provoke(&self, quirk: Quirk) {
        self.site.tap.note(Happening::Provoking(quirk));
        self.set_quirk(Some(quirk));
    }

    /// What the Contact of a role that keeps to TCP has after its address.
    pub fn transport_param(&self) -> &'static str {
        if self.node.preference() == Preference::Tcp { ";transport=tcp" } else { "" }
    }

    /// Makes the lab's changes to a request that starts something.
    pub fn edit(&self, draft: &mut Draft) {
        self.node.get().link.profile.role.edit(draft);
    }

    /// Sends a request outside any dialog, and waits for its final response.
    pub async fn request(&self, draft: Draft, to: SocketAddr) -> Step<Rc<Message>> {
        let what = format!("answer to {} from {to}", draft.method());
        let handle = self.node.act(|agent| agent.request(draft, to));
        self.site.expect(&what, || self.node.get().outcome(handle).cloned()).await
    }

    /// A voice port of our own, so that the target's media goes nowhere else.
    pub fn voice(&self) -> Step<(Media, UdpSocket)> {
        let local = SocketAddr::new(self.node.local().ip(), 0);
        let (socket, port) = fresh_port(local.ip(), |own| Some(own.port()).filter(|port| port % 2 == 0))
            .map_err(|error| cannot_listen(self.party, local, &error))?;
        Ok((Media::new(SocketAddr::new(self.address.ip(), port)), socket))
    }

    /// An incoming call of this case that has not been taken yet.
    pub fn next_call(self: &Rc<Self>) -> Option<Step<Line>> {
        let is_recorded =
            |invite| self.site.tap.read(|trace| trace.entries.iter().any(|e| Rc::ptr_eq(&e.message, invite)));
        let agent = self.node.get();
        let mut incoming =
            agent.sessions().filter(|(_, session)| session.is_incoming() && is_recorded(&session.invite));
        let handle = incoming.find(|(handle, _)| self.taken.borrow_mut().insert(*handle))?.0;
        drop(incoming);
        drop(agent);
        Some(Line::take(self, handle))
    }
}
