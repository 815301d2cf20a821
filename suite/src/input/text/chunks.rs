//! Joins a body that was logged in chunks of one size, each of which the logger has ended with a line end.
//!
//! The size is not stated. It is one at which the lines of the log give a body of the right length. With a single
//! break several sizes do, and the one counts that leaves the message best formed.

use super::line::{self, Line};
use super::repair::{content_length, count_defects, is_sdp};
use super::start::{self, is_field};
use crate::sip::Message;

/// logcat takes no longer entry.
const MAX_CHUNK: usize = 4096;
/// Each size that is tried takes a pass over the body.
const MAX_SIZES: usize = 400;
const MAX_BODY: usize = 32 * 1024;

/// The body with CRLF that gives these lines in chunks of this size.
fn joined(lines: &[Line], size: usize) -> Option<Vec<u8>> {
    let mut body = Vec::new();
    for text in lines.iter().map(Line::text) {
        let room = size - body.len() % size;
        // After a chunk that has ended in CR, the LF is an empty line.
        let end: &[u8] = match room.checked_sub(text.len())? {
            _ if body.ends_with(b"\r") && text.is_empty() => b"\n",
            _ if body.ends_with(b"\r") => return None,
            0 => b"",
            1 => b"\r",
            _ => b"\r\n",
        };
        body.extend(text);
        body.extend(end);
    }
    Some(body)
}

/// Whether a body would hardly have a line end between these two lines.
fn is_unlikely_break(before: &[u8], after: &[u8]) -> bool {
    let is_empty = |line: &[u8]| line.trim_ascii().is_empty();
    let is_part_field = |line: &[u8]| line.to_ascii_lowercase().starts_with(b"content-") && is_field(line);
    if is_empty(before) {
        is_part_field(after) || is_empty(after) || (is_sdp(after) && !after.starts_with(b"v="))
    } else if is_empty(after) || after.starts_with(b"--") {
        false
    } else if is_sdp(before) {
        !is_sdp(after)
    } else if before.starts_with(b"--") || is_part_field(before) {
        !is_part_field(after)
    } else {
        !before.trim_ascii_end().ends_with(b">") && !matches!(after, [b'<' | b' ' | b'\t', ..])
    }
}

/// How many unlikely line ends a body has, and then how many defects. In the other order, a wrong join that hides a
/// defective part would win.
fn oddities(head: &[u8], body: &[u8]) -> [usize; 2] {
    let breaks = line::split(body).zip(line::split(body).skip(1));
    let unlikely = breaks.filter(|(before, after)| is_unlikely_break(before, after)).count();
    [unlikely, count_defects(&Message::parse([head, body].concat()))]
}

fn with_crlf(lines: &[Line]) -> Vec<u8> {
    Vec::from_iter(lines.iter().flat_map(|line| [line.text(), b"\r\n"])).concat()
}

/// Mends the body in the lines of one message of `size` bytes. Returns whether it has changed them.
pub fn join(lines: &mut Vec<Line>, size: usize) -> bool {
    let Some(first) = lines.iter().position(|line| start::find(&line.bytes) == Some(0)) else { return false };
    let Some(empty) = lines[first..].iter().position(Line::is_blank) else { return false };
    let (header, logged) = lines[first..].split_at(empty + 1);
    let (head, as_logged) = (with_crlf(header), with_crlf(logged));
    let stated = header.iter().find_map(|line| content_length(&line.bytes));
    // Where the header has changed too, someone has edited the log.
    let is_plausible =
        |length: &usize| (1..as_logged.len().min(MAX_BODY)).contains(length) && head.len() + length == size;
    let Some(length) = stated.filter(is_plausible) else { return false };

    // The first chunk ends with the text of a line, or within its line end.
    let (mut bodies, mut offset) = (Vec::new(), 0);
    for line in logged.iter().take(MAX_SIZES / 3) {
        offset += line.text().len();
        for size in (offset..=offset + 2).filter(|size| (1..=MAX_CHUNK.min(length - 1)).contains(size)) {
            // The last line need not have had an end.
            if let Some(mut body) = joined(logged, size).filter(|body| (length..=length + 2).contains(&body.len())) {
                body.truncate(length);
                bodies.push((oddities(&head, &body), body));
            }
        }
        offset += 2;
    }
    let Some((fewest, body)) = bodies.into_iter().min() else { return false };
    if as_logged.len() == length + 2 && oddities(&head, &as_logged[..length]) <= fewest {
        return false;
    }
    let number = logged[0].number;
    lines.truncate(first + empty + 1);
    lines.extend(line::split(&body).map(|bytes| Line { number, bytes: bytes.to_vec(), ends_record: false }));
    true
}
