//! How far a run has got with its plan, as a file that the next run can go on from.

use std::io;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::file::read_text;
use crate::report::write_whole;
use crate::verdict::Tally;

const FORMAT: u64 = 1;
/// No count in a state is larger, so that sums cannot overflow.
const MAX_COUNT: u64 = 1 << 40;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SavedMessage {
    pub flow: String,
    pub step: String,
    pub tally: Tally,
    /// How many changes each of its lists has.
    pub planned: Vec<usize>,
    /// For each list, a bit for each change, in hex.
    pub done: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    format: u64,
    pub seed: u64,
    pub shard: String,
    pub runs: u64,
    pub inputs: u64,
    pub messages: Vec<SavedMessage>,
}

impl State {
    /// The name of its file in the folder of the reports.
    pub const FILE: &str = "fuzz-state.json";

    /// The state before the first run.
    pub fn new(seed: u64, shard: String) -> Self {
        Self { format: FORMAT, seed, shard, runs: 0, inputs: 0, messages: Vec::new() }
    }

    /// `None` if there is no such file.
    pub fn read(path: &Path) -> Result<Option<Self>, String> {
        match read_text(path) {
            Ok(text) => Self::parse(&text).map(Some),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(format!("cannot read it: {error}")),
        }
    }

    fn parse(text: &str) -> Result<Self, String> {
        let explain = |error: serde_json::Error| format!("this is no state of `imsos fuzz`: {error}");
        let value: serde_json::Value = serde_json::from_str(text).map_err(explain)?;
        if let Some(format) = value["format"].as_u64().filter(|format| *format != FORMAT) {
            return Err(format!("it has format {format}, which this version of imsos does not know"));
        }
        let state: Self = serde_json::from_value(value).map_err(explain)?;
        let tallies = state.messages.iter().flat_map(|message| [&message.tally.by_kind, &message.tally.by_field]);
        if tallies
            .flat_map(|counts| counts.values())
            .chain([&state.runs, &state.inputs])
            .any(|count| *count > MAX_COUNT)
        {
            return Err("it has a count that no run reaches".to_owned());
        } else if state.messages.iter().flat_map(|message| &message.done).any(|done| hex::decode(done).is_err()) {
            return Err("a list under `done` is not in hex".to_owned());
        }
        Ok(state)
    }

    pub fn save(&self, path: &Path) -> io::Result<()> {
        write_whole(path, &serde_json::to_vec(self)?)
    }
}
