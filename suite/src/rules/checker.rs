//! What a rule writes its observations into.

use std::fmt::Display;

use super::Level;
use crate::sip::Span;
use crate::trace::Entry;

/// Something about a finding that the verdict must allow for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caveat {
    /// It counts only in a case that is about its rule.
    OwnCaseOnly,
    /// A network that loses messages can cause it.
    LossMayCauseIt,
    /// An address that is wrong in the lab can cause it.
    LabMayCauseIt,
    /// The bytes that show it are never retransmitted, so a case can miss it on a network that loses messages.
    NeverRepeated,
    /// It says that a message never came, which is no fault if the target was dead or imsos may have missed it.
    RestsOnSilence,
}

pub(super) struct Violation {
    /// `None` for the rule's own level.
    pub level: Option<Level>,
    pub caveat: Option<Caveat>,
    pub entry: Option<Entry>,
    pub span: Span,
    pub expected: String,
    pub actual: String,
}

#[derive(Default)]
pub struct Checker {
    /// Whether the trace gave the rule anything to decide.
    pub(super) is_applied: bool,
    /// Whether the rule has said anything but that it applied. Most have not.
    pub(super) has_remarks: bool,
    pub(super) violations: Vec<Violation>,
    pub(super) measurements: Vec<(&'static str, u128)>,
    pub(super) excuse: Option<String>,
    pub(super) doubt: Option<String>,
    pub(super) caveat: Option<Caveat>,
}

/// The bytes of a message that a requirement is about.
#[must_use]
pub struct Place<'a> {
    checker: &'a mut Checker,
    entry: &'a Entry,
    bytes: &'a [u8],
}

impl Place<'_> {
    #[inline]
    pub fn require(self, holds: bool, expected: impl Display, actual: impl Display) {
        if holds { self.checker.mark_applied() } else { self.fail(expected, actual) }
    }

    pub fn fail(self, expected: impl Display, actual: impl Display) {
        self.checker.report(self.entry, self.entry.message.span_of(self.bytes), expected, actual);
    }
}

impl Checker {
    /// Leaves something unjudged that the lab has declared away. A case that needs this rule is then skipped.
    pub fn excuse(&mut self, what: &str, key: &str) {
        self.has_remarks = true;
        self.excuse.get_or_insert_with(|| format!("{what}, as `{key}` declares"));
    }

    /// Leaves something unjudged that is right or wrong by what the lab has not declared. A case that needs this rule is
    /// then skipped.
    pub fn pass_over(&mut self, reason: impl Display) {
        self.has_remarks = true;
        self.excuse.get_or_insert_with(|| reason.to_string());
    }

    /// Leaves something unjudged that the lab itself may have caused. A case about this rule is then inconclusive.
    pub fn doubt(&mut self, reason: impl Display) {
        self.has_remarks = true;
        self.doubt.get_or_insert_with(|| reason.to_string());
    }

    /// Reports a figure, whether or not it breaks the rule. The name ends in its unit.
    pub fn measure(&mut self, name: &'static str, value: u128) {
        self.has_remarks = true;
        self.measurements.push((name, value));
    }

    /// Gives what `check` finds another level than the rule's.
    pub fn at_level(&mut self, level: Level, check: impl FnOnce(&mut Self)) {
        let first = self.violations.len();
        check(self);
        for violation in &mut self.violations[first..] {
            violation.level = Some(level);
        }
    }

    /// Puts a caveat on all that the rule finds from here on.
    pub fn set_caveat(&mut self, caveat: Caveat) {
        self.caveat = Some(caveat);
    }

    pub fn clear_caveat(&mut self) {
        self.caveat = None;
    }

    /// Notes that the rule was put to the test, whatever came of it.
    pub fn mark_applied(&mut self) {
        self.is_applied = true;
    }

    fn add(&mut self, entry: Option<Entry>, span: Span, expected: String, actual: String) {
        self.has_remarks = true;
        self.violations.push(Violation { level: None, caveat: self.caveat, entry, span, expected, actual });
    }

    #[cold]
    pub fn report(&mut self, entry: &Entry, span: Span, expected: impl Display, actual: impl Display) {
        self.mark_applied();
        let actual = actual.to_string();
        let is_same = |old: &Violation| {
            old.entry.as_ref().is_some_and(|old| old.index == entry.index) && old.span == span && old.actual == actual
        };
        if !self.violations.iter().any(is_same) {
            self.add(Some(entry.clone()), span, expected.to_string(), actual);
        }
    }

    /// Requires something that no message shows.
    pub fn outside_sip(&mut self, holds: bool, expected: impl Display, actual: impl Display) {
        self.mark_applied();
        if !holds {
            self.add(None, 0..0, expected.to_string(), actual.to_string());
        }
    }

    /// Points at `bytes`, which are a slice of the entry's message.
    pub fn at<'a>(&'a mut self, entry: &'a Entry, bytes: &'a (impl AsRef<[u8]> + ?Sized)) -> Place<'a> {
        Place { checker: self, entry, bytes: bytes.as_ref() }
    }

    /// Points at a message as a whole.
    pub fn at_start_line<'a>(&'a mut self, entry: &'a Entry) -> Place<'a> {
        self.at(entry, entry.message.start_line())
    }

    /// Requires `holds` of a piece of text, which then stands for what was found.
    pub fn text(&mut self, holds: bool, entry: &Entry, text: &str, expected: impl Display) {
        self.at(entry, text).require(holds, expected, text);
    }

    /// Requires `holds` of a header field, which may be absent.
    pub fn field(&mut self, holds: bool, entry: &Entry, name: &str, expected: impl Display) {
        if holds {
            return self.mark_applied();
        }
        let lines = Vec::from_iter(entry.message.lines(name));
        match lines.first() {
            Some(first) => self.at(entry, *first).fail(expected, lines.join(", ")),
            None => self.at_start_line(entry).fail(expected, format_args!("no {name}")),
        }
    }

    /// Requires `holds` of the message as a whole, which is then named by its start line.
    pub fn message(&mut self, holds: bool, entry: &Entry, expected: impl Display) {
        if holds {
            return self.mark_applied();
        }
        self.at_start_line(entry).fail(expected, entry.message.summary());
    }
}
