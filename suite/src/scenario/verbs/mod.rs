//! What a step can do. Each file holds some verbs: a row that describes each, and the function that plays it.

mod calls;
mod expect;
mod flows;
mod handset;
mod index;
mod invite;
mod messages;
mod mid_call;
mod registration;
mod routing;
mod transfers;
pub mod values;
mod verb;

pub use index::all;
pub use verb::{EDITS, Effect, Verb};
