//! Puts right what loggers do to the lines of a message: journald drops the empty ones, and Android breaks long ones.

use super::lines::{self, Line};
use super::start::{self, is_field};

pub fn is_binary(bytes: &[u8]) -> bool {
    str::from_utf8(bytes).is_err() || bytes.iter().any(|byte| byte.is_ascii_control() && !byte.is_ascii_whitespace())
}

fn is_sdp(line: &[u8]) -> bool {
    matches!(line, [b'a'..=b'z', b'=', ..])
}

/// Gives a message that has no empty line at all one after its header, and one after the fields of each part. Returns
/// whether it has done so.
pub fn restore_empty_lines(lines: &mut Vec<Line>) -> bool {
    let Some(first) = lines.iter().position(|line| start::find(&line.bytes) == Some(0)) else { return false };
    if lines[first..].iter().any(Line::is_blank) {
        return false;
    }
    let (mut restored, mut is_in_fields, mut has_length) = (Vec::<Line>::new(), true, false);
    for line in lines.split_off(first + 1) {
        let empty = Line { number: line.number, bytes: b"\r\n".to_vec(), ends_record: false };
        let is_delimiter = line.bytes.starts_with(b"--");
        let is_still_field = is_field(&line.bytes) && !is_delimiter;
        // The line end before a delimiter belongs to the delimiter, and SDP ends with one of its own.
        if (is_in_fields && !is_still_field)
            || (is_delimiter && restored.last().is_some_and(|last| is_sdp(&last.bytes)))
        {
            restored.push(empty);
        }
        has_length |= is_in_fields && line.bytes.to_ascii_lowercase().starts_with(b"content-length");
        is_in_fields =
            (is_in_fields && is_still_field) || (is_delimiter && !line.text().trim_ascii_end().ends_with(b"--"));
        restored.push(line);
    }
    let has_body = restored.iter().any(Line::is_blank);
    if let Some(last) = restored.last().filter(|_| has_length && !has_body) {
        restored.push(Line { bytes: b"\r\n".to_vec(), ..*last });
    }
    lines.extend(restored);
    has_body
}

/// Whether a body may well have had a line end between these two lines.
fn is_likely_break(before: &[u8], after: &[u8]) -> bool {
    let is_empty = |line: &[u8]| line.trim_ascii().is_empty();
    if is_empty(after) || (after.starts_with(b"--") && after.trim_ascii_end().len() > 2) {
        return true;
    }
    if is_sdp(before) {
        return is_sdp(after);
    }
    let is_between_xml_words = before.trim_ascii_end().ends_with(b">") || matches!(after, [b'<' | b' ' | b'\t', ..]);
    let is_part_field = after.to_ascii_lowercase().starts_with(b"content-") && is_field(after);
    is_empty(before) || before.starts_with(b"--") || is_between_xml_words || is_part_field
}

/// Takes a body with CRLF that is longer than `length`, and joins its lines where they are broken in unlikely places.
/// `None` if there are such places, and joining them does not give the length.
pub fn join_broken_lines(body: &[u8], length: usize) -> Option<Vec<u8>> {
    let mut joined = Vec::new();
    // Where the last line begins.
    let mut last = 0;
    for line in lines::split(body) {
        if joined.is_empty() || is_likely_break(&joined[last..], line) {
            last = joined.len();
        } else {
            joined.truncate(joined.len() - 2);
        }
        joined.extend(line);
    }
    let fits = joined.len() == length || joined.len() == length + 2;
    (fits || joined.len() == body.len()).then_some(joined)
}
