//! One finding in the HTML report.

use maud::{Markup, html};

use crate::report::text::{quote, visible};
use crate::verdict::WeighedFinding;

pub fn difference(judged: &WeighedFinding) -> Markup {
    html! {
        dl {
            dt { "expected" } dd { (quote(&judged.finding.expected)) }
            dt { "found" } dd { (quote(&judged.finding.actual)) }
        }
    }
}

pub fn draw(judged: &WeighedFinding) -> Markup {
    let rule = judged.finding.rule;
    html! {
        div.finding.fails[judged.fails] {
            p { code { (rule.id) } " " span.clause { (rule.clause) " (" (judged.finding.level) ")" } }
            p { (rule.meaning) }
            (difference(judged))
            @if let Some(step) = &judged.finding.step {
                p { (visible(&step.file)) ":" (step.number) " " code { (quote(step.text.trim())) } }
            }
            @if let Some(reason) = &judged.waived { p { b { "Waived: " } (quote(reason)) } }
        }
    }
}
