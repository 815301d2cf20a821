//! Real-time text in RTP (RFC 4103), with redundancy or without (RFC 2198).

use std::net::SocketAddr;

use super::format::Format;
use super::rtp::{self, Header};
use crate::sip::sdp::Stream;

/// How many earlier blocks each packet repeats.
pub const GENERATIONS: usize = 2;
/// The most text that is kept of what arrives, in bytes.
const MAX_READ: usize = 4096;

/// The payload types that one end has given to text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PayloadTypes {
    t140: u8,
    red: Option<u8>,
}

impl PayloadTypes {
    fn among(formats: &[Format]) -> Option<Self> {
        let find = |name| formats.iter().find(|format| format.name() == name).map(Format::payload_type);
        Some(Self { t140: find("T140")?, red: find("RED") })
    }
}

/// The text stream of a session, as offer and answer have settled it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TextRoute {
    pub own_port: u16,
    pub to: SocketAddr,
    own: PayloadTypes,
    peers: PayloadTypes,
}

impl TextRoute {
    /// `None` unless the peer's stream is open both ways, and has T.140.
    pub(super) fn to(stream: &Stream, own_port: u16, own_formats: &[Format]) -> Option<Self> {
        if stream.direction() != "sendrecv" {
            return None;
        }
        let (own, peers) = (PayloadTypes::among(own_formats)?, PayloadTypes::among(&Format::all(stream))?);
        Some(Self { own_port, to: stream.address()?, own, peers })
    }
}

pub struct Writer {
    types: PayloadTypes,
    source: u32,
    sequence: u16,
    /// The latest blocks with their timestamps, the oldest first.
    earlier: [(u32, Vec<u8>); GENERATIONS],
}

impl Writer {
    pub fn new(route: &TextRoute, source: u32) -> Self {
        let types = PayloadTypes { red: route.own.red.and(route.peers.red), ..route.peers };
        Self { types, source, sequence: 0, earlier: Default::default() }
    }

    /// The next packet. `block` is whole characters of at most 1,023 bytes, and `timestamp` counts milliseconds.
    pub fn packet(&mut self, block: &str, timestamp: u32) -> Vec<u8> {
        let payload_type = self.types.red.unwrap_or(self.types.t140);
        let header = Header {
            marker: self.sequence == 0,
            payload_type,
            sequence: self.sequence,
            timestamp,
            source: self.source,
        };
        self.sequence = self.sequence.wrapping_add(1);
        let mut packet = header.bytes();
        if self.types.red.is_some() {
            for (then, text) in &self.earlier {
                let offset = timestamp.saturating_sub(*then).min(0x3fff);
                let word = 1 << 31 | u32::from(self.types.t140) << 24 | offset << 10 | text.len() as u32;
                packet.extend(word.to_be_bytes());
            }
            packet.push(self.types.t140);
            packet.extend(self.earlier.iter().flat_map(|(_, text)| text));
        }
        packet.extend(block.bytes());
        self.earlier.rotate_left(1);
        self.earlier[GENERATIONS - 1] = (timestamp, block.into());
        packet
    }
}

/// The blocks of a redundant payload, the oldest first and the new one last.
fn blocks(mut payload: &[u8]) -> Option<Vec<&[u8]>> {
    let mut lengths = Vec::new();
    while payload.first()? & 0x80 != 0 {
        let (header, rest) = payload.split_first_chunk::<4>()?;
        lengths.push(u32::from_be_bytes(*header) as usize & 0x3ff);
        payload = rest;
    }
    payload = &payload[1..];
    let mut blocks = Vec::new();
    for length in lengths {
        let (block, rest) = payload.split_at_checked(length)?;
        blocks.push(block);
        payload = rest;
    }
    blocks.push(payload);
    Some(blocks)
}

pub struct Reader {
    route: TextRoute,
    latest: Option<u16>,
    read: Vec<u8>,
}

impl Reader {
    pub fn new(route: &TextRoute) -> Self {
        Self { route: *route, latest: None, read: Vec::new() }
    }

    /// Takes the new text of a packet, and from its redundancy that of the packets which were lost before it (4.2).
    pub fn take(&mut self, datagram: &[u8]) {
        let Some((header, payload)) = rtp::split(datagram) else { return };
        let types = self.route.own;
        let blocks = match header.payload_type {
            own if Some(own) == types.red => blocks(payload),
            own if own == types.t140 => Some(vec![payload]),
            _ => None,
        };
        let Some(blocks) = blocks else { return };
        let new = match self.latest {
            None => blocks.len(),
            Some(latest) => match header.sequence.wrapping_sub(latest) {
                0 | 0x8000.. => return,
                ahead => usize::from(ahead),
            },
        };
        self.latest = Some(header.sequence);
        self.read.extend(blocks[blocks.len().saturating_sub(new)..].concat());
        self.read.truncate(MAX_READ);
    }

    /// What has come so far. The byte-order mark only keeps a stream alive.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.read).replace('\u{feff}', "")
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    fn route(red: Option<u8>) -> TextRoute {
        let types = PayloadTypes { t140: 98, red };
        TextRoute { own_port: 4002, to: "127.0.0.1:5002".parse().unwrap(), own: types, peers: types }
    }

    #[test]
    fn a_packet_has_the_layout_of_rfc_2198() {
        let mut writer = Writer::new(&route(Some(100)), 7);
        writer.packet("a", 0);
        writer.packet("é", 300);
        let expected = "8064000200000258 00000007 e2096001 e204b002 62 61 c3a9 21";
        assert_eq!(hex::encode(writer.packet("!", 600)), expected.replace(' ', ""));
    }

    #[rstest]
    #[case::all(Some(100), &[0, 1, 2, 3], "abcd")]
    #[case::two_are_lost(Some(100), &[0, 3], "abcd")]
    #[case::the_first_is_lost(Some(100), &[1, 2, 3], "abcd")]
    #[case::repeated_and_late(Some(100), &[0, 2, 1, 2, 3], "abcd")]
    #[case::no_redundancy(None, &[0, 1, 3], "abd")]
    fn each_character_is_read_once(#[case] red: Option<u8>, #[case] arrivals: &[usize], #[case] expected: &str) {
        let (mut writer, mut reader) = (Writer::new(&route(red), 7), Reader::new(&route(red)));
        let packets = ["\u{feff}a", "b", "c", "d"].map(|block| writer.packet(block, 0));
        for at in arrivals {
            reader.take(&packets[*at]);
        }
        assert_eq!(reader.text(), expected);
    }

    #[test]
    fn a_packet_that_is_cut_short_is_no_text() {
        let mut writer = Writer::new(&route(Some(100)), 7);
        writer.packet("abc", 0);
        let packet = writer.packet("", 20);
        for length in 0..packet.len() {
            let mut reader = Reader::new(&route(Some(100)));
            reader.take(&packet[..length]);
            assert_eq!(reader.text(), "");
        }
    }
}
