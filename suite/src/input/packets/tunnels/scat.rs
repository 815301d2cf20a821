//! The IP packets that SCAT takes from a modem's log and sends to a port on loopback.

use etherparse::{LaxSlicedPacket, TransportSlice};

use super::{Carrier, Content, Tunnel};
use crate::input::output::Direction;
use crate::sip::stream::starts_message;

const PORT: u16 = 47290;
/// For SIP that the modem has logged as text, SCAT makes up a UDP packet between these addresses and ports.
const HANDSET: ([u8; 4], u16) = ([10, 0, 0, 2], 50600);
const NETWORK: ([u8; 4], u16) = ([10, 0, 0, 1], 5060);

pub struct Scat;

/// The message in a packet that SCAT has made up.
fn logged(packet: &[u8]) -> Option<Content<'_>> {
    let sliced = LaxSlicedPacket::from_ip(packet).ok()?;
    let (Some(etherparse::LaxNetSlice::Ipv4(ip)), Some(TransportSlice::Udp(udp))) = (sliced.net, sliced.transport)
    else {
        return None;
    };
    let is_sent = match [(ip.header().source(), udp.source_port()), (ip.header().destination(), udp.destination_port())]
    {
        [HANDSET, NETWORK] => true,
        [NETWORK, HANDSET] => false,
        _ => return None,
    };
    let is_whole = !ip.payload().incomplete && starts_message(udp.payload());
    is_whole.then(|| Content::Logged(Direction { is_sent, far_end: None }, udp.payload()))
}

impl Tunnel for Scat {
    fn open<'a>(&self, carrier: Carrier, bytes: &'a [u8]) -> Option<Content<'a>> {
        let is_ip = matches!(bytes.first()? >> 4, 4 | 6);
        (is_ip && matches!(carrier, Carrier::Udp([_, PORT]))).then(|| logged(bytes).unwrap_or(Content::Ip(bytes)))
    }
}
