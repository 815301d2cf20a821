//! TCP inside ESP, on smoltcp: the kernel never sees these segments.

use std::collections::VecDeque;

use std::time::{Duration, Instant};

use smoltcp::iface::{Config, Interface, SocketHandle, SocketSet};
use smoltcp::phy::{self, ChecksumCapabilities, DeviceCapabilities, Medium};
use smoltcp::socket::tcp::{Socket, SocketBuffer, State};
use smoltcp::wire::{HardwareAddress, IpCidr, IpProtocol, IpRepr};

use super::ends::{Ends, Side};
use crate::sip::stream::{Framer, Piece};

/// With ESP around it, a segment still fits the least MTU of IPv6.
const MTU: usize = 1200;
const WINDOW: usize = 16 * 1024;
/// The most bytes that wait for a peer that does not take them.
const MAX_WAITING: usize = 1024 * 1024;
const TIMEOUT: Duration = Duration::from_secs(32);

/// IP packets to smoltcp, and from it.
#[derive(Default)]
struct Queues {
    inbound: VecDeque<Vec<u8>>,
    outbound: Vec<Vec<u8>>,
}

struct Received(Vec<u8>);
struct Sending<'a>(&'a mut Vec<Vec<u8>>);

impl phy::RxToken for Received {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(&self.0)
    }
}

impl phy::TxToken for Sending<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, length: usize, write: F) -> R {
        let mut packet = vec![0; length];
        let result = write(&mut packet);
        self.0.push(packet);
        result
    }
}

impl phy::Device for Queues {
    type RxToken<'a> = Received;
    type TxToken<'a> = Sending<'a>;

    fn receive(&mut self, _: smoltcp::time::Instant) -> Option<(Received, Sending<'_>)> {
        Some((Received(self.inbound.pop_front()?), Sending(&mut self.outbound)))
    }

    fn transmit(&mut self, _: smoltcp::time::Instant) -> Option<Sending<'_>> {
        Some(Sending(&mut self.outbound))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        capabilities.medium = Medium::Ip;
        capabilities.max_transmission_unit = MTU;
        capabilities
    }
}

struct Connection {
    handle: SocketHandle,
    ends: Ends,
    framer: Framer,
    /// Each piece starts a segment.
    waiting: VecDeque<Vec<u8>>,
}

/// The two connections that a set of associations can have: ours from the client port, and the peer's.
pub struct InnerTcp {
    interface: Interface,
    sockets: SocketSet<'static>,
    queues: Queues,
    client: Connection,
    server: Connection,
    began: Instant,
    pub deadline: Option<Instant>,
}

impl InnerTcp {
    pub fn new(client: Ends, server: Ends, now: Instant) -> Self {
        let mut queues = Queues::default();
        let mut sockets = SocketSet::new(Vec::new());
        let mut config = Config::new(HardwareAddress::Ip);
        config.random_seed = fastrand::u64(..);
        let mut interface = Interface::new(config, &mut queues, smoltcp::time::Instant::ZERO);
        interface.update_ip_addrs(|addresses| addresses.extend([IpCidr::new(client.local.ip().into(), 0)]));
        let mut connection = |ends| {
            let mut socket = Socket::new(SocketBuffer::new(vec![0; WINDOW]), SocketBuffer::new(vec![0; WINDOW]));
            socket.set_nagle_enabled(false);
            socket.set_ack_delay(None);
            Connection { handle: sockets.add(socket), ends, framer: Framer::default(), waiting: VecDeque::new() }
        };
        let (client, server) = (connection(client), connection(server));
        Self { interface, sockets, queues, client, server, began: now, deadline: None }
    }

    pub fn send(&mut self, side: Side, pieces: Vec<Vec<u8>>) {
        let waiting = match side {
            Side::Client => &mut self.client.waiting,
            Side::Server => &mut self.server.waiting,
        };
        if waiting.iter().map(Vec::len).sum::<usize>() < MAX_WAITING {
            waiting.extend(pieces);
        }
    }

    pub fn receive(&mut self, segment: &[u8]) {
        let Ends { local, remote } = self.client.ends;
        let header = IpRepr::new(remote.ip().into(), local.ip().into(), IpProtocol::Tcp, segment.len(), 64);
        let mut packet = [&vec![0; header.header_len()], segment].concat();
        header.emit(&mut packet[..], &ChecksumCapabilities::default());
        self.queues.inbound.push_back(packet);
    }

    pub fn reset(&mut self) {
        for handle in [self.client.handle, self.server.handle] {
            self.sockets.get_mut::<Socket>(handle).abort();
        }
    }

    /// Moves one connection on. Says whether smoltcp may have more to do.
    fn serve(&mut self, side: Side, found: &mut Vec<(Side, Piece)>) -> bool {
        let connection = match side {
            Side::Client => &mut self.client,
            Side::Server => &mut self.server,
        };
        let socket = self.sockets.get_mut::<Socket>(connection.handle);
        let (before, mut is_busy) = (socket.state(), false);
        while let Ok(1..) = socket.recv(|bytes| {
            connection.framer.push(bytes);
            (bytes.len(), bytes.len())
        }) {
            found.extend(std::iter::from_fn(|| connection.framer.pop()).map(|piece| (side, piece)));
            is_busy = true;
        }
        if !socket.is_open() && (side == Side::Server || !connection.waiting.is_empty()) {
            connection.framer = Framer::default();
            // Neither fails on a socket that is not open, with ports that are not 0.
            let _ = match side {
                Side::Server => socket.listen(connection.ends.local.port()).ok(),
                Side::Client => {
                    socket.connect(self.interface.context(), connection.ends.remote, connection.ends.local).ok()
                }
            };
        } else if socket.can_send()
            && let Some(piece) = connection.waiting.front_mut()
        {
            piece.drain(..socket.send_slice(piece).unwrap_or(0));
            connection.waiting.retain(|piece| !piece.is_empty());
            is_busy = true;
        } else if socket.state() == State::CloseWait {
            socket.close();
        }
        let is_waiting = socket.send_queue() > 0 || matches!(socket.state(), State::SynSent | State::SynReceived);
        socket.set_timeout(is_waiting.then_some(TIMEOUT.into()));
        is_busy || socket.state() != before
    }

    /// Returns what has come, and the segments to send.
    pub fn poll(&mut self, now: Instant) -> (Vec<(Side, Piece)>, Vec<Vec<u8>>) {
        let clock = smoltcp::time::Instant::ZERO + (now - self.began).into();
        let mut found = Vec::new();
        if self.deadline.is_none() && self.sockets.get::<Socket>(self.server.handle).state() == State::Closed {
            self.serve(Side::Server, &mut found);
        }
        loop {
            let was_connecting = self.sockets.get::<Socket>(self.client.handle).state() == State::SynSent;
            self.interface.poll(clock, &mut self.queues, &mut self.sockets);
            // A connection that is refused, or never answered, is not tried again for the same bytes.
            if was_connecting && !self.sockets.get::<Socket>(self.client.handle).is_open() {
                self.client.waiting.clear();
            }
            let client_is_busy = self.serve(Side::Client, &mut found);
            let server_is_busy = self.serve(Side::Server, &mut found);
            if !client_is_busy && !server_is_busy {
                break;
            }
        }
        self.deadline = self
            .interface
            .poll_delay(clock, &self.sockets)
            .map(|delay| now + Duration::from(delay).max(Duration::from_millis(1)));
        let header = if self.client.ends.local.is_ipv4() { 20 } else { 40 };
        (found, self.queues.outbound.drain(..).map(|packet| packet[header..].to_vec()).collect())
    }
}
