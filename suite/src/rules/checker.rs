//! What a rule writes its observations into.

use std::fmt::Display;

use super::{Level, Rule};
use crate::sip::Span;
use crate::trace::Entry;

/// One place where a rule is broken.
#[derive(Clone, Debug)]
pub struct Finding {
    pub rule: &'static Rule,
    /// The rule's, unless a declaration or the kind of fault makes this one weigh more or less.
    pub level: Level,
    /// It counts only in a case that is about this rule.
    pub is_for_own_case: bool,
    /// The message that shows it. For something that never came, this is the message that called for it, if any did.
    pub entry: Option<Entry>,
    pub span: Span,
    pub expected: String,
    pub actual: String,
}

impl Finding {
    /// One that no message shows.
    pub fn outside_sip(rule: &'static Rule, expected: String, actual: String) -> Self {
        Self { rule, level: rule.level, is_for_own_case: false, entry: None, span: 0..0, expected, actual }
    }
}

pub struct Checker {
    rule: &'static Rule,
    /// Whether the trace gave the rule anything to decide.
    pub(super) judged: bool,
    pub(super) findings: Vec<Finding>,
    pub(super) measurements: Vec<(&'static str, u128)>,
    pub(super) excuse: Option<String>,
    pub(super) doubt: Option<String>,
}

impl Checker {
    pub(super) fn new(rule: &'static Rule) -> Self {
        Self { rule, judged: false, findings: Vec::new(), measurements: Vec::new(), excuse: None, doubt: None }
    }

    /// Leaves something unjudged that the lab has declared away. A case that needs this rule is then skipped.
    pub fn excuse(&mut self, what: &str, key: &str) {
        self.excuse.get_or_insert_with(|| format!("{what}, as `{key}` declares"));
    }

    /// Leaves something unjudged that the lab itself may have caused. A case about this rule is then inconclusive.
    pub fn doubt(&mut self, reason: impl Display) {
        self.doubt.get_or_insert_with(|| reason.to_string());
    }

    /// Gives what `check` finds another level than the rule's.
    pub fn at_level(&mut self, level: Level, check: impl FnOnce(&mut Self)) {
        let first = self.findings.len();
        check(self);
        for finding in &mut self.findings[first..] {
            finding.level = level;
        }
    }

    /// Lets what `check` finds count only in the cases that are about this rule.
    pub fn in_own_case(&mut self, check: impl FnOnce(&mut Self)) {
        let first = self.findings.len();
        check(self);
        for finding in &mut self.findings[first..] {
            finding.is_for_own_case = true;
        }
    }

    /// Notes that the rule was put to the test, whatever came of it.
    pub fn mark_applied(&mut self) {
        self.judged = true;
    }

    /// Reports a figure, whether or not it breaks the rule. The name ends in its unit.
    pub fn measure(&mut self, name: &'static str, value: u128) {
        self.measurements.push((name, value));
    }

    pub fn report(&mut self, entry: &Entry, span: Span, expected: impl Display, actual: impl Display) {
        self.mark_applied();
        let (expected, actual) = (expected.to_string(), actual.to_string());
        let is_here =
            |old: &Finding| old.entry.as_ref().is_some_and(|old| old.index == entry.index) && old.span == span;
        if !self.findings.iter().any(|old| is_here(old) && old.actual == actual) {
            self.findings.push(Finding {
                entry: Some(entry.clone()),
                span,
                ..Finding::outside_sip(self.rule, expected, actual)
            });
        }
    }

    /// Requires something that no message shows.
    pub fn outside_sip(&mut self, holds: bool, expected: impl Display, actual: impl Display) {
        self.mark_applied();
        if !holds {
            let (expected, actual) = (expected.to_string(), actual.to_string());
            self.findings.push(Finding::outside_sip(self.rule, expected, actual));
        }
    }

    /// Requires `holds` of the bytes `at`, which are a slice of the entry's message.
    pub fn that(
        &mut self,
        holds: bool,
        entry: &Entry,
        at: &(impl AsRef<[u8]> + ?Sized),
        expected: impl Display,
        actual: impl Display,
    ) {
        self.mark_applied();
        if !holds {
            self.report(entry, entry.message.span_of(at), expected, actual);
        }
    }

    /// Requires `holds` of a piece of text, which then stands for what was found.
    pub fn text(&mut self, holds: bool, entry: &Entry, at: &str, expected: impl Display) {
        self.that(holds, entry, at, expected, at);
    }

    /// Requires `holds` of a header field, which may be absent.
    pub fn field(&mut self, holds: bool, entry: &Entry, name: &str, expected: impl Display) {
        self.mark_applied();
        if !holds {
            let lines: Vec<_> = entry.message.lines(name).collect();
            match lines.first() {
                Some(first) => self.that(false, entry, *first, expected, lines.join(", ")),
                None => self.that(false, entry, "", expected, format_args!("no {name}")),
            }
        }
    }

    /// Requires `holds` of the message as a whole, which is then named by its start line.
    pub fn message(&mut self, holds: bool, entry: &Entry, expected: impl Display) {
        self.mark_applied();
        if !holds {
            self.that(false, entry, "", expected, entry.message.summary());
        }
    }
}
