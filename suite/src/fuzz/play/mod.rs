//! Plays inputs: the roles go through a valid flow, and its messages are changed on their way to the wire.

mod call;
mod core;
mod handset;
mod leg;
mod mutator;
pub mod out_of_turn;
mod reaction;
mod target;
mod track;

pub use core::Core;

pub use handset::Handset;
pub use reaction::{Fate, Reaction, Sent};
pub use target::{FuzzTarget, Round};
pub use track::Track;
