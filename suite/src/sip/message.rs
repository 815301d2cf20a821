//! Framing: a datagram becomes a start line, header fields and a body (RFC 3261 clause 7).

use std::sync::OnceLock;
use std::time::Duration;

use super::body::Layout;
use super::fields::{self, Field};
use super::grammar::{self, is_blank, number, split, trim};
use super::uri::SipUri;
use super::{Address, Header, Part, Span, SyntaxClass, SyntaxError, Uri, Via, syntax};

/// The largest message that is read. A UDP datagram holds a quarter of it.
pub const MAX_MESSAGE: usize = 256 * 1024;

/// The longest Retry-After that a role waits out.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(60);

/// How often a role sends one request again after being told to wait.
pub const MAX_POSTPONEMENTS: usize = 3;

#[derive(Clone, Debug, PartialEq, Eq)]
enum Start {
    Request { method: Span, uri: Span },
    Response { status: Option<u16> },
    Unreadable,
}

#[derive(Clone, Debug)]
pub struct Message {
    /// The whole message if it is UTF-8. Otherwise the bytes before the body, at the same positions: what is not
    /// UTF-8 has become SUB.
    head: String,
    /// The bytes of a message that is not UTF-8.
    binary: Option<Vec<u8>>,
    start_line: Span,
    start: Start,
    headers: Vec<Field>,
    body: Span,
    /// What framing found wrong. The fields are checked by [`super::syntax`].
    framing: Vec<SyntaxError>,
    layout: OnceLock<Layout>,
    /// The branch of the top Via and the tags of From and To, which each transaction and dialog asks for often.
    branch: OnceLock<Option<Span>>,
    tags: [OnceLock<Option<Span>>; 2],
    syntax_errors: OnceLock<Vec<SyntaxError>>,
}

fn position(outer: &[u8], inner: &[u8]) -> Option<Span> {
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

impl Start {
    fn parse(bytes: &[u8], text: &[u8]) -> Self {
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
            (Some(_), Some(method), Some(from), Some(to)) => Self::Request { method, uri: from.start..to.end },
            _ => Self::Unreadable,
        }
    }
}

impl Message {
    pub fn parse(bytes: impl Into<Vec<u8>>) -> Self {
        let (bytes, mut framing): (Vec<u8>, _) = (bytes.into(), Vec::new());
        // Line ends before the start line are ignored (RFC 3261 7.5).
        let first = bytes.iter().take_while(|byte| b"\r\n".contains(byte)).count();
        let feed = memchr::memchr(b'\n', &bytes[first..]).map(|at| first + at);
        let end = feed.unwrap_or(bytes.len());
        let start_line = first..end - usize::from(bytes[first..end].ends_with(b"\r"));
        let is_too_long = bytes.len() > MAX_MESSAGE;
        let start = if is_too_long { Start::Unreadable } else { Start::parse(&bytes, &bytes[start_line.clone()]) };
        let (headers, body) = if start == Start::Unreadable {
            let what = match is_too_long {
                true => format!("more than {MAX_MESSAGE} bytes"),
                false => "neither a request line nor a status line".to_owned(),
            };
            framing.push(SyntaxError { kind: SyntaxClass::Unreadable, span: start_line.clone(), what });
            (Vec::new(), bytes.len())
        } else {
            fields::read(&bytes, feed.map_or(end, |feed| feed + 1), &mut framing)
        };
        if feed == Some(start_line.end) && framing.is_empty() {
            framing.push(SyntaxError {
                kind: SyntaxClass::Framing,
                span: start_line.clone(),
                what: "a line ends in LF, not CRLF".to_owned(),
            });
        }
        let body = body..bytes.len();
        let (head, binary) = match String::from_utf8(bytes) {
            Ok(text) => (text, None),
            Err(error) => (as_text(&error.as_bytes()[..body.start]), Some(error.into_bytes())),
        };
        let (layout, branch, tags, syntax_errors) = Default::default();
        let mut message =
            Self { head, binary, start_line, start, headers, body, framing, layout, branch, tags, syntax_errors };
        // What follows the stated length in a datagram is dropped (RFC 3261 18.3).
        if let Some(length) = message.number::<usize>("Content-Length").filter(|length| *length <= message.body.len()) {
            message.body.end = message.body.start + length;
        }
        message
    }

    pub fn bytes(&self) -> &[u8] {
        self.binary.as_deref().unwrap_or(self.head.as_bytes())
    }

    /// The bytes with each digest response masked, as a password can be guessed from one, and with the keys that a
    /// challenge has inside a core.
    pub fn without_secrets(&self) -> Vec<u8> {
        let mut bytes = self.bytes().to_vec();
        let names = ["Authorization", "Proxy-Authorization", "WWW-Authenticate"];
        let params = names.into_iter().flat_map(|name| self.values(name));
        let params =
            params.map(|text| grammar::Param::parse(grammar::strip_prefix(text, "Digest ").map_or(text, trim)));
        for param in
            params.filter(|param| ["response", "ck", "ik"].iter().any(|name| param.name.eq_ignore_ascii_case(name)))
        {
            bytes[self.span_of(param.unquoted().unwrap_or(param.name))].fill(b'*');
        }
        bytes
    }

    /// Where a slice that was taken from this message lies in it. Any other slice stands for the start line.
    pub fn span_of(&self, slice: &(impl AsRef<[u8]> + ?Sized)) -> Span {
        let slice = slice.as_ref();
        position(self.head.as_bytes(), slice)
            .or_else(|| position(self.bytes(), slice))
            .unwrap_or(self.start_line.clone())
    }

    pub(super) fn framing(&self) -> &[SyntaxError] {
        &self.framing
    }

    /// All that is wrong with its syntax, in the order of the bytes.
    pub fn syntax_errors(&self) -> &[SyntaxError] {
        self.syntax_errors.get_or_init(|| syntax::syntax_errors(self))
    }

    pub fn start_line(&self) -> &str {
        &self.head[self.start_line.clone()]
    }

    pub fn is_sip(&self) -> bool {
        self.start != Start::Unreadable
    }

    /// The method of a request.
    pub fn method(&self) -> Option<&str> {
        if let Start::Request { method, .. } = &self.start { Some(&self.head[method.clone()]) } else { None }
    }

    pub fn is(&self, method: &str) -> bool {
        self.method() == Some(method)
    }

    /// The Request-URI; empty in a response.
    pub fn uri(&self) -> &str {
        if let Start::Request { uri, .. } = &self.start { &self.head[uri.clone()] } else { "" }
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

    /// How long a failure asks its sender to wait before the request goes again, if that is at most a minute
    /// (RFC 3261 21.5.1, 21.5.4). A UE waits after any failure of a REGISTER that says so (TS 24.229 5.1.1.2.1).
    pub fn retry_after(&self) -> Option<Duration> {
        let is_passing = match self.status()? {
            500 | 503 => true,
            403 | 420 | 501 => false,
            status => status >= 400 && self.transaction_method() == "REGISTER",
        };
        let value = self.header("Retry-After").filter(|_| is_passing)?;
        let seconds = number(value.split(|c: char| !c.is_ascii_digit()).next()?)?;
        Some(Duration::from_secs(seconds)).filter(|time| *time <= MAX_RETRY_AFTER)
    }

    /// Whether this response asks for its request again at a later time.
    pub fn is_postponement(&self) -> bool {
        self.status() == Some(491) || self.retry_after().is_some()
    }

    /// Whether this response only asks for its request again: with credentials, with a longer interval, or later.
    pub fn is_retried(&self) -> bool {
        matches!(self.status(), Some(401 | 407 | 422 | 423)) || self.is_postponement()
    }

    /// A request's method and URI, or a response's code and reason.
    pub fn summary(&self) -> String {
        match self.method() {
            Some(method) => format!("{method} {}", self.uri()),
            None if self.is_sip() => trim(self.start_line().trim_start_matches(|c| !is_blank(c))).to_owned(),
            None => format!("{} bytes that are not SIP", self.bytes().len()),
        }
    }

    #[inline]
    fn header_at(&self, field: &Field) -> Header<'_> {
        Header { name: &self.head[field.name()], value: &self.head[field.value()] }
    }

    pub fn headers(&self) -> impl Iterator<Item = Header<'_>> {
        self.headers.iter().map(|field| self.header_at(field))
    }

    pub(super) fn fields(&self) -> &[Field] {
        &self.headers
    }

    /// The value of each line with this name.
    #[inline]
    pub fn lines<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        let key = fields::key(name.as_bytes());
        let candidates = self.headers.iter().filter(move |field| field.key == key).map(|field| self.header_at(field));
        candidates.filter(move |header| header.is(name)).map(|header| header.value)
    }

    #[inline]
    pub fn header(&self, name: &str) -> Option<&str> {
        self.lines(name).next()
    }

    /// The values of a list field, whether on separate lines or joined by commas.
    pub fn values<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.lines(name).flat_map(|value| split(value, b',')).filter(|value| !value.is_empty())
    }

    /// Whether a list field such as Supported holds this word.
    pub fn lists(&self, name: &str, word: &str) -> bool {
        self.values(name).any(|value| grammar::with_params(value).0.eq_ignore_ascii_case(word))
    }

    pub fn number<T: std::str::FromStr>(&self, name: &str) -> Option<T> {
        number(grammar::with_params(self.header(name)?).0)
    }

    pub fn addresses<'a>(&'a self, name: &str) -> impl Iterator<Item = Address<'a>> {
        self.values(name).map(Address::parse)
    }

    pub fn address(&self, name: &str) -> Option<Address<'_>> {
        self.addresses(name).next()
    }

    /// The lifetime of a binding: the contact's own, or else that in Expires (RFC 3261 10.2.1.1).
    pub fn expiry(&self, contact: &Address) -> Option<u32> {
        contact.params.value("expires").and_then(number).or_else(|| self.number("Expires"))
    }

    /// Whether From hides the caller (RFC 3261 8.1.1.3).
    pub fn is_anonymous(&self) -> bool {
        self.address("From").is_some_and(|from| {
            let is_hidden = |uri: SipUri| uri.host.host.eq_ignore_ascii_case("anonymous.invalid");
            from.display_name().eq_ignore_ascii_case("anonymous")
                || from.parsed().and_then(Uri::sip).is_some_and(is_hidden)
        })
    }

    /// Whether a named caller's Contact has the mark of an emergency registration.
    pub fn claims_emergency_registration(&self) -> bool {
        !self.is_anonymous() && self.address("Contact").is_some_and(|contact| contact.has_uri_param("sos"))
    }

    /// The tag of From or To.
    pub fn tag(&self, name: &str) -> Option<&str> {
        self.once(&self.tags[usize::from(name == "To")], || Address::parse(self.header(name)?).tag())
    }

    pub fn branch(&self) -> Option<&str> {
        self.once(&self.branch, || self.via()?.branch())
    }

    fn once<'a>(&'a self, place: &OnceLock<Option<Span>>, find: impl FnOnce() -> Option<&'a str>) -> Option<&'a str> {
        place.get_or_init(|| find().map(|text| self.span_of(text))).clone().map(|span| &self.head[span])
    }

    #[inline]
    pub fn call_id(&self) -> &str {
        self.header("Call-ID").unwrap_or("")
    }

    pub fn cseq(&self) -> Option<(u32, &str)> {
        let (sequence, method) = self.header("CSeq")?.split_once(is_blank)?;
        Some((number(sequence)?, trim(method)))
    }

    /// The method of the request that this is, or answers.
    pub fn transaction_method(&self) -> &str {
        self.method().or_else(|| Some(self.cseq()?.1)).unwrap_or("")
    }

    pub fn via(&self) -> Option<Via<'_>> {
        Via::parse(self.values("Via").next()?).ok()
    }

    /// Whether this request is `original` as proxies pass it on. A B2BUA starts its own Via.
    pub fn is_proxied(&self, original: &Self) -> bool {
        self.values("Via").filter_map(|via| Via::parse(via).ok()?.branch()).any(|own| Some(own) == original.branch())
    }

    pub fn body(&self) -> &[u8] {
        &self.bytes()[self.body.clone()]
    }

    /// Whether the body is compressed. It then has no parts that can be read.
    pub fn is_encoded(&self) -> bool {
        !self.body.is_empty() && self.values("Content-Encoding").any(|own| !own.eq_ignore_ascii_case("identity"))
    }

    /// What follows the stated length.
    pub fn surplus(&self) -> &[u8] {
        &self.bytes()[self.body.end..]
    }

    /// Whether this response belongs to the transaction of `request`.
    pub fn answers(&self, request: &Message) -> bool {
        request.is(self.transaction_method())
            && request.call_id() == self.call_id()
            && request.cseq() == self.cseq()
            && request.branch() == self.branch()
    }

    /// The body as its leaves: itself, or each part of a multipart body.
    pub fn parts(&self) -> impl Iterator<Item = Part<'_>> {
        self.layout().parts(self.bytes())
    }

    pub(super) fn layout(&self) -> &Layout {
        self.layout.get_or_init(|| Layout::of(self, self.body.clone()))
    }

    /// The first part of this media type.
    pub fn part(&self, media_type: &str) -> Option<Part<'_>> {
        self.parts().find(|part| part.is(media_type))
    }
}
