//! The built-in targets, with named faults and habits. They use nothing of the rules or the cases.

mod behaviours;
pub mod control;
pub mod device;
#[cfg(any(test, feature = "fuzzing"))]
mod example;
pub mod ims;
mod mode;
mod ports;

#[cfg(any(test, feature = "fuzzing"))]
pub use example::example;
pub use mode::{Mode, Security};
