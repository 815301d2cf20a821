//! Runs the rules over a trace. It knows none of them by name.

use std::sync::LazyLock;

use super::index::COMMON;
use super::prerequisites::Prerequisites;
use super::{Checker, Finding, Rule, RuleContext, core, device, syntax};
use crate::analysis::{Analysis, CallFlow};
use crate::lab::Lab;
use crate::trace::{Role, Trace};

/// Rules in the order in which they run, each with what it asks of a trace.
type RuleList = LazyLock<Vec<(Prerequisites, &'static Rule)>>;

static SYNTAX_RULES: RuleList = LazyLock::new(|| list(&[syntax::RULES]));
static COMMON_RULES: RuleList = LazyLock::new(|| list(COMMON));
/// A test eCall is no emergency call, but has an MSD.
static OTHER_SIP_RULES: RuleList = LazyLock::new(|| list(&[device::msd::RULES, core::ON_ANY_HOP]));
/// The rules for each kind of target.
static RULES_BY_ROLE: [(Role, RuleList); 2] =
    [(Role::Core, LazyLock::new(|| list(core::RULES))), (Role::Ue, LazyLock::new(|| list(device::RULES)))];

fn list(topics: &[&'static [Rule]]) -> Vec<(Prerequisites, &'static Rule)> {
    topics.iter().copied().flatten().map(|rule| (Prerequisites::asked_by(rule), rule)).collect()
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
    fn apply(&mut self, rules: &RuleList, context: &RuleContext) {
        let mut checker = Checker::default();
        let offered = Prerequisites::offered_by(context);
        for &(asked, rule) in rules.iter() {
            if offered.include(asked) {
                rule.check.run(context, &mut checker);
                self.take_from(&mut checker, rule);
            }
        }
    }

    /// Leaves the checker empty for the next rule.
    fn take_from(&mut self, checker: &mut Checker, rule: &'static Rule) {
        if std::mem::take(&mut checker.is_applied) {
            self.judged.push(rule);
        }
        checker.caveat = None;
        if checker.has_remarks {
            self.take_remarks(std::mem::take(checker), rule);
        }
    }

    #[cold]
    fn take_remarks(&mut self, checker: Checker, rule: &'static Rule) {
        self.measurements.extend(checker.measurements);
        self.excused.extend(checker.excuse.map(|reason| (rule, reason)));
        self.undecided.extend(checker.doubt.map(|reason| (rule, reason)));
        for violation in checker.violations {
            self.findings.push(Finding {
                rule,
                level: violation.level.unwrap_or(rule.level),
                caveat: violation.caveat,
                entry: violation.entry,
                span: violation.span,
                expected: violation.expected,
                actual: violation.actual,
                step: None,
            });
        }
    }

    /// Puts the findings in the order of the trace.
    pub fn sort(&mut self) {
        let position = |finding: &Finding| finding.entry.as_ref().map_or(usize::MAX, |entry| entry.index);
        self.findings.sort_by_key(|finding| (position(finding), finding.span.start));
    }
}

pub fn judge(trace: &Trace, lab: &Lab) -> RuleResults {
    // What follows from something that a role could not do is not the target's fault.
    if let Some((event, obstacle)) = trace.obstacle() {
        return RuleResults { unread: Some(obstacle.to_owned()), ..judge(&trace.before(event), lab) };
    }
    let flow = CallFlow::of(trace);
    let analysis = Analysis::of(&flow, lab);
    let mut context = RuleContext::new(&analysis, lab);
    let mut results = RuleResults { judged: Vec::with_capacity(64), ..RuleResults::default() };

    // No rule reads the body of a NOTIFY, which is often compressed.
    if context.sent().any(|entry| entry.message.is_encoded() && !entry.message.is("NOTIFY")) {
        results.unread = Some("a body has a Content-Encoding, which imsos does not undo".to_owned());
        results.apply(&SYNTAX_RULES, &context);
        results.sort();
        return results;
    }
    results.apply(&COMMON_RULES, &context);

    // In a capture, SIP that has nothing to do with an emergency, or shows no UE, is judged for little but its form.
    let is_other_sip =
        trace.capture.as_ref().is_some_and(|capture| !capture.is_emergency || flow.transactions.is_empty());
    if is_other_sip {
        results.apply(&OTHER_SIP_RULES, &context);
    } else {
        for (role, rules) in &RULES_BY_ROLE {
            if trace.is_testing(*role) {
                context.only_from(*role);
                results.apply(rules, &context);
            }
        }
        if trace.capture.is_some() {
            // What was taken over from another registration or call has been judged there.
            results.findings.retain(|finding| finding.entry.as_ref().is_some_and(|own| own.index >= trace.inherited));
        }
    }
    results.sort();
    results
}
