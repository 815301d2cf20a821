//! The verdict on one call among many.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::lab::Lab;
use crate::roles::{Abort, FlowResult};
use crate::rules::{self, RuleResults};
use crate::trace::{Entry, Role, Trace};
use crate::verdict::{CaseInfo, Evidence, Outcome, Policy, WeighedFinding, decide};

#[derive(Clone, Copy)]
pub struct Ending {
    /// From the INVITE to its 2xx.
    pub setup: Option<Duration>,
    /// It was not given up.
    pub is_done: bool,
}

/// The last failure response to the caller's INVITE.
pub fn refusal(trace: &Trace) -> Option<&Entry> {
    let is_refusal = |entry: &&Entry| {
        let message = &entry.message;
        entry.to == Role::Ue && message.transaction_method() == "INVITE" && message.status() >= Some(300)
    };
    trace.without_retransmissions().filter(is_refusal).last()
}

impl Ending {
    /// An error unless the call was answered and released.
    pub fn as_flow(self, trace: &Trace, lab: &Lab) -> FlowResult {
        match (self.setup, self.is_done) {
            (Some(_), true) => Ok(()),
            (None, true) => {
                let refusal = refusal(trace).map_or("no response".to_owned(), |entry| entry.message.summary());
                Err(Abort::Unexpected(format!("it ended with {refusal}")))
            }
            _ => Err(Abort::Timeout(format!(
                "it did not get to its end: nothing came in {}",
                humantime::format_duration(lab.timers.wait)
            ))),
        }
    }
}

/// Whether a finding fails its call, and stands on something other than a failure response. Such a response may be the
/// core's answer to a PSAP or a UE that it found silent, and cores differ in the status that they use for that.
fn may_be_plain(judged: &WeighedFinding) -> bool {
    judged.fails && judged.finding.entry.as_ref().is_none_or(|entry| entry.message.status() < Some(400))
}

#[derive(Clone, Copy)]
pub struct Judge<'a> {
    pub lab: &'a Lab,
    pub is_strict: bool,
}

impl Judge<'_> {
    pub fn decide(self, case: &CaseInfo, results: RuleResults, end: &FlowResult) -> Outcome {
        let policy = Policy { waivers: &self.lab.waivers, is_strict: self.is_strict };
        decide(case, policy, Evidence { end, ..Evidence::sound(results) })
    }

    /// The rules that a call has broken however slow imsos was. What is missing may only be late, so the call is
    /// judged again as if no time had passed.
    pub fn plainly_broken(self, trace: &Trace, outcome: &Outcome) -> BTreeSet<&'static str> {
        if !outcome.findings.iter().any(may_be_plain) {
            return BTreeSet::new();
        }
        let results = rules::judge(&Trace { is_complete: false, ..trace.clone() }, self.lab);
        let without_waiting = self.decide(&outcome.case, results, &Ok(()));
        without_waiting.findings.into_iter().filter(may_be_plain).map(|judged| judged.finding.rule.id).collect()
    }

    /// The outcome as the reports show it, with its ladder and its capture.
    pub fn with_trace(self, outcome: Outcome, trace: Trace) -> Outcome {
        Outcome { time: trace.end, trace: Some(trace), lab: Some(self.lab.settings.clone()), ..outcome }
    }
}
