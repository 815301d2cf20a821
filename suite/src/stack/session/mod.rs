//! One call from INVITE to BYE.

mod callee;
mod caller;
mod ending;
mod held;
mod in_dialog;
mod refresh;
mod state;
mod timers;

pub(super) use refresh::{MIN_SESSION_INTERVAL, has_short_interval};
#[cfg(test)]
pub(super) use state::Phase;
pub use state::{Offers, Session};
