//! GRE (RFC 2784, RFC 2890), with PPP in it (RFC 2637) or a switch's mirrored frames (ERSPAN).

use etherparse::IpNumber;

use super::{Carrier, Content, Tunnel};
use crate::input::packets::link::{under_ether_type, under_ethernet, under_ppp};
use crate::input::packets::number;

// Each of these flags stands for four more bytes.
const CHECKSUM: u16 = 0x8000;
const KEY: u16 = 0x2000;
const SEQUENCE: u16 = 0x1000;
const ACKNOWLEDGMENT: u16 = 0x0080;

const PPP: u16 = 0x880b;
const ERSPAN_1_OR_2: u16 = 0x88be;
const ERSPAN_3: u16 = 0x22eb;

pub struct Gre;

impl Tunnel for Gre {
    fn open<'a>(&self, carrier: Carrier, bytes: &'a [u8]) -> Option<Content<'a>> {
        if carrier != Carrier::Ip(IpNumber::GRE) {
            return None;
        }
        let (flags, protocol) = (number(bytes, 0)?, number(bytes, 2)?);
        let optional = CHECKSUM | KEY | SEQUENCE | if protocol == PPP { ACKNOWLEDGMENT } else { 0 };
        let payload = bytes.get(4 + 4 * (flags & optional).count_ones() as usize..)?;
        let packet = match protocol {
            PPP => under_ppp(payload),
            // Type I has no sequence number, and no header of its own.
            ERSPAN_1_OR_2 if flags & SEQUENCE == 0 => under_ethernet(payload),
            ERSPAN_1_OR_2 => under_ethernet(payload.get(8..)?),
            ERSPAN_3 => {
                let has_platform_header = payload.get(11)? & 1 == 1;
                under_ethernet(payload.get(if has_platform_header { 20 } else { 12 }..)?)
            }
            _ => under_ether_type(protocol, payload),
        };
        packet.map(Content::Ip)
    }
}
