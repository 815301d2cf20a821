//! What all roles have in common: a socket with a user agent on it, and the way to wait for the target.

use std::cell::{Cell, RefCell};
use std::collections::{HashSet, VecDeque};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::{Halt, Line, Step};
use crate::lab::{Lab, Preference, Role};
use crate::sip::{Draft, Message};
use crate::stack::digest::Credentials;
use crate::stack::{Agent, Agreement, End, Handle, Media, Node, Profile, Router, Sockets, Tap, fresh_port};
use crate::trace::{Happening, Party, Quirk};

/// How many SIP ports are used before one may come again.
const RECENT_PORTS: usize = 2000;

/// What the roles of one run share.
pub struct Site {
    pub lab: Lab,
    pub tap: Rc<Tap>,
    /// How long the target is waited for. Only the fuzzer departs from the lab's `wait`.
    pub wait: Cell<Duration>,
    /// A core still holds the registrations of earlier cases, so these are not used again.
    recent_ports: RefCell<VecDeque<u16>>,
}

fn cannot_listen(party: Party, address: SocketAddr, error: &io::Error) -> Halt {
    let cause = match error.kind() {
        ErrorKind::AddrInUse => "the port is in use by another program".to_owned(),
        ErrorKind::AddrNotAvailable => "this machine has no such address".to_owned(),
        _ => error.to_string(),
    };
    Halt::Stop(format!("the {party} cannot listen on {address}: {cause}"))
}

impl Site {
    pub fn new(lab: Lab, target: Party) -> Rc<Self> {
        Rc::new(Self { wait: lab.timers.wait.into(), lab, tap: Tap::new(target), recent_ports: RefCell::default() })
    }

    /// The same run, for another subscriber.
    pub fn for_lab(&self, lab: Lab) -> Rc<Self> {
        Rc::new(Self { wait: lab.timers.wait.into(), lab, tap: self.tap.clone(), recent_ports: RefCell::default() })
    }

    /// The address of this machine that `peer` is reached from. Nothing is sent.
    pub fn address_towards(peer: SocketAddr) -> Step<IpAddr> {
        let any = if peer.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
        let local =
            UdpSocket::bind((any, 0)).and_then(|socket| socket.connect(peer).and_then(|()| socket.local_addr()));
        local.map(|local| local.ip()).map_err(|error| Halt::Stop(format!("{peer} cannot be reached: {error}")))
    }

    /// SIP takes odd ports, so that none is ever one that RTP is still sent to.
    fn sockets(&self, address: SocketAddr) -> io::Result<Sockets> {
        let mut recent = self.recent_ports.borrow_mut();
        let sockets = Sockets::bind(address, |port| port % 2 == 1 && !recent.contains(&port))?;
        recent.push_front(sockets.local.port());
        recent.truncate(RECENT_PORTS);
        Ok(sockets)
    }

    /// Waits for the target to bring `condition` about.
    pub async fn expect<T>(&self, what: &str, condition: impl FnMut() -> Option<T>) -> Step<T> {
        self.expect_within(self.wait.get(), what, condition).await
    }

    pub async fn expect_within<T>(&self, limit: Duration, what: &str, condition: impl FnMut() -> Option<T>) -> Step<T> {
        let silence = || Halt::Silence(format!("no {what} in {}", humantime::format_duration(limit)));
        self.tap.within(limit, condition).await.ok_or_else(silence)
    }

    /// Waits until the target has had its whole time for the latest message of our roles.
    pub async fn wait_out(&self) {
        let trace = self.tap.snapshot();
        let latest =
            trace.fresh().filter(|entry| entry.from != trace.target).last().map_or(Duration::ZERO, |entry| entry.at);
        tokio::time::sleep((latest + self.lab.timers.wait).saturating_sub(trace.end)).await;
    }

    /// Listens on for what must not come.
    pub async fn settle(&self) {
        tokio::time::sleep(self.lab.timers.settle).await;
    }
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
