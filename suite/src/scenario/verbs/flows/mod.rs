//! The flows that need logic, and so are written in Rust. A case file names one as a single step.

mod calls;
mod cs_to_ps;
mod handset;
mod registration;
mod srvcc;

use super::Verb;

pub static VERBS: &[&[Verb]] = &[registration::VERBS, calls::VERBS, srvcc::VERBS, cs_to_ps::VERBS, handset::VERBS];
