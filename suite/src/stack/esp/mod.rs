//! IPsec in user space: the four security associations of one registration (TS 33.203 7.1). It has no socket.

mod inner_tcp;
mod packet;

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use etherparse::{IpNumber, UdpHeader, UdpSlice};
use inner_tcp::InnerTcp;
pub use packet::Protection;
use packet::Window;

use crate::ims::sec_agree::Ports;
use crate::sip::stream::Piece;
use crate::trace::Transport;

/// Which of our two protected ports. The peer's end is its other kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Client,
    Server,
}

/// Bytes that have come out of ESP.
pub struct Unsealed {
    pub bytes: Vec<u8>,
    pub side: Side,
    pub transport: Transport,
    /// Our end and the peer's, as the packet has them.
    pub ends: [SocketAddr; 2],
    pub spi: u32,
}

pub struct Associations {
    /// Ours, and the peer's.
    pub hosts: [IpAddr; 2],
    pub ports: [Ports; 2],
    protection: Protection,
    /// For each side.
    sent: [u32; 2],
    windows: [Window; 2],
    tcp: Option<Box<InnerTcp>>,
    /// ESP packets for the peer.
    pub outbox: Vec<Vec<u8>>,
    pub inbox: Vec<Unsealed>,
}

impl Associations {
    pub fn new(hosts: [IpAddr; 2], ports: [Ports; 2], protection: Protection) -> Self {
        let (sent, windows, tcp, outbox, inbox) = Default::default();
        Self { hosts, ports, protection, sent, windows, tcp, outbox, inbox }
    }

    pub fn ends(&self, side: Side) -> [SocketAddr; 2] {
        let [own, peer] = self.ports;
        let ports = if side == Side::Client { [own.port_c, peer.port_s] } else { [own.port_s, peer.port_c] };
        [0, 1].map(|end| SocketAddr::new(self.hosts[end], ports[end]))
    }

    /// Of what comes in on a side, and of what goes out.
    pub fn spis(&self, side: Side) -> [u32; 2] {
        let [own, peer] = self.ports;
        if side == Side::Client { [own.spi_c, peer.spi_s] } else { [own.spi_s, peer.spi_c] }
    }

    fn seal(&mut self, side: Side, protocol: IpNumber, payload: &[u8]) {
        // The numbers must not wrap. No test gets that far.
        self.sent[side as usize] = self.sent[side as usize].saturating_add(1);
        self.outbox.push(self.protection.seal(self.spis(side)[1], self.sent[side as usize], protocol.0, payload));
    }

    /// `ends` are those of the side, unless a case wants it otherwise.
    pub fn send_datagram(&mut self, side: Side, [from, to]: [SocketAddr; 2], bytes: &[u8]) {
        let Ok(mut header) = UdpHeader::without_ipv4_checksum(from.port(), to.port(), bytes.len()) else { return };
        header.checksum = match (from.ip(), to.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                header.calc_checksum_ipv4_raw(from.octets(), to.octets(), bytes).unwrap_or(0)
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                header.calc_checksum_ipv6_raw(from.octets(), to.octets(), bytes).unwrap_or(0)
            }
            _ => return,
        };
        self.seal(side, IpNumber::UDP, &[&header.to_bytes(), bytes].concat());
    }

    fn tcp(&mut self, now: Instant) -> &mut InnerTcp {
        let ends = [Side::Client, Side::Server].map(|side| self.ends(side));
        self.tcp.get_or_insert_with(|| Box::new(InnerTcp::new(ends, now)))
    }

    pub fn send_stream(&mut self, side: Side, pieces: Vec<Vec<u8>>, now: Instant) {
        self.tcp(now).send(side, pieces);
        self.advance(now);
    }

    pub fn reset_connections(&mut self, now: Instant) {
        self.tcp.iter_mut().for_each(|tcp| tcp.reset());
        self.advance(now);
    }

    /// Says whether the packet was a new and genuine one for these associations.
    pub fn receive(&mut self, source: IpAddr, packet: &[u8], now: Instant) -> bool {
        let spi = packet.first_chunk().map(|spi| u32::from_be_bytes(*spi)).filter(|_| source == self.hosts[1]);
        let side = [Side::Server, Side::Client].into_iter().find(|side| Some(self.spis(*side)[0]) == spi);
        let Some((side, (sequence, protocol, payload))) =
            side.and_then(|side| Some((side, self.protection.open(packet)?)))
        else {
            return false;
        };
        if !self.windows[side as usize].admit(sequence) {
            return false;
        }
        match (IpNumber(protocol), UdpSlice::from_slice(&payload)) {
            (IpNumber::UDP, Ok(udp)) => {
                let ends = [(0, udp.destination_port()), (1, udp.source_port())]
                    .map(|(end, port)| SocketAddr::new(self.hosts[end], port));
                let (bytes, spi) = (udp.payload().to_vec(), self.spis(side)[0]);
                self.inbox.push(Unsealed { bytes, side, transport: Transport::Udp, ends, spi });
            }
            (IpNumber::TCP, _) if payload.starts_with(&self.ends(side)[1].port().to_be_bytes()) => {
                self.tcp(now).receive(&payload);
                self.advance(now);
            }
            _ => {}
        }
        true
    }

    pub fn advance(&mut self, now: Instant) {
        let Some((pieces, segments)) = self.tcp.as_mut().map(|tcp| tcp.poll(now)) else { return };
        for segment in segments {
            let is_client = segment.starts_with(&self.ports[0].port_c.to_be_bytes());
            self.seal(if is_client { Side::Client } else { Side::Server }, IpNumber::TCP, &segment);
        }
        for (side, piece) in pieces {
            let bytes = match piece {
                Piece::Ping => {
                    self.send_stream(side, vec![b"\r\n".to_vec()], now);
                    continue;
                }
                Piece::Message(message) => message.bytes().to_vec(),
                Piece::Garbage(bytes) => bytes,
            };
            self.inbox.push(Unsealed {
                bytes,
                side,
                transport: Transport::Tcp,
                ends: self.ends(side),
                spi: self.spis(side)[0],
            });
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.tcp.as_ref()?.deadline
    }
}
