//! The built-in cases, and those that a lab adds.

mod built_in;
mod folders;

pub use built_in::{HANDSET_OPENING, built_in, opening, opening_registration};
pub use folders::{CaseFileError, load};
