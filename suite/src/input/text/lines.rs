//! The lines of a text file in any encoding and with any line ends, with a view of those that lie ahead.

use std::collections::VecDeque;
use std::io::{self, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::line::{Line, first_line};
use super::{escapes, start};
use crate::input::Source;
use crate::input::captured::peek;
use crate::sip::MAX_MESSAGE;

/// How far the rest of a message may lie behind other lines.
pub const MAX_AHEAD: usize = 5000;
const MAX_BYTES_AHEAD: usize = 4 << 20;
/// A longer line comes in pieces. With its line ends escaped, the longest message fits.
const MAX_LINE: usize = 4 * MAX_MESSAGE;
const READ_SIZE: u64 = 64 << 10;

pub struct Lines<'a> {
    source: Source<'a>,
    /// What has been read, and where its next line begins.
    buffer: Vec<u8>,
    start: usize,
    /// How the reading has ended, once it has.
    end: Option<io::Result<()>>,
    /// How many lines have been read whole.
    count: u64,
    /// How many empty lines have come in a row.
    empty_lines: usize,
    is_wire: bool,
    /// A program on Windows has written each CRLF of the messages as CR CR LF.
    has_double_cr: bool,
    /// The lines that are still to be taken, each with a serial number.
    ahead: VecDeque<(u64, Line)>,
    next_serial: u64,
    /// The serial numbers of those that have a Via or a CSeq.
    with_sure_field: VecDeque<u64>,
    bytes_ahead: usize,
}

impl<'a> Lines<'a> {
    pub fn new(source: Source<'a>) -> io::Result<Self> {
        let (saved, source) = peek(source)?;
        // UTF-16 with no byte-order mark shows in the NUL beside each of the first, ASCII, characters.
        let guess = match saved[..] {
            [0, 1..=255, 0, ..] | [0, 1..=255] => Some(UTF_16BE),
            [1..=255, 0, _, 0, ..] | [1..=255, 0] => Some(UTF_16LE),
            _ => None,
        };
        let decoder = DecodeReaderBytesBuilder::new().encoding(guess).utf8_passthru(true).strip_bom(true).build(source);
        let mut lines = Self {
            source: Box::new(decoder),
            buffer: Vec::new(),
            start: 0,
            end: None,
            count: 0,
            empty_lines: 0,
            is_wire: false,
            has_double_cr: false,
            ahead: VecDeque::new(),
            next_serial: 0,
            with_sure_field: VecDeque::new(),
            bytes_ahead: 0,
        };
        if let Some(first) = lines.read_line() {
            let is_unchanged = first.bytes.iter().zip(&saved).all(|(read, saved)| read == saved);
            let is_start_line = start::find(&first.bytes) == Some(0);
            lines.is_wire = is_unchanged && is_start_line && first.bytes.ends_with(b"\r\n");
            lines.push(first);
        }
        Ok(lines)
    }

    /// Whether the file is wire bytes: it starts with a start line that ends in CRLF.
    pub fn is_wire(&self) -> bool {
        self.is_wire
    }

    fn read_more(&mut self) {
        self.buffer.drain(..std::mem::take(&mut self.start));
        match self.source.by_ref().take(READ_SIZE).read_to_end(&mut self.buffer) {
            Ok(0) => self.end = Some(Ok(())),
            Ok(_) => {}
            Err(error) => self.end = Some(Err(error)),
        }
    }

    fn read_line(&mut self) -> Option<Line> {
        // More empty lines than any message holds are passed over quickly.
        while self.empty_lines > MAX_MESSAGE && self.buffer[self.start..].starts_with(b"\n") {
            self.start += 1;
            self.count += 1;
        }
        let length = loop {
            let rest = &self.buffer[self.start..];
            match first_line(rest) {
                // The two bytes after a CR may belong to the same line end.
                Some(length) if rest[length - 1] == b'\n' || length + 2 <= rest.len() => break length,
                length if rest.len() >= MAX_LINE || self.end.is_some() => break length.unwrap_or(rest.len()),
                _ => self.read_more(),
            }
        };
        let mut bytes = self.buffer[self.start..self.start + length].to_vec();
        self.start += length;
        if bytes.ends_with(b"\r") && self.buffer[self.start..].starts_with(b"\r\n") {
            // No empty line follows a start line.
            self.has_double_cr |= start::find(&bytes).is_some();
            if self.has_double_cr {
                self.start += 2;
                bytes.push(b'\n');
            }
        }
        self.empty_lines = if bytes == b"\n" { self.empty_lines + 1 } else { 0 };
        let number = self.count + 1;
        self.count += u64::from(matches!(bytes.last()?, b'\r' | b'\n'));
        Some(Line { number, bytes, ends_record: false })
    }

    fn push(&mut self, line: Line) {
        if self.is_wire { self.push_plain(line) } else { escapes::undo(line, &mut |plain| self.push_plain(plain)) }
    }

    fn push_plain(&mut self, mut line: Line) {
        if let Some(at) = start::after_body(&line.bytes) {
            let start_line = line.bytes.split_off(at);
            let end_of_body = std::mem::replace(&mut line.bytes, start_line);
            self.queue(Line { number: line.number, bytes: end_of_body, ends_record: false });
        }
        self.queue(line);
    }

    fn queue(&mut self, line: Line) {
        if start::sure_field_in(&line.bytes).is_some() {
            self.with_sure_field.push_back(self.next_serial);
        }
        self.bytes_ahead += line.bytes.len();
        self.ahead.push_back((self.next_serial, line));
        self.next_serial += 1;
    }

    /// A line that is still to be taken. `None` beyond the end of the file, and beyond the limits.
    pub fn peek(&mut self, index: usize) -> Option<&Line> {
        while self.ahead.len() <= index && index < MAX_AHEAD && self.bytes_ahead < MAX_BYTES_AHEAD {
            let line = self.read_line()?;
            self.push(line);
        }
        self.ahead.get(index).map(|(_, line)| line)
    }

    /// The next line after the one at `index` that has a Via or a CSeq, if it comes before the one at `limit`.
    pub fn next_with_sure_field(&mut self, index: usize, limit: usize) -> Option<usize> {
        self.peek(limit.min(MAX_AHEAD - 1));
        let (after, _) = self.ahead.get(index)?;
        let serial = self.with_sure_field.get(self.with_sure_field.partition_point(|own| own <= after))?;
        Some(self.ahead.partition_point(|(own, _)| own < serial)).filter(|found| *found < limit)
    }

    /// Takes a line that has been peeked at.
    pub fn remove(&mut self, index: usize) -> Line {
        let (serial, line) = self.ahead.remove(index).expect("the line has been peeked at");
        if let Ok(at) = self.with_sure_field.binary_search(&serial) {
            self.with_sure_field.remove(at);
        }
        self.bytes_ahead -= line.bytes.len();
        line
    }

    /// An error says why the file could not be read to its end.
    pub fn finish(self) -> Result<(), String> {
        self.end.unwrap_or(Ok(())).map_err(|error| format!("it breaks off after line {}: {error}", self.count))
    }
}
