//! Framing: a datagram becomes a start line, header fields and a body (RFC 3261 clause 7).

use std::hint::black_box;
use std::ops::Range;

use super::fields::{self, Field, Fields, Index};
use super::grammar::{self, Pieces, is_blank, number, split, trim};
use super::scan::find_any;
use super::{Header, Span, SyntaxClass, SyntaxError};

/// The largest message that is read. A UDP datagram holds a quarter of it.
pub const MAX_MESSAGE: usize = 256 * 1024;

/// A [`Span`] in half the room.
type Place = Range<u32>;

fn place(span: Span) -> Place {
    span.start as u32..span.end as u32
}

#[inline(always)]
fn span(place: &Place) -> Span {
    place.start as usize..place.end as usize
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Start {
    Request { method: Place, uri: Place },
    Response { status: Option<u16> },
    Unreadable,
}

/// The bytes of a message, and where its pieces lie in them. No value has been parsed yet.
#[derive(Clone, Debug)]
pub struct Frame {
    /// The whole message if it is UTF-8. Otherwise the bytes before the body, with each invalid byte replaced by the
    /// SUB character, so that positions stay the same.
    head: String,
    /// The bytes of a message that is not UTF-8.
    binary: Option<Box<[u8]>>,
    start_line: Place,
    start: Start,
    headers: Box<[Field]>,
    index: Index,
    body: Place,
    /// The errors in the framing. Those in the values are found later.
    framing: Box<[SyntaxError]>,
}

/// Where a slice lies in the bytes that it was taken from.
pub(super) fn position(outer: &[u8], inner: &[u8]) -> Option<Span> {
    let start = inner.as_ptr().addr().checked_sub(outer.as_ptr().addr())?;
    (start + inner.len() <= outer.len()).then_some(start..start + inner.len())
}

fn as_text(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().map(|_| '\u{1a}'));
    }
    text
}

/// The code in a status line of the usual form. This is only a short cut.
#[inline]
pub(super) fn usual_status(line: &[u8]) -> Option<u16> {
    let [hundreds @ b'1'..=b'6', tens @ b'0'..=b'9', ones @ b'0'..=b'9', b' ', ..] = *line.strip_prefix(b"SIP/2.0 ")?
    else {
        return None;
    };
    Some(100 * u16::from(hundreds - b'0') + 10 * u16::from(tens - b'0') + u16::from(ones - b'0'))
}

/// The lengths of the method and the Request-URI in a request line of the usual form. This is only a short cut.
#[inline]
pub(super) fn usual_request(line: &[u8]) -> Option<(usize, usize)> {
    let words = line.strip_suffix(b" SIP/2.0")?;
    let method = words.iter().position(|byte| !byte.is_ascii_uppercase())?;
    let uri = words[method..].strip_prefix(b" ")?;
    let is_one_word = !uri.is_empty() && find_any([b' ', b'\t', b'\r', b'\n', 0x0c], uri).is_none();
    (method > 0 && is_one_word).then_some((method, uri.len()))
}

/// The values of the lines with one name.
pub struct Lines<'a, 'name> {
    frame: &'a Frame,
    remaining: &'a [Field],
    key: u32,
    name: &'name str,
}

impl<'a> Iterator for Lines<'a, '_> {
    type Item = &'a str;

    // The name is nearly always a constant, so inlining turns its comparison into a few instructions.
    #[inline(always)]
    fn next(&mut self) -> Option<&'a str> {
        while let Some(field) = self.remaining.split_off_first() {
            if field.key == self.key
                && (self.frame.head.as_bytes()[field.name()] == *self.name.as_bytes()
                    || self.frame.is_named(field, self.name))
            {
                return Some(&self.frame.head[field.value()]);
            }
        }
        None
    }
}

/// The values of a list field, without empty ones.
pub struct ListValues<'a, 'name> {
    lines: Lines<'a, 'name>,
    line: Option<Pieces<'a>>,
}

impl<'a> Iterator for ListValues<'a, '_> {
    type Item = &'a str;

    #[inline(always)]
    fn next(&mut self) -> Option<&'a str> {
        loop {
            match self.line.as_mut().and_then(Pieces::next) {
                Some("") => {}
                Some(value) => return Some(value),
                None => self.line = Some(split(self.lines.next()?, b',')),
            }
        }
    }
}

impl Start {
    fn parse(bytes: &[u8], line: Span) -> Self {
        let text = &bytes[line.clone()];
        if let Some(status) = usual_status(text) {
            return Self::Response { status: Some(status) };
        }
        if let Some((method, uri)) = usual_request(text) {
            let uri_start = line.start + method + 1;
            return Self::Request {
                method: place(line.start..line.start + method),
                uri: place(uri_start..uri_start + uri),
            };
        }
        let is_version = |word: &[u8]| word.get(..4).is_some_and(|start| start.eq_ignore_ascii_case(b"SIP/"));
        let mut words = text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        let (Some(first), Some(second)) = (words.next(), words.next()) else { return Self::Unreadable };
        if is_version(first) {
            let status = str::from_utf8(second).ok().filter(|code| code.len() == 3).and_then(number);
            return Self::Response { status: status.filter(|code| (100..700).contains(code)) };
        }
        let version = words.next_back().filter(|last| is_version(last));
        let last = words.next_back().unwrap_or(second);
        match (version, position(bytes, first), position(bytes, second), position(bytes, last)) {
            (Some(_), Some(method), Some(from), Some(to)) => {
                Self::Request { method: place(method), uri: place(from.start..to.end) }
            }
            _ => Self::Unreadable,
        }
    }
}

impl Frame {
    /// `content` is the message as text, or its bytes if they are not UTF-8.
    pub(super) fn parse(content: Result<String, Vec<u8>>) -> Self {
        let bytes = content.as_ref().map_or_else(Vec::as_slice, String::as_bytes);
        let mut framing = Vec::new();
        // Line ends before the start line are ignored (RFC 3261 7.5).
        let first = bytes.iter().take_while(|byte| b"\r\n".contains(byte)).count();
        let feed = find_any([b'\n'], &bytes[first..]).map(|at| first + at);
        let end = feed.unwrap_or(bytes.len());
        let start_line = first..end - usize::from(bytes[first..end].ends_with(b"\r"));
        let is_too_long = bytes.len() > MAX_MESSAGE;
        let start = if is_too_long { Start::Unreadable } else { Start::parse(bytes, start_line.clone()) };
        let mut fields = Fields::new();
        let body = if start == Start::Unreadable {
            let what = match is_too_long {
                true => format!("more than {MAX_MESSAGE} bytes"),
                false => "neither a request line nor a status line".to_owned(),
            };
            framing.push(SyntaxError { kind: SyntaxClass::Unreadable, span: start_line.clone(), what });
            bytes.len()
        } else {
            fields::read(bytes, feed.map_or(end, |feed| feed + 1), &mut fields, &mut framing)
        };
        if feed == Some(start_line.end) && framing.is_empty() {
            framing.push(SyntaxError {
                kind: SyntaxClass::Framing,
                span: start_line.clone(),
                what: "a line ends in LF, not CRLF".to_owned(),
            });
        }
        let body = body..bytes.len();
        let (head, binary) = match content {
            Ok(text) => (text, None),
            Err(bytes) => (as_text(&bytes[..body.start]), Some(bytes.into())),
        };

        let headers = Box::from(fields.as_slice());
        let index = Index::of(&headers);
        let mut message = Self {
            index,
            head,
            binary,
            start_line: place(start_line),
            start,
            headers,
            body: place(body),
            framing: framing.into(),
        };
        // What follows the stated length in a datagram is dropped (RFC 3261 18.3).
        if let Some(length) = message.number::<usize>("Content-Length").filter(|length| *length <= message.body.len()) {
            message.body.end = message.body.start + length as u32;
        }
        message
    }

    pub fn bytes(&self) -> &[u8] {
        self.binary.as_deref().unwrap_or(self.head.as_bytes())
    }

    /// Brings a message that has waited for long back into the processor's cache. These reads do not wait for each
    /// other, as those of a parser would.
    pub fn prefetch(&self) {
        const CACHE_LINE: usize = 64;
        for byte in self.bytes().iter().step_by(CACHE_LINE) {
            black_box(*byte);
        }
        for field in self.headers.iter().step_by(CACHE_LINE / size_of::<Field>()) {
            black_box(field.key);
        }
    }

    /// These bytes as text, if they are UTF-8.
    #[inline]
    pub(super) fn text(&self, span: Span) -> Option<&str> {
        match &self.binary {
            None => self.head.get(span),
            Some(bytes) => str::from_utf8(&bytes[span]).ok(),
        }
    }

    /// Where a slice lies in this message. `None` for a slice of anything else.
    pub fn find_span(&self, slice: &[u8]) -> Option<Span> {
        position(self.head.as_bytes(), slice).or_else(|| position(self.bytes(), slice))
    }

    /// Where a slice that was taken from this message lies in it. An empty slice from elsewhere, which stands for
    /// something that is absent, gives the start line.
    pub fn span_of(&self, slice: &(impl AsRef<[u8]> + ?Sized)) -> Span {
        let found = self.find_span(slice.as_ref());
        debug_assert!(found.is_some() || slice.as_ref().is_empty(), "the slice is not from this message");
        found.unwrap_or(span(&self.start_line))
    }

    pub fn start_line(&self) -> &str {
        &self.head[span(&self.start_line)]
    }

    pub fn is_sip(&self) -> bool {
        self.start != Start::Unreadable
    }

    /// The method of a request.
    #[inline]
    pub fn method(&self) -> Option<&str> {
        if let Start::Request { method, .. } = &self.start { Some(&self.head[span(method)]) } else { None }
    }

    #[inline(always)]
    pub fn is(&self, method: &str) -> bool {
        matches!(&self.start, Start::Request { method: own, .. } if self.head.as_bytes()[span(own)] == *method.as_bytes())
    }

    /// The Request-URI; empty in a response.
    pub fn uri(&self) -> &str {
        if let Start::Request { uri, .. } = &self.start { &self.head[span(uri)] } else { "" }
    }

    /// The status code of a response, if it is a valid one.
    pub fn status(&self) -> Option<u16> {
        if let Start::Response { status } = self.start { status } else { None }
    }

    pub fn is_final(&self) -> bool {
        self.status() >= Some(200)
    }

    pub fn is_success(&self) -> bool {
        matches!(self.status(), Some(200..300))
    }

    /// A request's method and URI, or a response's code and reason.
    pub fn summary(&self) -> String {
        match self.method() {
            Some(method) => format!("{method} {}", self.uri()),
            None if self.is_sip() => trim(self.start_line().trim_start_matches(|c| !is_blank(c))).to_owned(),
            None => format!("{} bytes that are not SIP", self.bytes().len()),
        }
    }

    pub fn headers(&self) -> impl Iterator<Item = Header<'_>> {
        self.headers.iter().map(|field| self.header_at(field))
    }

    /// The value of each line with this name.
    #[inline(always)]
    pub fn lines<'name>(&self, name: &'name str) -> Lines<'_, 'name> {
        let key = fields::key(name.as_bytes());
        let remaining = self.index.start(key).map_or(&[][..], |start| &self.headers[start..]);
        Lines { frame: self, remaining, key, name }
    }

    /// Says no at once for most fields that the message lacks.
    #[inline(always)]
    pub(super) fn may_have(&self, key: u32) -> bool {
        self.index.start(key).is_some()
    }

    #[cold]
    fn is_named(&self, field: &Field, name: &str) -> bool {
        self.header_at(field).is(name)
    }

    #[inline(always)]
    pub fn header(&self, name: &str) -> Option<&str> {
        self.lines(name).next()
    }

    #[inline(always)]
    pub fn has(&self, name: &str) -> bool {
        self.header(name).is_some()
    }

    /// The values of a list field, whether on separate lines or joined by commas.
    #[inline(always)]
    pub fn values<'name>(&self, name: &'name str) -> ListValues<'_, 'name> {
        ListValues { lines: self.lines(name), line: None }
    }

    /// Whether a list field such as Supported holds this word.
    pub fn lists(&self, name: &str, word: &str) -> bool {
        self.values(name).any(|value| grammar::with_params(value).0.eq_ignore_ascii_case(word))
    }

    #[inline(always)]
    pub fn number<T: TryFrom<u64>>(&self, name: &str) -> Option<T> {
        let value = self.header(name)?;
        number(value).or_else(|| number(grammar::with_params(value).0))
    }

    pub fn body(&self) -> &[u8] {
        &self.bytes()[span(&self.body)]
    }

    /// Whether the body is compressed. It then has no parts that can be read.
    pub fn is_encoded(&self) -> bool {
        !self.body.is_empty() && self.values("Content-Encoding").any(|own| !own.eq_ignore_ascii_case("identity"))
    }

    /// What follows the stated length.
    pub fn surplus(&self) -> &[u8] {
        &self.bytes()[self.body.end as usize..]
    }

    #[inline]
    pub(super) fn header_at(&self, field: &Field) -> Header<'_> {
        Header { name: &self.head[field.name()], value: &self.head[field.value()] }
    }

    pub(super) fn line_at(&self, field: &Field) -> &[u8] {
        &self.head.as_bytes()[field.line()]
    }

    pub(super) fn fields(&self) -> &[Field] {
        &self.headers
    }

    pub(super) fn framing(&self) -> &[SyntaxError] {
        &self.framing
    }
}
