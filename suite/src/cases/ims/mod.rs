//! The cases against an IMS core, one file a topic.

mod bench;
mod call;
mod guard;
mod identity;
mod location;
mod redirect;
mod register;
mod urn;

pub(super) use bench::Bench;
pub(super) use guard::opening;

use super::Case;

pub(super) fn cases() -> Vec<Case> {
    let topics = [register::cases, urn::cases, identity::cases, location::cases, redirect::cases, call::cases];
    [opening()].into_iter().chain(topics.iter().flat_map(|topic| topic())).collect()
}
