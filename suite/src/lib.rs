//! imsos: a conformance suite for IMS emergency calling. Its interface is the command line.

mod capture;
mod cases;
mod cli;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
mod ims;
mod lab;
mod load;
mod mutate;
mod reference;
mod report;
mod roles;
mod rules;
mod sip;
mod stack;
mod trace;
#[cfg(test)]
mod vectors;

#[doc(hidden)]
pub use cli::main;
