//! The testbed around an IMS core: UEs, an MSC and a PSAP.

mod calls;
mod centres;
mod keying;
mod opening;
mod roles;
mod transfer;
mod trouble;
mod ues;
mod voice;

pub use calls::CallOutcome;
pub use roles::CoreTestbed;
pub use transfer::is_updated;
pub use trouble::unreachable_hint;
