//! Opens the roles that a lab names, guards their calls, and cleans up. `run`, `load` and `fuzz` all use it.

mod any;
mod clean_up;
mod core;
mod handset;

pub use self::core::{CallOutcome, CoreTestbed, is_updated, unreachable_hint};
pub use any::Testbed;
pub use clean_up::{CLEAN_UP, end_sessions};
pub use handset::HandsetTestbed;
