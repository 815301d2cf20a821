//! The cases against a handset, one file a topic.

mod bench;
mod call;
mod domain;
mod ecall;
mod preconditions;
mod redirect;
mod register;
mod security;
mod urn;

pub use bench::Bench;
pub use call::opening;
pub(super) use preconditions::Preconditions;

use super::Case;

pub(super) fn cases() -> Vec<Case> {
    [call::cases, register::cases, urn::cases, redirect::cases, domain::cases, ecall::cases, security::cases]
        .iter()
        .flat_map(|topic| topic())
        .collect()
}
