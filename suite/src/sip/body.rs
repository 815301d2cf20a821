//! Bodies and their MIME parts (RFC 2046 5.1, RFC 5621). A part's content is bytes and is never decoded.

use std::sync::LazyLock;

use memchr::memmem::Finder;
use smallvec::SmallVec;

use super::frame::Frame;
use super::grammar::{self, Params, is_token, strip_prefix, trim, unwrap, with_params};
use super::{Header, ParseError, Span, SyntaxClass, SyntaxError, fields};

/// The most parts that are read from one message.
pub const MAX_PARTS: usize = 100;
/// How deep multipart bodies may nest.
pub const MAX_NESTING: usize = 8;
/// The error for a line of a part's header that is no field. As a rule it is the content, which has begun too early.
pub const NO_EMPTY_LINE: &str = "a line with no colon in a part's header: an empty line must stand before the content";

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
        let (main, sub) = grammar::cut(name, b'/');
        let sub = sub.get(1..).unwrap_or("");
        Self { text, main: trim(main), sub: trim(sub), params }
    }

    #[inline]
    pub fn is(&self, name: &str) -> bool {
        if self.main.len() + 1 + self.sub.len() != name.len() {
            return false;
        }
        let sub = strip_prefix(name, self.main).and_then(|rest| rest.strip_prefix('/'));
        sub.is_some_and(|sub| sub == self.sub || sub.eq_ignore_ascii_case(self.sub))
    }

    /// The last line of a multipart body of this type.
    pub fn close_delimiter(&self) -> Option<String> {
        Some(format!("--{}--", self.params.value("boundary")?))
    }

    pub fn check(&self) -> Result<(), ParseError<'a>> {
        if !is_token(self.main) || !is_token(self.sub) {
            return Err(ParseError::header(self.text, "a media type is not type/subtype"));
        }
        self.params.check()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part<'a> {
    pub headers: Vec<Header<'a>>,
    media_type: Option<MediaType<'a>>,
    pub content: &'a [u8],
}

impl<'a> Part<'a> {
    pub(super) fn new(headers: Vec<Header<'a>>, content: &'a [u8]) -> Self {
        let media_type = headers.iter().find(|header| header.is("Content-Type"));
        Self { media_type: media_type.map(|header| MediaType::parse(header.value)), headers, content }
    }

    #[inline(always)]
    pub fn header(&self, name: &str) -> Option<&'a str> {
        self.headers.iter().find(|header| header.is(name)).map(|header| header.value)
    }

    pub fn is(&self, media_type: &str) -> bool {
        self.media_type.is_some_and(|own| own.is(media_type))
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

/// The parts of a body, and what is wrong with its framing.
#[derive(Debug, Default)]
pub(super) struct Body<'a> {
    pub parts: Vec<Part<'a>>,
    pub syntax_errors: Vec<SyntaxError>,
}

/// The header of a body part. `None` if it is not UTF-8.
#[inline]
fn part_header<'a>(frame: &'a Frame, field: &fields::Field) -> Option<Header<'a>> {
    Some(Header { name: frame.text(field.name())?, value: frame.text(field.value())? })
}

impl<'a> Body<'a> {
    pub fn of(frame: &'a Frame) -> Self {
        const NAMES: [&str; 3] = ["Content-Type", "Content-ID", "Content-Disposition"];
        const KEYS: [u32; 3] = fields::keys(NAMES);
        let mut body = Self::default();
        if frame.body().is_empty() || frame.is_encoded() {
            return body;
        }
        let mut headers = Vec::with_capacity(1);
        for field in frame.fields() {
            if KEYS.contains(&field.key)
                && let Some(header) = part_header(frame, field)
                && NAMES.iter().any(|name| header.is(name))
            {
                headers.push(header);
            }
        }
        body.add(frame, Part::new(headers, frame.body()), 0);
        body
    }

    fn complain(&mut self, kind: SyntaxClass, span: Span, what: impl Into<String>) {
        self.syntax_errors.push(SyntaxError { kind, span, what: what.into() });
    }

    /// Adds a part, or each part inside it if it is a multipart.
    fn add(&mut self, frame: &'a Frame, part: Part<'a>, depth: usize) {
        let Some(multipart) = part.media_type.filter(|kind| kind.main.eq_ignore_ascii_case("multipart")) else {
            if depth == 0 {
                self.parts.reserve_exact(1);
            }
            return self.parts.push(part);
        };
        if depth == MAX_NESTING {
            let what = format!("parts nest over {MAX_NESTING} deep");
            return self.complain(SyntaxClass::Unreadable, frame.span_of(multipart.text), what);
        }
        let Some(boundary) = multipart.params.value("boundary").filter(|boundary| !boundary.is_empty()) else {
            let what = "a multipart type names no boundary";
            return self.complain(SyntaxClass::Multipart, frame.span_of(multipart.text), what);
        };
        let (pieces, is_closed) = cut(part.content, boundary);
        if !is_closed {
            let what =
                if pieces.is_empty() { "the boundary is not in the body" } else { "the closing boundary is missing" };
            self.complain(SyntaxClass::Multipart, frame.span_of(boundary), what);
        }
        self.parts.reserve_exact(pieces.len().min(MAX_PARTS));
        for piece in pieces {
            if self.parts.len() == MAX_PARTS {
                let what = format!("more than {MAX_PARTS} parts");
                return self.complain(SyntaxClass::Unreadable, frame.span_of(boundary), what);
            }
            let piece = frame.span_of(piece);
            let bytes = &frame.bytes()[..piece.end];
            let mut errors = Vec::new();
            let mut fields = fields::Fields::new();
            let content_start = fields::read(bytes, piece.start, &mut fields, &mut errors);
            // A part may end with its header (RFC 2046 5.1.1), so the error for a missing empty line is left out.
            for error in errors.into_iter().filter(|error| !error.span.is_empty()) {
                let what = if error.what == fields::NO_COLON { NO_EMPTY_LINE.to_owned() } else { error.what };
                self.complain(SyntaxClass::Multipart, error.span, what);
            }
            let mut headers = Vec::with_capacity(fields.len());
            for field in &fields {
                if let Some(header) = part_header(frame, field) {
                    headers.push(header);
                }
            }
            self.add(frame, Part::new(headers, &bytes[content_start..]), depth + 1);
        }
    }
}

/// The pieces between delimiter lines, and whether the closing delimiter was found.
fn cut<'a>(body: &'a [u8], boundary: &str) -> (SmallVec<[&'a [u8]; 4]>, bool) {
    static DASHES: LazyLock<Finder> = LazyLock::new(|| Finder::new(b"\r\n--"));
    let mut pieces = SmallVec::new();
    let mut start = None;
    let later_lines = DASHES.find_iter(body).map(|line_end| line_end + 2);
    for at in [0].into_iter().chain(later_lines) {
        let Some(after) = body[at..].strip_prefix(b"--").and_then(|rest| rest.strip_prefix(boundary.as_bytes())) else {
            continue;
        };

        let closing = after.starts_with(b"--");
        let padding = after.iter().take_while(|b| matches!(b, b' ' | b'\t')).count();
        if !closing && !after[padding..].starts_with(b"\r\n") {
            continue;
        }
        // The line end before a delimiter belongs to the delimiter.
        if let Some(start) = start {
            pieces.push(&body[start..(at - 2).max(start)]);
        }
        if closing {
            return (pieces, true);
        }
        start = Some(body.len() - after.len() + padding + 2);
    }
    pieces.extend(start.map(|start| &body[start..]));
    (pieces, false)
}
