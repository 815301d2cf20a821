//! The format of case files, and the interpreter that plays them. The built-in cases are such files too.

mod addresses;
mod case;
mod edits;
mod expectation;
pub mod format;
mod inbox;
mod manual;
mod pattern;
mod placeholders;
mod play;
mod player;
mod preconditions;
mod read;
mod requirement;
mod rows;
mod slips;
#[cfg(test)]
mod tests;
mod verbs;

pub use addresses::{ROUTING_FIELDS, check_addresses};
pub use case::Case;
pub use expectation::Expectations;
pub use format::CaseFile;
pub use manual::describe_format;
pub use play::play;
pub use read::read;
pub use requirement::Means;
