//! What imsos notes in a capture of its own, so that `check` can judge it as the live run did.

use crate::trace::{Entry, Event, Participant, Role, Trace};
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::CapturedMessage;
use crate::lab::Lab;

/// A comment on the file starts so, and goes on as JSON.
const MARK: &str = "imsos notes ";

#[derive(Debug, Serialize, Deserialize)]
pub struct Notes {
    format: u32,
    pub case: String,
    /// The lab file without its secrets.
    lab: String,
    /// Two characters for each message, which stand for its sender and its receiver: one of [`INITIALS`], or a digit
    /// that counts into `participants`.
    parties: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    participants: Vec<Participant>,
    /// Each message's security association; empty if none had one.
    #[serde(default)]
    spis: Vec<Option<u32>>,
    inherited: usize,
    events: Vec<Event>,
    began: SystemTime,
    end: Duration,
    /// A hash of all messages. The notes are void once a frame has been taken out or changed.
    digest: String,
}

const INITIALS: [(char, Role); 4] = [('u', Role::Ue), ('m', Role::Msc), ('c', Role::Core), ('p', Role::Psap)];

/// The character for a participant, which joins `listed` if it has no initial. Beyond ten of those the notes are void.
fn letter(participant: &Participant, listed: &mut Vec<Participant>) -> char {
    if let Some((initial, _)) =
        INITIALS.iter().find(|(_, role)| participant.name.is_none() && participant.role == *role)
    {
        return *initial;
    }
    if !listed.contains(participant) {
        listed.push(participant.clone());
    }
    let position = listed.iter().position(|known| known == participant).unwrap_or_default();
    char::from_digit(position as u32, 10).unwrap_or('?')
}

fn digest(messages: impl Iterator<Item = impl AsRef<[u8]>>) -> String {
    hex::encode(messages.fold(Sha256::new(), Digest::chain_update).finalize())
}

impl Notes {
    pub fn comment(case: &str, lab: &str, trace: &Trace) -> String {
        let is_protected = trace.entries.iter().any(|entry| entry.spi.is_some());
        let mut participants = Vec::new();
        let ends = trace.entries.iter().flat_map(|entry| [&entry.from, &entry.to]);
        let parties = ends.map(|participant| letter(participant, &mut participants)).collect();
        let notes = Self {
            format: 1,
            case: case.to_owned(),
            lab: lab.to_owned(),
            parties,
            participants,
            spis: if is_protected { trace.entries.iter().map(|entry| entry.spi).collect() } else { Vec::new() },
            inherited: trace.inherited,
            events: trace.events.clone(),
            began: trace.began,
            end: if trace.is_complete { trace.end } else { Duration::ZERO },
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

    fn participant(&self, letter: char) -> Option<Participant> {
        match INITIALS.iter().find(|(initial, _)| *initial == letter) {
            Some((_, role)) => Some((*role).into()),
            None => self.participants.get(letter.to_digit(10)? as usize).cloned(),
        }
    }

    /// How many messages the capture had.
    pub fn count(&self) -> usize {
        self.parties.len() / 2
    }

    /// The lab and the trace of the live run, if these are still its messages.
    pub fn restore(&self, captured_messages: &[CapturedMessage]) -> Option<(Lab, Trace)> {
        let is_same = captured_messages.len() == self.count()
            && digest(captured_messages.iter().map(|seen| seen.message.bytes())) == self.digest;
        if !is_same {
            return None;
        }
        let lab = Lab::from_settings(&self.lab)?;
        let began = self.began.duration_since(SystemTime::UNIX_EPOCH).ok()?;
        let mut parties = self.parties.chars().map(|letter| self.participant(letter));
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

#[test]
fn the_notes_keep_participants_that_have_no_initial() {
    let north = Participant { role: Role::Psap, name: Some("north".into()) };
    let message = crate::sip::Message::parse(*b"OPTIONS sip:ims.test SIP/2.0\r\n\r\n");
    let mut trace = Trace::new(Role::Core);
    for to in [north, Role::Psap.into(), Role::Pcscf.into()] {
        trace.add(Entry::new((Role::Core, Entry::NOWHERE), (to, Entry::NOWHERE), message.clone().into()));
    }
    let notes = Notes::parse(&Notes::comment("lab/x", "", &trace)).unwrap();
    let receivers = notes.parties.chars().skip(1).step_by(2).filter_map(|letter| notes.participant(letter));
    assert_eq!(Vec::from_iter(receivers.map(|to| to.to_string())), ["PSAP north", "PSAP", "P-CSCF"]);
}
