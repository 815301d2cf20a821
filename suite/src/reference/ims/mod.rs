//! The reference IMS: P-CSCF, S-CSCF and E-CSCF as one stateful proxy, and an EATF beside it.

mod body_edits;
mod centres;
mod eatf;
mod fault;
mod forward;
mod habit;
mod mid_call;
mod notifier;
mod policy;
mod protection;
mod proxy;
mod registrar;
mod regulation;
mod relay;
mod roamer;
mod sdp_edits;
mod server;
mod setting;
mod shedding;
mod transcoder;
mod watcher;
mod weakness;

pub use fault::Fault;
pub use habit::Habit;
pub use server::{Conduct, Core};
