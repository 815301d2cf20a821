//! `imsos run` and `imsos doctor`: cases and checks against a live target.

pub mod doctor;
mod runner;
#[cfg(test)]
mod tests;

pub use runner::{Runner, place_opening_call};
