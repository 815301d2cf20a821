//! One place where a rule is broken.

use super::{Caveat, Level, Rule};
use crate::sip::Span;
use crate::trace::Entry;

/// A step as it stands in its case file.
#[derive(Clone, Debug)]
pub struct CaseLine {
    pub file: String,
    pub number: usize,
    /// The line, and the place of the step in it.
    pub text: String,
    pub span: Span,
}

#[derive(Clone, Debug)]
pub struct Finding {
    pub rule: &'static Rule,
    /// The rule's level, unless a declaration or the kind of fault makes this finding weigh more or less.
    pub level: Level,
    pub caveat: Option<Caveat>,
    /// The message that shows it. For something that never came, this is the message that called for it, if any did.
    pub entry: Option<Entry>,
    pub span: Span,
    pub expected: String,
    pub actual: String,
    /// The step of a case file that was not met.
    pub step: Option<CaseLine>,
}

impl Finding {
    /// A finding that no message shows.
    pub fn outside_sip(rule: &'static Rule, expected: String, actual: String) -> Self {
        Self { rule, level: rule.level, caveat: None, entry: None, span: 0..0, expected, actual, step: None }
    }
}
