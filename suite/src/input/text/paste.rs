//! One message as lines of text, and the way back to the bytes that it was on the wire.

use crate::sip::grammar::{is_token, strip_prefix};
use crate::sip::{MAX_MESSAGE, MediaType, Message};

/// The blanks and the marks of quoting before a line's text.
pub fn indent(line: &[u8]) -> usize {
    line.iter().take_while(|byte| b" \t>".contains(byte)).count()
}

/// `ngrep -W byline` shows the CR at the end of a line as a dot.
pub fn without_dot(line: &[u8]) -> Option<&[u8]> {
    line.trim_ascii_end().strip_suffix(b".")
}

fn without_end(line: &[u8]) -> &[u8] {
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    line.strip_suffix(b"\r").unwrap_or(line)
}

pub struct Paste {
    /// Without their indentation, and with the line ends that they have in the file.
    bytes: Vec<u8>,
    indent: usize,
    has_dots: bool,
    /// Where the body begins, and the header alone.
    head: Option<(usize, Message)>,
    /// The length of the body so far, with CRLF at the end of each line.
    restored: usize,
    is_closed: bool,
}

impl Paste {
    pub fn start(line: &[u8], indent: usize, has_dots: bool) -> Self {
        let mut paste = Self { bytes: Vec::new(), indent: 0, has_dots, head: None, restored: 0, is_closed: false };
        paste.add(line);
        Self { indent, ..paste }
    }

    pub fn add(&mut self, line: &[u8]) {
        if self.bytes.len() > MAX_MESSAGE {
            return;
        }
        let line = &line[indent(line).min(self.indent)..];
        let bare = if self.has_dots { without_dot(line) } else { None };
        self.bytes.extend(bare.map_or([line, b""], |bare| [bare, b"\r\n"]).concat());
        let text = bare.unwrap_or(without_end(line));
        match &self.head {
            Some((_, head)) => {
                self.restored += text.len() + 2;
                self.is_closed |= closing(head).is_some_and(|closing| text.starts_with(closing.as_bytes()));
            }
            None if text.trim_ascii().is_empty() => {
                self.head = Some((self.bytes.len(), Message::parse(&self.bytes[..])))
            }
            None => {}
        }
    }

    /// Whether a start line here would belong to the body.
    pub fn is_in_nested_body(&self) -> bool {
        self.head.as_ref().is_some_and(|(_, head)| {
            let kind = head.header("Content-Type").unwrap_or("");
            let may_nest = ["message/", "multipart/"].iter().any(|start| strip_prefix(kind, start).is_some());
            may_nest && !self.is_closed && Some(self.restored) < head.number("Content-Length")
        })
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    /// The message with CRLF, without the text after it, and with the Content-Length that then fits. Also whether
    /// the paste has only a part of it.
    pub fn restore(self) -> (Message, bool) {
        if self.bytes.len() > MAX_MESSAGE && self.head.as_ref().is_none_or(|(_, head)| head.has("Content-Type")) {
            return (Message::parse(self.bytes), false);
        }
        let (head, rest) = self.bytes.split_at(self.head.as_ref().map_or(self.bytes.len(), |(end, _)| *end));
        let mut lines = Vec::from_iter(head.split_inclusive(|byte| *byte == b'\n').map(<[u8]>::trim_ascii_end));
        // What follows the last field with no empty line between is the log's own text.
        let is_field = |line: &&[u8]| {
            let name = str::from_utf8(line.split(|byte| *byte == b':').next().unwrap_or(line)).unwrap_or("");
            (line.contains(&b':') && is_token(name.trim_end())) || line.first().is_some_and(u8::is_ascii_whitespace)
        };
        lines.truncate(lines.iter().rposition(is_field).map_or(1, |last| last + 1));
        // A status line keeps the blank before an empty reason.
        let blank: &[u8] = if lines[0].split(|byte| *byte == b' ').count() == 2 { b" " } else { b"" };
        let first = [lines[0], blank].concat();
        lines[0] = &first;
        let head = Message::parse([&lines.join(&b"\r\n"[..])[..], b"\r\n\r\n"].concat());

        let body = body(&head, rest);
        let stated = head.number::<usize>("Content-Length");
        let mut bytes = head.bytes().to_vec();
        if let Some(value) = head.header("Content-Length")
            && stated.is_some()
        {
            bytes.splice(head.span_of(value), body.len().to_string().bytes());
        }
        // tcpdump -v leaves out a last line that has no end, and marks that.
        let is_marked = memchr::memmem::find(&self.bytes, b"[|sip]").is_some();
        let is_open = body.is_empty() || (closing(&head).is_some() && !self.is_closed);
        let is_cut = is_marked || (is_open && stated > Some(body.len()) && head.has("Content-Type"));
        (Message::parse([bytes, body].concat()), is_cut)
    }
}

/// The last line of a multipart body.
fn closing(head: &Message) -> Option<String> {
    Some(format!("--{}--", MediaType::parse(head.header("Content-Type")?).params.value("boundary")?))
}

/// The body at the start of `text`.
fn body(head: &Message, text: &[u8]) -> Vec<u8> {
    let stated = head.number::<usize>("Content-Length");
    if stated == Some(0) {
        return Vec::new();
    }
    let Some(kind) = head.header("Content-Type").map(MediaType::parse) else {
        return Vec::new();
    };
    let mut lines = Vec::from_iter(text.split_inclusive(|byte| *byte == b'\n'));
    let is_blank = |line: &&[u8]| line.trim_ascii().is_empty();
    let end = match closing(head) {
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
        None => None,
    };
    lines.truncate(end.or(lines.iter().rposition(|line| !is_blank(line)).map(|at| at + 1)).unwrap_or(0));
    let kept = lines.concat();
    // A body that has its CRLF and its length may have binary parts, and is left as it is.
    if let Some(stated) = stated.filter(|stated| {
        lines.first().is_some_and(|first| first.ends_with(b"\r\n")) && kept.len().abs_diff(*stated) <= 2
    }) {
        return kept[..stated.min(kept.len())].to_vec();
    }
    lines.iter().flat_map(|line| [line.trim_ascii_end(), b"\r\n"]).flatten().copied().collect()
}
