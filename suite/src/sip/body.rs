//! Bodies and their MIME parts (RFC 2046 5.1, RFC 5621). A part's content is bytes and is never decoded.

use memchr::memmem;

use super::grammar::{Params, is_token, trim, unwrap, with_params};
use super::message::header_block;
use super::{Flaw, Header, Kind, Message};

/// The most parts that are read from one message.
pub const MAX_PARTS: usize = 100;
/// How deep multipart bodies may nest.
pub const MAX_NESTING: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MediaType<'a> {
    pub text: &'a str,
    main: &'a str,
    sub: &'a str,
    pub params: Params<'a>,
}

impl<'a> MediaType<'a> {
    pub fn parse(text: &'a str) -> Self {
        let (name, params) = with_params(text);
        let (main, sub) = name.split_once('/').unwrap_or((name, ""));
        Self { text, main: trim(main), sub: trim(sub), params }
    }

    pub fn is(&self, name: &str) -> bool {
        name.split_once('/').is_some_and(|(a, b)| self.main.eq_ignore_ascii_case(a) && self.sub.eq_ignore_ascii_case(b))
    }

    pub fn check(&self) -> Result<(), Flaw<'a>> {
        if !is_token(self.main) || !is_token(self.sub) {
            return Err(Flaw::header(self.text, "a media type is not type/subtype"));
        }
        self.params.check()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part<'a> {
    pub headers: Vec<Header<'a>>,
    pub content: &'a [u8],
}

impl<'a> Part<'a> {
    pub fn header(&self, name: &str) -> Option<&'a str> {
        self.headers.iter().find(|header| header.is(name)).map(|header| header.value)
    }

    pub fn is(&self, media_type: &str) -> bool {
        self.header("Content-Type").is_some_and(|value| MediaType::parse(value).is(media_type))
    }

    /// The Content-ID without its angle brackets.
    pub fn id(&self) -> Option<&'a str> {
        self.header("Content-ID").map(|id| unwrap(id, '<', '>'))
    }

    /// Whether Content-Disposition has `handling=optional`.
    pub fn is_optional(&self) -> bool {
        let handling = self.header("Content-Disposition").and_then(|value| with_params(value).1.value("handling"));
        handling.is_some_and(|handling| handling.eq_ignore_ascii_case("optional"))
    }

    /// Whether Content-Disposition is `render;handling=optional`.
    pub fn is_optional_render(&self) -> bool {
        let disposition = self.header("Content-Disposition").map(|value| with_params(value).0);
        self.is_optional() && disposition.is_some_and(|kind| kind.eq_ignore_ascii_case("render"))
    }
}

pub(super) fn parts<'a>(message: &'a Message, flaws: &mut Vec<Flaw<'a>>) -> Vec<Part<'a>> {
    let mut leaves = Vec::new();
    if !message.body().is_empty() {
        let describes_body =
            |header: &Header| ["Content-Type", "Content-ID", "Content-Disposition"].iter().any(|n| header.is(n));
        let whole = Part { headers: message.headers().filter(describes_body).collect(), content: message.body() };
        collect(whole, 0, &mut leaves, flaws);
    }
    leaves
}

fn collect<'a>(part: Part<'a>, depth: usize, leaves: &mut Vec<Part<'a>>, flaws: &mut Vec<Flaw<'a>>) {
    let media_type = part.header("Content-Type").map(MediaType::parse);
    let Some(multipart) = media_type.filter(|kind| kind.main.eq_ignore_ascii_case("multipart")) else {
        return leaves.push(part);
    };
    if depth == MAX_NESTING {
        return flaws.push(Flaw::new(Kind::Unreadable, multipart.text, format!("parts nest over {MAX_NESTING} deep")));
    }
    let Some(boundary) = multipart.params.value("boundary").filter(|boundary| !boundary.is_empty()) else {
        return flaws.push(Flaw::new(Kind::Multipart, multipart.text, "a multipart type names no boundary"));
    };
    let (pieces, closed) = cut(part.content, boundary);
    if !closed {
        let what =
            if pieces.is_empty() { "the boundary is not in the body" } else { "the closing boundary is missing" };
        flaws.push(Flaw::new(Kind::Multipart, boundary, what));
    }
    for piece in pieces {
        if leaves.len() == MAX_PARTS {
            return flaws.push(Flaw::new(Kind::Unreadable, boundary, format!("more than {MAX_PARTS} parts")));
        }
        collect(read_part(piece, flaws), depth + 1, leaves, flaws);
    }
}

fn read_part<'a>(piece: &'a [u8], flaws: &mut Vec<Flaw<'a>>) -> Part<'a> {
    let mut found = Vec::new();
    let (fields, content) = header_block(piece, &mut found);
    // A part may end with its header (RFC 2046 5.1.1), so an empty place is no flaw.
    flaws.extend(
        found.into_iter().filter(|flaw| !flaw.at.is_empty()).map(|flaw| Flaw { kind: Kind::Multipart, ..flaw }),
    );
    let text = |[name, value]: [&'a [u8]; 2]| {
        Some(Header { name: str::from_utf8(name).ok()?, value: str::from_utf8(value).ok()? })
    };
    Part { headers: fields.into_iter().filter_map(text).collect(), content }
}

/// The pieces between delimiter lines, and whether the closing delimiter was found.
fn cut<'a>(body: &'a [u8], boundary: &str) -> (Vec<&'a [u8]>, bool) {
    let delimiter = format!("--{boundary}");
    let mut pieces = Vec::new();
    let mut start = None;
    for at in memmem::find_iter(body, &delimiter).filter(|at| *at == 0 || body[..*at].ends_with(b"\r\n")) {
        let after = &body[at + delimiter.len()..];
        let closing = after.starts_with(b"--");
        let padding = after.iter().take_while(|b| matches!(b, b' ' | b'\t')).count();
        if !closing && !after[padding..].starts_with(b"\r\n") {
            continue;
        }
        // The line end before a delimiter belongs to the delimiter.
        pieces.extend(start.map(|start: usize| &body[start..start.max(at - 2)]));
        if closing {
            return (pieces, true);
        }
        start = Some(at + delimiter.len() + padding + 2);
    }
    pieces.extend(start.map(|start| &body[start..]));
    (pieces, false)
}
