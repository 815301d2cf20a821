//! imsos: a conformance suite for IMS emergency calling. Its interface is the command line.

mod analysis;
mod catalogue;
mod check;
mod cli;
mod faults;
mod fuzz;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzz_targets;
mod ims;
mod input;
mod lab;
mod load;
mod media;
mod reference;
mod report;
mod roles;
mod routes;
mod rules;
mod run;
mod scenario;
mod security;
mod sip;
mod stack;
mod testbed;
mod trace;
#[cfg(test)]
mod vectors;
mod verdict;

#[doc(hidden)]
pub use cli::main;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub use fuzz_targets as fuzzing;
