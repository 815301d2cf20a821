//! The lines that a log has under one heading, or from one start line on, without the log's own text.

use super::heading::Heading;
use super::line::{self, Line};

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

impl Record {
    pub fn text(&self) -> Vec<u8> {
        Vec::from_iter(self.lines.iter().map(|line| &line.bytes[..])).concat()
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

    /// Adds the record with the next bytes of the same connection.
    pub fn append(&mut self, next: &Self) {
        self.lines.pop_if(|last| last.bytes.is_empty());
        let last = self.lines.pop();
        let number = last.as_ref().or(next.lines.first()).map_or(0, |line| line.number);
        let (mut text, more) = (last.map_or(Vec::new(), |line| line.bytes), next.text());
        if self.had_dots && !more.starts_with(b"\n") && text.pop_if(|last| *last == b'\r').is_some() {
            text.push(b'.');
        }
        // The split was within a CRLF, and an editor has since made another of its LF.
        if self.has_crlf_heading && more.starts_with(b"\r\n") {
            text.pop_if(|last| *last == b'\r');
        }
        text.extend(more);
        let numbers = [number].into_iter().chain(next.lines.iter().skip(1).map(|line| line.number));
        for (bytes, number) in line::split(&text).zip(numbers.chain(std::iter::repeat(number))) {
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
