//! Where a message is to go, as a transaction knows it.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use crate::sip::Message;
use crate::trace::Transport;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Destination {
    /// The next hop's address. While `uri` is unresolved, it is the peer that the dialog began with.
    pub address: SocketAddr,
    /// The next hop's URI, if it has a host name or parameters that the resolver must read (RFC 3263).
    pub uri: Option<Rc<str>>,
    /// `None` leaves the choice to the transport layer. A transaction then keeps to what that has chosen.
    pub transport: Option<Transport>,
}

impl From<SocketAddr> for Destination {
    fn from(address: SocketAddr) -> Self {
        Self { address, uri: None, transport: None }
    }
}

/// A message for the transport layer to send.
#[derive(Clone, Debug)]
pub struct Transmit {
    pub message: Arc<Message>,
    pub to: Destination,
}
