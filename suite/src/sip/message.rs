//! A message with its typed values. Each is parsed once, when it is first asked for.

use std::ops::Deref;
use std::string::FromUtf8Error;
use std::sync::OnceLock;

use smallvec::SmallVec;

use super::body::Body;
use super::fields::{self, Field};
use super::frame::Frame;
use super::grammar::{is_blank, number, split, trim};
use super::sdp::{self, Sdp};
use super::uri::SipUri;
use super::{Address, Header, ParseError, Part, SyntaxError, Uri, Via};

/// The fields whose values are addresses.
const ADDRESS_FIELDS: [&str; 12] = [
    "Call-Info",
    "Contact",
    "From",
    "Geolocation",
    "P-Asserted-Identity",
    "P-Associated-URI",
    "P-Preferred-Identity",
    "Path",
    "Record-Route",
    "Route",
    "Service-Route",
    "To",
];
const ADDRESS_KEYS: [u32; 12] = fields::keys(ADDRESS_FIELDS);

/// What is enough to sort a message into its call. Every message needs it, so it is parsed at once.
#[derive(Debug, Default)]
struct CallIds<'a> {
    call_id: &'a str,
    cseq: Option<(u32, &'a str)>,
}

#[derive(Debug, Default)]
struct Values<'a> {
    call_ids: CallIds<'a>,
    /// Few messages need it, so it takes no room until then.
    request_uri: OnceLock<Box<Result<Uri<'a>, ParseError<'a>>>>,
    /// Each value of the address fields, with the line that it stands in.
    addresses: OnceLock<Box<[(&'a Field, Address<'a>)]>>,
    vias: OnceLock<Box<[Result<Via<'a>, ParseError<'a>>]>>,
    branch: OnceLock<Option<&'a str>>,
    from_tag: OnceLock<Option<&'a str>>,
    to_tag: OnceLock<Option<&'a str>>,
    body: OnceLock<Body<'a>>,
    sdp: OnceLock<Option<Box<Sdp<'a>>>>,
    syntax_errors: OnceLock<Box<[SyntaxError]>>,
}

self_cell::self_cell!(
    struct FrameWithValues {
        owner: Frame,
        #[not_covariant]
        dependent: Values,
    }
);

/// A SIP message. The start line, the raw header fields and the body are those of its [`Frame`].
pub struct Message(FrameWithValues);

impl Deref for Message {
    type Target = Frame;

    #[inline]
    fn deref(&self) -> &Frame {
        self.0.borrow_owner()
    }
}

impl Clone for Message {
    fn clone(&self) -> Self {
        Self::from_frame(Frame::clone(self))
    }
}

impl std::fmt::Debug for Message {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "Message({:?})", self.summary())
    }
}

fn is_address_field(header: Header) -> bool {
    // The usual spelling is tried first, because it is much quicker to compare.
    ADDRESS_FIELDS.contains(&header.name) || ADDRESS_FIELDS.iter().any(|name| header.is(name))
}

fn parse_addresses(frame: &Frame) -> Vec<(&Field, Address<'_>)> {
    const ADDRESS_BITS: u64 = fields::key_bits(ADDRESS_KEYS);
    let mut candidates = SmallVec::<[&Field; 16]>::new();
    for field in frame.fields() {
        if ADDRESS_BITS & fields::key_bit(field.key) != 0 && ADDRESS_KEYS.contains(&field.key) {
            candidates.push(field);
        }
    }
    let mut addresses = Vec::with_capacity(candidates.len());
    for &field in &candidates {
        let header = frame.header_at(field);
        if is_address_field(header) {
            for value in split(header.value, b',') {
                if !value.is_empty() {
                    // Doubling the room would waste it for as long as the message is kept.
                    if addresses.len() == addresses.capacity() {
                        addresses.reserve_exact(addresses.len() / 4 + 1);
                    }
                    addresses.push((field, Address::parse(value)));
                }
            }
        }
    }
    addresses
}

fn parse_cseq(value: &str) -> Option<(u32, &str)> {
    let (sequence, method) = value.split_at(value.bytes().position(|byte| is_blank(byte.into()))?);
    Some((number(sequence)?, trim(method)))
}

impl<'a> Values<'a> {
    fn addresses(&self, frame: &'a Frame) -> &[(&'a Field, Address<'a>)] {
        self.addresses.get_or_init(|| parse_addresses(frame).into())
    }

    fn vias(&self, frame: &'a Frame) -> &[Result<Via<'a>, ParseError<'a>>] {
        self.vias.get_or_init(|| {
            let mut vias = Vec::with_capacity(frame.lines("Via").count());
            for value in frame.values("Via") {
                vias.push(Via::parse(value));
            }
            vias.into()
        })
    }

    /// The tag of From or To. These take one value, so a stray comma does not end it.
    #[inline(always)]
    fn tag(&self, frame: &'a Frame, name: &str) -> Option<&'a str> {
        let value = frame.header(name)?;
        // A message is sorted into its call by its tags, and its other addresses can wait until it is judged.
        let parsed = self.addresses.get().map_or(&[][..], |all| all);
        match parsed.iter().find(|(_, address)| std::ptr::eq(address.text, value)) {
            Some((_, address)) => address.tag(),
            None => Address::parse(value).tag(),
        }
    }

    fn body(&self, frame: &'a Frame) -> &Body<'a> {
        self.body.get_or_init(|| Body::of(frame))
    }
}

impl Message {
    pub fn parse(bytes: impl Into<Vec<u8>>) -> Self {
        Self::from_frame(Frame::parse(String::from_utf8(bytes.into()).map_err(FromUtf8Error::into_bytes)))
    }

    /// As [`Self::parse`], and quicker for bytes that have to be copied.
    pub fn parse_copy(bytes: &[u8]) -> Self {
        let text = simdutf8::basic::from_utf8(bytes);
        Self::from_frame(Frame::parse(text.map(str::to_owned).map_err(|_| bytes.to_vec())))
    }

    fn from_frame(frame: Frame) -> Self {
        Self(FrameWithValues::new(frame, |frame| {
            let call_id = frame.header("Call-ID").unwrap_or("");
            let cseq = frame.header("CSeq").and_then(parse_cseq);
            Values { call_ids: CallIds { call_id, cseq }, ..Values::default() }
        }))
    }

    /// Keeps what the strict reading has found, so that it runs once.
    pub(super) fn cached_syntax_errors(&self, find: impl FnOnce() -> Vec<SyntaxError>) -> &[SyntaxError] {
        self.0.with_dependent(|_, values| values.syntax_errors.get_or_init(|| find().into()))
    }

    pub(super) fn request_uri_or_error(&self) -> &Result<Uri<'_>, ParseError<'_>> {
        self.0.with_dependent(|frame, values| values.request_uri.get_or_init(|| Box::new(Uri::parse(frame.uri()))))
    }

    /// The Request-URI, if it follows the grammar.
    pub fn request_uri(&self) -> Option<Uri<'_>> {
        self.request_uri_or_error().as_ref().ok().copied()
    }

    pub(super) fn all_addresses(&self) -> &[(&Field, Address<'_>)] {
        self.0.with_dependent(|frame, values| values.addresses(frame))
    }

    /// The values of a field such as Contact or Route.
    #[inline(always)]
    pub fn addresses<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Address<'a>> + use<'a> {
        debug_assert!(ADDRESS_FIELDS.contains(&name), "{name} is no address field");
        let key = fields::key(name.as_bytes());
        let all = if self.may_have(key) { self.all_addresses() } else { &[] };
        all.iter().filter(move |(field, _)| field.key == key).map(|(_, address)| address)
    }

    #[inline(always)]
    pub fn address(&self, name: &str) -> Option<&Address<'_>> {
        self.addresses(name).next()
    }

    /// Each value of Via from the top, or what is wrong with it.
    pub fn vias(&self) -> &[Result<Via<'_>, ParseError<'_>>] {
        self.0.with_dependent(|frame, values| values.vias(frame))
    }

    /// The top Via.
    pub fn via(&self) -> Option<&Via<'_>> {
        self.vias().first()?.as_ref().ok()
    }

    #[inline]
    fn call_ids(&self) -> &CallIds<'_> {
        self.0.with_dependent(|_, values| &values.call_ids)
    }

    #[inline]
    pub fn call_id(&self) -> &str {
        self.call_ids().call_id
    }

    pub fn cseq(&self) -> Option<(u32, &str)> {
        self.call_ids().cseq
    }

    /// The branch of the top Via.
    pub fn branch(&self) -> Option<&str> {
        self.0.with_dependent(|frame, values| {
            *values.branch.get_or_init(|| values.vias(frame).first()?.as_ref().ok()?.branch())
        })
    }

    pub fn tag_of_from(&self) -> Option<&str> {
        self.0.with_dependent(|frame, values| *values.from_tag.get_or_init(|| values.tag(frame, "From")))
    }

    pub fn tag_of_to(&self) -> Option<&str> {
        self.0.with_dependent(|frame, values| *values.to_tag.get_or_init(|| values.tag(frame, "To")))
    }

    /// Whether it is an INVITE outside any dialog (RFC 3261 12.2).
    pub fn is_initial_invite(&self) -> bool {
        self.is("INVITE") && self.tag_of_to().is_none()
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

    /// The method of the request that this is, or answers.
    pub fn transaction_method(&self) -> &str {
        self.method().or_else(|| Some(self.cseq()?.1)).unwrap_or("")
    }

    /// Whether this response belongs to the transaction of `request`.
    pub fn answers(&self, request: &Message) -> bool {
        request.branch() == self.branch()
            && request.cseq() == self.cseq()
            && request.call_id() == self.call_id()
            && request.is(self.transaction_method())
    }

    /// Whether this request is `original` as proxies pass it on. A B2BUA starts its own Via.
    pub fn is_proxied(&self, original: &Self) -> bool {
        self.vias().iter().flatten().filter_map(Via::branch).any(|branch| Some(branch) == original.branch())
    }

    pub(super) fn parsed_body(&self) -> &Body<'_> {
        self.0.with_dependent(|frame, values| values.body(frame))
    }

    /// The body itself, or each part of a multipart body.
    pub fn parts(&self) -> impl Iterator<Item = &Part<'_>> {
        if self.body().is_empty() { [].iter() } else { self.parsed_body().parts.iter() }
    }

    /// The first part of this media type.
    pub fn part(&self, media_type: &str) -> Option<&Part<'_>> {
        self.parts().find(|part| part.is(media_type))
    }

    /// The first session description.
    pub fn sdp(&self) -> Option<&Sdp<'_>> {
        self.0.with_dependent(|frame, values| {
            let parse = || {
                let part = values.body(frame).parts.iter().find(|part| part.is(sdp::MEDIA_TYPE))?;
                Some(Box::new(Sdp::parse(part.content)))
            };
            values.sdp.get_or_init(parse).as_deref()
        })
    }
}

#[test]
fn a_key_tells_each_address_field_from_the_others() {
    assert_eq!(std::collections::BTreeSet::from(ADDRESS_KEYS).len(), ADDRESS_FIELDS.len());
}
