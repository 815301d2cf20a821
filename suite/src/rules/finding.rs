//! One place where a rule is broken.

use super::{Caveat, Level, Rule};
use crate::sip::Span;
use crate::trace::Entry;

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
}

impl Finding {
    /// A finding that no message shows.
    pub fn outside_sip(rule: &'static Rule, expected: String, actual: String) -> Self {
        Self { rule, level: rule.level, caveat: None, entry: None, span: 0..0, expected, actual }
    }
}
