//! Deals the changes out to inputs, and learns from what becomes of them.
//!
//! A message has thousands of planned changes, so an input carries many that the target is known to let through, and
//! at most one that it may refuse. Shrinking finds the one that did the harm.

use std::collections::HashSet;

use fastrand::Rng;

use super::body::effect_on_body;
use super::deck::{Card, Deck};
use super::plan;
use super::random::Maker;
use super::risk::{Risks, is_in_every_message};
use super::sample::Sample;
use crate::fuzz::input::Input;
use crate::fuzz::mutation::{Action, Change, fields};
use crate::fuzz::play::{Fate, Reaction, out_of_turn};
use crate::fuzz::shard::Shard;
use crate::fuzz::spent::Spent;
use crate::fuzz::state::SavedMessage;
use crate::verdict::{MessageCoverage, Tally};

/// The most changes in one message, and the most messages that one input changes.
const MAX_CHANGES: usize = 24;
const MAX_STEPS: usize = 3;
/// The most bytes that several changes add to one message.
const MAX_GROWTH: usize = 16_000;
/// A change that is likelier than this to be refused ends its input.
const RISKY: f32 = 0.12;
/// The other changes of an input have no more than this risk between them.
const MAX_RISK: f32 = 0.25;
const JUDGED_ANEW: usize = 40;
/// The most changes that are kept for having drawn a new kind of response.
const MAX_FAVOURED: usize = 200;

/// The decks of a message, in their order.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Sort {
    Values,
    Sequences,
    Framings,
    Spellings,
}

struct Surface {
    sample: Sample,
    decks: [Deck; 4],
    tally: Tally,
    favoured: Vec<Card>,
}

struct Dealt {
    card: Card,
    surface: usize,
    /// `None` for a random change.
    planned: Option<(Sort, u32)>,
    risk: f32,
}

/// An input, with where each of its changes has come from.
pub struct Hand {
    pub input: Input,
    dealt: Vec<Dealt>,
}

pub struct Generator {
    random: Rng,
    /// Those of one flow stand together, in the order of its steps.
    surfaces: Vec<Surface>,
    risks: Risks,
    /// The ways in which the target has responded to each message.
    kinds: HashSet<String>,
    pub spent: Spent,
}

/// A change to the start line can hide the fields from the changes after it, and one to the whole body rewrites them.
fn order(change: &Change) -> u8 {
    match (change.action, change.area()) {
        (Action::Attach | Action::Nest, _) | (_, "multipart") => 0,
        (Action::Add | Action::AddLines, _) => 3,
        (Action::End, _) | (_, "message") => 5,
        (_, "method" | "request-uri" | "version" | "status" | "reason") => 4,
        (Action::Then, _) if out_of_turn::ends_call(&change.text) => 6,
        (_, area) if fields::is_in_header(area) => 2,
        _ => 1,
    }
}

impl Generator {
    /// `run` counts the runs that have gone on from each other. They share their plan, and differ in all that is random.
    pub fn new(samples: Vec<Sample>, seed: u64, shard: Shard, run: u64) -> Self {
        let mut surfaces = Vec::new();
        for sample in samples {
            let name = sample.flow.bytes().chain(sample.step.bytes());
            let mut random = Rng::with_seed(name.fold(seed, |mixed, byte| mixed.rotate_left(7) ^ u64::from(byte)));
            let framings = plan::framings(&sample, &mut random.fork());
            let mut decks = [plan::values(&sample), plan::sequences(&sample), framings, plan::spellings(&sample)];
            for deck in &mut decks {
                deck.shuffle(&mut random, shard);
            }
            surfaces.push(Surface { sample, decks, tally: Tally::default(), favoured: Vec::new() });
        }
        let random = Rng::with_seed(seed ^ (shard.index as u64).rotate_right(20) ^ run.rotate_right(36));
        Self { random, surfaces, risks: Risks::default(), kinds: HashSet::new(), spent: Spent::default() }
    }

    pub fn kinds_of_response(&self) -> usize {
        self.kinds.len()
    }

    /// A message that has a deck of this sort. For values each is as likely as its weight, and otherwise as the others.
    fn pick_surface(&mut self, sort: Sort) -> Option<usize> {
        let weight = |surface: &Surface| match sort {
            Sort::Values => surface.sample.weight,
            _ => u32::from(surface.decks[sort as usize].len() > 0),
        };
        let total: u32 = self.surfaces.iter().map(weight).sum();
        let mut left = self.random.u32(..total.max(1));
        for (at, surface) in self.surfaces.iter().enumerate() {
            match left.checked_sub(weight(surface)) {
                Some(rest) => left = rest,
                None => return Some(at),
            }
        }
        None
    }

    /// `None` for a change that a finding has used up.
    fn dealt(&self, surface: usize, card: Card, planned: Option<(Sort, u32)>) -> Option<Dealt> {
        let sample = &self.surfaces[surface].sample;
        let risk = if card.change.action.changes_value() { self.risks.of(&card, sample.is_request()) } else { 0.0 };
        (!self.spent.excludes(&sample.step, &card.change)).then_some(Dealt { card, surface, planned, risk })
    }

    fn planned(&self, surface: usize, sort: Sort, number: u32) -> Option<Dealt> {
        self.dealt(surface, self.surfaces[surface].decks[sort as usize].card(number), Some((sort, number)))
    }

    /// The most urgent planned change that needs an input of its own. Other messages may have shown meanwhile that the
    /// target takes a change, or that it does not, so the next few are judged anew.
    fn draw_risky(&mut self, surface: usize, sort: Sort) -> Option<Dealt> {
        while let Some(number) = self.surfaces[surface].decks[sort as usize].draw_doubtful() {
            let Some(dealt) = self.planned(surface, sort, number) else { continue };
            let Surface { sample, decks, .. } = &mut self.surfaces[surface];
            if dealt.risk > RISKY && self.risks.is_little_known(&dealt.card, sample.is_request()) {
                return Some(dealt);
            }
            decks[sort as usize].put_back(number);
        }
        let mut untried = Vec::new();
        for _ in 0..JUDGED_ANEW {
            let Some(number) = self.surfaces[surface].decks[sort as usize].draw_risky() else { break };
            let Some(dealt) = self.planned(surface, sort, number) else { continue };
            let Surface { sample, decks, .. } = &mut self.surfaces[surface];
            let deck = &mut decks[sort as usize];
            if dealt.risk <= RISKY && !deck.must_be_alone(number) {
                deck.put_back(number);
            } else if self.risks.is_hopeless(&dealt.card, sample.is_request()) {
                deck.set_aside_as_hopeless(number);
            } else {
                untried.push((number, dealt));
            }
        }
        // What all messages have is tried in the others too, so what is special to this one goes first.
        let is_special = |card: &Card| !is_in_every_message(card) && !card.change.field.ends_with("@name");
        let special = untried.iter().position(|(_, dealt)| is_special(&dealt.card));
        let chosen = (!untried.is_empty()).then(|| untried.remove(special.unwrap_or(0)).1);
        for (number, _) in untried {
            self.surfaces[surface].decks[sort as usize].set_aside_as_risky(number);
        }
        chosen
    }

    /// Adds the most urgent planned changes that go well together. With `takes_risk`, it may be one that is refused.
    fn pack(&mut self, surface: usize, sort: Sort, takes_risk: bool, hand: &mut Vec<Dealt>) {
        let (first, max_growth) = (hand.len(), self.spent.max_growth.unwrap_or(MAX_GROWTH).min(MAX_GROWTH));
        if takes_risk {
            // A target may be harmed by a message before it refuses that, so the hopeless changes get their turns too.
            let deck = &mut self.surfaces[surface].decks[sort as usize];
            let hopeless = if self.random.u8(..4) == 0 { deck.draw_hopeless() } else { None };
            let hopeless = hopeless.and_then(|number| self.planned(surface, sort, number));
            if let Some(dealt) = hopeless.or_else(|| self.draw_risky(surface, sort)) {
                return hand.push(dealt);
            }
        }
        let lanes = self.surfaces[surface].decks[sort as usize].lanes_in_order();
        // The most urgent change that bears on the body decides which sort of those this message gets.
        let (mut growth, mut chosen_effect) = (0, None);
        for lane in lanes.into_iter().take(MAX_CHANGES + 8) {
            let Some(number) = self.surfaces[surface].decks[sort as usize].draw(lane) else { continue };
            let Some(dealt) = self.planned(surface, sort, number) else { continue };
            let Surface { sample, decks, .. } = &mut self.surfaces[surface];
            let deck = &mut decks[sort as usize];
            let risk = dealt.risk + hand.iter().map(|other| other.risk).sum::<f32>();
            let has_room =
                hand.len() == first || (growth + dealt.card.change.growth() <= max_growth && risk <= MAX_RISK);
            let effect = effect_on_body(&dealt.card.change, sample);
            let suits_body = effect.is_none() || chosen_effect.is_none() || effect == chosen_effect;
            if dealt.risk > RISKY && self.risks.is_little_known(&dealt.card, sample.is_request()) {
                deck.set_aside_as_doubtful(number);
            } else if dealt.risk > RISKY {
                deck.set_aside_as_risky(number);
            } else if has_room && suits_body && hand.len() - first < MAX_CHANGES {
                chosen_effect = chosen_effect.or(effect);
                growth += dealt.card.change.growth();
                hand.push(dealt);
            } else {
                deck.put_back(number);
            }
        }
    }

    /// Adds random changes, up to the first that is likely to be refused.
    fn improvise(&mut self, surface: usize, takes_risk: bool, hand: &mut Vec<Dealt>) {
        if takes_risk
            && self.random.u8(..10) == 0
            && let Some(favoured) = self.random.choice(&self.surfaces[surface].favoured).cloned()
        {
            hand.extend(self.dealt(surface, favoured, None));
        }
        for _ in 0..8 {
            let donor = &self.surfaces[self.random.usize(..self.surfaces.len())].sample;
            let card = Maker { random: &mut self.random, sample: &self.surfaces[surface].sample }.any(donor);
            let Some(dealt) = self.dealt(surface, card, None) else { continue };
            let is_risky = dealt.risk > RISKY;
            if takes_risk || !is_risky {
                hand.push(dealt);
            }
            if takes_risk && is_risky {
                break;
            }
        }
    }

    /// Changes values in a few steps of a flow. Only the last of them may be refused, since the flow ends there.
    fn deal_values(&mut self, is_planned: bool) -> Vec<Dealt> {
        let Some(chosen) = self.pick_surface(Sort::Values) else { return Vec::new() };
        // A handset takes few inputs, so the changes that show most for each input come first.
        let is_urgent =
            self.surfaces[chosen].decks[Sort::Values as usize].has_urgent_cards() && self.random.u8(..3) > 0;
        let takes_risk = !is_urgent && (!is_planned || self.random.bool());
        let is_planned = is_planned || is_urgent;
        let flow = &self.surfaces[chosen].sample.flow;
        let mut steps = Vec::from_iter(0..if takes_risk { chosen } else { self.surfaces.len() });
        steps.retain(|other| *other != chosen && self.surfaces[*other].sample.flow == *flow);
        self.random.shuffle(&mut steps);
        steps.truncate(MAX_STEPS - 1);
        // Half of the flows begin with valid messages, which shows a target that harms only the next call.
        if self.random.bool() {
            steps.retain(|other| *other > chosen);
        }
        steps.push(chosen);
        steps.sort_unstable();
        // A later step can take a random change as well, at no cost to those before it.
        let is_later = |other: &usize| Some(other) > steps.last() && self.surfaces[*other].sample.flow == *flow;
        let later = Vec::from_iter((0..self.surfaces.len()).filter(is_later));
        let last = self.random.choice(later).filter(|_| !takes_risk);
        let mut hand = Vec::new();
        for surface in steps {
            let (before, takes_risk) = (hand.len(), takes_risk && surface == chosen);
            if is_planned {
                self.pack(surface, Sort::Values, takes_risk, &mut hand);
            }
            if hand.len() == before {
                self.improvise(surface, takes_risk, &mut hand);
            }
        }
        if let Some(surface) = last {
            self.improvise(surface, true, &mut hand);
        }
        hand
    }

    /// Once the deck is through, its cards come again in new combinations.
    fn deal_from(&mut self, sort: Sort) -> Vec<Dealt> {
        let (Some(surface), mut hand) = (self.pick_surface(sort), Vec::new()) else { return Vec::new() };
        self.pack(surface, sort, true, &mut hand);
        if !hand.is_empty() {
            return hand;
        }
        let deck = &self.surfaces[surface].decks[sort as usize];
        let mut lanes = Vec::new();
        for number in Vec::from_iter((0..6).map(|_| self.random.u32(..deck.len() as u32))) {
            if !lanes.contains(&deck.lane_of(number)) {
                lanes.push(deck.lane_of(number));
                let mut card = deck.card(number);
                card.change.at = self.random.usize(..=card.change.at * 2);
                hand.extend(self.dealt(surface, card, None));
            }
        }
        if sort == Sort::Framings {
            self.improvise(surface, true, &mut hand);
        }
        hand
    }

    /// `None` if the findings have used up nearly all that can be changed.
    pub fn deal(&mut self) -> Option<Hand> {
        for _ in 0..1000 {
            let mut dealt = match self.random.u8(..100) {
                0..46 => self.deal_values(true),
                46..84 => self.deal_values(false),
                84..93 => self.deal_from(Sort::Sequences),
                93..97 => self.deal_from(Sort::Framings),
                _ => self.deal_from(Sort::Spellings),
            };
            // The message is read again after each change, so those that make it large come last.
            dealt.sort_by_cached_key(|dealt| (dealt.surface, order(&dealt.card.change), dealt.card.change.growth()));
            let with_step = |dealt: &Dealt| Change {
                step: self.surfaces[dealt.surface].sample.step.clone(),
                ..dealt.card.change.clone()
            };
            if let Some(first) = dealt.first() {
                let input = Input::of(&self.surfaces[first.surface].sample.flow, dealt.iter().map(with_step).collect());
                return Some(Hand { input, dealt });
            }
        }
        None
    }

    /// Takes back an input that was not played, or not to its end.
    pub fn put_back(&mut self, hand: Hand) {
        for Dealt { surface, planned, .. } in hand.dealt {
            if let Some((sort, number)) = planned {
                self.surfaces[surface].decks[sort as usize].put_back(number);
            }
        }
    }

    /// Learns from the changes of one step. `has_gone_on` says whether the flow has got to its end or its next change.
    fn learn_step(&mut self, changes: &[(&Dealt, Fate)], reaction: &Reaction, has_gone_on: bool) {
        let surface = &mut self.surfaces[changes[0].0.surface];
        let Sample { flow, step, is_observable, message, .. } = &surface.sample;
        let sent = reaction.step(step);
        let is_hidden = *is_observable && sent.is_some_and(|sent| !sent.is_taken);
        let is_refused = if *is_observable { is_hidden } else { !has_gone_on };
        let whole_risk: f32 = changes.iter().filter(|(_, fate)| *fate == Fate::Sent).map(|(dealt, _)| dealt.risk).sum();
        let is_new = self.kinds.insert(format!("{flow} {step} {:?}", reaction.kinds));
        for &(Dealt { card, planned, risk, .. }, fate) in changes {
            let share = if whole_risk > 0.0 { risk / whole_risk } else { 1.0 };
            let is_tested = fate == Fate::Sent && !(is_hidden && share < 0.5);
            if fate == Fate::Sent && *risk > 0.0 && (is_refused || *is_observable) {
                self.risks.note(card, message.method().is_some(), if is_refused { share } else { 0.0 });
            }
            if is_tested {
                *surface.tally.by_kind.entry(card.kind.to_owned()).or_default() += 1;
                *surface.tally.by_field.entry(card.change.area().to_owned()).or_default() += 1;
            }
            if is_tested && is_new && *risk > RISKY && surface.favoured.len() < MAX_FAVOURED {
                surface.favoured.push(card.clone());
            }
            let Some((sort, number)) = *planned else { continue };
            // A change that is left out would be so again, mostly since the guard holds it back.
            if is_tested || fate == Fate::LeftOut {
                surface.decks[sort as usize].mark_done(number);
            } else if fate == Fate::NotReached {
                surface.decks[sort as usize].put_back(number);
            } else {
                surface.decks[sort as usize].try_again(number);
            }
        }
    }

    pub fn learn(&mut self, hand: &Hand, reaction: &Reaction) {
        let all = Vec::from_iter(hand.dealt.iter().zip(reaction.fates.iter().copied()));
        let steps = Vec::from_iter(all.chunk_by(|(one, _), (other, _)| one.surface == other.surface));
        for (at, changes) in steps.iter().enumerate() {
            let has_gone_on = steps.get(at + 1).map_or(reaction.is_complete, |next| next[0].1 != Fate::NotReached);
            self.learn_step(changes, reaction, has_gone_on);
        }
    }

    pub fn coverage(&self) -> Vec<MessageCoverage> {
        let of_surface = |Surface { sample, decks, tally, .. }: &Surface| {
            let mut areas = decks[Sort::Values as usize].areas();
            areas.retain(|area| !tally.by_field.contains_key(area));
            MessageCoverage {
                flow: sample.flow.clone(),
                step: sample.step.clone(),
                tally: tally.clone(),
                planned: decks.iter().map(Deck::len).sum(),
                planned_and_done: decks.iter().map(Deck::done).sum(),
                fields_not_tried: areas.into_iter().collect(),
            }
        };
        self.surfaces.iter().map(of_surface).collect()
    }

    pub fn save(&self) -> Vec<SavedMessage> {
        let saved = |Surface { sample, decks, tally, .. }: &Surface| SavedMessage {
            flow: sample.flow.clone(),
            step: sample.step.clone(),
            tally: tally.clone(),
            planned: decks.iter().map(Deck::len).collect(),
            done: decks.iter().map(|deck| hex::encode(deck.progress())).collect(),
        };
        self.surfaces.iter().map(saved).collect()
    }

    /// Goes on where an earlier run has stopped. Returns how many messages have another plan now, and start anew.
    pub fn resume(&mut self, saved: &[SavedMessage]) -> usize {
        let mut changed = 0;
        for Surface { sample, decks, tally, .. } in &mut self.surfaces {
            let Some(own) = saved.iter().find(|own| own.flow == sample.flow && own.step == sample.step) else {
                continue;
            };
            if !decks.iter().map(Deck::len).eq(own.planned.iter().copied()) {
                changed += 1;
                continue;
            }
            tally.clone_from(&own.tally);
            for (deck, done) in decks.iter_mut().zip(&own.done) {
                deck.resume(&hex::decode(done).unwrap_or_default());
            }
        }
        changed
    }
}
