//! Judges one file: one thread reads it, another groups its messages by call, and the workers judge the calls.

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicBool, Ordering};

use super::outcomes::{JudgedCall, Outcomes, case_info};
use super::read_ahead::read_ahead;
use super::workers::map_in_order;
use crate::analysis::authentication::has_auts;
use crate::catalogue::built_in;
use crate::input::{CallGroup, CapturedMessage, Correlator, Input, ReadOptions, Reading};
use crate::lab::Lab;
use crate::roles::Abort;
use crate::rules;
use crate::rules::Caveat;
use crate::trace::Trace;
use crate::verdict::{Evidence, Outcome, Policy, decide};

pub struct Check<'a> {
    pub lab: Option<&'a Lab>,
    pub strict: bool,
    pub workers: NonZeroUsize,
    /// Gets each outcome as it comes.
    pub report: &'a mut dyn FnMut(Outcome),
}

/// A capture that imsos wrote for one case, with the lab and the trace of the live run.
struct OwnCapture {
    case: String,
    lab: Lab,
    trace: Trace,
}

struct FileSummary {
    reading: Reading,
    messages: u64,
    own_capture: Option<OwnCapture>,
}

/// A message that is too long to be read began as SIP, and must not get by unseen.
fn is_judged(captured: &CapturedMessage) -> bool {
    captured.message.is_sip() || captured.message.bytes().len() > crate::sip::MAX_MESSAGE
}

/// Reads a file to its end, and deals out its calls.
fn read_calls(
    input: Input,
    lab: Option<&Lab>,
    workers: NonZeroUsize,
    add: &mut dyn FnMut(Box<CallGroup>, usize),
) -> FileSummary {
    let mut deal = |group: Box<CallGroup>| {
        let bytes = group.bytes;
        add(group, bytes);
    };
    let notes = input.notes();
    let mut correlator = Correlator::new(lab);
    let mut messages = 0;
    // The messages of a capture of our own are held back until it is known to be unchanged.
    let mut held = Vec::new();
    let noted_messages = notes.as_ref().map_or(0, |notes| notes.count() as u64);
    let mut take = |captured: CapturedMessage| {
        messages += 1;
        if !captured.is_cut {
            held.push(captured);
        }
        if messages > noted_messages {
            for captured in held.drain(..).filter(is_judged) {
                correlator.add(captured, &mut deal);
            }
        }
    };
    let options = ReadOptions { is_all_sip: notes.is_some(), ..ReadOptions::for_lab(lab) };
    let mut reading =
        if workers.get() > 1 { read_ahead(input, &options, &mut take) } else { input.read(&options, &mut take) };
    let own_capture = notes.filter(|_| messages <= noted_messages).and_then(|notes| {
        let (lab, trace) = notes.restore(&held)?;
        Some(OwnCapture { case: notes.case, lab, trace })
    });
    if own_capture.is_none() {
        for captured in held.into_iter().filter(is_judged) {
            correlator.add(captured, &mut deal);
        }
    }
    reading.losses.add(correlator.finish(&mut deal));
    FileSummary { reading, messages, own_capture }
}

/// Makes the traces of a batch, and parses their messages. Each step is done for all calls before the next begins,
/// which keeps its code in the processor's cache.
#[expect(clippy::vec_box, reason = "the groups come in boxes, and are too large to be moved for nothing")]
fn traces_of(groups: Vec<Box<CallGroup>>, lab: Option<&Lab>) -> Vec<Trace> {
    for entry in groups.iter().flat_map(|group| &group.entries) {
        entry.message.prefetch();
    }
    let traces = Vec::from_iter(groups.into_iter().map(|group| group.into_trace(lab)));
    for entry in traces.iter().flat_map(Trace::without_retransmissions) {
        entry.message.syntax_errors();
    }
    traces
}

impl Check<'_> {
    /// Returns how the reading went, and how many messages there were.
    pub fn file(&mut self, name: &str, input: Input) -> (Reading, u64) {
        let given_lab = self.lab;
        let unknown_lab = Lab::unknown();
        let lab = given_lab.unwrap_or(&unknown_lab);
        let mut outcomes = Outcomes::new(name, Policy { waivers: &lab.waivers, is_strict: self.strict });
        // A worker frees a trace that is not needed while its memory is still in the cache.
        let keeps_clean_calls = AtomicBool::new(true);

        let judge = |trace: Trace| {
            let results = rules::judge(&trace, lab);
            let is_emergency = trace.capture.as_ref().is_some_and(|capture| capture.is_emergency);
            let may_be_kept =
                !results.findings.is_empty() || (is_emergency && keeps_clean_calls.load(Ordering::Relaxed));
            JudgedCall { results, is_emergency, trace: may_be_kept.then(|| Box::new(trace)) }
        };
        let judge_batch = |groups| traces_of(groups, given_lab).into_iter().map(judge).collect();
        let report = |call| {
            if let Some(outcome) = outcomes.add(call) {
                keeps_clean_calls.store(outcomes.has_room_for_clean_calls(), Ordering::Relaxed);
                (self.report)(outcome);
            }
        };
        let workers = self.workers;
        let summary = map_in_order(workers, |add| read_calls(input, given_lab, workers, add), judge_batch, report);

        let own_outcome = summary.own_capture.map(|own| self.judge_own_capture(name, own));
        for outcome in own_outcome.into_iter().chain(outcomes.finish()) {
            (self.report)(outcome);
        }
        (summary.reading, summary.messages)
    }

    fn judge_own_capture(&self, name: &str, own: OwnCapture) -> Outcome {
        let lab = self.lab.filter(|lab| lab.target() == own.lab.target()).unwrap_or(&own.lab);
        let mut end = Ok(());
        if lab.lacks_secrets && own.trace.without_retransmissions().any(|entry| has_auts(&entry.message)) {
            let reason = "only the keys can judge a resynchronisation, and no capture has them: give --lab";
            end = Err(Abort::Unexpected(reason.to_owned()));
        }
        let mut results = rules::judge(&own.trace, lab);
        // A capture does not note what its case is about. That is known only of the built-in cases.
        let played = built_in().iter().find(|case| case.id == own.case);
        results.findings.retain(|finding| {
            finding.caveat != Some(Caveat::OwnCaseOnly) || played.is_some_and(|case| case.is_about(finding.rule))
        });
        let title = "A case of imsos, judged with the parties and the conditions that its capture notes";
        let case = case_info(format!("check/{name}/{}", own.case), title.to_owned(), &results);
        let policy = Policy { waivers: &lab.waivers, is_strict: self.strict };
        let outcome = decide(&case, policy, Evidence { end: &end, ..Evidence::sound(results) });
        Outcome { trace: Some(own.trace), ..outcome }
    }
}
