//! The reference IMS: P-CSCF, S-CSCF and E-CSCF as one stateful proxy, and an EATF beside it.

mod centres;
mod eatf;
mod fault;
mod forward;
mod habit;
mod policy;
mod protection;
mod proxy;
mod registrar;
mod sdp_edits;
mod server;
mod setting;
mod shedding;
mod watcher;
mod weakness;

pub use fault::Fault;
pub use habit::Habit;
pub use server::{Conduct, Core};
