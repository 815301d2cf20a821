//! A trace as a call flow in plain text.

use std::fmt::Write;

use super::text::quote;
use crate::trace::{Happening, Party, Trace};

/// The width between two parties.
const GAP: usize = 14;
/// The most messages that are drawn.
const MAX_ROWS: usize = 200;

/// Leaves out retransmissions. Messages keep the numbers that findings give them.
pub fn draw(trace: &Trace) -> String {
    let takes_part = |party: &Party| trace.entries.iter().any(|entry| entry.from == *party || entry.to == *party);
    let parties: Vec<_> = Party::ALL.into_iter().filter(takes_part).collect();
    let column = |party| parties.iter().position(|known| *known == party).unwrap_or(0) * GAP;
    let names: String = parties.iter().map(|party| format!("{party:GAP$}")).collect();
    let mut text = format!("     {}\n", names.trim_end());
    let mut events = trace.events.iter().filter(|event| !matches!(event.what, Happening::Dialled)).peekable();
    let mut events_before = |index, text: &mut String| {
        while let Some(event) = events.next_if(|event| event.before <= index) {
            let _ = writeln!(text, "     ({})", event.what);
        }
    };
    for entry in trace.fresh().take(MAX_ROWS) {
        events_before(entry.index, &mut text);
        let (from, to) = (column(entry.from), column(entry.to));
        let mark = |at: usize| match at {
            _ if at.is_multiple_of(GAP) && (at <= from.min(to) || at >= from.max(to)) => '|',
            _ if from < to && at + 1 == to => '>',
            _ if to < from && at == to + 1 => '<',
            _ if (from.min(to)..from.max(to)).contains(&at) => '-',
            _ => ' ',
        };
        let arrow: String = (0..=parties.len().saturating_sub(1) * GAP).map(mark).collect();
        let earlier = if entry.index < trace.inherited { " (from an earlier case)" } else { "" };
        let _ = writeln!(text, "{:>3}  {arrow}  {}{earlier}", entry.index + 1, quote(&entry.message.summary()));
    }
    events_before(usize::MAX, &mut text);
    if let Some(more) = trace.fresh().count().checked_sub(MAX_ROWS).filter(|more| *more > 0) {
        let _ = writeln!(text, "and {more} more");
    }
    text
}
