//! From a case's trace, and the way its flow ended, to its verdict.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::{Plan, matches};
use crate::lab::{Lab, Waiver};
use crate::roles::{Halt, Step};
use crate::rules::{Finding, Judgement, Level, Rule};
use crate::trace::Trace;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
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
pub struct Judged {
    pub finding: Finding,
    /// The reason of the waiver that covers it.
    pub waived: Option<String>,
    /// Whether it fails the case.
    pub fails: bool,
}

#[derive(Clone)]
pub struct Outcome {
    pub case: Plan,
    pub verdict: Verdict,
    /// Why the case was skipped, or did not get to its end.
    pub reason: Option<String>,
    pub judged: Vec<&'static Rule>,
    pub findings: Vec<Judged>,
    pub measurements: Vec<(&'static str, u128)>,
    /// `None` for a case that was not played.
    pub trace: Option<Trace>,
    /// The settings under which the trace was judged, if it can be judged again from its capture.
    pub lab: Option<Arc<str>>,
    pub time: Duration,
}

pub(super) fn covers(waiver: &Waiver, case: &str, rule: &Rule) -> bool {
    waiver.rule.as_ref().is_none_or(|id| id.eq_ignore_ascii_case(rule.id))
        && waiver.case.as_ref().is_none_or(|filter| matches(filter, case))
}

pub(super) fn waiver_for<'a>(lab: &'a Lab, case: &str, rule: &Rule) -> Option<&'a Waiver> {
    lab.waivers.iter().find(|waiver| covers(waiver, case, rule))
}

impl Outcome {
    /// The title, with any figures that were measured.
    pub fn headline(&self) -> String {
        let figures = self.measurements.iter().map(|(name, value)| format!(" ({name} = {value})"));
        [self.case.title.clone()].into_iter().chain(figures).collect()
    }

    /// What is needed for the summary alone.
    pub fn without_messages(mut self) -> Self {
        self.findings.iter_mut().for_each(|judged| judged.finding.entry = None);
        Self { trace: None, ..self }
    }

    /// Each lost message of a transfer lengthens the gap in the voice, and not every loss shows at our end.
    pub(super) fn allow_for_loss(&mut self) {
        let is_gap = |judged: &Judged| judged.finding.rule.id == "media.gap";
        if self.verdict == Verdict::Fail && self.findings.iter().filter(|judged| judged.fails).all(is_gap) {
            self.findings.iter_mut().for_each(|judged| judged.fails = false);
            self.verdict = Verdict::Inconclusive;
            self.reason = Some("this run has lost messages, so the network may have caused the gap".to_owned());
        }
    }

    pub fn unplayed(case: &Plan, verdict: Verdict, reason: impl Into<String>) -> Self {
        let (judged, findings, measurements, trace, lab, time) = Default::default();
        Self {
            case: case.clone(),
            verdict,
            reason: Some(reason.into()),
            judged,
            findings,
            measurements,
            trace,
            lab,
            time,
        }
    }

    pub fn of(case: &Plan, lab: &Lab, strict: bool, end: &Step, judgement: Judgement) -> Self {
        let least = if strict { Level::Should } else { Level::Shall };
        let weigh = |finding: Finding| {
            let waiver = waiver_for(lab, &case.id, finding.rule);
            let waived = waiver.filter(|_| finding.rule.level > Level::Note).map(|waiver| waiver.reason.clone());
            Judged { fails: waived.is_none() && finding.rule.level >= least, waived, finding }
        };
        let findings: Vec<_> = judgement.findings.into_iter().map(weigh).collect();
        // The flow may end at a fault that the lab has accepted, if that fault is what the case is about.
        let is_own = |judged: &Judged| case.rules().any(|rule| rule.id == judged.finding.rule.id);
        let is_excused = findings.iter().any(|judged| judged.waived.is_some() && is_own(judged));
        let unjudged = case.required.iter().find(|rule| !judgement.judged.iter().any(|judged| judged.id == rule.id));
        let (verdict, reason) = match (end, unjudged) {
            _ if findings.iter().any(|judged| judged.fails) => (Verdict::Fail, None),
            (Err(Halt::Stop(reason)), _) => (Verdict::Inconclusive, Some(reason.clone())),
            _ if judgement.unread.is_some() => (Verdict::Inconclusive, judgement.unread.map(str::to_owned)),
            _ if is_excused => (Verdict::Pass, None),
            (Err(Halt::Skip(reason)), _) => (Verdict::Skipped, Some(reason.clone())),
            (Err(halt), _) => (Verdict::Inconclusive, Some(halt.reason().to_owned())),
            (Ok(()), Some(rule)) => {
                (Verdict::Inconclusive, Some(format!("the flow gave {} nothing to judge", rule.id)))
            }
            (Ok(()), None) => (Verdict::Pass, None),
        };
        Self {
            case: case.clone(),
            verdict,
            reason,
            judged: judgement.judged,
            measurements: judgement.measurements,
            findings,
            trace: None,
            lab: None,
            time: Duration::ZERO,
        }
    }
}
