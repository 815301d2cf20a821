//! What a fuzzing run has tried, and what its time did not allow.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// How many changes were sent in one message of one flow.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    pub by_kind: BTreeMap<String, u64>,
    /// By piece of the start line, header field or body.
    pub by_field: BTreeMap<String, u64>,
}

#[derive(Clone, Debug, Serialize)]
pub struct MessageCoverage {
    pub flow: String,
    pub step: String,
    #[serde(flatten)]
    pub tally: Tally,
    /// The changes that are made one by one, beside the random ones.
    pub planned: usize,
    pub planned_and_done: usize,
    pub fields_not_tried: Vec<String>,
}

/// All but `inputs_per_second` and `notes` count the earlier runs too, if this one has gone on from them.
#[derive(Clone, Debug, Serialize)]
pub struct Coverage {
    pub runs: u64,
    pub inputs: u64,
    pub inputs_per_second: f64,
    pub messages: Vec<MessageCoverage>,
    /// What was left out or done differently, and why.
    pub notes: Vec<String>,
}

impl Tally {
    pub fn changes(&self) -> u64 {
        self.by_kind.values().sum()
    }
}

impl Coverage {
    pub fn total(&self) -> Tally {
        let mut total = Tally::default();
        for MessageCoverage { tally, .. } in &self.messages {
            for (kind, count) in &tally.by_kind {
                *total.by_kind.entry(kind.clone()).or_default() += count;
            }
            for (field, count) in &tally.by_field {
                *total.by_field.entry(field.clone()).or_default() += count;
            }
        }
        total
    }

    /// The whole in two sentences.
    pub fn summary(&self) -> String {
        let total = self.total();
        let changed = self.messages.iter().filter(|message| message.tally.changes() > 0).count();
        let planned: usize = self.messages.iter().map(|message| message.planned).sum();
        let done: usize = self.messages.iter().map(|message| message.planned_and_done).sum();
        let runs = if self.runs > 1 { format!(" of {} runs", self.runs) } else { String::new() };
        let rest = match planned - done {
            0 => format!("All {planned} planned changes are done"),
            left => format!("Of {planned} planned changes, {left} are not done yet; --resume goes on with them"),
        };
        format!(
            "{} inputs{runs} had {} changes of {} kinds, in {} fields and {changed} of {} messages. {rest}.",
            self.inputs,
            total.changes(),
            total.by_kind.len(),
            total.by_field.len(),
            self.messages.len(),
        )
    }
}
