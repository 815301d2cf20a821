//! Which calls of a file get an outcome of their own. The others are only counted, so that memory stays flat.

use std::collections::BTreeMap;

use crate::rules::{self, Rule, RuleResults};
use crate::trace::{Role, Trace};
use crate::verdict::{CaseInfo, Evidence, Outcome, Policy, Verdict, decide};

/// The most outcomes of one file that are kept with findings, and the most without.
const MAX_KEPT: usize = 500;

/// What a worker has made of one registration or call.
pub struct JudgedCall {
    pub results: RuleResults,
    pub is_emergency: bool,
    /// `None` where it has no findings and is sure not to be kept.
    pub trace: Option<Box<Trace>>,
}

pub fn case_info(id: String, title: String, results: &RuleResults) -> CaseInfo {
    let about = results.judged.iter().copied().filter(|rule| !rules::is_common(rule));
    CaseInfo { is_from_file: true, ..CaseInfo::named(id, title, about) }
}

fn title(trace: &Trace) -> String {
    let first = &trace.entries[trace.inherited].message;
    let has = |role| trace.entries.iter().any(|entry| entry.from == role || entry.to == role);
    let kind = match first.transaction_method() {
        _ if trace.capture.as_ref().is_none_or(|capture| !capture.is_emergency) => "Other SIP",
        _ if !has(Role::Ue) => "Emergency SIP on no handset's hop",
        "REGISTER" => "Emergency registration",
        "INVITE" if has(Role::Msc) => "Emergency call with a transfer",
        "INVITE" => "Emergency call",
        _ => "On an emergency registration",
    };
    format!("{kind}: {:.120}", first.summary())
}

#[derive(Default)]
pub struct Outcomes<'a> {
    file_name: &'a str,
    policy: Policy<'a>,
    kept_clean: usize,
    kept_with_findings: usize,
    /// How often each id has been given out.
    ids: BTreeMap<String, usize>,
    counted_emergencies: u64,
    counted_others: u64,
    /// The rules that the counted call with the most of them has put to the test.
    counted_rules: Vec<&'static Rule>,
    counted_findings: BTreeMap<&'static str, u128>,
    /// The first counted call that fails. It is reported all the same, so that the file fails.
    counted_failure: Option<Outcome>,
}

impl<'a> Outcomes<'a> {
    pub fn new(file_name: &'a str, policy: Policy<'a>) -> Self {
        Self { file_name, policy, ..Self::default() }
    }

    pub fn has_room_for_clean_calls(&self) -> bool {
        self.kept_clean < MAX_KEPT
    }

    /// The call's outcome, if it is to be reported now.
    pub fn add(&mut self, call: JudgedCall) -> Option<Outcome> {
        let has_findings = !call.results.findings.is_empty();
        if has_findings && self.kept_with_findings < MAX_KEPT {
            self.kept_with_findings += 1;
            return self.outcome(call);
        }
        if !has_findings && call.is_emergency && self.has_room_for_clean_calls() {
            self.kept_clean += 1;
            return self.outcome(call);
        }
        self.count(&call);
        if has_findings && self.counted_failure.is_none() {
            self.counted_failure = self.outcome(call).filter(|outcome| outcome.verdict == Verdict::Fail);
        }
        None
    }

    fn count(&mut self, call: &JudgedCall) {
        if call.is_emergency {
            self.counted_emergencies += 1;
        } else {
            self.counted_others += 1;
        }
        for finding in &call.results.findings {
            *self.counted_findings.entry(finding.rule.id).or_default() += 1;
        }
        if self.counted_rules.len() < call.results.judged.len() {
            self.counted_rules.clone_from(&call.results.judged);
        }
    }

    fn outcome(&mut self, call: JudgedCall) -> Option<Outcome> {
        let trace = *call.trace?;
        let place = trace.entries[trace.inherited].place.map(|place| place.to_string().replace(' ', "-"));
        let id = format!("check/{}/{}", self.file_name, place.unwrap_or_default());
        // Several calls may begin in one frame.
        let uses = self.ids.entry(id.clone()).or_default();
        *uses += 1;
        let id = if *uses == 1 { id } else { format!("{id}-{uses}") };
        let case = case_info(id, title(&trace), &call.results);
        Some(Outcome { trace: Some(trace), ..decide(&case, self.policy, Evidence::sound(call.results)) })
    }

    /// The outcomes that stand for the calls which were only counted.
    pub fn finish(self) -> Vec<Outcome> {
        let mut outcomes = Vec::from_iter(self.counted_failure);
        let mut parts = Vec::new();
        if self.counted_emergencies > 0 {
            parts.push(format!("{} further emergency registrations and calls", self.counted_emergencies));
        }
        if self.counted_others > 0 {
            parts.push(format!("{} other calls and transactions, for their syntax alone", self.counted_others));
        }
        if !parts.is_empty() {
            let case = CaseInfo::named(format!("check/{}/rest", self.file_name), parts.join(", and "), []);
            let mut rest = Outcome { judged: self.counted_rules, ..Outcome::new(&case, Verdict::Pass) };
            if !self.counted_findings.is_empty() {
                let counts =
                    Vec::from_iter(self.counted_findings.iter().map(|(rule, count)| format!("{rule} {count}")));
                rest.verdict = Verdict::Skipped;
                rest.reason =
                    Some(format!("beyond the first {MAX_KEPT}, findings are only counted: {}", counts.join(", ")));
            }
            outcomes.push(rest);
        }
        outcomes
    }
}
