//! The link layers, with the tags and labels that may stand before IP.

use etherparse::LaxIpSlice;

// The link types of the pcap registry.
const LOOPBACK: u32 = 0;
const ETHERNET: u32 = 1;
const RAW_IP: u32 = 101;
const OPENBSD_LOOPBACK: u32 = 108;
const SLL: u32 = 113;
pub const EXPORTED_PDU: u32 = 252;
const SLL2: u32 = 276;

/// The 16 bits at an offset, in network order.
pub fn number(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// The IP packet in a frame.
pub fn under_link(link_type: u32, frame: &[u8]) -> Option<&[u8]> {
    match link_type {
        LOOPBACK | OPENBSD_LOOPBACK => frame.get(4..),
        // Raw IP has had several numbers.
        RAW_IP | 12 | 14 | 228 | 229 => Some(frame),
        ETHERNET => under_ethernet(frame),
        SLL => under_ether_type(number(frame, 14)?, frame.get(16..)?),
        SLL2 => under_ether_type(number(frame, 0)?, frame.get(20..)?),
        _ => None,
    }
}

pub fn under_ethernet(frame: &[u8]) -> Option<&[u8]> {
    under_ether_type(number(frame, 12)?, frame.get(14..)?)
}

/// The IP packet in the bytes that follow an EtherType.
pub fn under_ether_type(mut ether_type: u16, mut rest: &[u8]) -> Option<&[u8]> {
    loop {
        match ether_type {
            0x0800 | 0x86dd => return Some(rest),
            // A VLAN tag.
            0x8100 | 0x88a8 | 0x9100 => (ether_type, rest) = (number(rest, 2)?, &rest[4..]),
            // Ethernet in a tunnel.
            0x6558 => (ether_type, rest) = (number(rest, 12)?, &rest[14..]),
            // A PPPoE session.
            0x8864 => return under_ppp(rest.get(6..)?),
            0x8847 | 0x8848 => (ether_type, rest) = under_mpls(rest)?,
            _ => return None,
        }
    }
}

/// What follows a stack of MPLS labels (RFC 3032), with an EtherType for it. Only its first four bits tell.
fn under_mpls(labels: &[u8]) -> Option<(u16, &[u8])> {
    let is_bottom = |label: &[u8; 4]| label[2] & 1 == 1;
    let rest = &labels[4 * (labels.as_chunks().0.iter().position(is_bottom)? + 1)..];
    match rest.first()? >> 4 {
        4 | 6 => Some((0x0800, rest)),
        // The control word of an Ethernet pseudowire (RFC 4448).
        0 => Some((0x6558, rest.get(4..)?)),
        _ => None,
    }
}

/// The IP packet in a PPP frame. The address and control bytes, and the protocol's first byte, may be left out.
pub fn under_ppp(frame: &[u8]) -> Option<&[u8]> {
    match frame.strip_prefix(&[0xff, 0x03]).unwrap_or(frame) {
        [0, 0x21 | 0x57, packet @ ..] | [0x21 | 0x57, packet @ ..] => Some(packet),
        _ => None,
    }
}

/// The link type of a frame from a dump that does not state it: the one under which an IP packet fills the frame, or
/// else the first with an IP header.
pub fn guess(frame: &[u8]) -> Option<u32> {
    /// Ethernet pads a short frame, and a checksum may follow.
    const MAX_TRAILER: usize = 32;
    let mut first = None;
    for link_type in [RAW_IP, ETHERNET, SLL, SLL2, LOOPBACK] {
        let Some(packet) = under_link(link_type, frame) else { continue };
        let stated = match LaxIpSlice::from_slice(packet) {
            Ok((LaxIpSlice::Ipv4(ip), _)) => usize::from(ip.header().total_len()),
            Ok((LaxIpSlice::Ipv6(ip), _)) => usize::from(ip.header().payload_length()) + 40,
            Err(_) => continue,
        };
        if (stated..=stated + MAX_TRAILER).contains(&packet.len()) {
            return Some(link_type);
        }
        first = first.or(Some(link_type));
    }
    // An exported PDU begins with the tag of a dissector's name.
    if matches!(frame, [0, 12..=14, 0, ..]) { Some(EXPORTED_PDU) } else { first }
}
