//! The catalogue of call flows, and the run that plays them and gives each a verdict.

mod case;
mod device;
mod ims;
mod run;
#[cfg(test)]
mod tests;
mod verdict;

pub use case::{Case, matches};
pub use run::{Run, Runner};
pub use verdict::{Judged, Outcome, Verdict};

/// Every case, in the order of a run.
pub fn catalogue() -> Vec<Case> {
    [ims::cases(), device::cases()].concat()
}
