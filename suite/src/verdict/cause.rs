//! Why a run did not pass: each cause once, with the cases that show it.

use std::collections::BTreeMap;

use super::{NOT_RUN, Outcome, Run, Verdict, WeighedFinding};

/// Broken rules that fail just the same cases, or one reason for having no verdict.
pub struct Cause<'a> {
    /// One finding of each rule. Empty for cases that are inconclusive.
    pub findings: Vec<&'a WeighedFinding>,
    /// Each with its place in the run.
    pub cases: Vec<(usize, &'a Outcome)>,
}

impl<'a> Cause<'a> {
    pub fn verdict(&self) -> Verdict {
        self.cases[0].1.verdict
    }

    /// Why its cases are inconclusive.
    pub fn reason(&self) -> Option<&'a str> {
        if self.findings.is_empty() { self.cases[0].1.reason.as_deref() } else { None }
    }

    pub fn rules(&self) -> Vec<&'static str> {
        self.findings.iter().map(|weighed| weighed.finding.rule.id).collect()
    }

    /// The cases that are about one of its rules. The others have only met the fault on their way.
    pub fn own_cases(&self) -> Vec<(usize, &'a Outcome)> {
        let is_own =
            |outcome: &Outcome| self.findings.iter().any(|weighed| outcome.case.is_about(weighed.finding.rule));
        self.cases.iter().filter(|(_, outcome)| is_own(outcome)).copied().collect()
    }
}

impl Run {
    /// The failures first, and those with more cases before those with fewer. Cases that were not run have none.
    pub fn causes(&self) -> Vec<Cause<'_>> {
        let mut by_rule: BTreeMap<&str, Cause> = BTreeMap::new();
        let mut by_reason: BTreeMap<&str, Cause> = BTreeMap::new();
        for (at, outcome) in self.outcomes.iter().enumerate() {
            for weighed in outcome.findings.iter().filter(|weighed| weighed.fails && outcome.verdict == Verdict::Fail) {
                let cause = by_rule
                    .entry(weighed.finding.rule.id)
                    .or_insert(Cause { findings: vec![weighed], cases: Vec::new() });
                if cause.cases.last().is_none_or(|(last, _)| *last != at) {
                    cause.cases.push((at, outcome));
                }
            }
            if let Some(reason) = outcome.reason.as_deref()
                && outcome.verdict == Verdict::Inconclusive
                && !reason.starts_with(NOT_RUN)
            {
                by_reason
                    .entry(reason)
                    .or_insert(Cause { findings: Vec::new(), cases: Vec::new() })
                    .cases
                    .push((at, outcome));
            }
        }
        let mut causes: Vec<Cause> = Vec::new();
        for cause in by_rule.into_values() {
            let has_same_cases =
                |other: &&mut Cause| other.cases.iter().map(|(at, _)| at).eq(cause.cases.iter().map(|(at, _)| at));
            match causes.iter_mut().find(has_same_cases) {
                Some(other) => other.findings.extend(cause.findings),
                None => causes.push(cause),
            }
        }
        causes.extend(by_reason.into_values());
        causes.sort_by_key(|cause| (cause.findings.is_empty(), std::cmp::Reverse(cause.cases.len())));
        causes
    }
}
