//! The order of a handset's attempts in the CS and PS domains (TS 23.167 annex H).

use std::time::Duration;

use crate::analysis::DomainAttempt;
use crate::ims::domain::{self, Attempt, Selection};
use crate::ims::ecall::Control;
use crate::rules::Level::Shall;
use crate::rules::{Check, Checker, Needs, Rule, RuleContext};

pub const RULES: &[Rule] = &[FIRST, NEXT];

/// Where a sequence of attempts leaves the table.
struct Departure<'a> {
    after: Vec<Attempt>,
    selection: Selection,
    /// `None` where an attempt is missing.
    instead: Option<DomainAttempt<'a>>,
}

/// Follows the attempts through the table. Returns how many steps were put to the test, and the first that is wrong.
fn follow<'a>(context: &RuleContext, attempts: &[DomainAttempt<'a>]) -> (usize, Option<Departure<'a>>) {
    let Some(situation) = context.trace.conditions().and_then(|conditions| conditions.situation()) else {
        return (0, None);
    };
    let (mut after, version) = (Vec::new(), context.lab.declared.domain_selection);
    for seen in attempts.iter().map(Some).chain([None]) {
        let Some(selection) = domain::select(version, situation, &after) else { break };
        let taken = match seen {
            Some(seen) => seen
                .readings
                .iter()
                .copied()
                .find(|reading| selection.allows(*reading))
                .or(selection.allowed.is_none().then_some(Attempt::Ps)),
            None if selection.allows(Attempt::Nothing) => return (after.len() + 1, None),
            None => {
                let since = attempts
                    .last()
                    .map(|last| last.at)
                    .max(context.trace.dialled().map(|dialled| dialled.at))
                    .unwrap_or(Duration::MAX);
                let has_succeeded =
                    context.handset.calls.iter().any(|call| call.is_emergency && call.leg.invite.success().is_some());
                if has_succeeded || context.watched_until().saturating_sub(since) < context.lab.timers.reselection {
                    break;
                }
                None
            }
        };
        let Some(taken) = taken else {
            return (after.len() + 1, Some(Departure { after, selection, instead: seen.cloned() }));
        };
        after.push(taken);
    }
    (after.len(), None)
}

fn order(context: &RuleContext, checker: &mut Checker, is_first: bool) {
    let Some(conditions) = context.trace.conditions() else { return };
    // An undetected call becomes an emergency only by its 380, and a PSAP that has the MSD wants no second eCall.
    let has_receipt = context
        .handset
        .calls
        .iter()
        .any(|call| call.leg.invite.outcome().is_some_and(|outcome| Control::of(&outcome.message).is_some()));
    if !context.handset.must_detect || (has_receipt && !is_first) {
        return;
    }
    let attempts = context.flow.domain_attempts(conditions);
    let (steps, departure) = follow(context, &attempts);
    // With no reports on CS, an attempt there may lie before or after each one that SIP shows.
    let is_blind = conditions.cs_available && context.trace.cs_reports().next().is_none();
    let with_cs_at = |at: usize| {
        let unseen = DomainAttempt {
            readings: vec![Attempt::Cs],
            entry: None,
            at: at.checked_sub(1).map_or(Duration::ZERO, |before| attempts[before].at),
        };
        [&attempts[..at], &[unseen], &attempts[at..]].concat()
    };
    let is_excused = is_blind && (0..=attempts.len()).any(|at| follow(context, &with_cs_at(at)).1.is_none());
    match departure {
        Some(departure) if !is_excused && departure.after.is_empty() == is_first => report(context, checker, departure),
        _ if steps > usize::from(!is_first) && !is_blind => checker.mark_applied(),
        _ => {}
    }
}

fn report(context: &RuleContext, checker: &mut Checker, Departure { after, selection, instead }: Departure) {
    let when = after.last().map_or("first".to_owned(), |last| format!("after {last}"));
    let expected = format!("{selection} {when}, by table {}", selection.row);
    match instead {
        Some(DomainAttempt { entry: Some(entry), .. }) => {
            let kind = context.facts(entry).access_of_ue().map_or("", |info| info.kind);
            checker.at(entry, kind).fail(expected, format_args!("an attempt in PS {kind}"));
        }
        Some(seen) => checker.outside_sip(false, expected, seen.attempt()),
        None => checker.outside_sip(false, expected, Attempt::Nothing),
    }
}

const FIRST: Rule = Rule {
    id: "domain.first",
    level: Shall,
    clause: "TS 23.167 H.5, H.6",
    meaning: "The first attempt is in a domain, and on a RAT, that the row of table H.1 or H.2 allows.",
    needs: Needs::LiveRun,
    check: Check::Trace(first),
};

fn first(context: &RuleContext, checker: &mut Checker) {
    order(context, checker, true);
}

const NEXT: Rule = Rule {
    id: "domain.next",
    level: Shall,
    clause: "TS 23.167 H.5, H.6, 7.3",
    meaning: "When an attempt fails, the one that the row prescribes follows within the `reselection` time, and none \
              that it forbids.",
    needs: Needs::LiveRun,
    check: Check::Trace(next),
};

fn next(context: &RuleContext, checker: &mut Checker) {
    order(context, checker, false);
}
