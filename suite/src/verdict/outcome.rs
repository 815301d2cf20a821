//! The verdict of one case, with its findings and its trace.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::CaseInfo;
use crate::rules::{Finding, Rule};
use crate::trace::Trace;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Pass,
    Fail,
    Inconclusive,
    Skipped,
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Pass => "pass",
            Self::Fail => "fail",
            Self::Inconclusive => "inconclusive",
            Self::Skipped => "skipped",
        })
    }
}

/// A finding and its weight in this run.
#[derive(Clone, Debug)]
pub struct WeighedFinding {
    pub finding: Finding,
    /// The reason of the waiver that covers it.
    pub waived: Option<String>,
    /// Whether it fails the case.
    pub fails: bool,
}

#[derive(Clone)]
pub struct Outcome {
    pub case: CaseInfo,
    pub verdict: Verdict,
    /// Why the case was skipped, or did not get to its end.
    pub reason: Option<String>,
    pub judged: Vec<&'static Rule>,
    pub findings: Vec<WeighedFinding>,
    pub measurements: Vec<(&'static str, u128)>,
    /// `None` for a case that was not played.
    pub trace: Option<Trace>,
    /// The settings under which the trace was judged, if it can be judged again from its capture.
    pub lab: Option<Arc<str>>,
    pub time: Duration,
}

impl Outcome {
    /// The title, with any figures that were measured.
    pub fn headline(&self) -> String {
        let figures = self.measurements.iter().map(|(name, value)| format!(" ({name} = {value})"));
        [self.case.title.clone()].into_iter().chain(figures).collect()
    }

    /// What is needed for the summary alone.
    pub fn without_messages(mut self) -> Self {
        for weighed in &mut self.findings {
            weighed.finding.entry = None;
        }
        Self { trace: None, ..self }
    }

    /// An outcome with no findings and no trace.
    pub fn new(case: &CaseInfo, verdict: Verdict) -> Self {
        Self {
            case: case.clone(),
            verdict,
            reason: None,
            judged: Vec::new(),
            findings: Vec::new(),
            measurements: Vec::new(),
            trace: None,
            lab: None,
            time: Duration::ZERO,
        }
    }

    pub fn unplayed(case: &CaseInfo, verdict: Verdict, reason: impl Into<String>) -> Self {
        Self { reason: Some(reason.into()), ..Self::new(case, verdict) }
    }

    /// Whether the case has a subject, and has failed only by other rules.
    pub fn fails_in_passing(&self) -> bool {
        self.verdict == Verdict::Fail && !self.case.required.is_empty() && !self.fails_on_own_subject()
    }

    /// Whether a rule that the case is about has failed it, and not only one that applies to every case.
    pub fn fails_on_own_subject(&self) -> bool {
        self.findings.iter().any(|weighed| weighed.fails && self.case.is_about(weighed.finding.rule))
    }
}
