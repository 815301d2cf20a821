//! Captures and logs in, as messages and then as traces.

mod captured;
pub mod containers;
mod correlator;
mod crowding;
mod esp;
mod file;
mod group;
mod initial_request;
mod loss;
pub mod notes;
mod output;
mod packets;
mod parties;
mod recorded_stream;
mod registrations;
#[cfg(test)]
mod tests;
mod text;
mod unread;

use captured::Source;
pub use captured::{CapturedMessage, Reading};
pub use correlator::Correlator;
pub use file::{Input, ReadOptions};
pub use group::CallGroup;
pub use loss::Loss;
