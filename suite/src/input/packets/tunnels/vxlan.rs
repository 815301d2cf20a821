//! Ethernet in VXLAN (RFC 7348 5).

use super::{Carrier, Content, Tunnel};
use crate::input::packets::link::under_ethernet;

/// The registered port, and the default of Linux.
const PORTS: [u16; 2] = [4789, 8472];
const HAS_NETWORK_ID: u8 = 0x08;

pub struct Vxlan;

impl Tunnel for Vxlan {
    fn open<'a>(&self, carrier: Carrier, bytes: &'a [u8]) -> Option<Content<'a>> {
        let (header, frame) = bytes.split_first_chunk::<8>()?;
        let is_on_its_port = header[0] & HAS_NETWORK_ID != 0 && PORTS.iter().any(|port| carrier.has_port(*port));
        // Overlays choose other ports too. There the reserved bits must be clear.
        let is_plain = matches!((carrier, header), (Carrier::Udp(_), [HAS_NETWORK_ID, 0, 0, 0, _, _, _, 0]));
        if is_on_its_port || is_plain { under_ethernet(frame).map(Content::Ip) } else { None }
    }
}
