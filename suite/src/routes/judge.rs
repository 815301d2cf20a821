//! The verdict on one row's call, and whether it is the last word on that row.

use std::collections::BTreeSet;

use super::results::{Breach, RowResult, Standing, Status};
use super::table::Row;
use crate::load::{Certainty, EndedCall, Judge, refusal};
use crate::rules::{self, EXPECTED_CENTRE, Finding, Level};
use crate::trace::Entry;
use crate::verdict::{CaseInfo, Outcome, Verdict, centre_case_id, row_place};

const UNTOLD: &str = "imsos could not tell its INVITE from those of other calls";
const STRAINED: &str = "imsos itself could not keep up, so lower --rate";

/// What is known about a call beyond its messages.
#[derive(Clone, Copy)]
pub struct Circumstances {
    /// Which call of its row it is, from 1.
    pub tries: u32,
    /// imsos has stood still or dropped datagrams while it was up.
    pub has_lapsed: bool,
    /// The core has been seen to fork a call.
    pub core_forks: bool,
}

/// Whether a core may say so because it is busy, protects itself from a flood, or has waited in vain.
fn may_pass_later(refusal: &Entry) -> bool {
    matches!(refusal.message.status(), Some(403 | 408 | 429 | 480 | 486 | 487 | 500..=600))
}

fn case_of(row: &Row) -> CaseInfo {
    let (sheet, line) = (&row.sheet, row.record.line);
    let in_sheet = if sheet.index > 0 { format!("sheet-{}-", sheet.index + 1) } else { String::new() };
    let id = format!("{}/{in_sheet}line-{line}", centre_case_id(&row.centre));
    let from = row.wire_cell().map_or(String::new(), |cell| format!(" from cell {cell}"));
    let title =
        format!("{}: {}{from} must reach {}", row_place(sheet.name.as_deref(), line), row.dialled(), row.centre);
    CaseInfo { required: vec![&EXPECTED_CENTRE], ..CaseInfo::named(id, title, []) }
}

fn offered(call: &EndedCall) -> Vec<String> {
    call.arrivals.offered.iter().map(|(centre, _)| centre.clone()).collect()
}

/// What has become of a call that missed its centre, and the message that shows it.
fn miss(call: &EndedCall) -> (String, Option<&Entry>) {
    if let Some((_, first)) = call.arrivals.offered.first() {
        return (format!("reached {}", offered(call).join(" and ")), call.trace.entries.get(*first));
    }
    match refusal(&call.trace) {
        Some(entry) => (format!("refused with {}", entry.message.status().unwrap_or(0)), Some(entry)),
        None => ("no answer".to_owned(), call.trace.entries.get(call.trace.inherited)),
    }
}

fn finding(row: &Row, actual: String, entry: Option<&Entry>) -> Finding {
    Finding {
        entry: entry.cloned(),
        span: 0..entry.map_or(0, |entry| entry.message.start_line().len()),
        ..Finding::outside_sip(&EXPECTED_CENTRE, format!("the call at {}", row.centre), actual)
    }
}

fn standing(judge: Judge, call: &EndedCall, outcome: &Outcome, is_right: bool, known: Circumstances) -> Standing {
    let (arrivals, ending) = (&call.arrivals, call.ending);
    let has_arrived = !arrivals.offered.is_empty();
    let unsettled = if known.has_lapsed { Standing::InDoubt(STRAINED) } else { Standing::Unconfirmed };
    if call.certainty == Certainty::Guessed {
        return Standing::InDoubt(UNTOLD);
    }
    // A leg with no mark may be left over from an earlier call. It is this call's if its answer gets to the caller.
    let is_proved = ending.setup.is_some() && !arrivals.has_overflowed && is_right == arrivals.is_answered_as_expected;
    if call.certainty == Certainty::Inferred && has_arrived && !is_proved {
        return unsettled;
    }
    let is_settled = if has_arrived && !is_right {
        // The INVITE for the right centre may be among what was dropped.
        !(known.has_lapsed && known.core_forks)
    } else if ending.setup.is_some() && ending.is_done {
        outcome.verdict == Verdict::Pass || !known.has_lapsed
    } else {
        ending.is_done && refusal(&call.trace).is_some_and(|refusal| !may_pass_later(refusal))
    };
    // A wrong message stays wrong, whatever a further call would show.
    let has_wrong_message = || has_arrived && is_right && !judge.plainly_broken(&call.trace, outcome).is_empty();
    if is_settled || has_wrong_message() { Standing::Settled } else { unsettled }
}

/// The row's result, and the outcome of its call without the trace.
pub fn judge_row(judge: Judge, row: &Row, call: &EndedCall, known: Circumstances) -> (RowResult, Outcome) {
    let reached = offered(call);
    let is_right = reached.contains(&row.centre);
    let mut reasons = Vec::new();
    let mut results = rules::judge(&call.trace, judge.lab);
    results.judged.push(&EXPECTED_CENTRE);
    if !is_right {
        let (actual, entry) = miss(call);
        reasons.push(actual.clone());
        results.findings.insert(0, finding(row, actual, entry));
    }
    let outcome = judge.decide(&case_of(row), results, &call.ending.as_flow(&call.trace, judge.lab));

    let mut breaches = BTreeSet::new();
    for weighed in &outcome.findings {
        let (rule, level) = (weighed.finding.rule.id, weighed.finding.level);
        let is_new = breaches.insert(Breach { rule, level, fails: weighed.fails, waived: weighed.waived.clone() });
        if is_new && level > Level::Note && rule != EXPECTED_CENTRE.id {
            let weight = if weighed.waived.is_some() {
                " (waived)"
            } else if weighed.fails {
                ""
            } else {
                " (warning)"
            };
            reasons.push(format!("broke {rule}{weight}"));
        }
    }
    match (outcome.verdict, refusal(&call.trace).and_then(|entry| entry.message.status())) {
        // The reason phrase is left out, as it may differ from row to row.
        (Verdict::Inconclusive, Some(status)) => reasons.push(format!("it ended with {status}")),
        (Verdict::Inconclusive, None) => reasons.extend(outcome.reason.clone()),
        (Verdict::Skipped, _) => reasons.push("waived".to_owned()),
        _ => {}
    }
    if known.tries > 1 {
        reasons.push(format!("tried {} times", known.tries));
    }
    let result = RowResult {
        status: Status::Called(outcome.verdict),
        standing: standing(judge, call, &outcome, is_right, known),
        reached,
        reason: reasons.join(", "),
        breaches: breaches.into_iter().collect(),
        tries: known.tries,
    };
    (result, outcome)
}
