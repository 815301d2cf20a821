//! What each [`Deviation`](crate::trace::Deviation) does, as edits and wrappers around the conforming stack. A case
//! uses them to provoke its target, and a reference target uses them as its faults.

mod agreement;
mod authenticator;
mod inject;
mod transport;
mod usim;

pub use authenticator::DeviantAuthenticator;
pub use inject::{inject, inject_into_transport};
