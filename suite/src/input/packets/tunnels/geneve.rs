//! Geneve (RFC 8926 3), the overlay of OVN and NSX.

use super::{Carrier, Content, Tunnel};
use crate::input::packets::link::under_ether_type;
use crate::input::packets::number;

const PORT: u16 = 6081;

pub struct Geneve;

impl Tunnel for Geneve {
    fn open<'a>(&self, carrier: Carrier, bytes: &'a [u8]) -> Option<Content<'a>> {
        if !carrier.has_port(PORT) {
            return None;
        }
        let options = 4 * usize::from(bytes.first()? & 0x3f);
        under_ether_type(number(bytes, 2)?, bytes.get(8 + options..)?).map(Content::Ip)
    }
}
