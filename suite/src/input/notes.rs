//! What imsos notes in a capture of its own, so that `check` can judge it as the live run did.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::CapturedMessage;
use crate::lab::Lab;
use crate::trace::{Entry, Event, Party, Trace};

/// A comment on the file starts so, and goes on as JSON.
const MARK: &str = "imsos notes ";

#[derive(Debug, Serialize, Deserialize)]
pub struct Notes {
    format: u32,
    pub case: String,
    /// The lab file without its secrets.
    lab: String,
    /// The initials of each message's sender and receiver.
    parties: String,
    /// Each message's security association; empty if none had one.
    #[serde(default)]
    spis: Vec<Option<u32>>,
    inherited: usize,
    events: Vec<Event>,
    began: SystemTime,
    end: Duration,
    /// Of all messages. The notes are void once a frame has been taken out or changed.
    digest: String,
}

fn initial(party: Party) -> char {
    party.to_string().to_ascii_lowercase().chars().next().unwrap_or('?')
}

fn digest(messages: impl Iterator<Item = impl AsRef<[u8]>>) -> String {
    hex::encode(messages.fold(Sha256::new(), Digest::chain_update).finalize())
}

impl Notes {
    pub fn comment(case: &str, lab: &str, trace: &Trace) -> String {
        let is_protected = trace.entries.iter().any(|entry| entry.spi.is_some());
        let notes = Self {
            format: 1,
            case: case.to_owned(),
            lab: lab.to_owned(),
            parties: trace.entries.iter().flat_map(|entry| [entry.from, entry.to]).map(initial).collect(),
            spis: trace.entries.iter().filter(|_| is_protected).map(|entry| entry.spi).collect(),
            inherited: trace.inherited,
            events: trace.events.clone(),
            began: trace.began,
            end: trace.end,
            digest: digest(trace.entries.iter().map(|entry| entry.message.without_secrets())),
        };
        format!("{MARK}{}", serde_json::json!(notes))
    }

    pub(super) fn parse(comment: &str) -> Option<Self> {
        let is_sane = |notes: &Self| {
            let times = notes.events.iter().map(|event| event.at).chain([notes.end]);
            notes.format == 1 && times.max() < Some(Duration::from_secs(u32::MAX.into()))
        };
        serde_json::from_str(comment.strip_prefix(MARK)?).ok().filter(is_sane)
    }

    /// How many messages the capture had.
    pub fn count(&self) -> usize {
        self.parties.len() / 2
    }

    /// The lab and the trace of the live run, if these are still its messages.
    pub fn restore(&self, captured_messages: &[CapturedMessage]) -> Option<(Lab, Trace)> {
        let is_same = captured_messages.len() == self.count()
            && digest(captured_messages.iter().map(|seen| seen.message.bytes())) == self.digest;
        let lab = Lab::from_settings(&self.lab).filter(|_| is_same)?;
        let began = self.began.duration_since(SystemTime::UNIX_EPOCH).ok()?;
        let mut parties =
            self.parties.chars().map(|letter| Party::ALL.into_iter().find(|party| initial(*party) == letter));
        let mut trace = Trace::new(lab.target());
        for (at, captured) in captured_messages.iter().enumerate() {
            let (from, to, entry) = (parties.next()??, parties.next()??, captured.clone().into_entry());
            trace.add(Entry {
                from,
                to,
                at: entry.at.saturating_sub(began),
                spi: self.spis.get(at).copied().flatten(),
                ..entry
            });
        }
        let (inherited, events) = (self.inherited.min(captured_messages.len()), self.events.clone());
        Some((lab, Trace { inherited, events, began: self.began, end: self.end, ..trace }))
    }
}
