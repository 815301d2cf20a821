//! The handle by which a role or a reference target runs its machine.

use std::cell::{Cell, Ref, RefCell};
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::rc::Rc;
use std::time::Instant;

use tokio::sync::Notify;
use tokio::task::JoinSet;

use super::impairment::Impairment;
use super::shared::Shared;
use super::sockets::{IpsecSockets, Sockets};
use crate::lab::Preference;
use crate::sip::Message;
use crate::stack::machine::Machine;
use crate::stack::path::Outgoing;
use crate::stack::recorder::Recorder;
use crate::stack::resolver::Resolver;
use crate::stack::transport_layer::TransportLayer;
use crate::trace::Role;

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
        role: Option<Role>,
    ) -> io::Result<Self> {
        let Sockets { local, udp, tcp, ipsec } = sockets;
        let (raw, protected) = ipsec.map(|IpsecSockets { raw, protected }| (raw, protected)).unzip();
        let shared = Rc::new_cyclic(|this| Shared {
            this: this.clone(),
            machine: RefCell::new(machine),
            transport_layer: RefCell::new(transport_layer),
            local,
            udp,
            raw,
            connections: RefCell::default(),
            connections_apart: RefCell::default(),
            resolver: resolver.clone(),
            dns_queue: RefCell::default(),
            failed: RefCell::default(),
            interrupted: RefCell::default(),
            keep_alives: RefCell::default(),
            has_stopped_keep_alives: Default::default(),
            recorder: recorder.clone(),
            role,
            interceptor: RefCell::default(),
            impairment: RefCell::default(),
            alarm: Cell::new(Instant::now()),
            rescheduled: Notify::new(),
        });
        let mut tasks = JoinSet::new();
        let receiver = shared.clone();
        tasks.spawn_local(listen(&shared.udp, move |bytes, source| {
            receiver.through_impairment(bytes, source, move |shared, bytes| shared.on_datagram(bytes, local, source))
        })?);
        if let (Some(raw), Some(protected)) = (&shared.raw, protected) {
            let (receiver, address) = (shared.clone(), protected.local_addr()?);
            tasks.spawn_local(listen(&protected, move |bytes, source| receiver.on_datagram(bytes, address, source))?);
            let receiver = shared.clone();
            tasks.spawn_local(listen(raw, move |bytes, source| receiver.on_esp(bytes, source))?);
        }
        tasks.spawn_local(shared.clone().accept(tokio::net::TcpListener::from_std(tcp)?));
        tasks.spawn_local(shared.clone().keep_time());
        Ok(Self { shared, _tasks: tasks })
    }

    pub fn local(&self) -> SocketAddr {
        self.shared.local
    }

    /// Lets `interceptor` replace each message after it has been routed, in place of any earlier interceptor.
    pub fn intercept(&self, interceptor: impl FnMut(Outgoing) -> Vec<Outgoing> + 'static) {
        *self.shared.interceptor.borrow_mut() = Some(Box::new(interceptor));
    }

    /// Keeps some messages back, for a party that must seem broken or dead.
    pub fn withhold(&self, picks: fn(&Message) -> bool) {
        self.intercept(move |outgoing| if picks(&outgoing.message) { Vec::new() } else { vec![outgoing] });
    }

    /// Simulates a bad network for its UDP datagrams. `None` ends that.
    pub fn set_impairment(&self, impairment: Option<Impairment>) {
        self.shared.impairment.replace(impairment);
    }

    pub fn with_transport_layer(&self, change: impl FnOnce(&mut TransportLayer)) {
        change(&mut self.shared.transport_layer.borrow_mut());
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

    /// Sends no more keep-alives, whatever a later or a repeated response asks.
    pub fn stop_keep_alives(&self) {
        self.shared.has_stopped_keep_alives.set(true);
        self.shared.keep_alives.take();
    }

    pub fn close_connections(&self) {
        let remotes = Vec::from_iter(self.shared.connections.borrow().keys().copied());
        for remote in remotes {
            self.shared.close_connection(remote);
        }
        self.shared.connections_apart.take();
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
