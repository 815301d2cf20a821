//! Puts right what loggers do to the lines of a message: journald drops the empty ones.

use super::line::Line;
use super::start::{self, is_field};
use crate::ims::location::{self, Pidf};
use crate::sip::{Message, long_name};

pub fn is_binary(bytes: &[u8]) -> bool {
    str::from_utf8(bytes).is_err() || bytes.iter().any(|byte| byte.is_ascii_control() && !byte.is_ascii_whitespace())
}

pub fn is_sdp(line: &[u8]) -> bool {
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

/// How much the rules would find wrong with the form of a message and of its location.
pub fn count_defects(message: &Message) -> usize {
    let broken = message.parts().filter(|part| part.is(location::MEDIA_TYPE) && Pidf::parse(part.content).is_err());
    message.syntax_errors().len() + broken.count()
}
