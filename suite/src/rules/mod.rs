//! The requirements. Each is an id, a clause, a level, and a pure check of an analysed registration or call.

mod checker;
mod context;
mod core;
#[cfg(test)]
mod corpus;
mod device;
mod engine;
mod expectation;
mod finding;
mod index;
mod ipsec;
mod level;
mod prerequisites;
pub mod robustness;
mod routing_table;
mod rule;
mod syntax;
mod values;
#[cfg(test)]
pub mod vectors;

pub use self::core::RINGING_TRIES;
pub use checker::Caveat;
use checker::Checker;
use context::RuleContext;
pub use engine::{RuleResults, judge};
pub use expectation::EXPECTATION;
pub use finding::{CaseLine, Finding};
pub use index::{all, can_judge, find, is_common, listed};
pub use level::Level;
pub use routing_table::EXPECTED_CENTRE;
pub use rule::Rule;
use rule::{Check, Needs};
