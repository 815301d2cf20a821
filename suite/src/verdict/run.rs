//! The outcomes of a whole run, and its verdict.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::decide::covers;
use super::{Coverage, Figures, Outcome, Routing, Verdict};
use crate::lab::{Lab, Waiver};

/// How the reason starts for a case that a stopped run did not get to.
pub const NOT_RUN: &str = "not run: ";

pub struct Run {
    pub started: SystemTime,
    pub time: Duration,
    pub outcomes: Vec<Outcome>,
    /// Why the run ended before its last case.
    pub stopped: Option<String>,
    /// The waivers that could have covered a finding of this run, and had none to cover.
    pub unneeded_waivers: Vec<Waiver>,
    /// The settings of each lab, without secrets.
    pub labs: Vec<Arc<str>>,
    /// What a fuzzer's inputs follow from.
    pub seed: Option<u64>,
    pub load: Option<Figures>,
    pub fuzz: Option<Coverage>,
    pub routes: Option<Routing>,
    /// How many messages were ignored as garbage from elsewhere.
    pub noise: u64,
    /// Messages were lost, so that forbidden ones were watched for longer.
    pub was_slowed: bool,
    /// An opening call that was not asked for, and failed. It is no part of the verdict.
    pub failed_opening: Option<Outcome>,
}

impl Run {
    pub fn start() -> Self {
        Self {
            started: SystemTime::now(),
            time: Duration::ZERO,
            outcomes: Vec::new(),
            stopped: None,
            unneeded_waivers: Vec::new(),
            labs: Vec::new(),
            seed: None,
            load: None,
            fuzz: None,
            routes: None,
            noise: 0,
            was_slowed: false,
            failed_opening: None,
        }
    }

    pub fn flag_waivers(&mut self, lab: &Lab) {
        self.unneeded_waivers.extend(lab.waivers.iter().filter(|waiver| is_unneeded(waiver, &self.outcomes)).cloned());
    }

    /// The cases, and after them the calls of a routing table that were kept with their traces.
    pub fn shown(&self) -> impl Iterator<Item = &Outcome> {
        self.outcomes.iter().chain(self.routes.iter().flat_map(|routing| &routing.calls))
    }

    pub fn count(&self, verdict: Verdict) -> usize {
        self.outcomes.iter().filter(|outcome| outcome.verdict == verdict).count()
    }

    pub fn waived(&self) -> usize {
        self.outcomes.iter().flat_map(|outcome| &outcome.findings).filter(|weighed| weighed.waived.is_some()).count()
    }

    pub fn verdict(&self) -> Verdict {
        match (self.count(Verdict::Fail), self.count(Verdict::Inconclusive), self.count(Verdict::Pass)) {
            (1.., ..) => Verdict::Fail,
            (_, 0, 1..) if self.stopped.is_none() => Verdict::Pass,
            _ => Verdict::Inconclusive,
        }
    }
}

fn is_unneeded(waiver: &Waiver, outcomes: &[Outcome]) -> bool {
    let applied = |outcome: &Outcome| outcome.judged.iter().any(|rule| covers(waiver, &outcome.case.id, rule));
    let used = |outcome: &Outcome| {
        outcome
            .findings
            .iter()
            .any(|weighed| weighed.waived.is_some() && covers(waiver, &outcome.case.id, weighed.finding.rule))
    };
    outcomes.iter().any(applied) && !outcomes.iter().any(used)
}
