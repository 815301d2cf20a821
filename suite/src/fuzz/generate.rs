//! The order of inputs: every boundary case of every field, and then random combinations.

use std::str::FromStr;

use super::fields;
use super::input::Action::{self, Append, Cut, Drop, Late, Remove, Repeat, Set, Twice};
use super::input::{Change, Flow, Input};
use crate::sip::Message;

/// The most inputs that are kept for having drawn a new kind of response.
const MAX_FAVOURED: usize = 2000;

#[rustfmt::skip]
const BOUNDARIES: &[(Action, &str, usize)] = &[
    // Empty, missing and repeated.
    (Set, "", 1), (Cut, "", 1), (Remove, "", 1), (Repeat, "", 1), (Repeat, "", 300),
    // Overlong.
    (Append, "A", 300), (Append, "A", 30_000), (Append, "0", 1000), (Append, ".a", 2000), (Append, ";a", 2000), (Set, "<a>", 5000),
    // Numbers.
    (Set, "0", 1), (Set, "-1", 1), (Set, "65536", 1), (Set, "4294967296", 1), (Set, "9", 40),
    // Separators.
    (Append, ".", 1), (Append, "-", 2), (Append, ";", 1), (Append, ",", 1), (Append, "%20", 1), (Append, "%22", 1),
    (Append, ">", 1), (Append, "\\", 1), (Append, "&", 1), (Append, "%25", 1), (Append, "%2500", 1), (Set, "%25s%25n", 4),
    // Bytes.
    (Append, "%00", 1), (Append, "%FF%FE", 1), (Append, "%0D", 1), (Append, "%0A", 1), (Append, "%E2%80%AE", 1),
];
const ORDERS: [Action; 3] = [Drop, Twice, Late];

/// One of `count` equal shares of the work.
#[derive(Clone, Copy, Debug)]
pub struct Shard {
    index: usize,
    count: usize,
}

impl Shard {
    /// Whether the item at this place in a list is the shard's.
    pub fn holds(self, at: usize) -> bool {
        at % self.count == self.index
    }
}

impl FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let numbers = text
            .split_once('/')
            .and_then(|(index, count)| Some((index.trim().parse().ok()?, count.trim().parse().ok()?)));
        let shard = numbers
            .filter(|(index, count)| (1..=*count).contains(index))
            .map(|(index, count)| Self { index: index - 1, count });
        shard.ok_or("expected I/N with I from 1 to N, such as 2/4")
    }
}

/// One step of a flow, with the fields that its message has.
#[derive(Clone)]
pub struct Surface {
    flow: Flow,
    step: String,
    fields: Vec<&'static str>,
}

impl Surface {
    pub fn of(flow: Flow, step: &str, message: &Message) -> Self {
        Self {
            flow,
            step: step.to_owned(),
            fields: fields::names().filter(|name| fields::locate(message, name).is_some()).collect(),
        }
    }

    fn boundaries(&self) -> impl Iterator<Item = Input> {
        let of_field =
            |field: &&'static str| BOUNDARIES.iter().map(|boundary| change(field, *boundary)).collect::<Vec<_>>();
        let changes = self.fields.iter().flat_map(of_field).chain(ORDERS.map(|action| change("", (action, "", 1))));
        changes.map(|change| Input { flow: self.flow, step: self.step.clone(), changes: vec![change] })
    }
}

fn change(field: &str, (action, text, times): (Action, &str, usize)) -> Change {
    Change { action, field: field.to_owned(), text: text.to_owned(), times }
}

pub struct Generator {
    random: fastrand::Rng,
    surfaces: Vec<Surface>,
    /// The boundary cases that are left.
    queue: Vec<Input>,
    favoured: Vec<Input>,
}

impl Generator {
    /// `surfaces` must not be empty.
    pub fn new(surfaces: Vec<Surface>, seed: u64, shard: Shard) -> Self {
        let mut queue: Vec<_> =
            surfaces.iter().flat_map(Surface::boundaries).skip(shard.index).step_by(shard.count).collect();
        let mut random = fastrand::Rng::with_seed(seed ^ (shard.index as u64).rotate_right(20));
        random.shuffle(&mut queue);
        Self { random, surfaces, queue, favoured: Vec::new() }
    }

    /// At most `size` inputs, all of one flow.
    pub fn batch(&mut self, size: usize) -> Vec<Input> {
        if let Some(flow) = self.queue.first().map(|input| input.flow) {
            return self.queue.extract_if(.., |input| input.flow == flow).take(size).collect();
        }
        let flow = self.surfaces[self.random.usize(..self.surfaces.len())].flow;
        (0..size).map(|_| self.combination(flow)).collect()
    }

    pub fn favour(&mut self, input: &Input) {
        self.favoured.extend((self.favoured.len() < MAX_FAVOURED).then(|| input.clone()));
    }

    fn combination(&mut self, flow: Flow) -> Input {
        let random = &mut self.random;
        let parent = random
            .choice(Vec::from_iter(self.favoured.iter().filter(|input| input.flow == flow)))
            .filter(|_| random.bool());
        let fits = |surface: &&Surface| surface.flow == flow && parent.is_none_or(|parent| parent.step == surface.step);
        let surface =
            random.choice(Vec::from_iter(self.surfaces.iter().filter(fits))).expect("each input comes from a surface");
        let mut changes = parent.map_or(Vec::new(), |parent| parent.changes.iter().take(3).cloned().collect());
        for _ in 0..random.usize(1..=2) + usize::from(changes.is_empty()) {
            let (action, text, times) = BOUNDARIES[random.usize(..BOUNDARIES.len())];
            let bytes: String = (0..random.usize(1..5)).map(|_| format!("%{:02X}", random.u8(..))).collect();
            changes.push(match (random.choice(&surface.fields), random.u8(..10)) {
                (None, _) | (_, 0) => change("", (ORDERS[random.usize(..ORDERS.len())], "", 1)),
                (Some(field), 1) => change(field, (Append, &bytes, 1)),
                (Some(field), _) => change(field, (action, text, random.usize(1..=times))),
            });
        }
        Input { flow, step: surface.step.clone(), changes }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;
    use crate::vectors;

    fn invite() -> Message {
        Message::parse(std::fs::read(vectors::path("messages/invite.sip")).unwrap())
    }

    fn inputs(seed: u64, shard: &str, count: usize) -> Vec<Input> {
        let mut generator =
            Generator::new(vec![Surface::of(Flow::Call, "INVITE", &invite())], seed, shard.parse().unwrap());
        std::iter::repeat_with(|| generator.batch(50)).flatten().take(count).collect()
    }

    fn boundaries() -> HashSet<Input> {
        Surface::of(Flow::Call, "INVITE", &invite()).boundaries().collect()
    }

    #[test]
    fn a_seed_gives_the_same_inputs_and_the_boundaries_come_first() {
        let (first, count) = (inputs(1, "1/1", 2000), boundaries().len());
        assert!(first == inputs(1, "1/1", 2000) && first != inputs(2, "1/1", 2000));
        assert_eq!(HashSet::from_iter(first[..count].iter().cloned()), boundaries());
        assert!(first[count..].iter().all(|input| input.changes.len() > 1));
    }

    #[test]
    fn shards_share_the_boundaries_out() {
        let shares = ["1/3", "2/3", "3/3"].map(|shard| inputs(1, shard, 1000));
        let single: Vec<_> = shares.iter().flatten().filter(|input| input.changes.len() == 1).cloned().collect();
        assert_eq!((single.len(), HashSet::from_iter(single)), (boundaries().len(), boundaries()));
        assert_ne!(shares[0].last(), shares[1].last());
    }

    #[test]
    fn no_input_names_a_new_address_and_most_change_something() {
        let (original, inputs) = (invite(), inputs(3, "1/1", 1500));
        let changed: Vec<_> = inputs.iter().map(|input| input.apply(&original)).collect();
        for message in &changed {
            let text = String::from_utf8_lossy(message.bytes());
            assert_eq!(text.matches("192.0.2").count(), text.matches("192.0.2.7").count());
            assert!(fields::hosts(message).iter().all(|host| *host == "192.0.2.7"));
        }
        assert!(changed.iter().filter(|message| message.bytes() != original.bytes()).count() > 1400);
    }

    #[test]
    fn content_length_follows_a_change_in_the_body() {
        let input = Input { changes: vec![change("position", (Append, "0", 9))], ..Input::valid(Flow::Call) };
        let changed = input.apply(&invite());
        assert_eq!((changed.syntax_errors(), changed.body().len()), (&[][..], invite().body().len() + 9));
    }
}
