//! The user's packet in a G-PDU of GTP-U (TS 29.281 5.1, 5.2).

use super::{Carrier, Content, Tunnel};

const PORT: u16 = 2152;

pub struct Gtp;

impl Tunnel for Gtp {
    fn open<'a>(&self, carrier: Carrier, bytes: &'a [u8]) -> Option<Content<'a>> {
        let [flags @ 0x30..=0x3f, 0xff, ..] = *bytes else { return None };
        if !carrier.has_port(PORT) {
            return None;
        }
        let mut at = if flags & 0b111 == 0 { 8 } else { 12 };
        // Each extension header starts with its length, and the byte before it says whether it is there.
        while flags & 0b100 != 0 && *bytes.get(at - 1)? != 0 {
            at += 4 * usize::from(*bytes.get(at).filter(|words| **words != 0)?);
        }
        bytes.get(at..).map(Content::Ip)
    }
}
