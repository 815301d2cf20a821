//! Captures and logs in, as messages and then as traces.

mod captured;
mod correlator;
mod crowding;
mod file;
mod group;
mod initial_request;
mod loss;
pub mod notes;
mod packets;
mod parties;
mod registrations;
#[cfg(test)]
mod tests;
mod text;

use captured::Source;
pub use captured::{CapturedMessage, Reading};
pub use correlator::Correlator;
pub use file::Input;
pub use group::CallGroup;
