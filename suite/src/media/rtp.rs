//! RTP voice packets (RFC 3550) that carry a mark in place of speech, so that their origin can be told.

use std::net::SocketAddr;
use std::time::Duration;

use super::format::Format;
use crate::sip::sdp::Stream;

pub const INTERVAL: Duration = Duration::from_millis(20);

pub const HEADER: usize = 12;
const MAGIC: &[u8] = b"imsos";

/// The bits of speech in a frame of each mode (TS 26.101 table 2, TS 26.201 table 2).
const AMR_BITS: [usize; 8] = [95, 103, 118, 134, 148, 159, 204, 244];
const AMR_WB_BITS: [usize; 9] = [132, 177, 253, 285, 317, 365, 397, 461, 477];
/// The rates of EVS that we offer: kbit/s, frame type and bytes (TS 26.445 tables A.1 and A.4).
const EVS_RATES: [(&str, u8, usize); 4] = [("9.6", 3, 24), ("13.2", 4, 33), ("16.4", 5, 41), ("24.4", 6, 61)];

/// Where and how voice is sent, as offer and answer have settled it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub to: SocketAddr,
    /// `None` where either end has turned RTCP off.
    pub rtcp: Option<SocketAddr>,
    pub(super) format: Format,
    /// The peer's payload type for DTMF at the voice's clock rate, if it takes any.
    pub tones: Option<u8>,
}

/// A payload: the two bytes that come before the mark, and the length of the whole.
struct Frame {
    start: [u8; 2],
    length: usize,
}

impl Route {
    /// `None` if the peer's stream takes no voice.
    pub(super) fn to(stream: &Stream, format: Format, has_rtcp: bool) -> Option<Self> {
        if ["sendonly", "inactive"].contains(&stream.direction()) {
            return None;
        }
        let rtcp = if has_rtcp { stream.rtcp_address() } else { None };
        let is_tones = |other: &Format| other.is_tones() && other.clock() == format.clock();
        let tones = Format::all(stream).into_iter().find(is_tones).map(|tones| tones.payload_type());
        Some(Self { to: stream.address()?, rtcp, format, tones })
    }

    /// RFC 4867 4.3 and 4.4. The mode is `usual`, or the nearest that `mode-set` allows (8.1).
    fn amr_frame(&self, bits: &[usize], usual: u8) -> Frame {
        let listed = self.format.parameter("mode-set").unwrap_or("").split(',');
        let allowed = listed.filter_map(|mode| mode.trim().parse::<u8>().ok());
        let allowed = allowed.filter(|mode| usize::from(*mode) < bits.len());
        let mode = allowed.min_by_key(|mode| mode.abs_diff(usual)).unwrap_or(usual);
        let speech = bits[usize::from(mode)];
        if self.format.parameter("octet-align") == Some("1") {
            Frame { start: [0xf0, mode << 3 | 0x04], length: 2 + speech.div_ceil(8) }
        } else {
            Frame { start: [0xf0 | mode >> 1, mode << 7 | 0x40], length: (10 + speech).div_ceil(8) }
        }
    }

    /// TS 26.445 A.2.1 and A.2.2, at the highest rate that the peer takes.
    fn evs_frame(&self) -> Frame {
        let range = self.format.parameter("br-recv").or(self.format.parameter("br")).unwrap_or("");
        let highest = range.rsplit('-').next();
        let (_, frame_type, length) =
            *EVS_RATES.iter().find(|(rate, ..)| Some(*rate) == highest).unwrap_or(&EVS_RATES[1]);
        if self.format.parameter("hf-only") == Some("1") {
            Frame { start: [frame_type, 0], length: length + 1 }
        } else {
            Frame { start: [0, 0], length }
        }
    }

    fn frame(&self) -> Frame {
        match &*self.format.name() {
            "AMR-WB" => self.amr_frame(&AMR_WB_BITS, 2),
            "AMR" => self.amr_frame(&AMR_BITS, 7),
            "EVS" => self.evs_frame(),
            _ => Frame { start: [0, 0], length: 160 },
        }
    }

    pub fn has_codec_of(&self, other: &Self) -> bool {
        self.format.is_same_codec(&other.format)
    }

    /// The RTP clock's ticks in one second.
    pub fn clock_rate(&self) -> u32 {
        if self.format.clock() == Some("16000") { 16_000 } else { 8000 }
    }

    /// The timestamp of the packet with this number.
    pub fn timestamp(&self, number: u32) -> u32 {
        number.wrapping_mul(self.clock_rate() / 50)
    }

    /// The header of the voice packet with this number.
    pub fn header(&self, source: u32, number: u32) -> Header {
        let (payload_type, timestamp) = (self.format.payload_type(), self.timestamp(number));
        Header { marker: number == 0, payload_type, sequence: number as u16, timestamp, source }
    }

    /// The packet with this number from the source `origin`.
    pub fn packet(&self, origin: u32, number: u32) -> Vec<u8> {
        let Frame { start, length } = self.frame();
        let mut packet = [&self.header(origin, number).bytes()[..], &start, MAGIC, &origin.to_be_bytes()].concat();
        packet.resize(HEADER + length, 0);
        packet
    }
}

/// The fixed header of an RTP packet (5.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub marker: bool,
    pub payload_type: u8,
    pub sequence: u16,
    pub timestamp: u32,
    pub source: u32,
}

impl Header {
    pub fn bytes(self) -> Vec<u8> {
        let first = [0x80, u8::from(self.marker) << 7 | self.payload_type];
        [&first[..], &self.sequence.to_be_bytes(), &self.timestamp.to_be_bytes(), &self.source.to_be_bytes()].concat()
    }
}

/// The header and the payload, without contributing sources, extension and padding. `None` for what is not RTP.
pub fn split(datagram: &[u8]) -> Option<(Header, &[u8])> {
    let (fixed, rest) = datagram.split_first_chunk::<HEADER>()?;
    let is_rtcp = (192..=223).contains(&fixed[1]);
    if fixed[0] >> 6 != 2 || is_rtcp {
        return None;
    }
    let mut payload = rest.get(4 * usize::from(fixed[0] & 0x0f)..)?;
    if fixed[0] & 0x10 != 0 {
        let ([_, _, high, low], extension) = payload.split_first_chunk::<4>()?;
        payload = extension.get(4 * usize::from(u16::from_be_bytes([*high, *low]))..)?;
    }
    if fixed[0] & 0x20 != 0 {
        payload = &payload[..payload.len().checked_sub(usize::from(*payload.last()?))?];
    }
    let word = |at: usize| u32::from_be_bytes([fixed[at], fixed[at + 1], fixed[at + 2], fixed[at + 3]]);
    let (marker, payload_type) = (fixed[1] & 0x80 != 0, fixed[1] & 0x7f);
    Some((Header { marker, payload_type, sequence: word(0) as u16, timestamp: word(4), source: word(8) }, payload))
}

/// What the header of an RTP packet says, and whose mark its payload has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet {
    pub source: u32,
    pub sequence: u16,
    pub timestamp: u32,
    /// `None` if the mark has not survived. A relay may have changed the header.
    pub origin: Option<u32>,
}

/// A gateway may repack AMR, which moves the speech by some bits (RFC 4867 4.3, 4.4).
fn mark(payload: &[u8]) -> Option<u32> {
    (0..8).find_map(|shift| {
        let next = payload.iter().skip(1).chain(&[0]);
        let pairs = payload.iter().zip(next).map(|(high, low)| u16::from_be_bytes([*high, *low]));
        let shifted = Vec::from_iter(pairs.map(|pair| (pair << shift).to_be_bytes()[0]));
        let at = memchr::memmem::find(&shifted, MAGIC)? + MAGIC.len();
        Some(u32::from_be_bytes(*shifted[at..].first_chunk()?))
    })
}

impl Packet {
    /// `None` for what is not RTP.
    pub fn read(datagram: &[u8]) -> Option<Self> {
        let (Header { source, sequence, timestamp, .. }, payload) = split(datagram)?;
        (!payload.is_empty()).then(|| Self { source, sequence, timestamp, origin: mark(payload) })
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    fn packet(encoding: &str, parameters: &str) -> Vec<u8> {
        let format = Format::new(("97", encoding, parameters));
        Route { to: ([127, 0, 0, 1], 4000).into(), rtcp: None, format, tones: None }.packet(7, 1)
    }

    fn origin(datagram: &[u8]) -> Option<Option<u32>> {
        Packet::read(datagram).map(|packet| packet.origin)
    }

    #[rstest]
    #[case("AMR-WB/16000", "", [0xf1, 0x40], 33)]
    #[case("AMR-WB/16000", "mode-set=0,1", [0xf0, 0xc0], 24)]
    #[case("AMR-WB/16000", "Mode-Set=8; octet-align=1", [0xf0, 0x44], 62)]
    #[case("AMR/8000", "octet-align=1", [0xf0, 0x3c], 33)]
    #[case("AMR/8000", "mode-set=0", [0xf0, 0x40], 14)]
    #[case("EVS/16000", "br=9.6-24.4", [0, 0], 61)]
    #[case("EVS/16000", "br=13.2;hf-only=1", [4, 0], 34)]
    #[case("PCMA/8000", "", [0, 0], 160)]
    fn a_frame_fits_its_format_and_its_mark_survives_a_new_header(
        #[case] encoding: &str,
        #[case] parameters: &str,
        #[case] start: [u8; 2],
        #[case] length: usize,
    ) {
        let mut packet = packet(encoding, parameters);
        assert_eq!((packet[1], &packet[HEADER..][..2], packet.len() - HEADER), (97, &start[..], length));
        packet[2..HEADER].fill(0xab);
        assert_eq!(origin(&packet), Some(Some(7)));
        packet[HEADER..].fill(0xd5);
        assert_eq!(origin(&packet), Some(None));
    }

    #[rstest]
    fn the_mark_survives_repacking(#[values(2, 6)] bits: u32) {
        let sent = packet("AMR-WB/16000", "");
        let mut repacked = sent[..=HEADER].to_vec();
        for pair in sent[HEADER..].windows(2) {
            repacked.push((u16::from_be_bytes([pair[0], pair[1]]) >> bits) as u8);
        }
        assert_eq!(origin(&repacked), Some(Some(7)));
    }

    #[test]
    fn rtcp_and_stun_are_no_voice() {
        assert_eq!([origin(&[0x80, 200, 0, 6].repeat(7)), origin(&[0, 1, 0, 0].repeat(5))], [None, None]);
    }
}
