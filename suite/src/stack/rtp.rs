//! RTP voice packets (RFC 3550) that carry a mark in place of speech, so that their origin can be told.

use std::net::SocketAddr;
use std::time::Duration;

pub const INTERVAL: Duration = Duration::from_millis(20);

const HEADER: usize = 12;
const MAGIC: &[u8] = b"imsos";

/// Where and how voice is sent, as offer and answer have settled it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub to: SocketAddr,
    pub payload_type: u8,
    pub encoding: String,
    pub parameters: String,
}

impl Route {
    /// A frame's first bytes, its length, and its samples. AMR frames follow RFC 4867 4.3 and 4.4.
    fn frame(&self) -> ([u8; 2], usize, u32) {
        let is_aligned = self.parameters.replace(' ', "").contains("octet-align=1");
        match (self.encoding.to_ascii_uppercase().split('/').next(), is_aligned) {
            (Some("AMR-WB"), false) => ([0xf1, 0x40], 33, 320),
            (Some("AMR-WB"), true) => ([0xf0, 0x14], 34, 320),
            (Some("AMR"), false) => ([0xf3, 0xc0], 32, 160),
            (Some("AMR"), true) => ([0xf0, 0x3c], 33, 160),
            _ => ([0, 0], 160, 160),
        }
    }

    /// The packet with this number from the source `origin`.
    pub fn packet(&self, origin: u32, number: u32) -> Vec<u8> {
        let (start, length, samples) = self.frame();
        let marker = if number == 0 { 0x80 } else { 0 };
        let (sequence, timestamp) = ((number as u16).to_be_bytes(), number.wrapping_mul(samples).to_be_bytes());
        let origin = origin.to_be_bytes();
        let mut packet =
            [&[0x80, marker | self.payload_type & 0x7f][..], &sequence, &timestamp, &origin, &start, MAGIC, &origin]
                .concat();
        packet.resize(HEADER + length, 0);
        packet
    }
}

/// `None` for what is not RTP. Otherwise the origin, if the mark has survived. A relay may have changed the header.
pub fn origin(datagram: &[u8]) -> Option<Option<u32>> {
    let is_rtcp = |second: u8| (192..=223).contains(&second);
    let is_rtp = datagram.len() > HEADER && datagram[0] >> 6 == 2 && !is_rtcp(datagram[1]);
    let mark = || {
        let at = memchr::memmem::find(datagram, MAGIC)? + MAGIC.len();
        Some(u32::from_be_bytes(*datagram[at..].first_chunk()?))
    };
    is_rtp.then(mark)
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    #[rstest]
    #[case("AMR-WB/16000", "", 45)]
    #[case("AMR/8000", "octet-align=1", 45)]
    #[case("PCMA/8000", "", 172)]
    fn the_mark_survives_a_relay_that_rewrites_the_header(
        #[case] encoding: &str,
        #[case] parameters: &str,
        #[case] length: usize,
    ) {
        let to = ([127, 0, 0, 1], 4000).into();
        let mut packet =
            Route { to, payload_type: 97, encoding: encoding.into(), parameters: parameters.into() }.packet(7, 1);
        assert_eq!((packet.len(), packet[1]), (length, 97));
        packet[2..HEADER].fill(0xab);
        assert_eq!(origin(&packet), Some(Some(7)));
        packet[HEADER..].fill(0xd5);
        assert_eq!(origin(&packet), Some(None));
    }

    #[test]
    fn rtcp_and_stun_are_no_voice() {
        assert_eq!([origin(&[0x80, 200, 0, 6].repeat(7)), origin(&[0, 1, 0, 0].repeat(5))], [None, None]);
    }
}
