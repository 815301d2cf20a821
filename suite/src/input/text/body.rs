//! Where the body of a pasted or logged message ends, and its bytes with CRLF.

use super::line::{self, without_end};
use super::repair;
use crate::sip::{MediaType, Message};

/// Whether a body is XML whose first element is not closed at its end.
pub fn is_open_xml(body: &[u8]) -> bool {
    let text = body.trim_ascii();
    let mut tags = text.split(|byte| *byte == b'<').filter(|tag| !matches!(tag, [] | [b'?' | b'!', ..]));
    let name = tags.next().and_then(|tag| tag.split(|byte| b" \t\r\n/>".contains(byte)).next()).unwrap_or(b"");
    let is_closed = match tags.next_back() {
        Some(last) => last.strip_prefix(b"/").is_some_and(|rest| rest.starts_with(name)),
        None => text.ends_with(b"/>"),
    };
    text.starts_with(b"<") && !(is_closed && text.ends_with(b">"))
}

/// The body at the start of `text`.
pub fn restore(head: &Message, text: &[u8]) -> Vec<u8> {
    let stated = head.number::<usize>("Content-Length");
    if stated == Some(0) {
        return Vec::new();
    }
    let mut lines = Vec::from_iter(line::split(text));
    let by_length = stated.and_then(|stated| lines_of_length(&lines, stated));
    if !head.has("Content-Type") && by_length.is_none() {
        return Vec::new();
    }
    let kind = MediaType::parse(head.header("Content-Type").unwrap_or(""));
    let is_blank = |line: &&[u8]| line.trim_ascii().is_empty();
    let end = match kind.close_delimiter() {
        Some(closing) => lines.iter().position(|line| line.starts_with(closing.as_bytes())).map(|at| at + 1),
        None if kind.is("application/sdp") => lines
            .iter()
            .position(is_blank)
            .map_or(&lines[..], |blank| &lines[..blank])
            .iter()
            .rposition(|line| line.get(1) == Some(&b'='))
            .map(|at| at + 1),
        None if text.trim_ascii_start().starts_with(b"<") => {
            let closes = |line: &&[u8]| line.trim_ascii().ends_with(b">") && (line.contains(&b'/'));
            lines.iter().rposition(closes).map(|at| at + 1)
        }
        // Any other body has no end of its own, so its length must tell where the log goes on.
        None => by_length,
    };
    lines.truncate(end.or(lines.iter().rposition(|line| !is_blank(line)).map(|at| at + 1)).unwrap_or(0));
    let kept = lines.concat();
    // A body that has its length is left as it is, unless it is text with other line ends than CRLF.
    let has_crlf = |line: &&[u8]| line.ends_with(b"\r\n");
    let is_as_sent = match lines.split_last() {
        Some((_, [first, others @ ..])) => has_crlf(first) && (repair::is_binary(&kept) || others.iter().all(has_crlf)),
        Some((only, [])) => has_crlf(only),
        None => false,
    };
    if let Some(stated) = stated.filter(|stated| is_as_sent && kept.len().abs_diff(*stated) <= 2)
        && (stated <= kept.len() || lines.last().is_some_and(has_crlf))
    {
        return kept[..stated.min(kept.len())].to_vec();
    }
    let mut restored = Vec::new();
    for line in lines {
        // A session with no name has a blank for it (RFC 8866 5.3).
        restored.extend(if without_end(line) == b"s= " { b"s= " } else { line.trim_ascii_end() });
        restored.extend(b"\r\n");
    }
    restored
}

/// How many lines make up a body of this length, with or without the last line end.
fn lines_of_length(lines: &[&[u8]], length: usize) -> Option<usize> {
    let mut so_far = 0;
    for (at, line) in lines.iter().enumerate() {
        so_far += without_end(line).len() + 2;
        if so_far == length || so_far - 2 == length {
            return Some(at + 1);
        }
    }
    None
}

/// How many lines of a body are XML, alone or in parts.
pub fn count_xml_lines(body: &[u8]) -> usize {
    let (mut count, mut is_in_xml) = (0, false);
    for line in line::split(body) {
        is_in_xml = line.starts_with(b"<") || (is_in_xml && !line.starts_with(b"--"));
        count += usize::from(is_in_xml);
    }
    count
}
