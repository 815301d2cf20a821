//! All verbs, in the order in which they are listed.

use super::{Verb, calls, expect, flows, handset, messages, mid_call, registration, routing, transfers};

pub fn all() -> impl Iterator<Item = &'static Verb> {
    let tables = [
        registration::VERBS,
        calls::VERBS,
        mid_call::VERBS,
        routing::VERBS,
        transfers::VERBS,
        handset::VERBS,
        messages::VERBS,
        expect::VERBS,
    ];
    tables.into_iter().chain(flows::VERBS.iter().copied()).flatten()
}
