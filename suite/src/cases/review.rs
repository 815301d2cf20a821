//! `check`: gives the registrations and calls in a file their verdicts.

use std::collections::BTreeMap;

use super::{CaseInfo, Outcome, Verdict};
use crate::input::{CapturedMessage, Correlator, Input, Reading};
use crate::lab::Lab;
use crate::roles::{Abort, FlowResult};
use crate::rules::{self, Rule, RuleResults};
use crate::trace::{Party, Trace};

/// The most outcomes of one file that are kept with findings, and the most without. The others are counted.
const MAX_KEPT: usize = 500;

/// A message that is too long to be read began as SIP, and must not get by unseen.
fn is_judged(captured: &CapturedMessage) -> bool {
    captured.message.is_sip() || captured.message.bytes().len() > crate::sip::MAX_MESSAGE
}

pub struct Check<'a> {
    pub lab: Option<&'a Lab>,
    pub strict: bool,
    /// Gets each outcome as it comes.
    pub report: &'a mut dyn FnMut(Outcome),
}

/// What a file has held besides the outcomes that were kept.
#[derive(Default)]
struct Rest {
    messages: u64,
    /// Without and with findings.
    kept: [usize; 2],
    ids: BTreeMap<String, usize>,
    emergencies: u64,
    others: u64,
    judged: Vec<&'static Rule>,
    findings: BTreeMap<&'static str, u128>,
    /// The first of the findings that fail.
    failure: Option<Outcome>,
}

fn title(trace: &Trace) -> String {
    let first = &trace.entries[trace.inherited].message;
    let has = |party| trace.entries.iter().any(|entry| entry.from == party || entry.to == party);
    let kind = match first.transaction_method() {
        _ if trace.observed.as_ref().is_none_or(|observed| !observed.is_emergency) => "Other SIP",
        _ if !has(Party::Ue) => "Emergency SIP on no handset's hop",
        "REGISTER" => "Emergency registration",
        "INVITE" if has(Party::Msc) => "Emergency call with a transfer",
        "INVITE" => "Emergency call",
        _ => "On an emergency registration",
    };
    format!("{kind}: {:.120}", first.summary())
}

impl Check<'_> {
    fn outcome(&self, id: String, title: String, lab: &Lab, end: &FlowResult, results: RuleResults) -> Outcome {
        let about = results.judged.iter().copied().filter(|rule| !rules::is_common(rule));
        Outcome::of(&CaseInfo::named(id, title, about), lab, self.strict, end, results)
    }

    fn group(&mut self, name: &str, lab: &Lab, trace: Trace, rest: &mut Rest) {
        let results = rules::judge(&trace, lab);
        let is_emergency = trace.observed.as_ref().is_some_and(|observed| observed.is_emergency);
        let kept = &mut rest.kept[usize::from(!results.findings.is_empty())];
        let is_kept = *kept < MAX_KEPT && (is_emergency || !results.findings.is_empty());
        *kept += usize::from(is_kept);
        if !is_kept {
            *if is_emergency { &mut rest.emergencies } else { &mut rest.others } += 1;
            results.findings.iter().for_each(|finding| *rest.findings.entry(finding.rule.id).or_default() += 1);
            if rest.judged.len() < results.judged.len() {
                rest.judged.clone_from(&results.judged);
            }
            if results.findings.is_empty() || rest.failure.is_some() {
                return;
            }
        }
        let place = trace.entries[trace.inherited].place.map(|place| place.to_string().replace(' ', "-"));
        let id = format!("check/{name}/{}", place.unwrap_or_default());
        // Several calls may begin in one frame.
        let uses = *rest.ids.entry(id.clone()).and_modify(|uses| *uses += 1).or_insert(1);
        let id = if uses == 1 { id } else { format!("{id}-{uses}") };
        let outcome = self.outcome(id, title(&trace), lab, &Ok(()), results);
        let outcome = Outcome { trace: Some(trace), ..outcome };
        match is_kept {
            true => (self.report)(outcome),
            false => rest.failure = Some(outcome).filter(|outcome| outcome.verdict == Verdict::Fail),
        }
    }

    /// Judges one file. Returns how the reading went, and how many messages there were.
    pub fn file(&mut self, name: &str, input: Input) -> (Reading, u64) {
        let (notes, unknown) = (input.notes(), Lab::unknown());
        let (lab, mut correlator, mut rest) =
            (self.lab.unwrap_or(&unknown), Correlator::new(self.lab), Rest::default());
        // A capture of our own is held back until it is known to be unchanged.
        let (mut held, room) = (Vec::new(), notes.as_ref().map_or(0, |notes| notes.count()));
        let mut reading = input.read_ahead(notes.is_some(), &mut |captured| {
            rest.messages += 1;
            held.extend(Some(captured).filter(|captured| !captured.is_cut));
            if rest.messages > room as u64 {
                for captured in held.drain(..).filter(is_judged) {
                    correlator.add(captured, &mut |trace| self.group(name, lab, trace, &mut rest));
                }
            }
        });
        if let Some((notes, (own, trace))) = notes.as_ref().and_then(|notes| Some((notes, notes.restore(&held)?))) {
            let lab = self.lab.filter(|lab| lab.target() == own.target()).unwrap_or(&own);
            let title = "A case of imsos, judged with the parties and the conditions that its capture notes".to_owned();
            let end = match lab.lacks_secrets
                && trace.without_retransmissions().any(|entry| rules::has_auts(&entry.message))
            {
                true => Err(Abort::Unexpected(
                    "only the keys can judge a resynchronisation, and no capture has them: give --lab".to_owned(),
                )),
                false => Ok(()),
            };
            let outcome =
                self.outcome(format!("check/{name}/{}", notes.case), title, lab, &end, rules::judge(&trace, lab));
            (self.report)(Outcome { trace: Some(trace), ..outcome });
            held.clear();
        }
        let mut done = |trace| self.group(name, lab, trace, &mut rest);
        held.into_iter().filter(is_judged).for_each(|captured| correlator.add(captured, &mut done));
        reading.losses.add(correlator.finish(&mut done));
        self.sum_up(name, &mut rest);
        (reading, rest.messages)
    }

    fn sum_up(&mut self, name: &str, rest: &mut Rest) {
        rest.failure.take().into_iter().for_each(&mut *self.report);
        let parts = [
            (rest.emergencies, "further emergency registrations and calls"),
            (rest.others, "other calls and transactions, for their syntax alone"),
        ];
        let parts =
            Vec::from_iter(parts.iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!("{count} {what}")));
        if !parts.is_empty() {
            let info = CaseInfo::named(format!("check/{name}/rest"), parts.join(", and "), []);
            let findings = Vec::from_iter(rest.findings.iter().map(|(rule, count)| format!("{rule} {count}")));
            let reason = format!("beyond the first {MAX_KEPT}, findings are only counted: {}", findings.join(", "));
            let outcome =
                Outcome::unplayed(&info, if findings.is_empty() { Verdict::Pass } else { Verdict::Skipped }, reason);
            let reason = outcome.reason.filter(|_| !findings.is_empty());
            (self.report)(Outcome { reason, judged: std::mem::take(&mut rest.judged), ..outcome });
        }
    }
}
