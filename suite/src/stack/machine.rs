//! What a socket driver needs of the user agent or proxy that it runs.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use super::transaction::Transactions;
use crate::sip::Message;

/// A protocol core with no I/O and no clock of its own.
pub trait Machine {
    /// Moves the clock on, and acts on the timers that are due. It comes before every other call.
    fn advance(&mut self, now: Instant);
    fn receive(&mut self, message: Arc<Message>, source: SocketAddr);
    fn deadline(&self) -> Option<Instant>;
    /// The driver takes the messages to send from here, and reports which transport carries each.
    fn transactions(&mut self) -> &mut Transactions;
    /// The transport could not carry this request (RFC 3261 17.1.4).
    fn on_transport_error(&mut self, request: &Message, cause: &str);
    /// When the last of the requests is due that the peer has asked us to send again later.
    fn postponed_until(&self) -> Option<Instant> {
        None
    }
}
