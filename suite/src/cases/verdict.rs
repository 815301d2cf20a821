//! From a case's trace, and the way its flow ended, to its verdict.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::{CaseInfo, matches};
use crate::lab::{Lab, Waiver};
use crate::roles::{Abort, FlowResult};
use crate::rules::{Finding, Level, Rule, RuleResults};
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
        let is_gap = |judged: &WeighedFinding| judged.finding.rule.id == "media.gap";
        if self.verdict == Verdict::Fail && self.findings.iter().filter(|judged| judged.fails).all(is_gap) {
            self.findings.iter_mut().for_each(|judged| judged.fails = false);
            self.verdict = Verdict::Inconclusive;
            self.reason = Some("this run has lost messages, so the network may have caused the gap".to_owned());
        }
    }

    pub fn unplayed(case: &CaseInfo, verdict: Verdict, reason: impl Into<String>) -> Self {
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

    pub fn of(case: &CaseInfo, lab: &Lab, strict: bool, end: &FlowResult, mut results: RuleResults) -> Self {
        let least = if strict { Level::Should } else { Level::Shall };
        let mut findings = Vec::new();
        for finding in std::mem::take(&mut results.findings) {
            if finding.is_for_own_case && !case.is_about(finding.rule) {
                continue;
            }
            let waiver = waiver_for(lab, &case.id, finding.rule);
            let waived = waiver.filter(|_| finding.level > Level::Note).map(|waiver| waiver.reason.clone());
            findings.push(WeighedFinding { fails: waived.is_none() && finding.level >= least, waived, finding });
        }
        let (verdict, reason) = decide(case, end, &results, &findings);
        Self {
            case: case.clone(),
            verdict,
            reason,
            judged: results.judged,
            measurements: results.measurements,
            findings,
            trace: None,
            lab: None,
            time: Duration::ZERO,
        }
    }

    /// Whether the case has a subject, and has failed only by other rules.
    pub fn fails_in_passing(&self) -> bool {
        self.verdict == Verdict::Fail && !self.case.required.is_empty() && !self.fails_on_own_subject()
    }

    /// Whether a rule that the case is about has failed it, and not only one that applies to every case.
    pub fn fails_on_own_subject(&self) -> bool {
        self.findings.iter().any(|judged| judged.fails && self.case.is_about(judged.finding.rule))
    }
}

/// A case passes only if its flow has got to its end, and each rule that it requires has been put to the test.
fn decide(
    case: &CaseInfo,
    end: &FlowResult,
    results: &RuleResults,
    findings: &[WeighedFinding],
) -> (Verdict, Option<String>) {
    if findings.iter().any(|judged| judged.fails) {
        return (Verdict::Fail, None);
    }
    if let Err(Abort::StopRun(reason)) = end {
        return (Verdict::Inconclusive, Some(reason.clone()));
    }
    if let Some(reason) = &results.unread {
        return (Verdict::Inconclusive, Some(reason.clone()));
    }
    let is_waived =
        |rule: &Rule| findings.iter().any(|judged| judged.waived.is_some() && judged.finding.rule.id == rule.id);
    let unjudged = case.required.iter().find(|rule| !results.judged.iter().any(|judged| judged.id == rule.id));
    let is_all_waived = !case.required.is_empty() && case.required.iter().all(|rule| is_waived(rule));
    // A fault that the lab has accepted may have ended the flow, or may be all that the case is about.
    if let Some(rule) = case.rules().find(|rule| is_waived(rule))
        && (end.is_err() || unjudged.is_some() || is_all_waived)
    {
        return (
            Verdict::Skipped,
            Some(format!("{} is broken and waived, and the case cannot pass without it", rule.id)),
        );
    }
    match end {
        Err(Abort::NotApplicable(reason)) => return (Verdict::Skipped, Some(reason.clone())),
        Err(abort) => return (Verdict::Inconclusive, Some(abort.reason().to_owned())),
        Ok(()) => {}
    }
    if let Some((_, reason)) = results.undecided.iter().find(|(rule, _)| case.is_about(rule)) {
        return (Verdict::Inconclusive, Some(reason.clone()));
    }
    let Some(unjudged) = unjudged else { return (Verdict::Pass, None) };
    match results.excused.iter().find(|(rule, _)| rule.id == unjudged.id) {
        Some((_, reason)) => (Verdict::Skipped, Some(reason.clone())),
        None => (Verdict::Inconclusive, Some(format!("the flow gave {} nothing to judge", unjudged.id))),
    }
}
