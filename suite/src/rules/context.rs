//! What every rule is handed: the analysis of a trace, the lab's declarations, and how long the target was watched.

use std::cell::OnceCell;
use std::fmt::Display;
use std::ops::Deref;
use std::time::Duration;

use super::Checker;
use crate::analysis::{Analysis, Transaction};
use crate::ims::Facts;
use crate::ims::location::Conveyed;
use crate::ims::shapes::{self, Defect};
use crate::lab::Lab;
use crate::sip::MAX_POSTPONEMENTS;
use crate::trace::{Entry, Role, Trace};

pub struct RuleContext<'a> {
    analysis: &'a Analysis<'a>,
    pub trace: &'a Trace,
    pub lab: &'a Lab,
    sent: Vec<&'a Entry>,
    has_syntax_errors: bool,
    shapes: OnceCell<Vec<SentShapes<'a>>>,
}

/// A PIDF-LO with geodetic shapes, in the message that has it first.
pub struct SentShapes<'a> {
    pub entry: &'a Entry,
    pub content: &'a [u8],
    pub defects: Vec<Defect>,
}

impl<'a> Deref for RuleContext<'a> {
    type Target = Analysis<'a>;

    fn deref(&self) -> &Analysis<'a> {
        self.analysis
    }
}

/// The messages that are judged. In a capture those are everyone's, except what was taken over from another call.
fn judged_entries(trace: &Trace) -> impl Iterator<Item = &Entry> {
    trace.without_retransmissions().filter(|entry| match trace.capture {
        Some(_) => entry.index >= trace.inherited,
        None => trace.under_test.contains(&entry.from),
    })
}

impl<'a> RuleContext<'a> {
    pub fn new(analysis: &'a Analysis<'a>, lab: &'a Lab) -> Self {
        let trace = analysis.flow.trace;
        let mut sent = Vec::with_capacity(trace.entries.len());
        sent.extend(judged_entries(trace));
        let has_syntax_errors = sent.iter().any(|entry| !entry.message.syntax_errors().is_empty());
        Self { analysis, trace, lab, sent, has_syntax_errors, shapes: OnceCell::new() }
    }

    /// Takes this role alone for the target from now on.
    pub(super) fn only_from(&mut self, role: Role) {
        self.sent.clear();
        self.sent.extend(judged_entries(self.trace).filter(|entry| entry.from == role));
    }

    /// What the target sent, without retransmissions.
    pub fn sent(&self) -> impl Iterator<Item = &'a Entry> {
        self.sent.iter().copied()
    }

    /// Those of the sent messages that break the grammar. Most traces have none.
    pub fn sent_with_syntax_errors(&self) -> impl Iterator<Item = &'a Entry> {
        let candidates = if self.has_syntax_errors { &self.sent[..] } else { &[] };
        candidates.iter().copied().filter(|entry| !entry.message.syntax_errors().is_empty())
    }

    /// The target's PIDF-LOs with shapes, each parsed once. One that it only passes on for our own UE is not among them.
    pub fn shapes(&self) -> &[SentShapes<'a>] {
        self.shapes.get_or_init(|| {
            let (mut known, mut all) = (Vec::new(), Vec::new());
            for entry in self.trace.without_retransmissions() {
                for conveyed in &self.facts(entry).locations {
                    let Conveyed::Value { part, .. } = conveyed else { continue };
                    if known.contains(&part.content) {
                        continue;
                    }
                    known.push(part.content);
                    if self.sent().any(|sent| sent.index == entry.index)
                        && let Some(defects) = shapes::defects(part.content)
                    {
                        all.push(SentShapes { entry, content: part.content, defects });
                    }
                }
            }
            all
        })
    }

    pub fn facts(&self, entry: &Entry) -> &'a Facts<'a> {
        self.analysis.flow.facts(entry)
    }

    /// Until when the trace has all that the target sent. What is missing counts only within this time.
    pub fn watched_until(&self) -> Duration {
        if self.trace.is_complete { self.trace.end } else { Duration::ZERO }
    }

    /// Whether the target has had `time` to react to `trigger`.
    pub fn has_had(&self, time: Duration, trigger: &Entry) -> bool {
        self.watched_until() >= trigger.at + time
    }

    /// Requires something that `trigger` calls for. Its absence counts only once the target has had its time.
    pub fn due(&self, checker: &mut Checker, came: bool, trigger: &Entry, expected: impl Display) {
        self.due_within(self.lab.timers.wait, checker, came, trigger, expected);
    }

    /// As [`Self::due`], for a handset's step that may include radio work.
    pub fn due_after_radio(&self, checker: &mut Checker, came: bool, trigger: &Entry, expected: impl Display) {
        self.due_within(self.lab.timers.radio(), checker, came, trigger, expected);
    }

    fn due_within(&self, wait: Duration, checker: &mut Checker, came: bool, trigger: &Entry, expected: impl Display) {
        if came || self.has_had(wait, trigger) {
            checker.at_start_line(trigger).require(
                came,
                expected,
                format_args!("nothing in {}", humantime::format_duration(wait)),
            );
        }
    }

    /// Whether the target has asked for this request again later, and has not done so too often.
    fn is_put_off(&self, transaction: &Transaction) -> bool {
        let is_postponed = |own: &Transaction| own.outcome().is_some_and(|outcome| outcome.message.is_postponement());
        let request = &transaction.request.message;
        let is_earlier_try = |own: &&Transaction| {
            own.request.message.call_id() == request.call_id() && own.request.message.method() == request.method()
        };
        let earlier = self.flow.retried.iter().filter(is_earlier_try).filter(|own| is_postponed(own));
        is_postponed(transaction) && earlier.count() < MAX_POSTPONEMENTS
    }

    /// Requires a final response with one of these statuses.
    pub fn answered(&self, checker: &mut Checker, transaction: &Transaction, statuses: &[u16]) {
        let expected =
            std::fmt::from_fn(|f| f.write_str(&Vec::from_iter(statuses.iter().map(u16::to_string)).join(" or ")));
        match transaction.outcome() {
            // The file may end before the request is sent again.
            Some(_) if self.trace.capture.is_some() && transaction.was_retried() => {}
            Some(_) if self.is_put_off(transaction) => {}
            Some(outcome) => {
                checker.message(transaction.status().is_some_and(|s| statuses.contains(&s)), outcome, expected)
            }
            None => self.due(checker, false, transaction.request, expected),
        }
    }
}
