//! The one function that gives a case its verdict. It is pure, and knows no rule and no case by name.

use super::{CaseInfo, Outcome, Verdict, WeighedFinding, matches};
use crate::lab::Waiver;
use crate::roles::{Abort, FlowResult};
use crate::rules::{Caveat, Finding, Level, Rule, RuleResults};

/// What the lab and the user accept.
#[derive(Clone, Copy, Default)]
pub struct Policy<'a> {
    pub waivers: &'a [Waiver],
    /// A broken "should" fails a case too.
    pub is_strict: bool,
}

/// How far the trace can be trusted. The default is a trace that nothing casts doubt on.
#[derive(Clone, Default)]
pub struct Confidence {
    /// The network has lost messages in this run.
    pub is_lossy: bool,
    /// Why imsos may have missed a message.
    pub incomplete: Option<String>,
    /// It has not been shown that the lab's addresses lead where they should.
    pub is_route_in_doubt: bool,
    /// The core has turned against the lab's subscriber, as flood protection does.
    pub is_shut_out: bool,
}

/// All that a verdict follows from.
pub struct Evidence<'a> {
    pub results: RuleResults,
    /// How the flow ended.
    pub end: &'a FlowResult,
    pub confidence: Confidence,
}

impl Evidence<'_> {
    /// For a flow that got to its end, with a trace that can be trusted.
    pub fn sound(results: RuleResults) -> Self {
        Self { results, end: &Ok(()), confidence: Confidence::default() }
    }
}

pub(super) fn covers(waiver: &Waiver, case: &str, rule: &Rule) -> bool {
    waiver.rule.as_ref().is_none_or(|id| id.eq_ignore_ascii_case(rule.id))
        && waiver.case.as_ref().is_none_or(|filter| matches(filter, case))
}

impl Policy<'_> {
    pub fn waiver_for(&self, case: &str, rule: &Rule) -> Option<&Waiver> {
        self.waivers.iter().find(|waiver| covers(waiver, case, rule))
    }

    fn weigh(&self, case: &CaseInfo, finding: Finding) -> WeighedFinding {
        let least = if self.is_strict { Level::Should } else { Level::Shall };
        let waiver = if finding.level > Level::Note { self.waiver_for(&case.id, finding.rule) } else { None };
        let waived = waiver.map(|waiver| waiver.reason.clone());
        WeighedFinding { fails: waived.is_none() && finding.level >= least, waived, finding }
    }
}

impl Confidence {
    /// Whether the lab may have caused this finding, in a case that has stopped the run.
    fn may_be_lab_fault(&self, finding: &Finding) -> bool {
        let is_refusal_of_lab = finding.entry.as_ref().is_some_and(|entry| {
            entry.message.is_overload() || (self.is_shut_out && entry.message.status() == Some(403))
        });
        is_refusal_of_lab || (self.is_route_in_doubt && finding.caveat == Some(Caveat::LabMayCauseIt))
    }
}

pub fn decide(case: &CaseInfo, policy: Policy, evidence: Evidence) -> Outcome {
    let Evidence { mut results, end, confidence } = evidence;
    let has_stopped_run = matches!(end, Err(Abort::StopRun(_)));
    let mut findings = Vec::new();
    for finding in std::mem::take(&mut results.findings) {
        let is_for_another_case = finding.caveat == Some(Caveat::OwnCaseOnly) && !case.is_about(finding.rule);
        let is_silence_in_doubt = has_stopped_run || confidence.incomplete.is_some();
        let is_in_doubt = (has_stopped_run && confidence.may_be_lab_fault(&finding))
            || (is_silence_in_doubt && finding.caveat == Some(Caveat::RestsOnSilence));
        if !is_for_another_case && !is_in_doubt {
            findings.push(policy.weigh(case, finding));
        }
    }

    let mut failing = findings.iter().filter(|weighed| weighed.fails).peekable();
    let (verdict, reason) = if failing.peek().is_none() {
        match confidence.incomplete {
            Some(why) if !has_stopped_run => without_failure(case, &Err(Abort::Unexpected(why)), &results, &findings),
            _ => without_failure(case, end, &results, &findings),
        }
    } else if confidence.is_lossy && failing.all(|weighed| weighed.finding.caveat == Some(Caveat::LossMayCauseIt)) {
        for weighed in &mut findings {
            weighed.fails = false;
        }
        (Verdict::Inconclusive, Some("this run has lost messages, so the network may have caused the gap".to_owned()))
    } else {
        (Verdict::Fail, None)
    };
    Outcome {
        reason,
        findings,
        judged: results.judged,
        measurements: results.measurements,
        ..Outcome::new(case, verdict)
    }
}

/// A case passes only if its flow has got to its end, and each rule that it requires has been put to the test.
fn without_failure(
    case: &CaseInfo,
    end: &FlowResult,
    results: &RuleResults,
    findings: &[WeighedFinding],
) -> (Verdict, Option<String>) {
    if let Err(Abort::StopRun(reason)) = end {
        return (Verdict::Inconclusive, Some(reason.clone()));
    }
    if let Some(reason) = &results.unread {
        return (Verdict::Inconclusive, Some(reason.clone()));
    }
    let is_waived =
        |rule: &Rule| findings.iter().any(|weighed| weighed.waived.is_some() && weighed.finding.rule.id == rule.id);
    let unjudged = case.required.iter().find(|rule| !results.judged.iter().any(|weighed| weighed.id == rule.id));
    let is_all_waived = !case.required.is_empty() && case.required.iter().all(|rule| is_waived(rule));
    // A fault that the lab has accepted may have ended the flow, or may be all that the case is about.
    if let Some(rule) = case.rules().find(|rule| is_waived(rule))
        && (end.is_err() || unjudged.is_some() || is_all_waived)
    {
        let reason = format!("{} is broken and waived, and the case cannot pass without it", rule.id);
        return (Verdict::Skipped, Some(reason));
    }
    match end {
        Err(Abort::NotApplicable(reason)) => return (Verdict::Skipped, Some(reason.clone())),
        Err(abort) => return (Verdict::Inconclusive, Some(abort.reason().to_owned())),
        Ok(()) => {}
    }
    if let Some((_, reason)) = results.undecided.iter().find(|(rule, _)| case.is_about(rule)) {
        return (Verdict::Inconclusive, Some(reason.clone()));
    }
    if let Some(unjudged) = unjudged {
        return match results.excused.iter().find(|(rule, _)| rule.id == unjudged.id) {
            Some((_, reason)) => (Verdict::Skipped, Some(reason.clone())),
            None => (Verdict::Inconclusive, Some(format!("the flow gave {} nothing to judge", unjudged.id))),
        };
    }
    if results.judged.is_empty() {
        return (Verdict::Inconclusive, Some("the flow gave no rule anything to judge".to_owned()));
    }
    (Verdict::Pass, None)
}
