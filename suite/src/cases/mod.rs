//! The catalogue of call flows, and the run that plays them and gives each a verdict.

mod case;
mod cause;
pub mod device;
pub mod doctor;
mod figures;
mod ims;
mod review;
mod run;
#[cfg(test)]
mod tests;
mod verdict;

pub use case::{Case, CaseInfo, matches};
pub use cause::Cause;
pub use figures::{Figures, Percentiles};
pub use review::Check;
pub use run::{NOT_RUN, Run, Runner, Sut, open_lab};
pub use verdict::{Outcome, Verdict, WeighedFinding};

use crate::trace::Party;

/// Every case, in the order of a run.
pub fn catalogue() -> Vec<Case> {
    [ims::cases(), device::cases()].concat()
}

/// The plainest call, which shows that a target is the lab's own.
pub fn opening(target: Party) -> Case {
    if target == Party::Ue { device::opening() } else { ims::opening() }
}

/// Whether a run against a core starts with the case of this id.
pub fn is_opening(id: &str) -> bool {
    [ims::opening(), ims::opening_registration()].iter().any(|case| case.id == id)
}
