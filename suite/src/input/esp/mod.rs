//! ESP in a capture: with the null cipher, or encrypted with a key that the capture or the lab file gives away.

mod associations;
mod cipher;

pub use associations::Associations;
