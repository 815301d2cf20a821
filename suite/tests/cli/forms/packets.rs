//! Builds packets and capture files.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};

use etherparse::{IpNumber, Ipv4Header, Ipv6Header, TcpHeader};
use fastrand::Rng;

use super::Sent;

pub const ETHERNET: u32 = 1;
pub const RAW_IP: u32 = 101;
/// The two ends of a tunnel.
pub const OUTER: [IpAddr; 2] =
    [IpAddr::V4(std::net::Ipv4Addr::new(198, 51, 100, 1)), IpAddr::V4(std::net::Ipv4Addr::new(198, 51, 100, 2))];

pub struct Frame {
    pub milliseconds: u64,
    pub bytes: Vec<u8>,
}

impl Sent {
    pub fn hosts(&self) -> [IpAddr; 2] {
        [self.source.ip(), self.destination.ip()]
    }

    pub fn frame(&self, bytes: Vec<u8>) -> Frame {
        Frame { milliseconds: self.milliseconds, bytes }
    }

    /// Over TCP, the message in up to three pieces that end anywhere.
    pub fn pieces(&self, random: &mut Rng) -> Vec<&[u8]> {
        let (mut pieces, mut rest) = (Vec::new(), &self.bytes[..]);
        for _ in 0..if self.is_tcp { random.usize(..3) } else { 0 } {
            if rest.len() > 1 {
                let (piece, others) = rest.split_at(random.usize(1..rest.len()));
                pieces.push(piece);
                rest = others;
            }
        }
        pieces.push(rest);
        pieces
    }
}

pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    }
}

pub fn ip(hosts: [IpAddr; 2], protocol: IpNumber, payload: &[u8]) -> Vec<u8> {
    let length = payload.len() as u16;
    let header = match hosts {
        [IpAddr::V4(source), IpAddr::V4(destination)] => {
            Ipv4Header::new(length, 64, protocol, source.octets(), destination.octets()).unwrap().to_bytes().to_vec()
        }
        _ => {
            let [source, destination] = hosts.map(|host| octets(host).try_into().unwrap());
            let header = Ipv6Header { payload_length: length, next_header: protocol, ..Ipv6Header::default() };
            Ipv6Header { source, destination, ..header }.to_bytes().to_vec()
        }
    };
    [&header, payload].concat()
}

pub fn udp(ports: [u16; 2], payload: &[u8]) -> Vec<u8> {
    [&[ports[0], ports[1], payload.len() as u16 + 8, 0].map(u16::to_be_bytes).concat(), payload].concat()
}

/// A UDP packet between the ends of a tunnel.
pub fn outer_udp(port: u16, payload: &[u8]) -> Vec<u8> {
    ip(OUTER, IpNumber::UDP, &udp([40_000, port], payload))
}

pub fn ether_type(packet: &[u8]) -> [u8; 2] {
    if packet[0] >> 4 == 6 { [0x86, 0xdd] } else { [0x08, 0x00] }
}

pub fn ethernet(packet: &[u8]) -> Vec<u8> {
    [&[2; 12][..], &ether_type(packet), packet].concat()
}

/// Numbers the bytes of each direction of each TCP connection.
#[derive(Default)]
pub struct Sequences(HashMap<[SocketAddr; 2], u32>);

impl Sequences {
    /// A piece of a message under its UDP or TCP header, with the number of that protocol.
    pub fn wrap(&mut self, sent: &Sent, piece: &[u8], is_last: bool) -> (IpNumber, Vec<u8>) {
        let ports = [sent.source.port(), sent.destination.port()];
        if !sent.is_tcp {
            return (IpNumber::UDP, udp(ports, piece));
        }
        let next = self.0.entry([sent.source, sent.destination]).or_insert(u32::MAX - 500);
        let mut header = TcpHeader::new(ports[0], ports[1], *next, 1000);
        header.fin = is_last;
        *next = next.wrapping_add(piece.len() as u32);
        (IpNumber::TCP, [&header.to_bytes(), piece].concat())
    }
}

/// The IP packets of a call.
pub fn ip_packets(call: &[Sent], random: &mut Rng) -> Vec<Frame> {
    let (mut frames, mut sequences) = (Vec::new(), Sequences::default());
    for sent in call {
        for piece in sent.pieces(random) {
            let (protocol, payload) = sequences.wrap(sent, piece, false);
            frames.push(sent.frame(ip(sent.hosts(), protocol, &payload)));
        }
    }
    frames
}

pub fn pcap(link_type: u32, frames: &[Frame]) -> Vec<u8> {
    let mut file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 262_144, link_type].map(u32::to_le_bytes).concat();
    for Frame { milliseconds, bytes } in frames {
        let (time, length) = (*milliseconds as u32, bytes.len() as u32);
        file.extend([time / 1000, time % 1000 * 1000, length, length].map(u32::to_le_bytes).concat());
        file.extend(bytes);
    }
    file
}

pub fn plain_pcap(call: &[Sent]) -> Vec<u8> {
    pcap(RAW_IP, &ip_packets(call, &mut Rng::with_seed(0)))
}
