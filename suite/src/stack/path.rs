//! How a message travels on the wire.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::security::{Associations, Ends, Sa, SaSet, Side};
use crate::sip::{Message, MessageBuilder};
use crate::trace::Transport;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Path {
    pub transport: Transport,
    /// The peer's address and port on the wire. Over TCP, this identifies the connection.
    pub remote: SocketAddr,
    /// The security association, if the message is in ESP.
    pub sa: Option<Sa>,
}

impl Path {
    pub fn plain(transport: Transport, remote: SocketAddr) -> Self {
        Self { transport, remote, sa: None }
    }

    /// In ESP, between one of our protected ports and the peer's port that belongs to it.
    pub fn protected(transport: Transport, set: &SaSet, side: Side) -> Self {
        Self { transport, remote: set.associations.ends(side).remote, sa: Some(Sa { set: set.id, side }) }
    }
}

/// Makes the ESP packets for a datagram between these ends.
pub type EspWriter = fn(&mut Associations, Side, Ends, &[u8]);

/// How a message's bytes are written to its path.
#[derive(Clone, Debug)]
pub enum Writing {
    Usual,
    /// Over TCP, in these segments.
    Segments(Vec<Vec<u8>>),
    /// In these segments on a plain TCP connection that carries nothing else.
    Apart(Vec<Vec<u8>>),
    Esp(EspWriter),
}

/// A message as it goes on the wire.
#[derive(Clone, Debug)]
pub struct Outgoing {
    pub message: Arc<Message>,
    pub path: Path,
    pub writing: Writing,
}

impl Outgoing {
    /// Changes the path. If the transport changes, a request's top Via names the new one (RFC 3261 18.1.1).
    pub fn reroute(&mut self, path: Path) {
        if path.transport != self.path.transport && self.message.method().is_some() {
            let mut builder = MessageBuilder::from_message(&self.message);
            if let (Some(via), Some(text)) = (self.message.via(), builder.pop("Via")) {
                builder.prepend("Via", text.replacen(via.transport, &path.transport.to_string(), 1));
            }
            self.message = Arc::new(builder.build());
        }
        self.path = path;
    }
}

/// A message as it has come off the wire.
#[derive(Clone, Debug)]
pub struct Arrival {
    pub message: Arc<Message>,
    pub path: Path,
    /// The address and port that it was sent to.
    pub local: SocketAddr,
    /// It took more than one read from a socket.
    pub was_reassembled: bool,
}

impl Arrival {
    pub fn new(message: Arc<Message>, path: Path, local: SocketAddr) -> Self {
        Self { message, path, local, was_reassembled: false }
    }

    pub fn ends(&self) -> Ends {
        Ends { local: self.local, remote: self.path.remote }
    }
}
