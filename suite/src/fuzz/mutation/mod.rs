//! What can be changed in one message. Nothing here has a socket or a clock.

mod apply;
mod change;
mod destinations;
pub mod fields;
pub mod framing;
pub mod grammar;
mod named;
pub mod spelling;

#[cfg(any(test, feature = "fuzzing"))]
pub use apply::MAX_BYTES;
pub use apply::{apply, own_host};
pub use change::{Action, Change, SLOT, decode, encode};
