//! Bodies and their MIME parts (RFC 2046 5.1, RFC 5621). A part's content is bytes and is never decoded.

use memchr::memmem;

use super::fields::{self, Field};
use super::grammar::{Params, is_token, strip_prefix, trim, unwrap, with_params};
use super::{Header, Message, ParseError, Span, SyntaxClass, SyntaxError};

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
        let sub = strip_prefix(name, self.main).and_then(|rest| rest.strip_prefix('/'));
        sub.is_some_and(|sub| sub.eq_ignore_ascii_case(self.sub))
    }

    pub fn check(&self) -> Result<(), ParseError<'a>> {
        if !is_token(self.main) || !is_token(self.sub) {
            return Err(ParseError::header(self.text, "a media type is not type/subtype"));
        }
        self.params.check()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Part<'a> {
    /// Those of the whole message.
    bytes: &'a [u8],
    fields: &'a [Field],
    pub content: &'a [u8],
}

impl<'a> Part<'a> {
    fn text(&self, field: &Field) -> Option<Header<'a>> {
        let [name, value] = [field.name(), field.value()].map(|span| str::from_utf8(&self.bytes[span]).ok());
        Some(Header { name: name?, value: value? })
    }

    pub fn headers(&self) -> impl Iterator<Item = Header<'a>> {
        self.fields.iter().filter_map(|field| self.text(field))
    }

    pub fn header(&self, name: &str) -> Option<&'a str> {
        let candidates = self.fields.iter().filter(|field| field.key == fields::key(name.as_bytes()));
        candidates.filter_map(|field| self.text(field)).find(|header| header.is(name)).map(|header| header.value)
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

/// Where the leaves of a body lie, and what is wrong with its framing.
#[derive(Clone, Debug, Default)]
pub(super) struct Layout {
    leaves: Vec<(Vec<Field>, Span)>,
    pub syntax_errors: Vec<SyntaxError>,
}

impl Layout {
    pub fn of(message: &Message, body: Span) -> Self {
        let mut layout = Self::default();
        if !body.is_empty() && !message.is_encoded() {
            let describes_body = |header: Header| {
                ["Content-Type", "Content-ID", "Content-Disposition"].iter().any(|name| header.is(name))
            };
            let own = message.fields().iter().zip(message.headers()).filter(|(_, header)| describes_body(*header));
            layout.collect(message, own.map(|(field, _)| *field).collect(), body, 0);
        }
        layout
    }

    pub fn parts<'a>(&'a self, bytes: &'a [u8]) -> impl Iterator<Item = Part<'a>> {
        self.leaves.iter().map(|(fields, content)| Part { bytes, fields, content: &bytes[content.clone()] })
    }

    fn collect(&mut self, message: &Message, own: Vec<Field>, content: Span, depth: usize) {
        let (bytes, syntax_error) =
            (message.bytes(), |kind, at: &str, what: String| SyntaxError { kind, span: message.span_of(at), what });
        let media_type = Part { bytes, fields: &own, content: &[] }.header("Content-Type").map(MediaType::parse);
        let Some(multipart) = media_type.filter(|kind| kind.main.eq_ignore_ascii_case("multipart")) else {
            return self.leaves.push((own, content));
        };
        if depth == MAX_NESTING {
            return self.syntax_errors.push(syntax_error(
                SyntaxClass::Unreadable,
                multipart.text,
                format!("parts nest over {MAX_NESTING} deep"),
            ));
        }
        let Some(boundary) = multipart.params.value("boundary").filter(|boundary| !boundary.is_empty()) else {
            return self.syntax_errors.push(syntax_error(
                SyntaxClass::Multipart,
                multipart.text,
                "a multipart type names no boundary".to_owned(),
            ));
        };
        let (pieces, closed) = cut(&bytes[content], boundary);
        if !closed {
            let what =
                if pieces.is_empty() { "the boundary is not in the body" } else { "the closing boundary is missing" };
            self.syntax_errors.push(syntax_error(SyntaxClass::Multipart, boundary, what.to_owned()));
        }
        for piece in pieces.into_iter().map(|piece| message.span_of(piece)) {
            if self.leaves.len() == MAX_PARTS {
                return self.syntax_errors.push(syntax_error(
                    SyntaxClass::Unreadable,
                    boundary,
                    format!("more than {MAX_PARTS} parts"),
                ));
            }
            let mut found = Vec::new();
            let (fields, start) = fields::read(&bytes[..piece.end], piece.start, &mut found);
            // A part may end with its header (RFC 2046 5.1.1), so an empty place is no flaw.
            self.syntax_errors.extend(
                found
                    .into_iter()
                    .filter(|own| !own.span.is_empty())
                    .map(|own| SyntaxError { kind: SyntaxClass::Multipart, ..own }),
            );
            self.collect(message, fields, start..piece.end, depth + 1);
        }
    }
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
