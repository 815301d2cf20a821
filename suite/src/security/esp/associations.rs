//! The four security associations of one registration (TS 33.203 7.1).

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use etherparse::{IpNumber, UdpHeader, UdpSlice};

use super::ends::{Ends, Side};
use super::inner_tcp::InnerTcp;
use super::packet::{Protection, Window};
use crate::ims::sec_agree::Ports;
use crate::sip::stream::Piece;
use crate::trace::Transport;

/// Bytes that have come out of ESP.
pub struct Unsealed {
    pub bytes: Vec<u8>,
    pub side: Side,
    pub transport: Transport,
    /// The addresses and ports that the packet had.
    pub ends: Ends,
    pub spi: u32,
}

/// The sequence numbers of the two associations at one of our ports.
#[derive(Default)]
struct Sequence {
    sent: u32,
    received: Window,
}

pub struct Associations {
    pub hosts: Ends<IpAddr>,
    pub ports: Ends<Ports>,
    protection: Protection,
    client: Sequence,
    server: Sequence,
    tcp: Option<Box<InnerTcp>>,
    /// ESP packets for the peer.
    pub outbox: Vec<Vec<u8>>,
    pub inbox: Vec<Unsealed>,
}

impl Associations {
    pub fn new(hosts: Ends<IpAddr>, ports: Ends<Ports>, protection: Protection) -> Self {
        Self {
            hosts,
            ports,
            protection,
            client: Sequence::default(),
            server: Sequence::default(),
            tcp: None,
            outbox: Vec::new(),
            inbox: Vec::new(),
        }
    }

    /// The agreed addresses and ports of a side.
    pub fn ends(&self, side: Side) -> Ends {
        let Ends { local, remote } = self.ports;
        match side {
            Side::Client => self.with_ports(local.port_c, remote.port_s),
            Side::Server => self.with_ports(local.port_s, remote.port_c),
        }
    }

    fn with_ports(&self, local: u16, remote: u16) -> Ends {
        Ends { local: SocketAddr::new(self.hosts.local, local), remote: SocketAddr::new(self.hosts.remote, remote) }
    }

    fn inbound_spi(&self, side: Side) -> u32 {
        match side {
            Side::Client => self.ports.local.spi_c,
            Side::Server => self.ports.local.spi_s,
        }
    }

    pub fn outbound_spi(&self, side: Side) -> u32 {
        match side {
            Side::Client => self.ports.remote.spi_s,
            Side::Server => self.ports.remote.spi_c,
        }
    }

    fn sequence(&mut self, side: Side) -> &mut Sequence {
        match side {
            Side::Client => &mut self.client,
            Side::Server => &mut self.server,
        }
    }

    fn next_number(&mut self, side: Side) -> u32 {
        // Sequence numbers must not wrap (RFC 4303 3.3.3). No test sends enough to reach the limit.
        let sequence = self.sequence(side);
        sequence.sent = sequence.sent.saturating_add(1);
        sequence.sent
    }

    pub fn seal(&mut self, side: Side, protocol: IpNumber, payload: &[u8]) {
        let number = self.next_number(side);
        self.outbox.push(self.protection.seal(self.outbound_spi(side), number, protocol.0, payload));
    }

    /// Seals whole cipher blocks that end with their padding, its length and the next header.
    pub fn seal_with_trailer(&mut self, side: Side, body: &[u8]) {
        let number = self.next_number(side);
        self.outbox.push(self.protection.seal_with_trailer(self.outbound_spi(side), number, body.to_vec()));
    }

    /// Seals a UDP datagram between `ends` with the association of `side`.
    pub fn send_datagram(&mut self, side: Side, ends: Ends, bytes: &[u8]) {
        let Ends { local: from, remote: to } = ends;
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
        let (client, server) = (self.ends(Side::Client), self.ends(Side::Server));
        self.tcp.get_or_insert_with(|| Box::new(InnerTcp::new(client, server, now)))
    }

    pub fn send_stream(&mut self, side: Side, pieces: Vec<Vec<u8>>, now: Instant) {
        self.tcp(now).send(side, pieces);
        self.advance(now);
    }

    pub fn reset_connections(&mut self, now: Instant) {
        if let Some(tcp) = &mut self.tcp {
            tcp.reset();
        }
        self.advance(now);
    }

    /// Says whether the packet was a new and genuine one for these associations.
    pub fn receive(&mut self, source: IpAddr, packet: &[u8], now: Instant) -> bool {
        if source != self.hosts.remote {
            return false;
        }
        let spi = packet.first_chunk().map(|spi| u32::from_be_bytes(*spi));
        let side = [Side::Server, Side::Client].into_iter().find(|side| Some(self.inbound_spi(*side)) == spi);
        let Some(side) = side else { return false };
        let Some((number, protocol, payload)) = self.protection.open(packet) else { return false };
        if !self.sequence(side).received.admit(number) {
            return false;
        }
        match (IpNumber(protocol), UdpSlice::from_slice(&payload)) {
            (IpNumber::UDP, Ok(udp)) => {
                let ends = self.with_ports(udp.destination_port(), udp.source_port());
                let (bytes, spi) = (udp.payload().to_vec(), self.inbound_spi(side));
                self.inbox.push(Unsealed { bytes, side, transport: Transport::Udp, ends, spi });
            }
            (IpNumber::TCP, _) if payload.starts_with(&self.ends(side).remote.port().to_be_bytes()) => {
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
            let is_client = segment.starts_with(&self.ports.local.port_c.to_be_bytes());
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
                spi: self.inbound_spi(side),
            });
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.tcp.as_ref()?.deadline
    }
}
