//! The ways in which a message can be carried other than whole and alone: over TCP, and inside ESP.

use etherparse::IpNumber;

use crate::security::{Associations, Ends, Side};
use crate::stack::{EspWriter, Writing};

/// Makes the segments of a message. It gets the byte that the change names.
type Segments = fn(&[u8], usize) -> Vec<Vec<u8>>;

/// The names stand in users' files, and never change.
#[rustfmt::skip]
const OVER_TCP: &[(&str, Segments)] = &[
    ("tcp",                  |m, _| vec![m.to_vec()]),
    ("tcp-split",            |m, at| vec![m[..at].to_vec(), m[at..].to_vec()]),
    ("tcp-split-empty-line", |m, _| cut_at(m, &[header_end(m).saturating_sub(3), header_end(m).saturating_sub(1)])),
    ("tcp-byte-by-byte",     |m, at| cut_at(m, &[at, at + 1, at + 2, at + 3, at + 4])),
    ("tcp-unfinished",       |m, at| vec![m[..at].to_vec()]),
    ("tcp-without-body",     |m, _| vec![m[..header_end(m)].to_vec()]),
    ("tcp-two-in-one",       |m, _| vec![m.repeat(2)]),
    ("tcp-one-and-a-half",   |m, at| vec![[m, &m[..at]].concat(), m[at..].to_vec()]),
    ("tcp-after-pings",      |m, _| vec![b"\r\n\r\n".to_vec(), [&b"\r\n".repeat(501), m].concat()]),
    ("tcp-after-garbage",    |m, _| vec![[b"\x16\x03\x01\xff\xff\x00\r\n", m].concat()]),
    ("tcp-endless-line",     |m, _| vec![[&m[..header_end(m).saturating_sub(2)], &b"A".repeat(300_000)].concat()]),
];

#[rustfmt::skip]
const IN_ESP: &[(&str, EspWriter)] = &[
    ("esp-wrong-checksum",   |a, side, ends, m| edit_packet(a, side, ends, m, |packet| packet.last_mut().into_iter().for_each(|byte| *byte ^= 1))),
    ("esp-cut-short",        |a, side, ends, m| edit_packet(a, side, ends, m, |packet| packet.truncate(11))),
    ("esp-odd-length",       |a, side, ends, m| edit_packet(a, side, ends, m, |packet| packet.push(0))),
    ("esp-replayed",         replayed),
    ("esp-long-padding",     |a, side, _, _| a.seal_with_trailer(side, &[[0; 14].as_slice(), &[255, IpNumber::UDP.0]].concat())),
    ("esp-dummy",            |a, side, _, m| a.seal(side, IpNumber::IPV6_NO_NEXT_HEADER, m)),
    ("esp-empty",            |a, side, _, _| a.seal(side, IpNumber::UDP, &[])),
    ("esp-tcp-header-cut",   |a, side, ends, _| a.seal(side, IpNumber::TCP, &udp_header(ends, 0))),
    ("esp-udp-length-0",     |a, side, ends, m| a.seal(side, IpNumber::UDP, &[&udp_header(ends, 0), m].concat())),
    ("esp-udp-length-65535", |a, side, ends, m| a.seal(side, IpNumber::UDP, &[&udp_header(ends, u16::MAX), m].concat())),
];

/// Where the body begins.
fn header_end(message: &[u8]) -> usize {
    memchr::memmem::find(message, b"\r\n\r\n").map_or(message.len(), |at| at + 4)
}

fn cut_at(message: &[u8], places: &[usize]) -> Vec<Vec<u8>> {
    let (mut segments, mut start) = (Vec::new(), 0);
    for end in places.iter().map(|place| message.len().min(*place)).chain([message.len()]) {
        segments.push(message[start..end].to_vec());
        start = end;
    }
    segments
}

fn udp_header(ends: Ends, length: u16) -> Vec<u8> {
    [ends.local.port(), ends.remote.port(), length, 0].into_iter().flat_map(u16::to_be_bytes).collect()
}

fn edit_packet(associations: &mut Associations, side: Side, ends: Ends, message: &[u8], edit: fn(&mut Vec<u8>)) {
    associations.send_datagram(side, ends, message);
    if let Some(packet) = associations.outbox.last_mut() {
        edit(packet);
    }
}

fn replayed(associations: &mut Associations, side: Side, ends: Ends, message: &[u8]) {
    associations.send_datagram(side, ends, message);
    let packet = associations.outbox.last().cloned();
    associations.outbox.extend(packet);
}

pub fn over_tcp() -> impl Iterator<Item = &'static str> {
    OVER_TCP.iter().map(|(name, _)| *name)
}

pub fn in_esp() -> impl Iterator<Item = &'static str> {
    IN_ESP.iter().map(|(name, _)| *name)
}

pub fn is_over_tcp(name: &str) -> bool {
    over_tcp().any(|known| known == name)
}

/// How a message is written in the framing of this name. `at` is where it is cut, if it is.
pub fn writing(name: &str, message: &[u8], at: usize) -> Option<Writing> {
    if let Some((_, segments)) = OVER_TCP.iter().find(|(known, _)| *known == name) {
        return Some(Writing::Segments(segments(message, at.min(message.len()))));
    }
    IN_ESP.iter().find(|(known, _)| *known == name).map(|(_, writer)| Writing::Esp(*writer))
}
