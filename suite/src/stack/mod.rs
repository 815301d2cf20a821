//! Transactions, dialogs and sessions as state machines that are handed the time, and the sockets below them.

mod agreement;
mod authenticator;
mod call_guard;
mod dialog;
pub mod digest;
mod driver;
mod esp;
mod keep_alive;
mod media;
mod recorder;
mod resolver;
mod secured;
mod session;
#[cfg(test)]
mod tests;
mod transaction;
mod transport_layer;
mod ua_core;
mod user_agent;

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

pub use agreement::{SecAgree, SecAgreeRole};
pub use authenticator::{AuthResult, Authenticator};
pub use call_guard::{CallGuard, Scope};
pub use driver::{Impairment, MediaPorts, SocketDriver, Sockets, is_sip_port, raw_socket};
pub use media::{Media, rtcp, rtp};
pub use recorder::{MAX_ENTRIES, Recorder, listen_for};
pub use resolver::Resolver;
pub use session::{ALLOW, Offers, Session};
pub use transaction::{Event, Incoming, Key, Transactions};
pub use transport_layer::{Outgoing, TransportLayer};
pub use ua_core::{Profile, UaCore};
pub use user_agent::{Handle, UserAgent};
#[cfg(any(test, feature = "fuzzing"))]
pub use {
    agreement::SaChoice,
    transport_layer::{Admission, Path},
};

use crate::sip::Message;

/// Where a message is to go.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Destination {
    Address(SocketAddr),
    /// A next hop that the [`Resolver`] has to find. `peer` is where the dialog's first message came from or went to.
    Uri {
        uri: Rc<str>,
        peer: SocketAddr,
    },
}

impl From<SocketAddr> for Destination {
    fn from(address: SocketAddr) -> Self {
        Self::Address(address)
    }
}

/// A message to put on the wire.
#[derive(Clone, Debug)]
pub struct Transmit {
    pub message: Arc<Message>,
    pub to: Destination,
}

/// A protocol core with no I/O and no clock of its own.
pub trait Machine {
    /// Moves the clock on, and acts on the timers that are due. It comes before every other call.
    fn advance(&mut self, now: Instant);
    fn receive(&mut self, message: Arc<Message>, source: SocketAddr);
    fn deadline(&self) -> Option<Instant>;
    fn poll_transmit(&mut self) -> Option<Transmit>;
    /// The transport could not carry this request (RFC 3261 17.1.4).
    fn on_transport_error(&mut self, request: &Message, cause: &str);
    /// When the last request goes again that the peer has asked us to send later.
    fn postponed_until(&self) -> Option<Instant> {
        None
    }
}

/// Runs a future on one thread, with the [`Node`]s that it starts.
pub fn block_on<T>(future: impl Future<Output = T>) -> std::io::Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    Ok(tokio::task::LocalSet::new().block_on(&runtime, future))
}

/// A fresh tag, branch or Call-ID.
pub fn unique() -> String {
    format!("{:016x}", fastrand::u64(..))
}
