//! All rules, and the way to one by its id.

use super::{EXPECTATION, EXPECTED_CENTRE, Rule, core, device, robustness, syntax, values};
use crate::trace::Role;

/// The rules on every message of a target, whichever it is.
pub(super) const COMMON: &[&[Rule]] = &[syntax::RULES, values::RULES];

/// The rules that judge a trace.
pub fn all() -> impl Iterator<Item = &'static Rule> {
    COMMON.iter().chain(core::RULES).chain(device::RULES).copied().flatten()
}

/// All rules, with those that no single trace can break.
pub fn listed() -> impl Iterator<Item = &'static Rule> {
    all().chain([&EXPECTATION]).chain(&robustness::FUZZ).chain(&robustness::LOAD).chain([&EXPECTED_CENTRE])
}

pub fn find(id: &str) -> Option<&'static Rule> {
    all().find(|rule| rule.id.eq_ignore_ascii_case(id))
}

/// Whether a rule can be put to the test in a case for this target.
pub fn can_judge(rule: &Rule, target: Role) -> bool {
    let topics = if target == Role::Ue { device::RULES } else { core::RULES };
    is_common(rule) || topics.iter().copied().flatten().any(|own| own.id == rule.id)
}

/// Whether a rule looks at every message, in every case.
pub fn is_common(rule: &Rule) -> bool {
    COMMON.iter().copied().flatten().any(|common| common.id == rule.id)
}

#[test]
fn a_fault_or_a_vector_trips_each_rule() {
    let tables =
        ["faults.tsv", "messages.tsv", "flows.tsv"].map(|name| crate::vectors::table(&crate::vectors::path(name)));
    let is_tripped = |id: &&str| tables.iter().flatten().flatten().any(|cell| cell == id);
    let untried = Vec::from_iter(all().map(|rule| rule.id).filter(|id| !is_tripped(id)));
    assert!(untried.is_empty(), "vectors/faults.tsv has no row for {untried:?}");
}
