//! Where a record begins, and which of the lines after that are its own.

use super::formats::{self, LogFormat, OwnWords};
use super::heading::Heading;
use super::lines::Lines;
use super::prefix::Prefix;
use super::start;

/// How many lines may stand between the first line of a record and its Via.
const MAX_TO_VIA: usize = 1000;
/// How many Via and CSeq lines of other processes may come before its own.
const MAX_CANDIDATES: usize = 32;

/// Which lines are a record's own.
pub enum Own {
    /// Those with this prefix.
    Prefixed(Prefix),
    /// All but those that begin as the log's own lines do. Up to this many blanks stand before each.
    Bare { lead: Option<Prefix>, indent: usize },
}

fn blanks_before(line: &[u8]) -> usize {
    line.iter().take_while(|byte| **byte == b' ').count()
}

impl Own {
    /// Where the logged text begins, if the line is one of the record's.
    pub fn text_in(&self, line: &[u8]) -> Option<usize> {
        match self {
            Self::Prefixed(prefix) => prefix.length_in(line),
            Self::Bare { lead: Some(lead), .. } if lead.length_in(line).is_some() => None,
            Self::Bare { indent, .. } => Some(blanks_before(line).min(*indent)),
        }
    }
}

pub enum Beginning {
    Heading(&'static dyn LogFormat, Heading),
    /// A start line behind other text, with where it begins in its line.
    StartLine(usize, Own),
}

/// How a record begins in the line at `index`, if one does.
pub fn beginning(lines: &mut Lines, index: usize) -> Option<Beginning> {
    let is_wire = lines.is_wire();
    let line = &lines.peek(index)?.bytes;
    let behind_prefix = start::find_of_sip_2(line).filter(|at| *at > start::indent(line));
    if let Some(at) = behind_prefix.filter(|_| !is_wire)
        && let Some(own) = of_start_line(lines, index, at)
    {
        return Some(Beginning::StartLine(at, own));
    }
    if let Some((format, heading)) = formats::heading(&lines.peek(index)?.bytes) {
        return Some(Beginning::Heading(format, heading));
    }
    let heading = if is_wire { None } else { heading_in_own_words(lines, index) };
    heading.map(|heading| Beginning::Heading(&OwnWords, heading))
}

/// What the line at `index` says of a message whose start line is all of the next line that was logged.
fn heading_in_own_words(lines: &mut Lines, index: usize) -> Option<Heading> {
    let next = &lines.peek(index + 1)?.bytes;
    let start_line = start::find_of_sip_2(next)?;
    let heading = OwnWords.heading(formats::heading_text(&lines.peek(index)?.bytes)?)?;
    let own = of_heading(lines, index);
    let next = &lines.peek(index + 1)?.bytes;
    let text = own.text_in(next)?;
    (text + start::indent(&next[text..]) == start_line).then_some(heading)
}

/// The prefix that the line at `first` shares with a Via that follows it. `None` if the next Via has no prefix.
fn shared_prefix(lines: &mut Lines, first: usize) -> Option<Prefix> {
    let own = lines.peek(first)?.bytes.clone();
    // Where the lines are numbered, no prefix is quite the same. That of the same process differs the least.
    let mut candidates = Vec::new();
    let mut index = first;
    for _ in 0..MAX_CANDIDATES {
        let Some(next) = lines.next_with_sure_field(index, first + MAX_TO_VIA) else { break };
        index = next;
        let line = &lines.peek(index)?.bytes;
        let Some(at) = start::sure_field_in(line).filter(|at| *at > start::indent(line)) else { break };
        match Prefix::like(&line[..at]).and_then(|prefix| prefix.widened_to(&own)) {
            Some((0, prefix)) => return Some(prefix),
            candidate => candidates.extend(candidate),
        }
    }
    candidates.into_iter().min_by_key(|(differences, _)| *differences).map(|(_, prefix)| prefix)
}

pub fn of_heading(lines: &mut Lines, first: usize) -> Own {
    match shared_prefix(lines, first) {
        Some(prefix) => Own::Prefixed(prefix),
        None => Own::Bare { lead: lines.peek(first).and_then(|line| Prefix::lead_of(&line.bytes)), indent: 0 },
    }
}

/// `None` if no header fields follow the start line, so that the log only quotes it.
fn of_start_line(lines: &mut Lines, first: usize, at: usize) -> Option<Own> {
    let line = lines.peek(first)?;
    let (number, lead) = (line.number, Prefix::lead_of(&line.bytes[..at]));
    let mut indent = None;
    for index in first + 1..first + MAX_TO_VIA {
        let Some(line) = lines.peek(index) else { break };
        // The fields of an escaped message have the number of its line.
        if line.number == number {
            return Some(Own::Bare { lead: None, indent: 0 });
        }
        if start::find_of_sip_2(&line.bytes).is_some() {
            break;
        }
        let sure_field = start::sure_field_in(&line.bytes);
        if sure_field.is_none() && lead.as_ref().is_some_and(|lead| lead.length_in(&line.bytes).is_some()) {
            continue;
        }
        // journalctl indents the further lines of an entry to where its text begins.
        let indent = *indent.get_or_insert(blanks_before(&line.bytes));
        if sure_field == Some(indent) {
            return Some(Own::Bare { lead, indent });
        }
        if sure_field.is_some() || !line.bytes.get(indent..).is_some_and(start::is_field) {
            break;
        }
    }
    shared_prefix(lines, first).map(Own::Prefixed)
}
