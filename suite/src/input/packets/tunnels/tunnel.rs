//! What every tunnel is given, and what it may hold.

use std::net::IpAddr;
use std::time::Duration;

use etherparse::IpNumber;

use crate::input::captured::Ends;
use crate::input::output::Direction;
use crate::trace::Transport;

/// The layer that some bytes came in.
#[derive(Clone, Copy, PartialEq)]
pub enum Carrier {
    Link(u32),
    Ip(IpNumber),
    /// With the source port and the destination port.
    Udp([u16; 2]),
}

impl Carrier {
    pub fn has_port(self, port: u16) -> bool {
        matches!(self, Self::Udp(ports) if ports.contains(&port))
    }
}

/// What a tunnel holds.
pub enum Content<'a> {
    Ip(&'a [u8]),
    /// The payload of an IP packet between two hosts.
    IpPayload([IpAddr; 2], IpNumber, &'a [u8]),
    Report(Report<'a>),
    /// A message from a node's log, of which only the direction is known.
    Logged(Direction, &'a [u8]),
    /// Nothing that could be SIP.
    Other,
}

/// What a node or a tool says has gone from one address to another: a message, or over TCP perhaps a part of one.
pub struct Report<'a> {
    pub ends: Ends,
    pub transport: Option<Transport>,
    pub time: Option<Duration>,
    /// The TCP sequence number, if it is given.
    pub sequence: Option<u32>,
    pub bytes: &'a [u8],
}

pub trait Tunnel {
    /// `None` if the bytes are not of this tunnel.
    fn open<'a>(&self, carrier: Carrier, bytes: &'a [u8]) -> Option<Content<'a>>;
}

/// An address of 4 or 16 bytes.
pub fn address(bytes: &[u8]) -> Option<IpAddr> {
    match <[u8; 4]>::try_from(bytes) {
        Ok(four) => Some(four.into()),
        Err(_) => Some(<[u8; 16]>::try_from(bytes).ok()?.into()),
    }
}

/// A number of up to four bytes, in network order.
pub fn value_of(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0, |number, byte| number << 8 | u32::from(*byte))
}
