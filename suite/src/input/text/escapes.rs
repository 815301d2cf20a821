//! Undoes what a logger has done to fit text into one line: escaped line ends, a JSON wrapper, colours, and
//! non-breaking spaces.

use memchr::memmem;

use super::line::{self, Line};
use super::{formats, repair, start};

/// How loggers write CR and LF: rsyslog, Kiwi, a string in code or in JSON, and others.
const LINE_ENDS: [(&str, &str); 8] = [
    ("#015", "#012"),
    ("<013>", "<010>"),
    ("\\r", "\\n"),
    ("\\x0d", "\\x0a"),
    ("\\x0D", "\\x0A"),
    ("\\015", "\\012"),
    ("<CR>", "<LF>"),
    ("^M", "^J"),
];

/// The fields in which Docker, journald and logging libraries put their text.
const JSON_FIELDS: [&str; 4] = ["log", "MESSAGE", "message", "msg"];

fn digits(text: &[u8], count: usize, radix: u32) -> Option<u32> {
    u32::from_str_radix(str::from_utf8(text.get(..count)?).ok().filter(|text| !text.starts_with('+'))?, radix).ok()
}

/// The character that an escape at the start of `text` stands for, and the escape's length. `mark` begins each escape
/// of this logger.
fn escape(text: &[u8], mark: u8) -> Option<(u32, usize)> {
    let control = |code: Option<u32>| code.filter(|code| *code < 0x20 || *code == 0x7f);
    match text {
        _ if text[0] != mark => None,
        [b'#', rest @ ..] => Some((control(digits(rest, 3, 8))?, 4)),
        [b'<', b'C', b'R', b'>', ..] => Some((13, 4)),
        [b'<', b'L', b'F', b'>', ..] => Some((10, 4)),
        [b'<', _, _, _, b'>', ..] => Some((control(digits(&text[1..], 3, 10))?, 5)),
        [b'^', letter @ (b'M' | b'J' | b'I'), ..] => Some((u32::from(letter - b'@'), 2)),
        [b'\\', b'r', ..] => Some((13, 2)),
        [b'\\', b'n', ..] => Some((10, 2)),
        [b'\\', b't', ..] => Some((9, 2)),
        [b'\\', same @ (b'"' | b'\'' | b'\\' | b'/'), ..] => Some((u32::from(*same), 2)),
        [b'\\', b'x', rest @ ..] => Some((digits(rest, 2, 16)?, 4)),
        [b'\\', b'u', rest @ ..] => Some((digits(rest, 4, 16)?, 6)),
        [b'\\', rest @ ..] => Some((digits(rest, 3, 8)?, 4)),
        _ => None,
    }
}

fn unescape(mut text: &[u8], mark: u8) -> Vec<u8> {
    let mut plain = Vec::with_capacity(text.len());
    while let Some(first) = text.first() {
        let (code, length) = escape(text, mark).unwrap_or((u32::from(*first), 1));
        match u8::try_from(code) {
            Ok(byte) if !text.starts_with(b"\\u") => plain.push(byte),
            _ => plain.extend(char::from_u32(code).unwrap_or('?').encode_utf8(&mut [0; 4]).as_bytes()),
        }
        text = &text[length..];
    }
    plain
}

/// The text of a line in which an escaped line end and a header field follow a start line.
fn unescaped(line: &[u8]) -> Option<Vec<u8>> {
    let version = start::version_in(line)?;
    LINE_ENDS.iter().find_map(|(_, lf)| {
        memmem::find(&line[version..], lf.as_bytes())?;
        let plain = unescape(line, lf.as_bytes()[0]);
        let mut from_start_line = line::split(&plain).skip_while(|line| start::find(line).is_none());
        let has_field = from_start_line.nth(1).is_some_and(start::is_field);
        drop(from_start_line);
        has_field.then_some(plain)
    })
}

/// The logged text in a line that is a JSON object.
fn logged_in_json(line: &[u8]) -> Option<Vec<u8>> {
    if !line.starts_with(b"{\"") {
        return None;
    }
    let object: serde_json::Value = serde_json::from_slice(line).ok()?;
    let mut text = match JSON_FIELDS.iter().find_map(|name| object.get(name))? {
        serde_json::Value::String(text) => text.clone().into_bytes(),
        // journald writes text with control characters as numbers.
        bytes => serde_json::from_value(bytes.clone()).ok()?,
    };
    if !text.ends_with(b"\n") {
        text.push(b'\n');
    }
    Some(text)
}

/// Takes out the sequences that set a terminal's colours.
fn remove_colours(line: &mut Vec<u8>) {
    let mut plain = Vec::with_capacity(line.len());
    let mut rest = &line[..];
    while let Some(at) = memmem::find(rest, b"\x1b[") {
        let end = at + 2 + rest[at + 2..].iter().take_while(|byte| byte.is_ascii_digit() || **byte == b';').count();
        let is_colour = rest.get(end) == Some(&b'm');
        plain.extend(&rest[..if is_colour { at } else { end }]);
        rest = &rest[end + usize::from(is_colour)..];
    }
    plain.extend(rest);
    *line = plain;
}

/// A web page or a mail may have turned blanks into non-breaking ones. In a value or in a body they may be meant.
fn with_plain_blanks(line: &[u8]) -> Option<Vec<u8>> {
    const NO_BREAK: char = '\u{a0}';
    memchr::memchr(0xa0, line)?;
    let text = str::from_utf8(line).ok()?;
    let (before, _) = text.split_once(NO_BREAK)?;
    let plain = text.replace(NO_BREAK, " ").into_bytes();
    let unindented = &plain[start::indent(&plain)..];
    let is_before_value = before.trim().is_empty() || before.find(':') == Some(before.len() - 1);
    let is_in_layout = is_before_value && start::is_field(unindented);
    let is_in_sdp = repair::is_sdp(unindented) && !matches!(unindented[0], b's' | b'i');
    let is_start = start::find(&plain).is_some() || unescaped(&plain).is_some();
    (is_in_layout || is_start || is_in_sdp || formats::heading(&plain).is_some()).then_some(plain)
}

/// Hands over the lines that were logged as this one.
pub fn undo(mut line: Line, take: &mut dyn FnMut(Line)) {
    if memchr::memchr(0x1b, &line.bytes).is_some() {
        remove_colours(&mut line.bytes);
    }
    if let Some(plain) = with_plain_blanks(&line.bytes) {
        line.bytes = plain;
    }
    let Some(text) = logged_in_json(&line.bytes) else { return undo_line_ends(line, take) };
    for bytes in line::split(&text) {
        undo_line_ends(Line { bytes: bytes.to_vec(), ..line }, take);
    }
}

fn undo_line_ends(mut line: Line, take: &mut dyn FnMut(Line)) {
    let text = line.text();
    let is_from_tshark = || [&b"\"layers\""[..], b"\"sip."].iter().any(|key| memmem::find(text, key).is_some());
    if let Some(plain) = unescaped(text).filter(|_| !is_from_tshark()) {
        let mut pieces = line::split(&plain).peekable();
        while let Some(bytes) = pieces.next() {
            take(Line { number: line.number, bytes: bytes.to_vec(), ends_record: pieces.peek().is_none() });
        }
        return;
    }
    // A logger that ends a line at each LF escapes only the CR before it.
    if let Some(kept) = LINE_ENDS.iter().find_map(|(cr, _)| text.strip_suffix(cr.as_bytes())) {
        line.bytes.truncate(kept.len());
        line.bytes.extend(b"\r\n");
    }
    take(line);
}
