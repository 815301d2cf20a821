//! What a fuzzing run has tried: by kind of change, and by message with its fields.

use std::collections::BTreeMap;

use maud::{Markup, html};

use crate::report::text::visible;
use crate::verdict::Coverage;

fn counts(by_name: &BTreeMap<String, u64>) -> String {
    visible(Vec::from_iter(by_name.iter().map(|(name, count)| format!("{name} {count}"))).join(", "))
}

pub fn draw(coverage: &Coverage) -> Markup {
    html! {
        h2 { "What was tried" }
        p { (coverage.summary()) }
        @for note in &coverage.notes { p { (visible(note)) } }
        p { "Changes by kind: " (counts(&coverage.total().by_kind)) "." }
        table.counts {
            thead { tr { th { "flow" } th { "message" } th { "changes" } th { "planned, and done" } th { "fields" } } }
            @for message in &coverage.messages {
                tr {
                    td { code { (visible(&message.flow)) } }
                    td { (visible(&message.step)) }
                    td { (message.tally.changes()) }
                    td { (message.planned_and_done) " of " (message.planned) }
                    td {
                        details {
                            summary { (message.tally.by_field.len()) " tried, " (message.fields_not_tried.len()) " not" }
                            p { "Kinds: " (counts(&message.tally.by_kind)) }
                            p { "Tried: " (counts(&message.tally.by_field)) }
                            @if !message.fields_not_tried.is_empty() {
                                p { "Not tried: " (visible(message.fields_not_tried.join(", "))) }
                            }
                        }
                    }
                }
            }
        }
    }
}
