//! The built-in cases, and those that a lab adds.

mod built_in;
mod folders;
#[cfg(test)]
mod tests;

pub use built_in::{HANDSET_OPENING, built_in, opening, opening_registration};
pub use folders::{CaseFileError, load};
