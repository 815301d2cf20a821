//! The cases against an IMS core, one file a topic.

mod bench;
mod call;
mod cs_to_ps;
mod ecall;
mod identity;
mod location;
mod opening;
mod redirect;
mod register;
mod security;
mod srvcc;
mod trouble;
mod ues;
mod urn;
mod voice;

pub(super) use bench::Bench;
pub use opening::opening;
pub use register::opening_registration;
pub use trouble::unreachable_hint;

use super::Case;

pub(super) fn cases() -> Vec<Case> {
    let topics = [
        register::cases,
        urn::cases,
        identity::cases,
        location::cases,
        redirect::cases,
        call::cases,
        ecall::cases,
        srvcc::cases,
        cs_to_ps::cases,
        security::cases,
    ];
    [opening()].into_iter().chain(topics.iter().flat_map(|topic| topic())).collect()
}
