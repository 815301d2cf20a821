//! One message of a trace, with where and when it went.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use super::{Participant, SourcePosition, Transport};
use crate::sip::Message;

#[derive(Clone, Debug)]
pub struct Entry {
    /// The place in the trace.
    pub index: usize,
    /// Since the trace began.
    pub at: Duration,
    pub from: Participant,
    pub to: Participant,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub transport: Transport,
    /// The security association that it went over.
    pub spi: Option<u32>,
    /// Where it stands in the file that it was read from.
    pub place: Option<SourcePosition>,
    pub message: Arc<Message>,
    /// The same bytes have gone the same way before.
    pub repeat: bool,
    /// It was put together again from a log or a paste, so a binary part may not be as it was sent.
    pub is_restored: bool,
}

impl Entry {
    /// The source and destination of a message from a log that names none.
    pub const NOWHERE: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

    /// Stands for a node of which a log shows the messages, and not the address.
    pub const UNNAMED: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 1);

    /// An entry that has no place in a trace yet.
    pub fn new(
        from: (impl Into<Participant>, SocketAddr),
        to: (impl Into<Participant>, SocketAddr),
        message: Arc<Message>,
    ) -> Self {
        Self {
            index: 0,
            at: Duration::ZERO,
            from: from.0.into(),
            to: to.0.into(),
            source: from.1,
            destination: to.1,
            message,
            repeat: false,
            is_restored: false,
            transport: Transport::Udp,
            spi: None,
            place: None,
        }
    }

    pub fn has_addresses(&self) -> bool {
        self.source != Self::NOWHERE
    }

    /// Whether this is a response to `request`, on the same hop.
    pub fn answers(&self, request: &Entry) -> bool {
        self.from == request.to && self.to == request.from && self.message.answers(&request.message)
    }

    /// What a report calls it.
    pub fn name(&self) -> String {
        self.place.map_or_else(|| format!("message {}", self.index + 1), |place| place.to_string())
    }
}
