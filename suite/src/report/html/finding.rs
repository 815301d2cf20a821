//! One finding in the HTML report.

use maud::{Markup, html};

use crate::report::text::{quote, visible};
use crate::verdict::WeighedFinding;

pub fn difference(weighed: &WeighedFinding) -> Markup {
    html! {
        dl {
            dt { "expected" } dd { (quote(&weighed.finding.expected)) }
            dt { "found" } dd { (quote(&weighed.finding.actual)) }
        }
    }
}

pub fn draw(weighed: &WeighedFinding) -> Markup {
    let rule = weighed.finding.rule;
    html! {
        div.finding.fails[weighed.fails] {
            p { code { (rule.id) } " " span.clause { (rule.clause) " (" (weighed.finding.level) ")" } }
            p { (rule.meaning) }
            (difference(weighed))
            @if let Some(step) = &weighed.finding.step {
                p { (visible(&step.file)) ":" (step.number) " " code { (quote(step.text.trim())) } }
            }
            @if let Some(reason) = &weighed.waived { p { b { "Waived: " } (quote(reason)) } }
        }
    }
}
