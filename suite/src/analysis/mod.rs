//! From a trace to transactions, registrations and calls. Rules read these, for live runs and captures alike.

mod analysed;
mod attempt;
pub mod authentication;
mod call;
mod domain;
mod flow;
mod handset;
mod passing;
mod reg_event;
mod registration;
#[cfg(test)]
mod tests;
mod transaction;
pub mod transfer;

pub use analysed::Analysis;
pub use attempt::{Attempt, Delivery};
pub use call::{Call, Leg};
pub use domain::DomainAttempt;
pub use flow::CallFlow;
pub use handset::{Handset, HandsetCall};
pub use passing::{Passing, is_target_refresh};
pub use reg_event::RegEventWatch;
pub use registration::{Register, Registration, Registrations, State, fitting};
pub use transaction::Transaction;
pub use transfer::Transfer;
