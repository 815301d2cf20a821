//! Transactions, dialogs and sessions as state machines that are handed the time, and the sockets below them.

mod call_guard;
mod destination;
mod dialog;
mod driver;
mod hooks;
mod keep_alive;
mod machine;
mod path;
mod recent;
mod recorder;
mod resolver;
mod runtime;
mod secured;
mod session;
#[cfg(test)]
mod tests;
mod transaction;
mod transport_layer;
mod ua_core;
mod user_agent;

pub use call_guard::{CallGuard, Scope};
pub use destination::Transmit;
pub use driver::{Impairment, MediaPorts, SocketDriver, Sockets, is_sip_port, raw_socket};
pub use hooks::TransportHooks;
pub use machine::Machine;
pub use path::{Arrival, EspWriter, Outgoing, Path, Writing};
pub use recorder::{MAX_ENTRIES, Recorder, listen_for};
pub use resolver::Resolver;
pub use runtime::block_on;
pub use session::{Offers, Session};
pub use transaction::{Event, Incoming, Key, Transactions, hop_request};
#[cfg(any(test, feature = "fuzzing"))]
pub use transport_layer::Intake;
pub use transport_layer::TransportLayer;
pub use ua_core::{ALLOW, Handle, Profile, UaCore};
pub use user_agent::UserAgent;

pub use crate::sip::unique;
