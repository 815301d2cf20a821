//! The wrappers that only have to be taken off: link layers, GTP-U, and ESP with the null cipher.

use etherparse::IpNumber;

fn number(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// The IP packet in a frame. The link types are those of the pcap registry.
pub fn under_link(link: u32, frame: &[u8]) -> Option<&[u8]> {
    let (mut ether_type, mut rest) = match link {
        // BSD and OpenBSD loopback.
        0 | 108 => return frame.get(4..),
        // Raw IP, under each number that it has had.
        12 | 14 | 101 | 228 | 229 => return Some(frame),
        1 => (number(frame, 12)?, frame.get(14..)?),
        // SLL and SLL2.
        113 => (number(frame, 14)?, frame.get(16..)?),
        276 => (number(frame, 0)?, frame.get(20..)?),
        _ => return None,
    };
    // VLAN tags.
    while [0x8100, 0x88a8, 0x9100].contains(&ether_type) {
        (ether_type, rest) = (number(rest, 2)?, &rest[4..]);
    }
    [0x0800, 0x86dd].contains(&ether_type).then_some(rest)
}

/// The user's packet in a G-PDU (TS 29.281 5.1, 5.2).
pub fn under_gtp(packet: &[u8]) -> Option<&[u8]> {
    let [flags @ 0x30..=0x3f, 0xff, ..] = *packet else { return None };
    if flags & 0b111 == 0 {
        return packet.get(8..);
    }
    let mut at = 12;
    // Each extension header starts with its length, and the byte before it says whether it is there.
    while flags & 0b100 != 0 && *packet.get(at - 1)? != 0 {
        at += 4 * usize::from(*packet.get(at).filter(|words| **words != 0)?);
    }
    packet.get(at..)
}

/// The SPI, the protocol and the payload of an ESP packet that is not encrypted. Nothing in a packet says so, so each
/// length of IV and checksum is tried until the trailer and the inner header make sense (RFC 5879).
pub fn under_esp(packet: &[u8]) -> Option<(u32, IpNumber, &[u8])> {
    [(0, 12), (0, 16), (8, 16), (0, 24), (0, 32)].into_iter().find_map(|(iv, checksum)| {
        let [padded @ .., padding, next] = packet.get(8 + iv..packet.len().checked_sub(checksum)?)? else {
            return None;
        };
        let (payload, padding) = padded.split_at(padded.len().checked_sub(usize::from(*padding))?);
        let is_padding = padding.iter().zip(1..=255).all(|(byte, due)| [0, due].contains(byte));
        let has_length = |at, more| number(payload, at).is_some_and(|own| usize::from(own) + more == payload.len());
        let fits = match IpNumber(*next) {
            IpNumber::UDP => has_length(4, 0),
            IpNumber::IPV4 => has_length(2, 0),
            IpNumber::IPV6 => has_length(4, 40),
            IpNumber::TCP => etherparse::TcpSlice::from_slice(payload).is_ok(),
            IpNumber::ICMP | IpNumber::IPV6_ICMP => payload.len() >= 8,
            _ => false,
        };
        (is_padding && fits).then_some((u32::from_be_bytes(*packet.first_chunk()?), IpNumber(*next), payload))
    })
}
