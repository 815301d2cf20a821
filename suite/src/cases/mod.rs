//! The catalogue of call flows, and the run that plays them and gives each a verdict.

mod case;

pub mod device;
pub mod doctor;

mod ims;

mod run;
#[cfg(test)]
mod tests;

pub use case::Case;
pub use run::{Runner, Sut, open_lab};

use crate::trace::Role;

/// Every case, in the order of a run.
pub fn catalogue() -> Vec<Case> {
    [ims::cases(), device::cases()].concat()
}

/// The plainest call, which shows that a target is the lab's own.
pub fn opening(target: Role) -> Case {
    if target == Role::Ue { device::opening() } else { ims::opening() }
}

/// Whether a run against a core starts with the case of this id.
pub fn is_opening(id: &str) -> bool {
    [ims::opening(), ims::opening_registration()].iter().any(|case| case.id == id)
}
