//! HEP, in which a node or a capture agent reports its SIP to Homer. It may be on any port.

use std::net::SocketAddr;
use std::time::Duration;

use etherparse::IpNumber;

use super::{Carrier, Content, Report, Tunnel, address, value_of};
use crate::input::captured::NO_ENDS;
use crate::input::packets::number;
use crate::sip::stream::starts_message;
use crate::trace::Transport;

pub const MAGIC: &[u8] = b"HEP3";
/// The vendor, the type and the length, which counts these bytes too.
const CHUNK_HEADER: usize = 6;
const KIND_SIP: u32 = 1;

pub struct Hep;

/// The length of the packet of version 3 that begins here.
pub fn length(bytes: &[u8]) -> Option<usize> {
    Some(usize::from(number(bytes.strip_prefix(MAGIC)?, 0)?).max(MAGIC.len() + 2))
}

/// Kamailio reports TLS and WebSocket with numbers of its own. Their Via tells them apart.
fn transport(protocol: u8) -> Option<Transport> {
    match IpNumber(protocol) {
        IpNumber::UDP => Some(Transport::Udp),
        IpNumber::TCP => Some(Transport::Tcp),
        IpNumber::SCTP => Some(Transport::Sctp),
        _ => None,
    }
}

pub fn version_3(packet: &[u8]) -> Option<Content<'_>> {
    let mut chunks = packet.get(MAGIC.len() + 2..length(packet)?)?;
    let mut report = Report { ends: NO_ENDS, transport: None, time: None, sequence: None, bytes: &[] };
    let (mut hosts, mut ports, mut microseconds) = ([None; 2], [0; 2], 0);
    while !chunks.is_empty() {
        let (chunk, rest) = chunks.split_at_checked(number(chunks, 4)?.into())?;
        let value = chunk.get(CHUNK_HEADER..)?;
        // Vendor 0 has the common chunks.
        match (number(chunk, 0)?, number(chunk, 2)?) {
            (0, 2) => report.transport = transport(*value.first()?),
            (0, 3 | 5) => hosts[0] = address(value),
            (0, 4 | 6) => hosts[1] = address(value),
            (0, 7) => ports[0] = number(value, 0)?,
            (0, 8) => ports[1] = number(value, 0)?,
            (0, 9) => report.time = Some(Duration::from_secs(value_of(value).into())),
            (0, 10) => microseconds = value_of(value),
            (0, 11) if value_of(value) != KIND_SIP => return Some(Content::Other),
            (0, 15) => report.bytes = value,
            _ => {}
        }
        chunks = rest;
    }
    if let [Some(source), Some(destination)] = hosts {
        report.ends = [SocketAddr::new(source, ports[0]), SocketAddr::new(destination, ports[1])];
    }
    report.time = report.time.map(|seconds| seconds + Duration::from_micros(microseconds.into()));
    // A compressed payload is in another chunk, and is not read.
    (!report.bytes.is_empty()).then_some(Content::Report(report))
}

/// These have no magic number: the version, a length, the address family, the protocol, two ports and two addresses.
/// Version 2 adds a time in the sender's own byte order, which is passed over.
fn version_1_or_2(packet: &[u8]) -> Option<Content<'_>> {
    let [version @ (1 | 2), _, family, protocol, ..] = *packet else { return None };
    let size = if family == 2 { 4 } else { 16 };
    let end =
        |at: usize, port: usize| Some(SocketAddr::new(address(packet.get(at..at + size)?)?, number(packet, port)?));
    let bytes = packet.get(8 + 2 * size + if version == 2 { 12 } else { 0 }..)?;
    let ends = [end(8, 4)?, end(8 + size, 6)?];
    let report = Report { ends, transport: transport(protocol), time: None, sequence: None, bytes };
    starts_message(bytes).then_some(Content::Report(report))
}

impl Tunnel for Hep {
    fn open<'a>(&self, carrier: Carrier, bytes: &'a [u8]) -> Option<Content<'a>> {
        let Carrier::Udp(_) = carrier else { return None };
        version_3(bytes).or_else(|| version_1_or_2(bytes))
    }
}
