//! The state that a driver shares with its tasks, and the way of a message between the machine and the sockets.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, VecDeque};
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tokio::task::JoinSet;

use super::impairment::Impairment;
use super::next_hop::DnsQueue;
use super::tcp::{Apart, Connection, Owner};
use crate::sip::Message;
use crate::stack::destination::Transmit;
use crate::stack::keep_alive;
use crate::stack::machine::Machine;
use crate::stack::path::{Arrival, Outgoing, Path, Writing};
use crate::stack::recorder::Recorder;
use crate::stack::resolver::{Found, Resolver, Target};
use crate::stack::secured::WireInfo;
use crate::stack::transport_layer::{Intake, Lost, TransportLayer};
use crate::trace::{EventKind, Role, Transport};

/// The most connections at a time. A further one takes the place of the one that has been quiet longest.
const MAX_CONNECTIONS: usize = 100;
/// The most connections that carry one message each. A further one takes the place of the oldest.
const MAX_APART: usize = 32;

/// Gets each message that the machine sends, and returns what goes out in its place.
pub(super) type Interceptor = Box<dyn FnMut(Outgoing) -> Vec<Outgoing>>;

pub(super) struct OpenConnection {
    connection: Connection,
    last_used: Instant,
}

pub(super) struct Shared<M> {
    pub this: Weak<Self>,
    pub machine: RefCell<M>,
    pub transport_layer: RefCell<TransportLayer>,
    pub local: SocketAddr,
    pub udp: UdpSocket,
    /// The socket for ESP.
    pub raw: Option<UdpSocket>,
    pub connections: RefCell<HashMap<SocketAddr, OpenConnection>>,
    /// The connections that carry one message each, the newest first.
    pub connections_apart: RefCell<VecDeque<(Connection, Rc<dyn Owner>)>>,
    pub resolver: Rc<Resolver>,
    pub dns_queue: RefCell<DnsQueue>,
    /// The requests that the transport could not carry, each with the cause, until the machine is told.
    pub failed: RefCell<Vec<(Arc<Message>, String)>>,
    /// The messages whose connection has ended, until the machine is told.
    pub interrupted: RefCell<Vec<Arc<Message>>>,
    /// The task that sends the keep-alives that a peer has asked for.
    pub keep_alives: RefCell<JoinSet<Option<()>>>,
    pub has_stopped_keep_alives: Cell<bool>,
    pub recorder: Rc<Recorder>,
    /// Whose messages these are in the trace. A reference target records nothing.
    pub role: Option<Role>,
    pub interceptor: RefCell<Option<Interceptor>>,
    pub impairment: RefCell<Option<Impairment>>,
    /// When the timers are next looked at.
    pub alarm: Cell<Instant>,
    /// Signals that `alarm` has been brought forward.
    pub rescheduled: Notify,
}

impl<M: Machine + 'static> Shared<M> {
    /// Lets `action` work on the machine, and sends what comes of it.
    pub fn act<T>(&self, action: impl FnOnce(&mut M) -> T) -> T {
        let machine = &mut *self.machine.borrow_mut();
        machine.advance(Instant::now());
        let result = action(machine);
        self.transport_layer.borrow_mut().age(Instant::now());
        self.flush(machine);
        if self.role.is_some()
            && let Some(until) = machine.postponed_until()
        {
            self.recorder.allow_until(until);
        }
        let deadlines = [machine.deadline(), self.transport_layer.borrow().deadline()];
        if let Some(due) = deadlines.into_iter().flatten().min()
            && due < self.alarm.get()
        {
            self.alarm.set(due);
            self.rescheduled.notify_one();
        }
        self.recorder.wake();
        result
    }

    /// Sends all that the machine has to send, and tells it what the transport has lost.
    fn flush(&self, machine: &mut M) {
        loop {
            while let Some(transmit) = machine.transactions().poll_transmit() {
                self.resolve(machine, transmit);
            }
            for message in self.interrupted.take() {
                machine.transactions().on_interrupted(&message);
            }
            let Some((request, cause)) = self.failed.borrow_mut().pop() else { break };
            machine.on_transport_error(&request, &cause);
        }
        if let Some(raw) = &self.raw {
            self.transport_layer.borrow_mut().take_packets(|packet, host| {
                let _ = self.send_to(raw, packet, SocketAddr::new(host, 0));
            });
        }
    }

    /// Finds the address of a message's next hop, and sends the message once that is known.
    fn resolve(&self, machine: &mut M, transmit: Transmit) {
        let Some(uri) = &transmit.to.uri else { return self.route(machine, transmit) };
        let target = match Target::of(uri, transmit.to.address.ip()) {
            Ok(target) => target,
            // A message that asks for TLS must not go in clear, not even to the peer (RFC 3261 26.2.2).
            Err(obstacle) => return self.obstruct(&transmit.message, &obstacle),
        };
        if let Some(found) = self.resolver.known(&target) {
            return self.route_as_found(machine, transmit, &target, &found);
        }
        if !self.dns_queue.borrow().awaits(&target) {
            self.look_up(target.clone());
        }
        self.dns_queue.borrow_mut().push(target, transmit);
    }

    fn look_up(&self, target: Target) {
        let (this, resolver) = (self.this.clone(), self.resolver.clone());
        tokio::task::spawn_local(async move {
            let found = resolver.find(&target).await;
            let Some(shared) = this.upgrade() else { return };
            let ready = shared.dns_queue.borrow_mut().take(&target);
            shared.act(|machine| {
                for transmit in ready {
                    shared.route_as_found(machine, transmit, &target, &found);
                }
            });
        });
    }

    fn route_as_found(&self, machine: &mut M, mut transmit: Transmit, target: &Target, found: &Found) {
        match found {
            Ok(hop) => self.transport_layer.borrow_mut().direct(&mut transmit.to, target, *hop),
            // The case gets no verdict. The message goes to the dialog's peer, so that the call can still end.
            Err(obstacle) => self.obstruct(&transmit.message, obstacle),
        }
        self.route(machine, transmit);
    }

    fn obstruct(&self, message: &Message, obstacle: &str) {
        if let Some(role) = self.role {
            self.recorder.obstruct(format!("the {role} cannot route its {}: {obstacle}", message.transaction_method()));
        }
    }

    fn route(&self, machine: &mut M, transmit: Transmit) {
        let original = transmit.message.clone();
        let outgoing = self.transport_layer.borrow_mut().route(transmit);
        machine.transactions().on_routed(&original, outgoing.path.transport);
        let intercepted = match &mut *self.interceptor.borrow_mut() {
            Some(interceptor) => interceptor(outgoing),
            None => vec![outgoing],
        };
        for outgoing in intercepted {
            self.recorder.edit(self.role, outgoing, |edited| self.send(edited));
        }
    }

    fn send(&self, outgoing: Outgoing) {
        let (message, path, to) = (&outgoing.message, outgoing.path, outgoing.path.remote);
        if !self.resolver.guard.allows(to.ip()) {
            return self.fail(message, to, "it is outside the lab");
        }
        if path.sa.is_some() {
            let sealed = self.transport_layer.borrow_mut().seal(&outgoing, Instant::now());
            if let Some(wire_info) = sealed {
                self.record(wire_info, message, true);
            }
            return;
        }
        match path.transport {
            Transport::Udp => match self.send_datagram(message.bytes(), to) {
                Ok(()) => self.record(WireInfo::new(self.local, path, None), message, true),
                Err(error) => self.fail(message, to, error),
            },
            // It is recorded when it is written, as the connection may still be refused.
            _ => {
                let segments = self.transport_layer.borrow().segments(&outgoing);
                if let Writing::Apart(_) = outgoing.writing {
                    return self.send_apart(message, segments, to);
                }
                self.with_connection(to, |connection| connection.send(message.clone(), segments));
            }
        }
    }

    fn send_apart(&self, message: &Arc<Message>, segments: Vec<Vec<u8>>, to: SocketAddr) {
        let owner: Rc<dyn Owner> = Rc::new(Apart(self.this.clone()));
        let connection = Connection::start(Rc::downgrade(&owner), SocketAddr::new(self.local.ip(), 0), to, None);
        connection.send(message.clone(), segments);
        let mut open = self.connections_apart.borrow_mut();
        open.truncate(MAX_APART - 1);
        open.push_front((connection, owner));
    }

    fn send_datagram(&self, datagram: &[u8], to: SocketAddr) -> io::Result<()> {
        if self.impairment.borrow().is_none() {
            return self.send_to(&self.udp, datagram, to);
        }
        self.through_impairment(datagram, to, move |shared, datagram| {
            let _ = shared.send_to(&shared.udp, datagram, to);
        });
        Ok(())
    }

    /// Every datagram leaves through here. One that finds the system's buffer full counts as lost.
    fn send_to(&self, socket: &UdpSocket, datagram: &[u8], to: SocketAddr) -> io::Result<()> {
        if !self.resolver.guard.allows(to.ip()) {
            return Err(io::Error::other("it is outside the lab"));
        }
        match socket.send_to(datagram, to) {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
            _ => Ok(()),
        }
    }

    fn fail(&self, message: &Arc<Message>, to: SocketAddr, cause: impl std::fmt::Display) {
        let cause = format!("nothing can be sent to {to}: {cause}");
        self.note_drop(message, &cause);
        if message.method().is_some() {
            self.failed.borrow_mut().push((message.clone(), cause));
        }
    }

    fn note_drop(&self, message: &Message, why: &str) {
        if let Some(role) = self.role {
            tracing::info!("the {role} dropped {}: {why}", message.summary());
        }
    }

    /// Calls `pass` for each copy of a datagram that the impairment lets through, after that copy's delay.
    pub fn through_impairment(&self, datagram: &[u8], peer: SocketAddr, pass: impl Fn(&Self, &[u8]) + Copy + 'static) {
        let delays = self.impairment.borrow_mut().as_mut().map(|impairment| impairment.delays(peer));
        let Some(delays) = delays else { return pass(self, datagram) };
        for delay in delays {
            let (this, datagram) = (self.this.clone(), datagram.to_vec());
            tokio::task::spawn_local(async move {
                tokio::time::sleep(delay).await;
                if let Some(shared) = this.upgrade() {
                    pass(&shared, &datagram);
                }
            });
        }
    }

    /// Lets `action` use the connection to `remote`, which is opened if there is none.
    fn with_connection(&self, remote: SocketAddr, action: impl FnOnce(&Connection)) {
        if !self.connections.borrow().contains_key(&remote) {
            self.add_connection(remote, None);
        }
        if let Some(open) = self.connections.borrow_mut().get_mut(&remote) {
            open.last_used = Instant::now();
            action(&open.connection);
        }
    }

    fn add_connection(&self, remote: SocketAddr, accepted: Option<TcpStream>) {
        if self.connections.borrow().len() == MAX_CONNECTIONS {
            let quietest = self.connections.borrow().iter().min_by_key(|(_, open)| open.last_used).map(|(at, _)| *at);
            if let Some(quietest) = quietest {
                self.close_connection(quietest);
            }
        }
        let connection = Connection::start(self.this.clone(), self.local, remote, accepted);
        self.connections.borrow_mut().insert(remote, OpenConnection { connection, last_used: Instant::now() });
    }

    pub fn close_connection(&self, remote: SocketAddr) {
        self.connections.borrow_mut().remove(&remote);
        let lost = self.transport_layer.borrow_mut().lose_connection(remote, false);
        self.interrupted.borrow_mut().extend(lost.interrupted);
    }

    fn record(&self, wire_info: WireInfo, message: &Arc<Message>, sent: bool) {
        if let Some(role) = self.role {
            self.recorder.record(role, wire_info, message, sent);
        }
    }

    fn deliver(&self, arrival: Arrival, wire_info: WireInfo) {
        self.record(wire_info, &arrival.message, false);
        let intake = self.transport_layer.borrow_mut().admit(&arrival);
        let Arrival { message, path, local, .. } = arrival;
        if !matches!(intake, Intake::Deliver(_)) {
            self.note_drop(&message, "it breaks the security agreement");
        } else if path.sa.is_none()
            && local == self.local
            && !self.has_stopped_keep_alives.get()
            && let Some(interval) = keep_alive::interval(&message)
        {
            self.start_keep_alives(path, interval);
        }
        self.act(|machine| match intake {
            Intake::Deliver(source) => machine.receive(message, source),
            Intake::Refuse(refusal) => self.send(refusal),
            Intake::Drop => {}
        });
    }

    /// Pings the peer from now on, for as long as this driver runs (RFC 6223 clause 5).
    fn start_keep_alives(&self, path: Path, interval: Duration) {
        let (this, mut task) = (self.this.clone(), JoinSet::new());
        task.spawn_local(async move {
            loop {
                tokio::time::sleep(interval.mul_f64(0.8 + 0.2 * fastrand::f64())).await;
                let shared = this.upgrade()?;
                match path.transport {
                    Transport::Udp => shared.send_to(&shared.udp, &keep_alive::binding_request(), path.remote).ok()?,
                    _ => shared.connections.borrow().get(&path.remote)?.connection.ping(),
                }
            }
        });
        self.keep_alives.replace(task);
    }

    pub fn on_datagram(&self, datagram: &[u8], local: SocketAddr, source: SocketAddr) {
        match keep_alive::answer(datagram, source) {
            Some(answer) => {
                self.on_ping(source);
                if !answer.is_empty() {
                    let _ = self.send_to(&self.udp, &answer, source);
                }
            }
            None => {
                let (message, path) = (Arc::new(Message::parse(datagram)), Path::plain(Transport::Udp, source));
                self.deliver(Arrival::new(message, path, local), WireInfo::new(local, path, None));
            }
        }
    }

    pub fn on_esp(&self, packet: &[u8], source: SocketAddr) {
        // Over IPv4 the packet comes with its IP header.
        let header = match packet.first() {
            Some(first) if source.is_ipv4() => usize::from(first & 0xf) * 4,
            _ => 0,
        };
        let esp = packet.get(header..).unwrap_or(&[]);
        let arrivals = self.transport_layer.borrow_mut().unseal(source.ip(), esp, Instant::now());
        let Some(arrivals) = arrivals else {
            // Each role on this address sees every ESP packet, so this is common.
            return tracing::debug!("{} dropped ESP from {}: no association of its own fits", self.local, source.ip());
        };
        for (arrival, wire_info) in arrivals {
            self.deliver(arrival, wire_info);
        }
        self.act(|_| {});
    }

    pub async fn accept(self: Rc<Self>, listener: TcpListener) {
        loop {
            match listener.accept().await {
                Ok((stream, remote)) if self.resolver.guard.allows(remote.ip()) => {
                    self.add_connection(remote, Some(stream));
                    // Another connection may have been closed to make room.
                    self.act(|_| {});
                }
                Ok((_, remote)) => tracing::info!("closed a connection from {remote}: it is outside the lab"),
                // The process may be out of file descriptors.
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    }

    pub async fn keep_time(self: Rc<Self>) {
        loop {
            if tokio::time::timeout_at(self.alarm.get().into(), self.rescheduled.notified()).await.is_err() {
                self.alarm.set(Instant::now() + Duration::from_secs(3600));
                self.transport_layer.borrow_mut().advance(Instant::now());
                self.act(|_| {});
            }
        }
    }
}

impl<M: Machine + 'static> Owner for Shared<M> {
    fn on_written(&self, remote: SocketAddr, message: &Arc<Message>) {
        self.record(WireInfo::new(self.local, Path::plain(Transport::Tcp, remote), None), message, true);
        self.recorder.wake();
    }

    fn on_read(&self, remote: SocketAddr, message: Message, was_reassembled: bool) {
        if let Some(open) = self.connections.borrow_mut().get_mut(&remote) {
            open.last_used = Instant::now();
        }
        let path = Path::plain(Transport::Tcp, remote);
        let arrival = Arrival { message: Arc::new(message), path, local: self.local, was_reassembled };
        self.deliver(arrival, WireInfo::new(self.local, path, None));
    }

    fn on_ping(&self, remote: SocketAddr) {
        self.recorder.note_at_pcscf(self.role, EventKind::KeepAlive(remote));
    }

    fn on_end(&self, remote: SocketAddr, was_refused: bool) {
        if !was_refused {
            self.recorder.note_at_pcscf(self.role, EventKind::ConnectionClosed(remote));
        }
        self.connections.borrow_mut().remove(&remote);
        let Lost { rerouted, failed, interrupted } =
            self.transport_layer.borrow_mut().lose_connection(remote, was_refused);
        self.interrupted.borrow_mut().extend(interrupted);
        for request in failed {
            self.fail(&request, remote, "it takes no TCP connection");
        }
        self.act(|machine| {
            for outgoing in rerouted {
                machine.transactions().on_routed(&outgoing.message, outgoing.path.transport);
                self.send(outgoing);
            }
        });
    }
}
