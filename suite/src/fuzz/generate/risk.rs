//! Learns which changes the target refuses. It looks no further into a message that it refuses, so such a change
//! would hide all others beside it.

use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::fast::FixedState;

use super::deck::Card;
use crate::fuzz::mutation::{Action, Change};

/// No node passes a message on without these.
const ESSENTIAL: [&str; 12] = [
    "message",
    "method",
    "request-uri",
    "version",
    "status",
    "Via",
    "From",
    "To",
    "Call-ID",
    "CSeq",
    "Content-Length",
    "Max-Forwards",
];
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

/// From the general to the particular: the field, the kind of change in that field, and the very change.
fn keys(card: &Card, is_request: bool) -> [u64; 3] {
    let (hasher, Change { action, field, text, times, within, .. }) = (FixedState::default(), &card.change);
    let area = if *action == Action::End { "message" } else { card.change.area() };
    let area = (area, is_request, matches!(action, Action::Add | Action::AddLines));
    [
        hasher.hash_one(area),
        hasher.hash_one((area, card.kind)),
        hasher.hash_one((area, action, field, text, times, within)),
    ]
}

impl Risks {
    /// How likely the target is to refuse a message for this change.
    pub fn of(&self, card: &Card, is_request: bool) -> f32 {
        let is_essential = ESSENTIAL.contains(&card.change.area()) || card.change.action == Action::End;
        let mut risk = if is_essential { 0.5 } else { 0.02 };
        for key in keys(card, is_request) {
            let Count { tried, refused } = self.0.get(&key).copied().unwrap_or_default();
            risk = (refused + risk * WEIGHT_OF_GUESS) / (tried + WEIGHT_OF_GUESS);
        }
        risk
    }

    /// Whether the target has refused this very change in two messages or more, and taken it in none.
    pub fn is_hopeless(&self, card: &Card, is_request: bool) -> bool {
        let [.., very_change] = keys(card, is_request);
        self.0.get(&very_change).is_some_and(|count| count.refused >= 2.0 && count.refused >= count.tried)
    }

    /// `blame` is 0 if the message was taken. The changes of a refused message share a blame of 1.
    pub fn note(&mut self, card: &Card, is_request: bool, blame: f32) {
        for (at, key) in keys(card, is_request).into_iter().enumerate() {
            if at < 2 || self.0.len() < MAX_KEYS || self.0.contains_key(&key) {
                let count = self.0.entry(key).or_default();
                // A change that only stood beside the likely cause has shown next to nothing.
                count.tried += if blame > 0.0 { (blame * 2.0).min(1.0) } else { 1.0 };
                count.refused += blame;
            }
        }
    }
}
