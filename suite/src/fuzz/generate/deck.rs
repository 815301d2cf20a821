//! The planned changes of one sort to one message, and which of them are done.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, HashMap};

use super::boundaries::{BOUNDARIES, Boundary, Shape};
use crate::fuzz::mutation::{Action, Change, SLOT, fields};
use crate::fuzz::shard::Shard;

/// A change with its kind, as a report calls it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Card {
    pub change: Change,
    pub kind: &'static str,
}

/// A place that gets the boundary values.
pub enum Place {
    Field(String),
    /// A word in a text that the message lacks, and gets by `action`. The three pieces are percent-encoded.
    Lacking {
        action: Action,
        field: String,
        before: String,
        word: String,
        after: String,
    },
}

impl Place {
    fn takes(&self, boundary: &Boundary) -> bool {
        match self {
            Self::Field(field) if boundary.action == Action::Nest => {
                !fields::is_in_header(field) && !field.starts_with("sdp")
            }
            Self::Field(_) => true,
            Self::Lacking { action, before, after, .. } => match boundary.action {
                Action::Set | Action::Append | Action::Prepend => true,
                Action::Repeat | Action::List => *action == Action::Add && before.is_empty() && after.is_empty(),
                _ => false,
            },
        }
    }

    fn change(&self, &Boundary { action: by, text, times, .. }: &Boundary) -> Change {
        let (action, field, before, word, after) = match self {
            Self::Field(field) => return Change::new(by, field, text).times(times),
            Self::Lacking { action, field, before, word, after } => (*action, field, before, word, after),
        };
        let (within, text) = match by {
            Action::Repeat => return Change::new(Action::AddLines, field, word).times(times + 1),
            Action::List => (format!("{word}{SLOT}"), format!(",{word}")),
            Action::Append => (format!("{before}{word}{SLOT}{after}"), text.to_owned()),
            Action::Prepend => (format!("{before}{SLOT}{word}{after}"), text.to_owned()),
            _ => (format!("{before}{SLOT}{after}"), text.to_owned()),
        };
        Change {
            within: if within == SLOT { String::new() } else { within },
            ..Change::new(action, field, &text).times(times)
        }
    }
}

#[derive(Clone, Copy)]
enum Source {
    Boundary { place: u16, row: u8 },
    Fixed(u16),
}

#[derive(Clone, Copy)]
struct Entry {
    source: Source,
    pass: u8,
    /// It goes first within its pass: it is for a field that the message has, which the target is likelier to read.
    is_urgent: bool,
    /// The changes of one lane would hide each other, so an input has at most one of them.
    lane: u16,
}

#[derive(Default)]
pub struct Deck {
    places: Vec<Place>,
    fixed: Vec<Card>,
    /// In the order in which they are due. A card's number is its place here.
    entries: Vec<Entry>,
    lane_numbers: HashMap<String, u16>,
    /// These lanes go before others whose next card is equally urgent.
    preferred_lanes: Vec<u16>,
    /// The numbers of the cards that wait in each lane, the most urgent on top.
    lanes: Vec<BinaryHeap<Reverse<u32>>>,
    /// The cards that the target is likely to refuse. Each needs an input of its own.
    risky: BinaryHeap<Reverse<u32>>,
    /// Those among them whose field has hardly been tried. They go first, since one that is taken clears the others.
    doubtful: Vec<u32>,
    /// Those among them that it has refused in other messages. They have the least to show.
    hopeless: BinaryHeap<Reverse<u32>>,
    is_done: Vec<bool>,
    /// How often a card has come back unjudged.
    returns: HashMap<u32, u8>,
}

impl Deck {
    fn lane(&mut self, name: &str) -> u16 {
        let next = self.lane_numbers.len() as u16;
        *self.lane_numbers.entry(name.to_owned()).or_insert(next)
    }

    pub fn prefer_lane(&mut self, name: &str) {
        let lane = self.lane(name);
        self.preferred_lanes.push(lane);
    }

    pub fn add_card(&mut self, lane: &str, kind: &'static str, change: Change) {
        let (source, lane) = (Source::Fixed(self.fixed.len() as u16), self.lane(lane));
        self.entries.push(Entry { source, pass: 1, is_urgent: change.action != Action::Add, lane });
        self.fixed.push(Card { change, kind });
    }

    pub fn add_boundaries(&mut self, lane: &str, place: Place, shape: Shape) {
        let (lane, number) = (self.lane(lane), self.places.len() as u16);
        let is_present = matches!(place, Place::Field(_));
        for (row, boundary) in BOUNDARIES.iter().enumerate().filter(|(_, boundary)| place.takes(boundary)) {
            if let Some(pass) = boundary.pass_for(shape) {
                let source = Source::Boundary { place: number, row: row as u8 };
                self.entries.push(Entry { source, pass, is_urgent: is_present, lane });
                // Another change may hide this one without a sign, so it comes again in other company.
                if is_present && pass == 1 {
                    self.entries.push(Entry { source, pass, is_urgent: false, lane });
                }
            }
        }
        self.places.push(place);
    }

    /// Keeps the shard's share, and puts it in order. No card can be added afterwards.
    pub fn shuffle(&mut self, random: &mut fastrand::Rng, shard: Shard) {
        let own = self.entries.iter().enumerate().filter(|(at, _)| shard.holds(*at));
        self.entries = own.map(|(_, entry)| *entry).collect();
        random.shuffle(&mut self.entries);
        self.entries.sort_by_key(|entry| (entry.pass, !entry.is_urgent));
        self.resume(&[]);
    }

    /// One bit for each card, which is set if that is done.
    pub fn progress(&self) -> Vec<u8> {
        let byte = |bits: &[bool]| bits.iter().rev().fold(0, |byte, bit| byte << 1 | u8::from(*bit));
        self.is_done.chunks(8).map(byte).collect()
    }

    pub fn resume(&mut self, progress: &[u8]) {
        let is_done = |number: usize| progress.get(number / 8).is_some_and(|byte| byte >> (number % 8) & 1 == 1);
        self.is_done = (0..self.entries.len()).map(is_done).collect();
        self.lanes = vec![BinaryHeap::new(); self.lane_numbers.len()];
        for (number, entry) in self.entries.iter().enumerate().filter(|(number, _)| !is_done(*number)) {
            self.lanes[usize::from(entry.lane)].push(Reverse(number as u32));
        }
    }

    pub fn card(&self, number: u32) -> Card {
        match self.entries[number as usize].source {
            Source::Fixed(at) => self.fixed[usize::from(at)].clone(),
            Source::Boundary { place, row } => {
                let boundary = &BOUNDARIES[usize::from(row)];
                Card { change: self.places[usize::from(place)].change(boundary), kind: boundary.kind }
            }
        }
    }

    pub fn lane_of(&self, number: u32) -> usize {
        self.entries[number as usize].lane.into()
    }

    /// The lanes that have cards, the one with the most urgent first.
    pub fn lanes_in_order(&self) -> Vec<usize> {
        let mut heads = Vec::from_iter(self.lanes.iter().filter_map(|cards| Some(cards.peek()?.0)));
        heads.sort_by_cached_key(|&number| {
            let Entry { pass, is_urgent, lane, .. } = self.entries[number as usize];
            (pass, !is_urgent, !self.preferred_lanes.contains(&lane), number)
        });
        heads.into_iter().map(|number| self.lane_of(number)).collect()
    }

    /// Whether the first values for the message's own fields are still waiting to go out with others.
    pub fn has_urgent_cards(&self) -> bool {
        let mut heads = self.lanes.iter().filter_map(|cards| Some(self.entries[cards.peek()?.0 as usize]));
        heads.any(|head| head.pass == 1 && head.is_urgent)
    }

    pub fn draw(&mut self, lane: usize) -> Option<u32> {
        self.lanes[lane].pop().map(|Reverse(number)| number)
    }

    pub fn put_back(&mut self, number: u32) {
        let lane = self.lane_of(number);
        self.lanes[lane].push(Reverse(number));
    }

    pub fn set_aside_as_risky(&mut self, number: u32) {
        self.risky.push(Reverse(number));
    }

    pub fn draw_risky(&mut self) -> Option<u32> {
        self.risky.pop().map(|Reverse(number)| number)
    }

    pub fn set_aside_as_doubtful(&mut self, number: u32) {
        self.doubtful.push(number);
    }

    pub fn draw_doubtful(&mut self) -> Option<u32> {
        self.doubtful.pop()
    }

    pub fn set_aside_as_hopeless(&mut self, number: u32) {
        self.hopeless.push(Reverse(number));
    }

    pub fn draw_hopeless(&mut self) -> Option<u32> {
        self.hopeless.pop().map(|Reverse(number)| number)
    }

    /// Whether the card has been hidden by others so often that it needs an input of its own.
    pub fn must_be_alone(&self, number: u32) -> bool {
        self.returns.get(&number).is_some_and(|returns| *returns >= 2)
    }

    /// The card has been in an input that did not put it to the test. The second time it gets an input of its own,
    /// and the third time it is left for another run.
    pub fn try_again(&mut self, number: u32) {
        let returns = self.returns.entry(number).or_default();
        *returns += 1;
        match *returns {
            1 => self.put_back(number),
            2 => self.set_aside_as_risky(number),
            _ => {}
        }
    }

    pub fn mark_done(&mut self, number: u32) {
        self.is_done[number as usize] = true;
        self.returns.remove(&number);
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn done(&self) -> usize {
        self.is_done.iter().filter(|is_done| **is_done).count()
    }

    /// The start line's pieces, header fields and bodies that its boundary values are for.
    pub fn areas(&self) -> BTreeSet<String> {
        self.places.iter().map(|place| place.change(&BOUNDARIES[0]).area().to_owned()).collect()
    }
}
