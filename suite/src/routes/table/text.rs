//! The records of a CSV file, in any encoding and with any separator that a spreadsheet writes.

use std::io::{self, Read};

use csv::{ByteRecord, ReaderBuilder, Terminator};
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::header::known_columns;
use super::record::{Field, Problem, Record, Visitor};
use crate::lab::decode;

const SEPARATORS: [u8; 4] = *b",;\t|";
/// The most bytes of one row.
const MAX_ROW: u64 = 1024 * 1024;

/// Turns CR LF and a lone CR into LF, so that lines are counted as an editor does.
struct LineFeeds<R> {
    inner: R,
    is_after_cr: bool,
}

impl<R: Read> Read for LineFeeds<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let (length, mut kept) = (self.inner.read(buffer)?, 0);
            for at in 0..length {
                let byte = buffer[at];
                if byte != b'\n' || !self.is_after_cr {
                    buffer[kept] = if byte == b'\r' { b'\n' } else { byte };
                    kept += 1;
                }
                self.is_after_cr = byte == b'\r';
            }
            if kept > 0 || length == 0 {
                return Ok(kept);
            }
        }
    }
}

/// The separator that splits some line into the most known columns. A line such as `sep=;` adds one to choose from.
fn separator(start: &str) -> u8 {
    let first = start.lines().next().unwrap_or("").trim_matches('"');
    let declared = first.strip_prefix("sep=").and_then(|rest| rest.bytes().next()).filter(u8::is_ascii);
    let columns = |separator: &u8| start.lines().map(|line| known_columns(line.split(char::from(*separator)))).max();
    SEPARATORS.into_iter().rev().chain(declared).max_by_key(columns).unwrap_or(b',')
}

/// What is not UTF-8 is taken for the code page in which Excel saves in western Europe and the Americas.
fn field(bytes: &[u8]) -> Field {
    match str::from_utf8(bytes) {
        Ok(text) => Field::text(text),
        Err(_) => Field::text(&WINDOWS_1252.decode_without_bom_handling(bytes).0),
    }
}

/// A quote that is not closed takes the following rows into its field, where they would go unchecked.
fn has_swallowed_rows(bytes: &[u8], separator: u8, columns: usize) -> bool {
    let is_like_a_row = |line: &[u8]| memchr::memchr_iter(separator, line).count() + 1 >= columns.max(2);
    bytes.split(|byte| *byte == b'\n').skip(1).any(is_like_a_row)
}

/// `start` is the first part of the file, in which the header stands.
pub fn read(start: &[u8], rest: impl Read, visitor: &mut impl Visitor) -> Result<(), Problem> {
    let (text, encoding) = decode(start);
    let separator = separator(&text);
    let wide = Encoding::for_label(encoding.as_bytes()).filter(|encoding| *encoding != UTF_8);
    let decoded =
        DecodeReaderBytesBuilder::new().encoding(wide).utf8_passthru(true).strip_bom(true).build(start.chain(rest));
    let lines = LineFeeds { inner: decoded, is_after_cr: false }.chain(&b"\n"[..]);
    let mut reader = ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(separator)
        .terminator(Terminator::Any(b'\n'))
        .from_reader(lines.take(MAX_ROW));

    visitor.begin_sheet(None);
    let mut bytes = ByteRecord::new();
    loop {
        let earliest = reader.position().line();
        let has_record = reader.read_byte_record(&mut bytes).map_err(Problem::unreadable)?;
        // The reader skips empty lines, so a record's line is counted back from its end.
        let line_feeds = memchr::memchr_iter(b'\n', bytes.as_slice()).count() as u64;
        let line = reader.position().line().saturating_sub(line_feeds + 1).max(earliest);
        if reader.get_ref().limit() == 0 {
            let cure = "look for a quote that is not closed, and check that the file is a routing table";
            return Err(Problem::new("the row is longer than 1 MiB", cure).at(line));
        }
        if !has_record {
            break;
        }
        if line_feeds > 0 && bytes.iter().any(|field| has_swallowed_rows(field, separator, bytes.len())) {
            return Err(
                Problem::new("a quote is not closed, and takes in the next rows", "close or remove it").at(line)
            );
        }
        reader.get_mut().set_limit(MAX_ROW);
        visitor.record(Record { line, fields: bytes.iter().map(field).collect() })?;
    }
    visitor.end_sheet();
    Ok(())
}
