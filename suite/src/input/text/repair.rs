//! Puts right what loggers do to the lines of a message: journald drops the empty ones, and Android breaks long ones.

use super::lines::{self, Line};
use super::start::{self, is_field};
use crate::sip::long_name;

pub fn is_binary(bytes: &[u8]) -> bool {
    str::from_utf8(bytes).is_err() || bytes.iter().any(|byte| byte.is_ascii_control() && !byte.is_ascii_whitespace())
}

fn is_sdp(line: &[u8]) -> bool {
    matches!(line, [b'a'..=b'z', b'=', ..])
}

/// The value, if the line is a Content-Length.
pub fn content_length(line: &[u8]) -> Option<usize> {
    let (name, value) = str::from_utf8(line).ok()?.split_once(':')?;
    long_name(name.trim()).eq_ignore_ascii_case("Content-Length").then(|| value.trim().parse().ok())?
}

/// Gives a message that has no empty line at all one after its header, and one after the fields of each part. Returns
/// whether it has done so.
pub fn restore_empty_lines(lines: &mut Vec<Line>) -> bool {
    let Some(first) = lines.iter().position(|line| start::find(&line.bytes) == Some(0)) else { return false };
    if lines[first..].iter().any(Line::is_blank) {
        return false;
    }
    let rest = lines.split_off(first + 1);
    let empty = |number| Line { number, bytes: b"\r\n".to_vec(), ends_record: false };
    let (mut restored, mut is_in_fields, mut length) = (Vec::<Line>::new(), true, None);
    for (at, line) in rest.iter().enumerate() {
        let is_delimiter = line.bytes.starts_with(b"--");
        // A body of text may look like a field. Then its length tells.
        let is_all_the_body = at + 1 == rest.len() && length.is_some_and(|own| line.text().len().abs_diff(own) <= 2);
        let is_still_field = is_field(&line.bytes) && !is_delimiter && !is_all_the_body;
        // The line end before a delimiter belongs to the delimiter, and SDP ends with one of its own.
        let ends_sdp = is_delimiter && restored.last().is_some_and(|last| is_sdp(&last.bytes));
        if (is_in_fields && !is_still_field) || ends_sdp {
            restored.push(empty(line.number));
        }
        let begins_part = is_delimiter && !line.text().trim_ascii_end().ends_with(b"--");
        is_in_fields = (is_in_fields && is_still_field) || begins_part;
        length = length.or_else(|| content_length(&line.bytes));
        restored.push(line.clone());
    }
    let has_body = restored.iter().any(Line::is_blank);
    if let Some(last) = rest.last().filter(|_| length.is_some() && !has_body) {
        restored.push(empty(last.number));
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
