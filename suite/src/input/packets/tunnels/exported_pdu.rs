//! What Wireshark's "Export PDUs to File" and `tshark -U` write: tags, and then the bytes for a named dissector.

use std::net::SocketAddr;

use etherparse::IpNumber;

use super::{Carrier, Content, Report, Tunnel, address, value_of};
use crate::input::captured::NO_ENDS;
use crate::input::packets::link::{EXPORTED_PDU, under_ethernet};
use crate::input::packets::number;
use crate::trace::Transport;

const END_OF_TAGS: u16 = 0;
const DISSECTOR: u16 = 12;
const IPV4_SOURCE: u16 = 20;
const IPV4_DESTINATION: u16 = 21;
const IPV6_SOURCE: u16 = 22;
const IPV6_DESTINATION: u16 = 23;
const PORT_TYPE: u16 = 24;
const SOURCE_PORT: u16 = 25;
const DESTINATION_PORT: u16 = 26;
/// A version of two bytes, and then the segment's sequence number.
const TCP_INFO: u16 = 34;

pub struct ExportedPdu;

impl Tunnel for ExportedPdu {
    fn open<'a>(&self, carrier: Carrier, mut bytes: &'a [u8]) -> Option<Content<'a>> {
        if carrier != Carrier::Link(EXPORTED_PDU) {
            return None;
        }
        let mut dissector: &[u8] = &[];
        let (mut hosts, mut ports, mut transport, mut sequence) = ([None; 2], [0; 2], None, None);
        loop {
            let tag = number(bytes, 0)?;
            let (value, rest) = bytes.get(4..)?.split_at_checked(number(bytes, 2)?.into())?;
            bytes = rest;
            match (tag, value_of(value)) {
                (END_OF_TAGS, _) => break,
                (DISSECTOR, _) => dissector = value.split(|byte| *byte == 0).next()?,
                (IPV4_SOURCE | IPV6_SOURCE, _) => hosts[0] = address(value),
                (IPV4_DESTINATION | IPV6_DESTINATION, _) => hosts[1] = address(value),
                (PORT_TYPE, 1) => transport = Some(Transport::Sctp),
                (PORT_TYPE, 2) => transport = Some(Transport::Tcp),
                (PORT_TYPE, 3) => transport = Some(Transport::Udp),
                (SOURCE_PORT, port) => ports[0] = port as u16,
                (DESTINATION_PORT, port) => ports[1] = port as u16,
                (TCP_INFO, _) => sequence = value.get(2..6).map(value_of),
                _ => {}
            }
        }
        let ends = match hosts {
            [Some(source), Some(destination)] => {
                [SocketAddr::new(source, ports[0]), SocketAddr::new(destination, ports[1])]
            }
            _ => NO_ENDS,
        };
        let payload = |protocol| Some(Content::IpPayload(ends.map(|end| end.ip()), protocol, bytes));
        match dissector {
            b"ip" | b"ipv6" => Some(Content::Ip(bytes)),
            b"eth" | b"eth_withoutfcs" | b"eth_withfcs" | b"eth_maybefcs" => under_ethernet(bytes).map(Content::Ip),
            b"udp" => payload(IpNumber::UDP),
            b"tcp" => payload(IpNumber::TCP),
            b"sctp" => payload(IpNumber::SCTP),
            _ => Some(Content::Report(Report { ends, transport, time: None, sequence, bytes })),
        }
    }
}
