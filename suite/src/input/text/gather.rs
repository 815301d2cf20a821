//! Gathers the lines of a record.
//!
//! They may lie apart in the file: other processes write in between, and TCP splits a message into several records.

use super::formats::{self, LogFormat};
use super::heading::Heading;
use super::line::Line;
use super::lines::{self, Lines};
use super::owner::{self, Beginning, Own, beginning};
use super::record::Record;
use super::{hex, repair, start};
use crate::input::recorded_stream::{RecordedStream, begins_as_message};
use crate::sip::MAX_MESSAGE;
use crate::trace::Transport;

/// How many lines of other processes may stand between two lines of a record.
const MAX_GAP: usize = 1000;
/// A record ends here at the latest. Its further lines are read as a paste.
const MAX_SIZE: usize = 2 * MAX_MESSAGE;

/// How far the message of a record has come.
#[derive(Default)]
struct Progress {
    size: usize,
    has_start_line: bool,
    has_empty_line: bool,
    /// How much of the body Content-Length still asks for.
    lacking: Option<usize>,
    /// A Content-Type has announced a message in the body.
    may_nest: bool,
}

impl Progress {
    fn add(&mut self, line: &Line) {
        self.size += line.bytes.len();
        if self.has_empty_line {
            self.lacking = self.lacking.map(|lacking| lacking.saturating_sub(line.text().len() + 2));
        } else if self.has_start_line && self.lacking.is_none() {
            self.lacking = repair::content_length(&line.bytes);
        }
        self.has_empty_line |= self.has_start_line && line.is_blank();
        self.has_start_line = self.has_start_line || start::find(&line.bytes).is_some();
        self.may_nest |= line.bytes.len() < 100 && line.bytes.windows(8).any(|word| word == b"message/");
    }

    /// Here a field may quote a start line, as a Warning does, and is no new message for that.
    fn is_in_header(&self) -> bool {
        self.has_start_line && !self.has_empty_line
    }

    fn is_next_message(&self, text: &[u8]) -> bool {
        match start::find_of_sip_2(text) {
            Some(at) if at == start::indent(text) => self.has_start_line && !self.may_nest,
            behind_other_text => behind_other_text.is_some(),
        }
    }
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
        let own = owner::of_heading(lines, first);
        let line = lines.peek(first).map_or(&[][..], |line| &line.bytes);
        self.heading = heading;
        self.has_crlf_heading = !line.ends_with(b"\n") || line.ends_with(b"\r\n");
        let indices = self.gather(lines, first, &own, Some(format));
        format.unwrap(self);
        indices
    }

    /// Copies the record's own lines that follow the one at `first`. Returns where they are, and `first` too.
    fn gather(&mut self, lines: &mut Lines, first: usize, own: &Own, format: Option<&dyn LogFormat>) -> Vec<usize> {
        self.has_prefix_on_each_line = matches!(own, Own::Prefixed(_));
        let mut indices = vec![first];
        let mut progress = Progress { has_start_line: !self.lines.is_empty(), ..Progress::default() };
        if lines.peek(first).is_none_or(|line| line.ends_record) {
            return indices;
        }
        for index in first + 1.. {
            let Some(line) = lines.peek(index).filter(|_| index - indices[indices.len() - 1] <= MAX_GAP) else {
                self.is_open = index >= lines::MAX_AHEAD && !self.has_prefix_on_each_line;
                break;
            };
            let Some(at) = own.text_in(&line.bytes) else {
                // Where only the first line of an entry has a prefix, the log has gone on with another entry.
                if !self.has_prefix_on_each_line && (progress.lacking == Some(0) || beginning(lines, index).is_some()) {
                    break;
                }
                continue;
            };
            let mut line = Line { bytes: line.bytes[at..].to_vec(), ..*line };
            if let Some(end) = format.and_then(|format| format.end_mark(&line.bytes, self)) {
                line.bytes.truncate(end);
                self.lines.extend((end > 0).then_some(line));
                self.is_delimited = true;
                indices.push(index);
                break;
            }
            let begins_another = match own {
                // Homer's heading looks like a field, with a name in small letters.
                _ if progress.is_in_header() && start::is_message_field(&line.bytes) => {
                    line.bytes[0].is_ascii_lowercase() && formats::heading(&line.bytes).is_some()
                }
                _ if progress.lacking > Some(0) && repair::is_sdp(&line.bytes) => false,
                _ if hex::begins_dump(&line.bytes) || hex::titles_copy(&line.bytes) => true,
                Own::Prefixed(_) => progress.is_next_message(&line.bytes) || formats::heading(&line.bytes).is_some(),
                Own::Bare { .. } => beginning(lines, index).is_some(),
            };
            if begins_another {
                break;
            }
            progress.add(&line);
            self.is_open = progress.size > MAX_SIZE;
            let is_last = line.ends_record || self.is_open;
            self.lines.push(line);
            indices.push(index);
            if is_last {
                break;
            }
        }
        indices
    }

    fn ends_within_message(&self) -> bool {
        let (mut stream, text) = (RecordedStream::default(), self.text());
        stream.push(&text);
        while stream.pop().is_some() {}
        text.len() < MAX_SIZE && !stream.rest().trim_ascii().is_empty()
    }

    /// Adds the later records of the same connection that go on with the last message.
    fn join_further_pieces(&mut self, lines: &mut Lines, format: &dyn LogFormat) {
        let may_be_split = self.heading.transport.is_none_or(|transport| transport == Transport::Tcp);
        let mut index = 0;
        while self.is_from_stream && may_be_split && self.ends_within_message() {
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
}

/// The indices are in rising order.
fn remove_all(lines: &mut Lines, indices: &[usize]) {
    for (removed, index) in indices.iter().enumerate() {
        lines.remove(index - removed);
    }
}
