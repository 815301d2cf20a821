//! Makes what harms the target as small as it can be. A trial that does harm costs an outage and one that does none is
//! quick, so each search tries the small things first.

use super::input::Input;
use super::mutation::{self, Action, Change, decode, encode, fields};
use super::play::Reaction;
use crate::roles::FlowResult;

/// How many groups the items are split into, of which one may do by itself.
const GROUPS: usize = 6;
/// The most trials for leaving items out. Shrinking a text stops sooner, since the input is usable without that.
pub const MAX_TRIALS: usize = 80;
const MAX_TRIALS_FOR_TEXT: usize = 24;
/// A repeated text of this many bytes may do its harm by the size of its line, its body or the whole message.
const LONG_VALUE: usize = 100;
/// A valid message is a few bytes longer or shorter in another run, by its ports and numbers.
const SIZE_MARGIN: usize = 32;

/// Keeps a group of the items for as long as one will do.
pub async fn keep_one_group<I: Clone>(
    items: &mut Vec<I>,
    still: &mut impl AsyncFnMut(&[I]) -> FlowResult<bool>,
) -> FlowResult {
    'smaller: while items.len() > 1 {
        for group in Vec::from_iter(items.chunks(items.len().div_ceil(GROUPS)).rev().map(<[I]>::to_vec)) {
            if still(&group).await? {
                *items = group;
                continue 'smaller;
            }
        }
        break;
    }
    Ok(())
}

/// Leaves out ever smaller runs of the items.
pub async fn leave_out<I: Clone>(
    items: &mut Vec<I>,
    mut trials: usize,
    still: &mut impl AsyncFnMut(&[I]) -> FlowResult<bool>,
) -> FlowResult {
    let mut length = items.len();
    while length > 1 {
        length = length.div_ceil(2);
        let mut start = 0;
        while start < items.len() && trials > 0 {
            let rest = [&items[..start], &items[(start + length).min(items.len())..]].concat();
            trials -= 1;
            if !rest.is_empty() && still(&rest).await? { *items = rest } else { start += length }
        }
    }
    Ok(())
}

/// Leaves the items that the harm needs. `still` says whether some of them do it.
async fn reduce<I: Clone>(items: &mut Vec<I>, mut still: impl AsyncFnMut(&[I]) -> FlowResult<bool>) -> FlowResult {
    keep_one_group(items, &mut still).await?;
    leave_out(items, MAX_TRIALS, &mut still).await
}

/// Leaves the changes that the harm needs.
pub async fn isolate(input: &mut Input, mut still: impl AsyncFnMut(&Input) -> FlowResult<bool>) -> FlowResult {
    let (flow, mut changes) = (input.flow.clone(), input.changes_with_steps());
    let end = reduce(&mut changes, async |some| still(&Input::of(&flow, some.to_vec())).await).await;
    *input = Input::of(&flow, changes);
    end
}

fn with_change(input: &Input, at: usize, change: Change) -> Input {
    let mut other = input.clone();
    other.changes[at] = change;
    other
}

async fn shrink_times(
    input: &mut Input,
    at: usize,
    still: &mut impl AsyncFnMut(&Input) -> FlowResult<bool>,
) -> FlowResult {
    let mut harmless = 0;
    while harmless + 1 < input.changes[at].times {
        let times = (harmless * 2 + 1).min(harmless + (input.changes[at].times - harmless).div_ceil(3));
        let smaller = with_change(input, at, input.changes[at].clone().times(times));
        if still(&smaller).await? { *input = smaller } else { harmless = times }
    }
    Ok(())
}

async fn shrink_text(
    input: &mut Input,
    at: usize,
    still: &mut impl AsyncFnMut(&Input) -> FlowResult<bool>,
) -> FlowResult {
    // A byte that no text has keeps the place of the sender's host.
    const HOST: &str = "\u{10ffff}";
    let bytes = decode(&input.changes[at].text, HOST);
    let mut words = Vec::from_iter(bytes.split_inclusive(|byte| b";, \n>".contains(byte)).map(<[u8]>::to_vec));
    let with_words = |input: &Input, words: &[Vec<u8>]| {
        with_change(
            input,
            at,
            Change {
                text: encode(&words.concat(), HOST).replace("%F4%8F%BF%BF", "{host}"),
                ..input.changes[at].clone()
            },
        )
    };
    let whole = input.clone();
    let end =
        leave_out(&mut words, MAX_TRIALS_FOR_TEXT, &mut async |some| still(&with_words(&whole, some)).await).await;
    if words.concat() != bytes {
        *input = with_words(&whole, &words);
    }
    end
}

/// Makes each repetition and each text of an input as short as it can be.
pub async fn shorten(input: &mut Input, mut still: impl AsyncFnMut(&Input) -> FlowResult<bool>) -> FlowResult {
    for at in 0..input.changes.len() {
        shrink_times(input, at, &mut still).await?;
        let Change { action, times, .. } = input.changes[at];
        if action.changes_value() && times == 1 {
            shrink_text(input, at, &mut still).await?;
        }
    }
    Ok(())
}

/// The input with each long value a little longer. One that only just exceeds a limit might not do so in a replay.
pub fn with_size_margin(input: &Input) -> Input {
    let mut longer = input.clone();
    for change in &mut longer.changes {
        let length = decode(&change.text, "").len();
        let repeats_text = change.times > 1 && change.action.is_edit() && change.action != Action::AddLines;
        if repeats_text && length * change.times >= LONG_VALUE {
            change.times += SIZE_MARGIN.div_ceil(length);
        }
    }
    longer
}

/// Gives a lone change the short name of its field, such as `cell`, where that makes the very same message.
pub fn use_short_name(input: &mut Input, reaction: &Reaction, domain: &str) {
    let ([change], Some(sent)) = (&mut input.changes[..], reaction.step(&input.step)) else { return };
    if !matches!(change.action, Action::Set | Action::Append | Action::Prepend) {
        return;
    }
    let same = |field: &String| {
        let renamed = Change { field: field.clone(), ..change.clone() };
        mutation::apply(&sent.original, &[&renamed], domain).message.bytes() == sent.message.bytes()
    };
    // The short names come first.
    if let Some(field) = fields::all(&sent.original).into_iter().map(|field| field.name.to_string()).find(same) {
        change.field = field;
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    #[rstest]
    #[case::one(&[41], 3)]
    #[case::two_far_apart(&[3, 66], 12)]
    #[tokio::test]
    async fn only_what_is_needed_stays_and_few_trials_do_harm(#[case] needed: &[usize], #[case] most_outages: usize) {
        let (mut items, mut outages) = (Vec::from_iter(0..72), 0);
        let still = async |some: &[usize]| {
            let does_harm = needed.iter().all(|item| some.contains(item));
            outages += usize::from(does_harm);
            Ok(does_harm)
        };
        reduce(&mut items, still).await.unwrap();
        assert!(items == needed && outages <= most_outages, "{items:?} after {outages}");
    }

    #[rstest]
    #[case::in_a_header_field(Action::Add, "X-Unknown", "A", 18_000, 18_032)]
    #[case::in_a_body(Action::Append, "sdp/s", "A", 900, 932)]
    #[case::counted_in_bytes(Action::Append, "position", "%20a", 200, 216)]
    #[case::short_value(Action::Append, "cell", "A", 49, 49)]
    #[case::number_of_lines(Action::AddLines, "X-Unknown", "A", 256, 256)]
    #[case::depth(Action::Nest, "body", "", 200, 200)]
    #[case::number_of_messages(Action::Then, "", "OPTIONS", 30, 30)]
    fn only_a_long_value_gets_a_margin(
        #[case] action: Action,
        #[case] field: &str,
        #[case] text: &str,
        #[case] times: usize,
        #[case] expected: usize,
    ) {
        let input = Input::of("call", vec![Change::new(action, field, text).times(times)]);
        assert_eq!(with_size_margin(&input).changes[0].times, expected);
    }

    #[tokio::test]
    async fn a_repetition_ends_at_its_limit_and_a_text_keeps_its_host() {
        let long = Change::new(Action::Append, "cell", "A").times(4200);
        let mut input = Input::of("call", vec![long, Change::new(Action::Add, "Via", "a b;maddr={host};c;d")]);
        let still = async |input: &Input| Ok(input.changes[0].times >= 49 && input.changes[1].text.contains("{host}"));
        shorten(&mut input, still).await.unwrap();
        assert_eq!((input.changes[0].times, &*input.changes[1].text), (49, "maddr={host};"));
    }
}
