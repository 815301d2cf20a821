//! The lines that belong to one heading, or to one start line with a log's text before it.
//!
//! They may lie apart in the file: other processes write in between, and TCP splits a message into several records.

use super::formats::{self, LogFormat};
use super::heading::Heading;
use super::lines::{self, Line, Lines};
use super::prefix::Prefix;
use super::{hex, start};
use crate::input::recorded_stream::{RecordedStream, begins_as_message};
use crate::sip::MAX_MESSAGE;
use crate::trace::Transport;

/// How many lines may stand between the first line of a record and its Via.
const MAX_TO_VIA: usize = 500;
/// How many Via and CSeq lines of other processes may come before its own.
const MAX_CANDIDATES: usize = 32;
/// A record ends here at the latest. Its further lines are read as a paste.
const MAX_SIZE: usize = 2 * MAX_MESSAGE;

#[derive(Default)]
pub struct Record {
    pub heading: Heading,
    /// Without the heading, and without the log's prefix.
    pub lines: Vec<Line>,
    /// The tool marks where its text ends, and that mark has been taken off.
    pub is_delimited: bool,
    /// The heading ends in CRLF. For most tools that means that an editor has changed the line ends.
    pub has_crlf_heading: bool,
    pub has_prefix_on_each_line: bool,
    /// Its start line has other text before it, so it may only be quoted.
    pub may_be_quote: bool,
    /// It may hold a part of a message, or several.
    pub is_from_stream: bool,
    /// The next record of its connection begins a message, so nothing of this one is still to come.
    pub is_followed: bool,
    /// It has been put together from several records, so its lines do not follow each other in the file.
    pub is_joined: bool,
    /// The tool has shown each CR as a dot, so a last CR may have been a real dot.
    pub had_dots: bool,
    /// What has passed for its heading only parts the messages of a paste.
    pub is_paste: bool,
    /// Its lines go on, beyond the limit.
    pub is_open: bool,
}

/// Which lines are a record's own.
enum Own {
    /// Those with this prefix.
    Prefixed(Prefix),
    /// All but those that begin as the log's own lines do. This many blanks stand before each.
    Bare { lead: Option<Prefix>, indent: usize },
}

impl Own {
    /// Where the logged text begins in one of the record's lines.
    fn text_in(&self, line: &[u8]) -> Option<usize> {
        match self {
            Self::Prefixed(prefix) => prefix.length_in(line),
            Self::Bare { lead: Some(lead), .. } if lead.length_in(line).is_some() => None,
            Self::Bare { indent, .. } => Some(line.iter().take(*indent).take_while(|byte| **byte == b' ').count()),
        }
    }
}

/// The prefix that the line at `first` shares with the Via that follows it. `None` if that has no prefix.
fn shared_prefix(lines: &mut Lines, first: usize) -> Option<Prefix> {
    let own = lines.peek(first)?.bytes.clone();
    // Where the lines are numbered, no prefix is quite the same. That of the same process differs the least.
    let mut candidates = Vec::new();
    for index in first + 1..first + MAX_TO_VIA {
        let Some(line) = lines.peek(index) else { break };
        let Some(at) = start::sure_field_in(&line.bytes) else { continue };
        if at <= start::indent(&line.bytes) || candidates.len() == MAX_CANDIDATES {
            break;
        }
        match Prefix::like(&line.bytes[..at]).and_then(|prefix| prefix.widened_to(&own)) {
            Some((0, prefix)) => return Some(prefix),
            candidate => candidates.push(candidate),
        }
    }
    candidates.into_iter().flatten().min_by_key(|(differences, _)| *differences).map(|(_, prefix)| prefix)
}

/// The lines of a start line at `first` that has text before it. `None` if no header fields follow it.
fn own_of_start_line(lines: &mut Lines, first: usize, at: usize) -> Option<Own> {
    let line = lines.peek(first)?;
    let (number, lead) = (line.number, Prefix::lead_of(&line.bytes[..at]));
    let mut indent = None;
    for index in first + 1..first + MAX_TO_VIA {
        let Some(line) = lines.peek(index) else { break };
        if lead.as_ref().is_some_and(|lead| lead.length_in(&line.bytes).is_some()) {
            if start::find(&line.bytes).or(start::sure_field_in(&line.bytes)).is_some() {
                break;
            }
            continue;
        }
        // journalctl indents the further lines of an entry to where its text begins.
        let indent = *indent.get_or_insert(line.bytes.iter().take_while(|byte| **byte == b' ').count());
        let text = line.bytes.get(indent..).filter(|text| start::is_field(text));
        match text.map(start::sure_field_in) {
            Some(Some(0)) => return Some(Own::Bare { lead, indent }),
            // The fields of an escaped message have the number of its line.
            Some(None) if line.number == number => return Some(Own::Bare { lead, indent }),
            Some(None) => {}
            _ => break,
        }
    }
    shared_prefix(lines, first).map(Own::Prefixed)
}

/// How a record begins.
enum Beginning {
    Heading(&'static dyn LogFormat, Heading),
    /// With where the start line begins in its line.
    StartLine(usize, Own),
}

fn beginning(lines: &mut Lines, index: usize) -> Option<Beginning> {
    let is_wire = lines.is_wire();
    let line = &lines.peek(index)?.bytes;
    let behind_prefix = start::version_in(line).and_then(|_| start::find(line)).filter(|at| *at > start::indent(line));
    if let Some(at) = behind_prefix.filter(|_| !is_wire)
        && let Some(own) = own_of_start_line(lines, index, at)
    {
        return Some(Beginning::StartLine(at, own));
    }
    let (format, heading) = formats::heading(&lines.peek(index)?.bytes)?;
    Some(Beginning::Heading(format, heading))
}

/// Whether a line is a header field that only quotes a start line, as a Warning may.
fn is_quoting_field(line: &[u8], before: &[Line]) -> bool {
    let is_in_header = || !before.iter().rev().take_while(|own| start::find(&own.bytes).is_none()).any(Line::is_blank);
    start::is_message_field(line) && !before.is_empty() && is_in_header()
}

impl Record {
    /// Takes the record that begins with the next line, if one does. `earlier` is a heading that has had no message.
    pub fn take(lines: &mut Lines, earlier: Option<Heading>) -> Option<Self> {
        let mut record = Self::default();
        match beginning(lines, 0)? {
            Beginning::Heading(format, heading) => {
                let indices = record.read_under_heading(lines, 0, format, heading.after(earlier));
                remove_all(lines, &indices);
                record.join_further_pieces(lines, format);
            }
            Beginning::StartLine(at, own) => {
                let mut line = lines.peek(0)?.clone();
                let text = String::from_utf8_lossy(&line.bytes[..at]);
                let heading =
                    formats::heading(text.as_bytes()).map_or_else(|| Heading::in_own_words(&text), |own| own.1);
                record.heading = Heading { is_continuation: true, ..heading }.after(earlier);
                record.may_be_quote = own.text_in(&line.bytes) != Some(at);
                line.bytes.drain(..at);
                record.lines.push(line);
                let indices = record.gather(lines, 0, &own, None);
                remove_all(lines, &indices);
            }
        }
        Some(record)
    }

    /// Reads the record whose heading is at `first`. Returns where its lines are, and leaves them there.
    fn read_under_heading(
        &mut self,
        lines: &mut Lines,
        first: usize,
        format: &dyn LogFormat,
        heading: Heading,
    ) -> Vec<usize> {
        let prefix = shared_prefix(lines, first);
        let line = lines.peek(first).map_or(&[][..], |line| &line.bytes);
        self.heading = heading;
        self.has_crlf_heading = !line.ends_with(b"\n") || line.ends_with(b"\r\n");
        let own = prefix.map_or_else(|| Own::Bare { lead: Prefix::lead_of(line), indent: 0 }, Own::Prefixed);
        let indices = self.gather(lines, first, &own, Some(format));
        format.unwrap(self);
        indices
    }

    /// Copies the record's own lines that follow the one at `first`. Returns where they are, and `first` too.
    fn gather(&mut self, lines: &mut Lines, first: usize, own: &Own, format: Option<&dyn LogFormat>) -> Vec<usize> {
        self.has_prefix_on_each_line = matches!(own, Own::Prefixed(_));
        let mut indices = vec![first];
        let (mut size, mut has_start_line, mut may_nest) = (0, !self.lines.is_empty(), false);
        let mut is_over = lines.peek(first).is_none_or(|line| line.ends_record);
        let mut index = first;
        while !is_over {
            index += 1;
            let Some(line) = lines.peek(index) else {
                self.is_open = index >= lines::MAX_AHEAD && !self.has_prefix_on_each_line;
                break;
            };
            let at = own.text_in(&line.bytes);
            let text = &line.bytes[at.unwrap_or(0)..];
            if let Some(end) = format.filter(|_| at.is_some()).and_then(|format| format.end_mark(text, self)) {
                self.lines.extend((end > 0).then(|| Line { bytes: text[..end].to_vec(), ..*line }));
                self.is_delimited = true;
                indices.push(index);
                break;
            }
            let line = Line { bytes: text.to_vec(), ..*line };
            let start = start::version_in(text).and_then(|_| start::find(text));
            let is_bare_start = start == Some(start::indent(text));
            let begins_another = if !self.has_prefix_on_each_line {
                let is_quote = start.is_some() && is_quoting_field(text, &self.lines);
                hex::begins_dump(text) || hex::titles_copy(text) || (!is_quote && beginning(lines, index).is_some())
            } else if at.is_some() {
                let is_next_message = if is_bare_start { has_start_line && !may_nest } else { start.is_some() };
                (is_next_message && !is_quoting_field(text, &self.lines)) || formats::heading(text).is_some()
            } else {
                false
            };
            if begins_another {
                break;
            }
            if at.is_some() {
                has_start_line |= is_bare_start;
                may_nest |= memchr::memmem::find(&line.bytes, b"message/").is_some();
                size += line.bytes.len();
                self.is_open = size > MAX_SIZE;
                is_over = line.ends_record || self.is_open;
                self.lines.push(line);
                indices.push(index);
            }
        }
        indices
    }

    pub fn text(&self) -> Vec<u8> {
        self.lines.iter().flat_map(|line| &line.bytes).copied().collect()
    }

    /// The number of the line that holds the byte at an offset of the text.
    pub fn line_at(&self, mut offset: usize) -> u64 {
        for line in &self.lines {
            if offset < line.bytes.len() {
                return line.number;
            }
            offset -= line.bytes.len();
        }
        0
    }

    /// Takes off a line end that the tool has put after the bytes.
    pub fn remove_last_line_end(&mut self) {
        let Some(last) = self.lines.last_mut() else { return };
        let end: &[u8] = if self.has_crlf_heading && last.bytes.ends_with(b"\r\n") { b"\r\n" } else { b"\n" };
        if last.bytes.ends_with(end) {
            last.bytes.truncate(last.bytes.len() - end.len());
        }
        if last.bytes.is_empty() {
            self.lines.pop();
        }
    }

    fn ends_within_message(&self) -> bool {
        let mut stream = RecordedStream::default();
        stream.push(&self.text());
        while stream.pop().is_some() {}
        !stream.rest().trim_ascii().is_empty()
    }

    /// Adds the later records of the same connection that go on with the last message.
    fn join_further_pieces(&mut self, lines: &mut Lines, format: &dyn LogFormat) {
        let may_be_split = self.heading.transport.is_none_or(|transport| transport == Transport::Tcp);
        let mut index = 0;
        while self.is_from_stream && may_be_split && self.text().len() < MAX_SIZE && self.ends_within_message() {
            let Some((first, heading)) = self.next_of_connection(lines, index, format) else { return };
            let mut next = Self::default();
            let indices = next.read_under_heading(lines, first, format, heading);
            if begins_as_message(next.text().trim_ascii_start()) {
                self.is_followed = true;
                return;
            }
            remove_all(lines, &indices);
            index = first;
            self.append(&next);
        }
    }

    fn next_of_connection(&self, lines: &mut Lines, from: usize, format: &dyn LogFormat) -> Option<(usize, Heading)> {
        for index in from.. {
            let heading = formats::heading_text(&lines.peek(index)?.bytes).and_then(|text| format.heading(text));
            let own = &self.heading;
            if let Some(heading) = heading
                && (heading.ends, heading.direction, heading.transport) == (own.ends, own.direction, own.transport)
            {
                return Some((index, heading));
            }
        }
        None
    }

    fn append(&mut self, next: &Self) {
        let last = self.lines.pop();
        let number = last.as_ref().or(next.lines.first()).map_or(0, |line| line.number);
        let (mut text, more) = (last.map_or(Vec::new(), |line| line.bytes), next.text());
        if self.had_dots && !more.starts_with(b"\n") && text.pop_if(|last| *last == b'\r').is_some() {
            text.push(b'.');
        }
        text.extend(more);
        let numbers = [number].into_iter().chain(next.lines.iter().skip(1).map(|line| line.number));
        for (bytes, number) in lines::split(&text).zip(numbers.chain(std::iter::repeat(number))) {
            self.lines.push(Line { number, bytes: bytes.to_vec(), ends_record: false });
        }
        self.heading.size = self.heading.size.zip(next.heading.size).map(|(own, more)| own.saturating_add(more));
        self.is_delimited &= next.is_delimited;
        self.is_joined = true;
    }

    /// The bytes that were on the wire, where the record can be shown to hold them still.
    pub fn wire_bytes(&self) -> Option<Vec<u8>> {
        let size = self.heading.size.filter(|_| !self.has_crlf_heading)?;
        let mut text = self.text();
        let (bytes, rest) = text.split_at_checked(size)?;
        // A tool with no end mark adds a line end, and its log goes on after that.
        let is_its_end = if self.is_delimited {
            rest.is_empty()
        } else {
            let is_unchanged = !bytes.ends_with(b"\r") && !bytes.ends_with(b"\n\n");
            is_unchanged && rest.starts_with(b"\n") && (bytes.ends_with(b"\r\n") || rest.trim_ascii().is_empty())
        };
        text.truncate(size);
        is_its_end.then_some(text)
    }
}

/// The indices are in rising order.
fn remove_all(lines: &mut Lines, indices: &[usize]) {
    for (removed, index) in indices.iter().enumerate() {
        lines.remove(index - removed);
    }
}
