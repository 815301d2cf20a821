//! What the `expect` and `forbid` steps of one case have found.

use std::cell::{Cell, RefCell};

use crate::rules::{EXPECTATION, Finding, RuleResults};

/// It outlives the flow, which the guard or the user may cut short.
#[derive(Default)]
pub struct Expectations {
    has_judged: Cell<bool>,
    findings: RefCell<Vec<Finding>>,
}

impl Expectations {
    /// Notes that a step has been judged, with what it found.
    pub(super) fn note(&self, findings: impl IntoIterator<Item = Finding>) {
        self.has_judged.set(true);
        self.findings.borrow_mut().extend(findings);
    }

    /// Adds them to the results of the rules, as those of one more rule.
    pub fn add_to(self, results: &mut RuleResults) {
        if self.has_judged.get() {
            results.judged.push(&EXPECTATION);
            results.findings.extend(self.findings.into_inner());
            results.sort();
        }
    }
}
