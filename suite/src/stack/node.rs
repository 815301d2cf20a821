//! A [`Machine`] on a UDP socket and the real clock.

use std::cell::{Ref, RefCell};
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::rc::Rc;
use std::time::{Duration, Instant};

use tokio::sync::Notify;
use tokio::task::AbortHandle;

use super::{Machine, Tap, Transmit, keep_alive};
use crate::lab::Guard;
use crate::sip::Message;
use crate::trace::Party;

/// Gets each message that the machine sends, and returns what goes out in its place.
type Interceptor = Box<dyn FnMut(Transmit) -> Vec<Transmit>>;

struct Shared<M> {
    machine: RefCell<M>,
    socket: UdpSocket,
    local: SocketAddr,
    guard: Guard,
    tap: Rc<Tap>,
    /// Whose messages these are in the trace. A reference target records nothing.
    party: Option<Party>,
    interceptor: RefCell<Interceptor>,
    /// The deadline may have moved.
    rescheduled: Notify,
}

/// Runs on the current `LocalSet` until it is dropped.
pub struct Node<M> {
    shared: Rc<Shared<M>>,
    task: AbortHandle,
}

impl<M: Machine + 'static> Node<M> {
    pub fn start(socket: UdpSocket, machine: M, guard: Guard, tap: &Rc<Tap>, party: Option<Party>) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        let receiver = tokio::net::UdpSocket::from_std(socket.try_clone()?)?;
        let (local, machine) = (socket.local_addr()?, RefCell::new(machine));
        let shared = Rc::new(Shared {
            machine,
            socket,
            local,
            guard,
            tap: tap.clone(),
            party,
            interceptor: RefCell::new(Box::new(|transmit| vec![transmit])),
            rescheduled: Notify::new(),
        });
        let task = tokio::task::spawn_local(shared.clone().drive(receiver)).abort_handle();
        Ok(Self { shared, task })
    }

    pub fn local(&self) -> SocketAddr {
        self.shared.local
    }

    pub fn intercept(&self, interceptor: impl FnMut(Transmit) -> Vec<Transmit> + 'static) {
        drop(self.shared.interceptor.replace(Box::new(interceptor)));
    }

    /// Keeps some messages back, for a party that must seem broken or dead.
    pub fn withhold(&self, picks: fn(&Message) -> bool) {
        self.intercept(move |transmit| Vec::from_iter((!picks(&transmit.message)).then_some(transmit)));
    }

    pub fn get(&self) -> Ref<'_, M> {
        self.shared.machine.borrow()
    }

    /// Lets `action` work on the machine, and sends what comes of it.
    pub fn act<T>(&self, action: impl FnOnce(&mut M) -> T) -> T {
        self.shared.rescheduled.notify_one();
        self.shared.act(action)
    }
}

impl<M> Drop for Node<M> {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl<M: Machine> Shared<M> {
    fn act<T>(&self, action: impl FnOnce(&mut M) -> T) -> T {
        let machine = &mut *self.machine.borrow_mut();
        machine.advance(Instant::now());
        let result = action(machine);
        for transmit in
            std::iter::from_fn(|| machine.poll_transmit()).flat_map(|transmit| self.interceptor.borrow_mut()(transmit))
        {
            if self.send(transmit.message.bytes(), transmit.to) {
                self.record(transmit.to, &transmit.message, true);
            }
        }
        self.tap.wake();
        result
    }

    /// Every datagram leaves through here. One that cannot be sent counts as lost.
    fn send(&self, datagram: &[u8], to: SocketAddr) -> bool {
        self.guard.allows(to.ip()) && self.socket.send_to(datagram, to).is_ok()
    }

    fn record(&self, remote: SocketAddr, message: &Rc<Message>, sent: bool) {
        if let Some(party) = self.party {
            self.tap.record((party, self.local), remote, message, sent);
        }
    }

    async fn drive(self: Rc<Self>, receiver: tokio::net::UdpSocket) {
        let mut buffer = vec![0; usize::from(u16::MAX)];
        loop {
            let deadline =
                self.machine.borrow().deadline().unwrap_or_else(|| Instant::now() + Duration::from_secs(3600));
            tokio::select! {
                // Some systems report an ICMP error here. The transaction's timer deals with it.
                received = receiver.recv_from(&mut buffer) => if let Ok((length, source)) = received {
                    self.on_datagram(&buffer[..length], source);
                },
                () = tokio::time::sleep_until(deadline.into()) => self.act(|_| {}),
                () = self.rescheduled.notified() => {}
            }
        }
    }

    fn on_datagram(&self, datagram: &[u8], source: SocketAddr) {
        match keep_alive::answer(datagram, source) {
            Some(answer) if answer.is_empty() => {}
            Some(answer) => drop(self.send(&answer, source)),
            None => {
                let message = Rc::new(Message::parse(datagram));
                self.record(source, &message, false);
                self.act(|machine| machine.receive(message, source));
            }
        }
    }
}
