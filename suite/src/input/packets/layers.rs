//! Walks down the layers of a frame. They nest in any order.

use std::net::{IpAddr, SocketAddr};

use etherparse::{IpNumber, Ipv6ExtensionSlice, LaxIpSlice, TcpSlice, UdpSlice};

use super::fragments::{Fragment, Fragments, Key};
use super::output::Output;
use super::streams::Streams;
use super::{Stamp, tunnels};
use crate::input::CapturedMessage;
use crate::input::loss::{Loss, Losses, contains_via};
use crate::sip::Message;
use crate::sip::stream::starts_message;
use crate::trace::Transport;

/// How deep tunnels may nest.
const MAX_DEPTH: usize = 8;
const GTP_U: u16 = 2152;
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

impl Packet<'_> {
    fn inner(self, bytes: &[u8]) -> Packet<'_> {
        Packet { stamp: self.stamp, depth: self.depth + 1, is_cut: self.is_cut, bytes }
    }
}

pub struct Layers<'a> {
    is_all_sip: bool,
    fragments: Fragments,
    streams: Streams,
    output: Output<'a>,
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
    pub fn new(is_all_sip: bool, sink: &'a mut dyn FnMut(CapturedMessage)) -> Self {
        Self {
            is_all_sip,
            fragments: Default::default(),
            streams: Default::default(),
            output: Output { sink, losses: Default::default() },
        }
    }

    pub(super) fn link(&mut self, stamp: Stamp, link: u32, bytes: &[u8]) {
        let frame = Packet { stamp, depth: 0, is_cut: false, bytes };
        match tunnels::under_link(link, bytes) {
            Some(bytes) => self.ip(Packet { bytes, ..frame }),
            None => self.unknown(frame),
        }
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
                Ok(tcp) => self.streams.add(
                    ends(tcp.source_port(), tcp.destination_port()),
                    &tcp,
                    packet.stamp,
                    &mut self.output,
                ),
                Err(_) => self.unknown(packet),
            },
            // An error quotes a packet that has been seen already.
            IpNumber::ICMP | IpNumber::IPV6_ICMP => {}
            _ => self.unknown(packet),
        }
    }

    fn esp(&mut self, hosts: [IpAddr; 2], mut packet: Packet) {
        let is_readable = !packet.is_cut && packet.depth < MAX_DEPTH;
        let inside = if is_readable { tunnels::under_esp(packet.bytes) } else { None };
        match inside {
            Some((spi, protocol, payload)) => {
                packet.stamp.spi = Some(spi);
                self.transport(hosts, protocol, packet.inner(payload));
            }
            None if contains_via(packet.bytes) => self.unknown(packet),
            None => self.output.losses.count(Loss::Encrypted, packet.stamp.place),
        }
    }

    fn udp(&mut self, ends: [SocketAddr; 2], packet: Packet) {
        let has_port = |port| ends.iter().any(|end| end.port() == port);
        if self.is_all_sip || starts_message(packet.bytes) {
            self.output.show(packet.stamp, ends, Transport::Udp, Message::parse_copy(packet.bytes), packet.is_cut);
        } else if let Some(inner) = tunnels::under_gtp(packet.bytes)
            && has_port(GTP_U)
        {
            self.ip(packet.inner(inner));
        } else if has_port(NAT_TRAVERSAL) && packet.bytes.len() > 8 && packet.bytes[..4] != [0; 4] {
            self.esp(ends.map(|end| end.ip()), packet);
        } else {
            self.unknown(packet);
        }
    }

    pub fn finish(mut self) -> Losses {
        self.fragments.finish(&mut self.output.losses);
        self.streams.finish(&mut self.output);
        self.output.losses
    }
}
