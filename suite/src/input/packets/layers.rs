//! Walks down the layers of a frame. They nest in any order.

use std::net::{IpAddr, SocketAddr};

use etherparse::{IpNumber, Ipv6ExtensionSlice, LaxIpSlice, TcpSlice, UdpSlice};

use super::fragments::{Fragment, Fragments, Key};
use super::sctp::Sctp;
use super::streams::{Streams, TcpSegment};
use super::tunnels::{self, Carrier, Content, Report, hep};
use super::{link, number};
use crate::input::CapturedMessage;
use crate::input::captured::{Ends, NO_ENDS, Stamp, transport_of};
use crate::input::loss::{Loss, Losses, contains_via};
use crate::input::output::Output;
use crate::sip::Message;
use crate::sip::stream::starts_message;
use crate::trace::Transport;

/// How deep tunnels may nest.
const MAX_DEPTH: usize = 8;
/// ESP in UDP (RFC 3948).
const NAT_TRAVERSAL: u16 = 4500;

/// A packet on its way down.
#[derive(Clone, Copy)]
struct Packet<'a> {
    stamp: Stamp,
    depth: usize,
    /// The capture has only its first bytes.
    is_cut: bool,
    bytes: &'a [u8],
}

impl<'a> Packet<'a> {
    fn outermost(stamp: Stamp, bytes: &'a [u8]) -> Self {
        Self { stamp, depth: 0, is_cut: false, bytes }
    }

    fn inner(self, bytes: &[u8]) -> Packet<'_> {
        Packet { stamp: self.stamp, depth: self.depth + 1, is_cut: self.is_cut, bytes }
    }
}

pub struct Layers<'a> {
    is_all_sip: bool,
    fragments: Fragments,
    streams: Streams,
    /// The streams that HEP or exported PDUs report. The file may hold their packets too, with the same addresses.
    reported_streams: Streams,
    sctp: Sctp,
    pub output: Output<'a>,
}

/// The identifier and the place of a packet that is a fragment.
fn fragment<'a>(ip: &LaxIpSlice<'a>) -> Option<(u32, Fragment<'a>)> {
    let (id, offset, has_more) = match ip {
        _ if !ip.is_fragmenting_payload() => return None,
        LaxIpSlice::Ipv4(ip) => {
            let header = ip.header();
            (header.identification().into(), header.fragments_offset(), header.more_fragments())
        }
        LaxIpSlice::Ipv6(ip) => ip.extensions().clone().into_iter().find_map(|extension| match extension {
            Ipv6ExtensionSlice::Fragment(own) => {
                Some((own.identification(), own.fragment_offset(), own.more_fragments()))
            }
            _ => None,
        })?,
    };
    Some((id, Fragment { offset, has_more, payload: ip.payload().payload }))
}

impl<'a> Layers<'a> {
    pub fn new(is_all_sip: bool, output: Output<'a>) -> Self {
        Self {
            is_all_sip,
            fragments: Fragments::default(),
            streams: Streams::default(),
            reported_streams: Streams::default(),
            sctp: Sctp::default(),
            output,
        }
    }

    pub fn frame(&mut self, stamp: Stamp, link_type: u32, bytes: &[u8]) {
        match link::under_link(link_type, bytes) {
            Some(packet) => self.ip(Packet::outermost(stamp, packet)),
            None => self.tunnel(Carrier::Link(link_type), Packet::outermost(stamp, bytes)),
        }
    }

    /// Takes the payload of a UDP packet that a tool has dissected.
    pub fn datagram(&mut self, stamp: Stamp, ends: Ends, bytes: &[u8], is_cut: bool) {
        self.udp(ends, Packet { is_cut, ..Packet::outermost(stamp, bytes) });
    }

    pub fn segment(&mut self, stamp: Stamp, ends: Ends, segment: &TcpSegment) {
        for bytes in self.streams.add(ends, segment, stamp, &mut self.output) {
            self.content(hep::version_3(&bytes), Packet::outermost(stamp, &bytes));
        }
    }

    /// Takes a message, or a part of one, from a dump that shows no headers below it.
    pub fn payload(&mut self, stamp: Stamp, ends: Ends, bytes: &[u8]) {
        let report = Report { ends, transport: None, time: None, sequence: None, bytes };
        self.report(report, Packet::outermost(stamp, bytes));
    }

    fn unknown(&mut self, packet: Packet) {
        if contains_via(packet.bytes) {
            self.output.losses.count(if packet.is_cut { Loss::Cut } else { Loss::Encapsulation }, packet.stamp.place);
        }
    }

    fn ip(&mut self, packet: Packet) {
        if packet.depth >= MAX_DEPTH {
            return self.unknown(packet);
        }
        let Ok((ip, _)) = LaxIpSlice::from_slice(packet.bytes) else {
            return self.unknown(packet);
        };
        let (hosts, payload) = ([ip.source_addr(), ip.destination_addr()], ip.payload());
        let packet = Packet { bytes: payload.payload, is_cut: payload.incomplete, ..packet };
        match fragment(&ip) {
            None => self.transport(hosts, payload.ip_number, packet),
            Some((id, mut fragment)) => {
                // A last fragment that is cut short must not pass for the end.
                fragment.has_more |= packet.is_cut;
                let key = Key { hosts, id, protocol: payload.ip_number, depth: packet.depth };
                if let Some(whole) = self.fragments.add(key, fragment, packet.stamp, &mut self.output.losses) {
                    self.transport(hosts, key.protocol, Packet { bytes: &whole, is_cut: false, ..packet });
                }
            }
        }
    }

    fn transport(&mut self, hosts: [IpAddr; 2], protocol: IpNumber, packet: Packet) {
        let ends = |source, destination| [SocketAddr::new(hosts[0], source), SocketAddr::new(hosts[1], destination)];
        match protocol {
            IpNumber::IPV4 | IpNumber::IPV6 => self.ip(packet.inner(packet.bytes)),
            IpNumber::ENCAPSULATING_SECURITY_PAYLOAD => self.esp(hosts, packet),
            IpNumber::UDP => match UdpSlice::from_slice_lax(packet.bytes) {
                Ok(udp) => {
                    self.udp(ends(udp.source_port(), udp.destination_port()), Packet { bytes: udp.payload(), ..packet })
                }
                Err(_) => self.unknown(packet),
            },
            IpNumber::TCP => match TcpSlice::from_slice(packet.bytes) {
                Ok(tcp) => {
                    let segment = TcpSegment {
                        sequence: Some(tcp.sequence_number()),
                        is_syn: tcp.syn(),
                        // Where the stream ends cannot be told from a segment that is cut short.
                        is_fin: tcp.fin() && !packet.is_cut,
                        payload: tcp.payload(),
                    };
                    self.segment(packet.stamp, ends(tcp.source_port(), tcp.destination_port()), &segment);
                }
                Err(_) => self.unknown(packet),
            },
            IpNumber::SCTP => {
                if let (Some(source), Some(destination)) = (number(packet.bytes, 0), number(packet.bytes, 2)) {
                    self.sctp.add(ends(source, destination), packet.bytes, packet.stamp, &mut self.output);
                }
            }
            // An error quotes a packet that has been seen already.
            IpNumber::ICMP | IpNumber::IPV6_ICMP => {}
            _ => self.tunnel(Carrier::Ip(protocol), packet),
        }
    }

    fn esp(&mut self, hosts: [IpAddr; 2], mut packet: Packet) {
        let is_readable = !packet.is_cut && packet.depth < MAX_DEPTH;
        let inside = if is_readable { self.output.associations.open(hosts, packet.bytes) } else { None };
        match inside {
            Some((spi, payload)) => {
                packet.stamp.spi = Some(spi);
                self.transport(hosts, payload.protocol, packet.inner(&payload.bytes));
            }
            None if contains_via(packet.bytes) => self.unknown(packet),
            None => self.output.losses.count(Loss::Encrypted, packet.stamp.place),
        }
    }

    fn udp(&mut self, ends: Ends, packet: Packet) {
        let ports = ends.map(|end| end.port());
        if self.is_all_sip || starts_message(packet.bytes) {
            self.output.show(packet.stamp, ends, Transport::Udp, Message::parse_copy(packet.bytes), packet.is_cut);
        } else if ports.contains(&NAT_TRAVERSAL) && packet.bytes.len() > 8 && packet.bytes[..4] != [0; 4] {
            self.esp(ends.map(|end| end.ip()), packet);
        } else {
            self.tunnel(Carrier::Udp(ports), packet);
        }
    }

    fn tunnel(&mut self, carrier: Carrier, packet: Packet) {
        self.content(tunnels::open(carrier, packet.bytes), packet);
    }

    fn content(&mut self, content: Option<Content>, packet: Packet) {
        match content {
            Some(Content::Ip(bytes)) => self.ip(packet.inner(bytes)),
            Some(Content::IpPayload(hosts, protocol, bytes)) => self.transport(hosts, protocol, packet.inner(bytes)),
            Some(Content::Report(report)) => self.report(report, packet),
            Some(Content::Logged(direction, bytes)) => {
                let message = Message::parse_copy(bytes);
                let captured = CapturedMessage::new(packet.stamp, NO_ENDS, transport_of(&message, None), message);
                self.output.show_logged(captured, Some(direction));
            }
            Some(Content::Other) => {}
            // What HEP carries may be compressed.
            None if packet.bytes.starts_with(hep::MAGIC) && !packet.is_cut => {
                self.output.losses.count(Loss::Encapsulation, packet.stamp.place);
            }
            None => self.unknown(packet),
        }
    }

    fn report(&mut self, report: Report, packet: Packet) {
        // A security association around the report is not that of the message.
        let stamp = Stamp { time: report.time.or(packet.stamp.time), spi: None, is_copy: true, ..packet.stamp };
        let message = starts_message(report.bytes).then(|| Message::parse_copy(report.bytes));
        let transport = message.as_ref().map(|message| transport_of(message, report.transport)).or(report.transport);
        if transport == Some(Transport::Tcp) {
            let segment = TcpSegment { sequence: report.sequence, payload: report.bytes, ..TcpSegment::default() };
            self.reported_streams.add(report.ends, &segment, stamp, &mut self.output);
        } else if let (Some(message), Some(transport)) = (message, transport) {
            self.output.show(stamp, report.ends, transport, message, packet.is_cut);
        } else if transport == Some(Transport::Udp) && packet.depth < MAX_DEPTH {
            self.udp(report.ends, packet.inner(report.bytes));
        } else {
            self.unknown(packet);
        }
    }

    pub fn finish(mut self) -> Losses {
        self.fragments.finish(&mut self.output.losses);
        self.streams.finish(&mut self.output);
        self.reported_streams.finish(&mut self.output);
        self.sctp.finish(&mut self.output);
        self.output.finish()
    }
}
