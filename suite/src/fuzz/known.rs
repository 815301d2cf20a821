//! Tells a new fault from one that has been found already, so that one fault is one finding.

use std::collections::BTreeSet;

use super::finding::{Record, Symptom};
use super::input::Input;
use super::mutation::{Action, Change, fields};
use super::play::{Reaction, Sent};
use super::spent::{Spent, cause_of};
use crate::sip::{Message, long_name};

/// A header field that means nothing to any target.
const UNKNOWN: &str = "X-Unknown";
/// A message that has grown by less is not suspected of being too large.
const NOTABLE_GROWTH: usize = 200;

struct Fault {
    symptom: Symptom,
    detail: String,
    input: Input,
    causes: BTreeSet<String>,
}

#[derive(Default)]
pub struct KnownFaults(Vec<Fault>);

/// The header fields and bodies that read differently after a change. One lost line end changes two fields.
fn differences(Sent { original, message, .. }: &Sent) -> Vec<String> {
    let names = original.headers().chain(message.headers()).map(|header| long_name(header.name));
    let differs = |name: &&str| *name != "Content-Length" && !original.lines(name).eq(message.lines(name));
    let mut found = Vec::from_iter(names.filter(differs).map(str::to_owned));
    let lacks = |other: &Message, content: &[u8]| other.parts().all(|part| part.content != content);
    for (one, other) in [(original, message), (message, original)] {
        let changed = one.parts().filter(|part| lacks(other, part.content));
        found.extend(changed.map(|part| fields::part_name(|media_type| part.is(media_type)).to_owned()));
    }
    found
}

fn causes(record: &Record, reaction: &Reaction) -> BTreeSet<String> {
    let mut causes = BTreeSet::new();
    for input in &record.inputs {
        causes.extend(input.changes.iter().map(|change| cause_of(input.step_of(change), change)));
    }
    if record.symptom != Symptom::Spelling {
        causes.extend(reaction.sent.iter().filter(|sent| sent.message.is_sip()).flat_map(differences));
    }
    causes
}

fn growth(sent: &Sent) -> usize {
    sent.message.bytes().len().saturating_sub(sent.original.bytes().len())
}

/// The changes of one input in the step of another.
fn moved(changes: &Input, to: &Input) -> Input {
    Input { changes: changes.changes.clone(), ..to.clone() }
}

impl KnownFaults {
    /// Inputs that do in a meaningless header field what this one does: grow a message, add lines, or hold an odd byte.
    pub fn in_unknown_field(input: &Input, reaction: &Reaction) -> Vec<Input> {
        let Some(largest) = reaction.sent.iter().max_by_key(|sent| growth(sent)) else { return Vec::new() };
        let mut changes = Vec::new();
        if growth(largest) >= NOTABLE_GROWTH {
            changes.push(Change::new(Action::Add, UNKNOWN, "A").times(growth(largest)));
        }
        let more_lines = largest.message.headers().count().saturating_sub(largest.original.headers().count());
        if more_lines > 1 {
            changes.push(Change::new(Action::AddLines, UNKNOWN, "A").times(more_lines));
        }
        for change in &mut changes {
            change.step.clone_from(&largest.step);
        }
        if let [Change { text, action, .. }] = &input.changes[..]
            && action.is_edit()
            && (1..=12).contains(&text.len())
            && text.contains('%')
        {
            changes.push(Change { step: input.step.clone(), ..Change::new(Action::Add, UNKNOWN, text) });
        }
        changes.retain(|_| input.changes.iter().all(|change| change.field != UNKNOWN) || input.changes.len() > 1);
        changes.into_iter().map(|change| Input::of(&input.flow, vec![change])).collect()
    }

    /// An input with one change that grows a message as much as several do together, in the field of the largest.
    pub fn with_growth_in_one_field(input: &Input, reaction: &Reaction) -> Option<Input> {
        let changes = input.changes_with_steps();
        let largest = changes.iter().max_by_key(|change| change.growth())?;
        let times = growth(reaction.step(&largest.step)?);
        let long =
            Change { step: largest.step.clone(), ..Change::new(Action::Append, &largest.field, "A").times(times) };
        (changes.len() > 1 && times >= NOTABLE_GROWTH).then(|| Input::of(&input.flow, vec![long]))
    }

    /// What shows that the record is of a known fault: any of these lists of inputs that does harm. An empty one needs
    /// no trial.
    pub fn experiments(&self, record: &Record, reaction: &Reaction) -> Vec<Vec<Input>> {
        let (causes, input) = (causes(record, reaction), &record.inputs[0]);
        let is_one_value = |input: &Input| {
            let mut changes = input.changes.iter();
            changes.all(|change| change.action.changes_value() && change.step.is_empty() && change.field != UNKNOWN)
        };
        let mut experiments = Vec::new();
        for known in self
            .0
            .iter()
            .filter(|known| known.symptom == record.symptom || (known.symptom.is_harm() && record.symptom.is_harm()))
        {
            if record.symptom == Symptom::Malformed && known.detail == record.detail {
                experiments.push(Vec::new());
            } else if known.causes.is_disjoint(&causes) {
                continue;
            } else if known.input.step == input.step || !is_one_value(input) || !is_one_value(&known.input) {
                experiments.push(Vec::new());
            } else {
                // The same field of another message has another fault, unless either change does harm in both.
                experiments.extend([vec![moved(&known.input, input)], vec![moved(input, &known.input)]]);
            }
        }
        experiments.sort_by_key(Vec::len);
        experiments
    }

    pub fn add(&mut self, record: &Record, reaction: &Reaction, spent: &mut Spent) {
        let input = record.inputs[0].clone();
        match &input.changes[..] {
            [change] if change.field == UNKNOWN && change.times > 1 => spent.max_growth = Some(change.growth() / 2),
            [change] if change.field == UNKNOWN && !change.text.is_empty() => spent.texts.push(change.text.clone()),
            _ => {}
        }
        self.0.push(Fault {
            symptom: record.symptom,
            detail: record.detail.clone(),
            input,
            causes: causes(record, reaction),
        });
    }

    /// Whether this malformed message has been reported.
    pub fn has_detail(&self, detail: &str) -> bool {
        self.0.iter().any(|known| known.symptom == Symptom::Malformed && known.detail == detail)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use rstest::rstest;

    use super::*;
    use crate::fuzz::mutation::apply;
    use crate::stack::Path;
    use crate::trace::{Role, Transport};
    use crate::vectors;

    fn invite_with(changes: Vec<Change>) -> (Input, Reaction) {
        let original = Arc::new(Message::parse(std::fs::read(vectors::path("messages/invite.sip")).unwrap()));
        let message = Arc::new(apply(&original, &Vec::from_iter(&changes), "ims.test").message);
        let (step, path) = ("INVITE".to_owned(), Path::plain(Transport::Udp, ([127, 0, 0, 1], 5060).into()));
        let input = Input { flow: "call".to_owned(), step: step.clone(), changes };
        let sent = Sent { step, role: Role::Ue, path, original, message, is_taken: true, is_repeated: false };
        (input, Reaction { sent: vec![sent], ..Reaction::default() })
    }

    fn longer(field: &str, times: usize) -> Change {
        Change::new(Action::Append, field, "A").times(times)
    }

    /// Content-Length gains a digit, which counts as growth too.
    #[rstest]
    #[case::two_long_values(vec![longer("sdp/s", 300), longer("position", 900)], Some(longer("position", 1201)))]
    #[case::little_growth(vec![longer("sdp/s", 3), longer("position", 9)], None)]
    #[case::one_change(vec![longer("position", 900)], None)]
    fn the_growth_of_several_changes_is_tried_in_one(#[case] changes: Vec<Change>, #[case] expected: Option<Change>) {
        let (input, reaction) = invite_with(changes);
        let merged = KnownFaults::with_growth_in_one_field(&input, &reaction);
        assert_eq!(merged, expected.map(|change| Input { changes: vec![change], ..input }));
    }
}
