//! The two ends of a security association.

use std::net::SocketAddr;

/// A value for our end and one for the peer's: addresses, unless the type says otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ends<T = SocketAddr> {
    pub local: T,
    pub remote: T,
}

/// One of our two protected ports. Our client port talks to the peer's server port, and the other way round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Client,
    Server,
}
