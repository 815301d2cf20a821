//! Makes the inputs: planned changes for each field of each message, and random ones beside them.

mod body;
mod boundaries;
mod deck;
mod expected_fields;
mod generator;
mod plan;
mod random;
mod risk;
mod sample;
#[cfg(test)]
mod tests;

pub use generator::{Generator, Hand};
#[cfg(any(test, feature = "fuzzing"))]
pub use random::Maker;
pub use sample::Sample;
