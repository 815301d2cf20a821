//! One case in the HTML report: its verdict, its findings and its call flow.

use maud::{Markup, html};

use super::{finding, ladder};
use crate::report::text::visible;
use crate::verdict::{Outcome, Verdict};

pub fn draw(at: usize, outcome: &Outcome, capture: Option<String>) -> Markup {
    let verdict = outcome.verdict;
    html! {
        details.case id={ "case-" (at) } data-verdict=(verdict) open[verdict == Verdict::Fail] {
            summary {
                span.badge.(verdict) { (verdict) }
                code { (visible(&outcome.case.id)) }
                span {
                    (visible(outcome.headline()))
                    @if verdict != Verdict::Fail && !outcome.findings.is_empty() { b { " · findings: " (outcome.findings.len()) } }
                    @if outcome.fails_in_passing() { span.reason { "not on its own subject" } }
                    @if let Some(reason) = &outcome.reason { span.reason { (visible(reason)) } }
                }
            }
            p.clause {
                (outcome.case.clauses().join(", "))
                @if let Some(capture) = capture { " " a.capture href=(capture) { "Capture (pcapng)" } }
            }
            @for weighed in outcome.findings.iter().filter(|weighed| weighed.finding.entry.is_none()) { (finding::draw(weighed)) }
            @if let Some(trace) = &outcome.trace { (ladder::draw(trace, &outcome.findings)) }
        }
    }
}
