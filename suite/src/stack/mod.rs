//! Transactions, dialogs and sessions as state machines that are handed the time, and the sockets below them.

mod agent;
mod agreement;
mod challenger;
mod dialog;
pub mod digest;
mod esp;
mod keep_alive;
mod link;
mod node;
mod offer;
mod router;
pub mod rtp;
mod secured;
mod session;
mod tap;
#[cfg(test)]
mod tests;
mod transaction;

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Instant;

pub use agent::{Agent, Handle};
pub use agreement::{Agreement, End};
pub use challenger::{Challenger, Proof};
pub use link::{Link, Profile};
pub use node::{Node, Sockets, Weather, fresh_port, raw_socket};
pub use offer::Media;
pub use router::{Outgoing, Router};
pub use session::{ALLOW, Offers, Session};
pub use tap::{MAX_ENTRIES, Tap, listen_for};
pub use transaction::{Event, Incoming, Key, Transactions};
#[cfg(any(test, feature = "fuzzing"))]
pub use {
    agreement::Cover,
    router::{Admission, Path},
};

use crate::sip::Message;

/// A message to put on the wire.
#[derive(Clone, Debug)]
pub struct Transmit {
    pub message: Rc<Message>,
    pub to: SocketAddr,
}

/// A protocol core with no I/O and no clock of its own.
pub trait Machine {
    /// Moves the clock on, and acts on the timers that are due. It comes before every other call.
    fn advance(&mut self, now: Instant);
    fn receive(&mut self, message: Rc<Message>, source: SocketAddr);
    fn deadline(&self) -> Option<Instant>;
    fn poll_transmit(&mut self) -> Option<Transmit>;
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
