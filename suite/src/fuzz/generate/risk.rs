//! Learns which changes the target refuses. It looks no further into a message that it refuses, so such a change
//! would hide all others beside it.

use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::fast::FixedState;

use super::deck::Card;
use crate::fuzz::mutation::{Action, Change, fields};

/// No node passes a message on without these, and they read much the same in each.
const IN_EVERY_MESSAGE: [&str; 10] =
    ["message", "method", "version", "Via", "From", "To", "Call-ID", "CSeq", "Content-Length", "Max-Forwards"];
/// How much the guess from the more general key counts, where one try counts 1.
const WEIGHT_OF_GUESS: f32 = 0.15;
/// The most that is remembered. Further cards are judged by their kind and field.
const MAX_KEYS: usize = 200_000;

#[derive(Clone, Copy, Default)]
struct Count {
    tried: f32,
    refused: f32,
}

#[derive(Default)]
pub struct Risks(HashMap<u64, Count>);

/// Whether it only makes a parameter's value longer, which stays valid even in a field that is read with care.
fn only_lengthens(change: &Change) -> bool {
    let is_parameter = |word: &str| word.starts_with(char::is_lowercase) && !["host", "port"].contains(&word);
    let is_token = change.text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'.');
    change.action == Action::Append && is_token && change.field.split('/').nth(1).is_some_and(is_parameter)
}

/// Whether it may leave a line that is no header field. A target may pass such a message on, and yet read no further.
fn breaks_line(change: &Change) -> bool {
    let is_in_header = fields::is_in_header(change.area());
    let has_line_end = change.text.replace("%0D%0A ", "").contains("%0A");
    is_in_header && (has_line_end || change.field.ends_with("@name") || change.field.ends_with("@line"))
}

/// From the general to the particular: the field, the kind of change in that field, and the very change.
fn keys(card: &Card, is_request: bool) -> [u64; 3] {
    let (hasher, Change { action, field, text, times, within, .. }) = (FixedState::default(), &card.change);
    let area = if *action == Action::End { "message" } else { card.change.area() };
    let area = (area, is_request, matches!(action, Action::Add | Action::AddLines), only_lengthens(&card.change));
    [
        hasher.hash_one(area),
        hasher.hash_one((area, card.kind)),
        hasher.hash_one((area, action, field, text, times, within)),
    ]
}

pub fn is_in_every_message(card: &Card) -> bool {
    IN_EVERY_MESSAGE.contains(&card.change.area()) || card.change.action == Action::End
}

impl Risks {
    /// How likely this change is to hide the others in its message.
    pub fn of(&self, card: &Card, is_request: bool) -> f32 {
        if breaks_line(&card.change) {
            return self.of_refusal(card, is_request).max(0.5);
        } else if !is_request && is_in_every_message(card) {
            // A proxy passes on responses that it cannot read to their end. Its requests show where that is so.
            return self.of_refusal(card, false).max(self.of_refusal(card, true));
        }
        self.of_refusal(card, is_request)
    }

    fn of_refusal(&self, card: &Card, is_request: bool) -> f32 {
        let is_essential = is_in_every_message(card) || ["request-uri", "status"].contains(&card.change.area());
        let mut risk = if is_essential && !only_lengthens(&card.change) { 0.5 } else { 0.02 };
        for key in keys(card, is_request) {
            let Count { tried, refused } = self.0.get(&key).copied().unwrap_or_default();
            risk = (refused + risk * WEIGHT_OF_GUESS) / (tried + WEIGHT_OF_GUESS);
        }
        risk
    }

    /// Whether its field has been tried so seldom that the refusals may have been due to other changes in the same
    /// messages. In a field that the target mostly takes, the same goes for its kind of change.
    pub fn is_little_known(&self, card: &Card, is_request: bool) -> bool {
        let [field, kind, _] = keys(card, is_request).map(|key| self.0.get(&key).copied().unwrap_or_default());
        let is_mostly_taken = field.refused * 4.0 < field.tried && !breaks_line(&card.change);
        field.tried < 5.0 || (is_mostly_taken && kind.tried < 4.0)
    }

    /// Whether the change is to a field of every message, and the target has mostly refused it in the others.
    pub fn is_hopeless(&self, card: &Card, is_request: bool) -> bool {
        let [.., very_change] = keys(card, is_request);
        let count = self.0.get(&very_change).copied().unwrap_or_default();
        is_in_every_message(card) && count.refused >= 1.0 && count.refused * 2.0 > count.tried
    }

    /// `blame` is 0 if the message was taken. The changes of a refused message share a blame of 1.
    pub fn note(&mut self, card: &Card, is_request: bool, blame: f32) {
        for (at, key) in keys(card, is_request).into_iter().enumerate() {
            if at < 2 || self.0.len() < MAX_KEYS || self.0.contains_key(&key) {
                let count = self.0.entry(key).or_default();
                // A change that only stood beside the likely cause has shown little.
                count.tried += if blame > 0.0 { (blame * 2.0).clamp(0.4, 1.0) } else { 1.0 };
                count.refused += blame;
            }
        }
    }
}
