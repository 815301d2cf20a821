//! The requirements. Each is an id, a clause, a level and a pure function from a trace to findings.

mod authentication;
mod checker;
mod context;
mod core;
#[cfg(test)]
mod corpus;
mod device;
mod observed;
mod robustness;
mod syntax;
mod values;
#[cfg(test)]
pub mod vectors;

use std::fmt;
use std::sync::LazyLock;

pub use self::core::RINGING_TRIES;
pub use authentication::has_auts;
use checker::Checker;
pub use checker::Finding;
use context::RuleContext;
pub use robustness::{LOAD, RULES as ROBUSTNESS};

use crate::lab::Lab;
use crate::trace::{Party, Trace};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    /// Worth knowing, but no confirmed text demands it. It never fails a case.
    Note,
    Should,
    Shall,
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Note => "note",
            Self::Should => "should",
            Self::Shall => "shall",
        })
    }
}

#[derive(Debug)]
pub struct Rule {
    pub id: &'static str,
    pub level: Level,
    pub clause: &'static str,
    pub meaning: &'static str,
    check: fn(&RuleContext, &mut Checker),
}

impl Rule {
    /// `TS 24.229 5.1, 5.2; RFC 3261 7` as three clauses, each with its document.
    pub fn clauses(&self) -> impl Iterator<Item = String> + use<> {
        self.clause.split("; ").flat_map(|source| {
            let mut words = source.splitn(3, ' ');
            let (series, number) = (words.next().unwrap_or(""), words.next().unwrap_or(""));
            words.next().unwrap_or("").split(", ").map(move |clause| format!("{series} {number} {clause}"))
        })
    }
}

/// The rules that apply to a target, whichever it is.
const COMMON: [&[Rule]; 2] = [syntax::RULES, values::RULES];

pub fn all() -> impl Iterator<Item = &'static Rule> {
    COMMON.iter().chain(core::RULES).chain(device::RULES).copied().flatten()
}

/// With those that no single trace can break.
pub fn listed() -> impl Iterator<Item = &'static Rule> {
    all().chain(&ROBUSTNESS).chain(&LOAD)
}

pub fn find(id: &str) -> Option<&'static Rule> {
    all().find(|rule| rule.id.eq_ignore_ascii_case(id))
}

/// Whether a rule looks at every message, in every case.
pub fn is_common(rule: &Rule) -> bool {
    COMMON.iter().copied().flatten().any(|common| common.id == rule.id)
}

#[derive(Clone, Debug, Default)]
pub struct RuleResults {
    /// The rules that the trace put to the test.
    pub judged: Vec<&'static Rule>,
    /// In the order of the trace.
    pub findings: Vec<Finding>,
    pub measurements: Vec<(&'static str, u128)>,
    /// Why only a part of the trace was judged, or only its syntax.
    pub unread: Option<String>,
    /// The rules that a declaration has left something unjudged for, each with what and why.
    pub excused: Vec<(&'static Rule, String)>,
    /// The rules that could not tell the lab's doing from the target's.
    pub undecided: Vec<(&'static Rule, String)>,
}

impl RuleResults {
    fn apply(&mut self, rules: impl Iterator<Item = &'static Rule>, context: &RuleContext) {
        for rule in rules {
            let mut judge = Checker::new(rule);
            (rule.check)(context, &mut judge);
            self.judged.extend(judge.judged.then_some(rule));
            self.measurements.append(&mut judge.measurements);
            self.findings.append(&mut judge.findings);
            self.excused.extend(judge.excuse.map(|reason| (rule, reason)));
            self.undecided.extend(judge.doubt.map(|reason| (rule, reason)));
        }
    }
}

type Listed = Vec<(&'static Rule, observed::Need)>;

/// The rules for a core and for a handset that a capture can put to the test.
static OBSERVABLE: LazyLock<[(Party, Listed); 2]> = LazyLock::new(|| {
    let listed = |rules: &[&'static [Rule]]| {
        rules.iter().copied().flatten().filter_map(|rule| Some((rule, rule.need()?))).collect()
    };
    [(Party::Core, listed(core::RULES)), (Party::Ue, listed(device::RULES))]
});

pub fn judge(trace: &Trace, lab: &Lab) -> RuleResults {
    // What follows from something that a role could not do is not the target's fault.
    if let Some((event, obstacle)) = trace.obstacle() {
        return RuleResults { unread: Some(obstacle.to_owned()), ..judge(&trace.before(event), lab) };
    }
    let (mut context, mut results) = (RuleContext::new(trace, lab), RuleResults::default());
    // No rule reads the body of a NOTIFY, which is often compressed.
    if context.sent().any(|entry| entry.message.is_encoded() && !entry.message.is("NOTIFY")) {
        results.unread = Some("a body has a Content-Encoding, which imsos does not undo".to_owned());
    }
    let common = if results.unread.is_some() { &[syntax::RULES][..] } else { &COMMON };
    results.apply(common.iter().copied().flatten(), &context);
    match &trace.observed {
        _ if results.unread.is_some() => {}
        None => {
            let own = if trace.target == Party::Core { core::RULES } else { device::RULES };
            results.apply(own.iter().copied().flatten(), &context);
        }
        Some(observed) if observed.is_emergency && !context.analysis.transactions.is_empty() => {
            for (party, rules) in &*OBSERVABLE {
                context.target = Some(*party);
                results.apply(rules.iter().filter(|(_, need)| need.is_met(observed)).map(|(rule, _)| *rule), &context);
            }
            // What was taken over from another registration or call has been judged there.
            results
                .findings
                .retain(|finding| finding.entry.as_ref().is_some_and(|entry| entry.index >= trace.inherited));
        }
        Some(_) => {}
    }
    results
        .findings
        .sort_by_key(|finding| (finding.entry.as_ref().map_or(usize::MAX, |entry| entry.index), finding.span.start));
    results
}
