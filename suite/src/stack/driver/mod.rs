//! A [`Machine`] on its sockets and the real clock.

mod impairment;
mod next_hop;
mod sockets;
mod tcp;

use std::cell::{Cell, Ref, RefCell};
use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use impairment::Impairment;
use next_hop::Waiting;
pub use sockets::{MediaPorts, Sockets, is_sip_port, raw_socket};
use tcp::{Connection, Owner};
use tokio::sync::Notify;
use tokio::task::JoinSet;

use super::agreement::SaChoice;
use super::secured::WireInfo;
use super::transport_layer::{Admission, Outgoing, Path, TransportLayer};
use super::{Machine, Recorder, Resolver, keep_alive};
use crate::lab::Preference;
use crate::sip::Message;
use crate::trace::{Deviation, Role, Transport};

/// The most connections at a time. A further one takes the place of the one that has been quiet longest.
const MAX_CONNECTIONS: usize = 100;

/// Gets each message that the machine sends, and returns what goes out in its place.
type Interceptor = Box<dyn FnMut(Outgoing) -> Vec<Outgoing>>;

struct Shared<M> {
    this: Weak<Self>,
    machine: RefCell<M>,
    transport_layer: RefCell<TransportLayer>,
    udp: UdpSocket,
    raw: Option<UdpSocket>,
    /// Each with the time when it was last used.
    connections: RefCell<HashMap<SocketAddr, (Connection, Instant)>>,
    local: SocketAddr,
    resolver: Rc<Resolver>,
    waiting: RefCell<Vec<Waiting>>,
    /// The requests that the transport could not carry, each with the cause, until the machine is told.
    failed: RefCell<Vec<(Arc<Message>, String)>>,
    /// Sends the keep-alives that a peer has asked for.
    keeper: RefCell<JoinSet<Option<()>>>,
    recorder: Rc<Recorder>,
    /// Whose messages these are in the trace. A reference target records nothing.
    party: Option<Role>,
    interceptor: RefCell<Option<Interceptor>>,
    /// When the timers are next looked at, and the signal that this has come forward.
    alarm: Cell<Instant>,
    rescheduled: Notify,
    impairment: RefCell<Option<Impairment>>,
}

/// Runs on the current `LocalSet` until it is dropped.
pub struct SocketDriver<M> {
    shared: Rc<Shared<M>>,
    _tasks: JoinSet<()>,
}

/// Hands over each datagram. Some systems report an ICMP error here, which the transaction's timer deals with.
fn listen(
    socket: &UdpSocket,
    take: impl Fn(&[u8], SocketAddr) + 'static,
) -> io::Result<impl Future<Output = ()> + 'static> {
    socket.set_nonblocking(true)?;
    let socket = tokio::net::UdpSocket::from_std(socket.try_clone()?)?;
    Ok(async move {
        let mut buffer = vec![0; usize::from(u16::MAX)];
        loop {
            if let Ok((length, source)) = socket.recv_from(&mut buffer).await {
                take(&buffer[..length], source);
            }
        }
    })
}

impl<M: Machine + 'static> SocketDriver<M> {
    pub fn start(
        sockets: Sockets,
        transport_layer: TransportLayer,
        machine: M,
        resolver: &Rc<Resolver>,
        recorder: &Rc<Recorder>,
        party: Option<Role>,
    ) -> io::Result<Self> {
        let Sockets { local, udp, tcp, ipsec } = sockets;
        let (raw, protected) = ipsec.map(|[raw, protected]| (raw, protected)).unzip();
        let (connections, interceptor, rescheduled, impairment) = Default::default();
        let (machine, transport_layer, recorder, alarm) =
            (machine.into(), transport_layer.into(), recorder.clone(), Instant::now().into());
        let shared = Rc::new_cyclic(|this| {
            let this = this.clone();
            Shared {
                this,
                machine,
                transport_layer,
                udp,
                raw,
                connections,
                local,
                resolver: resolver.clone(),
                waiting: RefCell::default(),
                failed: RefCell::default(),
                keeper: RefCell::default(),
                recorder,
                party,
                interceptor,
                alarm,
                rescheduled,
                impairment,
            }
        });
        let (mut tasks, own) = (JoinSet::new(), shared.clone());
        tasks.spawn_local(listen(&shared.udp, move |bytes, source| {
            own.through_impairment(bytes, source, move |own, bytes| own.on_datagram(bytes, local, source))
        })?);
        if let Some((raw, protected)) = shared.raw.as_ref().zip(protected) {
            let (own, port) = (shared.clone(), protected.local_addr()?);
            tasks.spawn_local(listen(&protected, move |bytes, source| own.on_datagram(bytes, port, source))?);
            let own = shared.clone();
            tasks.spawn_local(listen(raw, move |bytes, source| own.on_esp(bytes, source))?);
        }
        tasks.spawn_local(shared.clone().accept(tokio::net::TcpListener::from_std(tcp)?));
        tasks.spawn_local(shared.clone().keep_time());
        Ok(Self { shared, _tasks: tasks })
    }

    pub fn local(&self) -> SocketAddr {
        self.shared.local
    }

    pub fn intercept(&self, interceptor: impl FnMut(Outgoing) -> Vec<Outgoing> + 'static) {
        drop(self.shared.interceptor.replace(Some(Box::new(interceptor))));
    }

    /// Keeps some messages back, for a party that must seem broken or dead.
    pub fn withhold(&self, picks: fn(&Message) -> bool) {
        self.intercept(move |outgoing| Vec::from_iter((!picks(&outgoing.message)).then_some(outgoing)));
    }

    /// Lets its UDP go through a bad network, or through none.
    pub fn set_impairment(&self, impairment: Option<Impairment>) {
        self.shared.impairment.replace(impairment);
    }

    pub fn set_deviation(&self, deviation: Option<Deviation>) {
        let transport_layer = &mut *self.shared.transport_layer.borrow_mut();
        transport_layer.deviation = deviation;
        transport_layer.agreement.iter_mut().for_each(|agreement| agreement.deviation = deviation);
    }

    pub fn preference(&self) -> Preference {
        self.shared.transport_layer.borrow().preference
    }

    pub fn prefer(&self, preference: Preference) {
        self.shared.transport_layer.borrow_mut().preference = preference;
    }

    /// Drops the security associations, as a UE does that starts again.
    pub fn forget_associations(&self) {
        if let Some(agreement) = &mut self.shared.transport_layer.borrow_mut().agreement {
            agreement.forget();
        }
    }

    pub fn close_connections(&self) {
        for remote in self.shared.connections.take().into_keys() {
            self.shared.transport_layer.borrow_mut().lose(remote, false);
        }
        self.shared.transport_layer.borrow_mut().reset_connections(Instant::now());
        self.act(|_| {});
    }

    pub fn get(&self) -> Ref<'_, M> {
        self.shared.machine.borrow()
    }

    /// Lets `action` work on the machine, and sends what comes of it.
    pub fn act<T>(&self, action: impl FnOnce(&mut M) -> T) -> T {
        self.shared.act(action)
    }
}

impl<M: Machine + 'static> Shared<M> {
    fn act<T>(&self, action: impl FnOnce(&mut M) -> T) -> T {
        let machine = &mut *self.machine.borrow_mut();
        machine.advance(Instant::now());
        let result = action(machine);
        self.transport_layer.borrow_mut().age(Instant::now());
        loop {
            while let Some(transmit) = machine.poll_transmit() {
                self.forward(transmit);
            }
            let Some((request, cause)) = self.failed.borrow_mut().pop() else { break };
            machine.on_transport_error(&request, &cause);
        }
        if let Some(until) = machine.postponed_until().filter(|_| self.party.is_some()) {
            self.recorder.allow_until(until);
        }
        if let Some(raw) = &self.raw {
            self.transport_layer
                .borrow_mut()
                .take_packets(|packet, to| _ = self.send_to(raw, packet, SocketAddr::new(to, 0)));
        }
        if let Some(due) = machine
            .deadline()
            .into_iter()
            .chain(self.transport_layer.borrow().deadline())
            .min()
            .filter(|due| *due < self.alarm.get())
        {
            self.alarm.set(due);
            self.rescheduled.notify_one();
        }
        self.recorder.wake();
        result
    }

    fn route(&self, message: Arc<Message>, to: SocketAddr) {
        let Some(outgoing) = self.transport_layer.borrow_mut().route(message, to) else { return };
        match &mut *self.interceptor.borrow_mut() {
            Some(interceptor) => interceptor(outgoing).into_iter().for_each(|own| self.send(own)),
            None => self.send(outgoing),
        }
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

    fn fail(&self, message: Arc<Message>, to: SocketAddr, cause: impl std::fmt::Display) {
        let cause = format!("nothing can be sent to {to}: {cause}");
        self.note_drop(&message, &cause);
        if message.method().is_some() {
            self.failed.borrow_mut().push((message, cause));
        }
    }

    fn note_drop(&self, message: &Message, why: &str) {
        if let Some(party) = self.party {
            tracing::info!("the {party} dropped {}: {why}", message.summary());
        }
    }

    fn through_impairment(&self, datagram: &[u8], peer: SocketAddr, pass: impl Fn(&Self, &[u8]) + Copy + 'static) {
        let delays = self.impairment.borrow_mut().as_mut().map(|impairment| impairment.delays(peer));
        let Some(delays) = delays else { return pass(self, datagram) };
        for delay in delays {
            let (this, datagram) = (self.this.clone(), datagram.to_vec());
            tokio::task::spawn_local(async move {
                tokio::time::sleep(delay).await;
                this.upgrade().map(|own| pass(&own, &datagram))
            });
        }
    }

    fn send(&self, Outgoing { message, path }: Outgoing) {
        let to = if let SaChoice::Bare(to) = path.sa_choice { to } else { path.remote };
        let wire_info = match (path.sa_choice, path.transport) {
            _ if !self.resolver.guard.allows(to.ip()) => return self.fail(message, to, "it is outside the lab"),
            (SaChoice::Set(_) | SaChoice::Astray(_), _) => {
                self.transport_layer.borrow_mut().seal(&message, path, Instant::now())
            }
            (_, Transport::Udp) => {
                if self.impairment.borrow().is_some() {
                    self.through_impairment(message.bytes(), to, move |own, bytes| {
                        _ = own.send_to(&own.udp, bytes, to)
                    });
                } else if let Err(error) = self.send_to(&self.udp, message.bytes(), to) {
                    return self.fail(message, to, error);
                }
                Some(WireInfo { ends: [self.local, to], transport: Transport::Udp, spi: None })
            }
            // It is recorded when it is written: the connection may still be refused.
            (_, Transport::Tcp) => {
                let pieces = self.transport_layer.borrow().pieces(message.bytes());
                return self.with_connection(to, None, |connection| connection.send(message, pieces));
            }
        };
        wire_info.into_iter().for_each(|wire_info| self.record(wire_info, &message, true));
    }

    fn with_connection(
        &self,
        remote: SocketAddr,
        accepted: Option<tokio::net::TcpStream>,
        action: impl FnOnce(&Connection),
    ) {
        let connections = &mut *self.connections.borrow_mut();
        if accepted.is_some() || !connections.contains_key(&remote) {
            let quietest = connections.iter().min_by_key(|(_, (_, used))| *used).map(|(remote, _)| *remote);
            if let Some(quietest) = quietest.filter(|_| connections.len() == MAX_CONNECTIONS) {
                connections.remove(&quietest);
                self.transport_layer.borrow_mut().lose(quietest, false);
            }
            connections
                .insert(remote, (Connection::start(self.this.clone(), self.local, remote, accepted), Instant::now()));
        }
        if let Some((connection, used)) = connections.get_mut(&remote) {
            *used = Instant::now();
            action(connection);
        }
    }

    fn record(&self, wire_info: WireInfo, message: &Arc<Message>, sent: bool) {
        self.party.into_iter().for_each(|party| self.recorder.record(party, wire_info, message, sent));
    }

    fn deliver(&self, message: Message, wire_info: WireInfo, path: Path) {
        let message = Arc::new(message);
        self.record(wire_info, &message, false);
        let admission = self.transport_layer.borrow_mut().admit(&message, path);
        if let Some(interval) = keep_alive::interval(&message).filter(|_| path.sa_choice == SaChoice::None) {
            self.keep_alive(path, interval);
        }
        self.act(|machine| match admission {
            Admission::Pass(source) => machine.receive(message, source),
            Admission::Refuse(refusal) => {
                self.note_drop(&message, "it breaks the security agreement");
                refusal.into_iter().for_each(|refusal| self.send(refusal));
            }
        });
    }

    /// Pings the peer from now on, for as long as this node runs (RFC 6223 clause 5).
    fn keep_alive(&self, path: Path, interval: Duration) {
        let (this, mut keeper) = (self.this.clone(), JoinSet::new());
        keeper.spawn_local(async move {
            loop {
                tokio::time::sleep(interval.mul_f64(0.8 + 0.2 * fastrand::f64())).await;
                let own = this.upgrade()?;
                match path.transport {
                    Transport::Udp => own.send_to(&own.udp, &keep_alive::binding_request(), path.remote).ok()?,
                    Transport::Tcp => own.connections.borrow().get(&path.remote)?.0.ping(),
                }
            }
        });
        self.keeper.replace(keeper);
    }

    fn on_datagram(&self, datagram: &[u8], local: SocketAddr, source: SocketAddr) {
        match keep_alive::answer(datagram, source) {
            Some(answer) if answer.is_empty() => {}
            Some(answer) => _ = self.send_to(&self.udp, &answer, source),
            None => {
                let sa_choice = if local == self.local { SaChoice::None } else { SaChoice::Bare(source) };
                let wire_info = WireInfo { ends: [local, source], transport: Transport::Udp, spi: None };
                self.deliver(
                    Message::parse(datagram),
                    wire_info,
                    Path { sa_choice, ..Path::plain(Transport::Udp, source) },
                );
            }
        }
    }

    fn on_esp(&self, packet: &[u8], source: SocketAddr) {
        // Over IPv4 the packet comes with its IP header.
        let header = packet.first().filter(|_| source.is_ipv4()).map_or(0, |first| usize::from(first & 0xf) * 4);
        let found =
            self.transport_layer.borrow_mut().unseal(source.ip(), packet.get(header..).unwrap_or(&[]), Instant::now());
        let Some(found) = found else {
            // Each role on this address sees every ESP packet, so this is common.
            return tracing::debug!("{} dropped ESP from {}: no association of its own fits", self.local, source.ip());
        };
        found.into_iter().for_each(|(message, wire_info, path)| self.deliver(message, wire_info, path));
        self.act(|_| {});
    }

    async fn accept(self: Rc<Self>, listener: tokio::net::TcpListener) {
        loop {
            match listener.accept().await {
                Ok((stream, remote)) if self.resolver.guard.allows(remote.ip()) => {
                    self.with_connection(remote, Some(stream), |_| {})
                }
                Ok((_, remote)) => tracing::info!("closed a connection from {remote}: it is outside the lab"),
                // The process may be out of file descriptors.
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    }

    async fn keep_time(self: Rc<Self>) {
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
        self.record(WireInfo { ends: [self.local, remote], transport: Transport::Tcp, spi: None }, message, true);
        self.recorder.wake();
    }

    fn on_read(&self, remote: SocketAddr, message: Message, is_pieced: bool) {
        self.with_connection(remote, None, |_| {});
        if !(is_pieced && self.transport_layer.borrow().deviation == Some(Deviation::NoReassembly)) {
            let wire_info = WireInfo { ends: [self.local, remote], transport: Transport::Tcp, spi: None };
            self.deliver(message, wire_info, Path::plain(Transport::Tcp, remote));
        }
    }

    fn on_end(&self, remote: SocketAddr, was_refused: bool) {
        self.connections.borrow_mut().remove(&remote);
        let lost = self.transport_layer.borrow_mut().lose(remote, was_refused);
        lost.again.into_iter().for_each(|outgoing| self.send(outgoing));
        lost.failed.into_iter().for_each(|request| self.fail(request, remote, "it takes no TCP connection"));
        self.act(|_| {});
    }
}
