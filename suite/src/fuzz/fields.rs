//! The fields that the fuzzer knows, and where each lies in a message.
//!
//! None is, or borders on, a host that traffic is sent to. Their names stand in users' files, and never change.

use crate::ims::access::{self, AccessInfo};
use crate::ims::imei::instance_id;
use crate::ims::{alternative_service, location};
use crate::sip::grammar::strip_prefix;
use crate::sip::sdp::{self};
use crate::sip::{Digest, MediaType, Message, Span, Uri};

type Locate = fn(&Message) -> Option<&[u8]>;

#[rustfmt::skip]
const FIELDS: &[(&str, Locate)] = &[
    ("service-urn",       |m| text(strip_prefix(m.uri(), "urn:service:"))),
    ("to-urn",            |m| text(strip_prefix(m.address("To")?.uri, "urn:service:"))),
    ("contact-urn",       |m| text(strip_prefix(m.address("Contact")?.uri, "urn:service:"))),
    ("number",            |m| text(Some(Uri::parse(m.uri()).ok()?.tel()?.number))),
    ("phone-context",     |m| text(Uri::parse(m.uri()).ok()?.tel()?.params.value("phone-context"))),
    ("tel-uri",           |m| text(tel_uri(m))),
    ("imei",              |m| text(strip_prefix(instance_id(m)?, "urn:gsma:imei:"))),
    ("sos-parameter",     |m| text(Some(m.address("Contact")?.parsed()?.sip()?.param("sos")?.name))),
    ("access-type",       |m| text(Some(AccessInfo::all(m, access::HEADER).next()?.kind))),
    ("cell",              |m| text(AccessInfo::all(m, access::HEADER).next()?.params.value("utran-cell-id-3gpp"))),
    ("cid",               |m| text(strip_prefix(m.address(location::HEADER)?.uri, "cid:"))),
    ("content-id",        |m| text(m.part(location::MEDIA_TYPE)?.id())),
    ("content-type",      |m| text(m.header("Content-Type"))),
    ("boundary",          |m| text(MediaType::parse(m.header("Content-Type")?).params.value("boundary"))),
    ("part-type",         |m| text(m.parts().nth(1)?.header("Content-Type"))),
    ("pidf",              |m| Some(m.part(location::MEDIA_TYPE)?.content)),
    ("position",          |m| between(m.part(location::MEDIA_TYPE)?.content, "<gml:pos>", "</")),
    ("3gpp-xml",          |m| Some(m.part(alternative_service::MEDIA_TYPE)?.content)),
    ("3gpp-version",      |m| between(m.part(alternative_service::MEDIA_TYPE)?.content, "3gpp version=\"", "\"")),
    ("3gpp-type",         |m| between(m.part(alternative_service::MEDIA_TYPE)?.content, "<type>", "</")),
    ("3gpp-reason",       |m| between(m.part(alternative_service::MEDIA_TYPE)?.content, "<reason>", "</")),
    ("3gpp-action",       |m| between(m.part(alternative_service::MEDIA_TYPE)?.content, "<action>", "</")),
    ("sdp-port",          |m| text(m.sdp()?.audio()?.line.split(' ').nth(1))),
    ("sdp-formats",       |m| text(m.sdp()?.audio()?.line.splitn(4, ' ').nth(3))),
    ("sdp-rtpmap",        |m| between(m.part(sdp::MEDIA_TYPE)?.content, "a=rtpmap:", "\r")),
    ("sdp-fmtp",          |m| between(m.part(sdp::MEDIA_TYPE)?.content, "a=fmtp:", "\r")),
    ("content-length",    |m| text(m.header("Content-Length"))),
    ("cseq",              |m| text(m.header("CSeq")?.split(' ').next())),
    ("max-forwards",      |m| text(m.header("Max-Forwards"))),
    ("expires",           |m| text(m.header("Expires").or_else(|| m.address("Contact")?.params.value("expires")))),
    ("session-expires",   |m| text(m.header("Session-Expires"))),
    ("rseq",              |m| text(m.header("RSeq"))),
    ("digest-user",       |m| text(digest(m)?.get("username"))),
    ("digest-nonce",      |m| text(digest(m)?.get("nonce"))),
    ("digest-algorithm",  |m| text(digest(m)?.get("algorithm"))),
    ("digest-qop",        |m| text(digest(m)?.get("qop"))),
];

fn text(slice: Option<&str>) -> Option<&[u8]> {
    slice.map(str::as_bytes)
}

fn between<'a>(content: &'a [u8], before: &str, after: &str) -> Option<&'a [u8]> {
    let rest = &content[memchr::memmem::find(content, before.as_bytes())? + before.len()..];
    Some(&rest[..memchr::memmem::find(rest, after.as_bytes())?])
}

fn tel_uri(message: &Message) -> Option<&str> {
    let mut identities = ["P-Preferred-Identity", "P-Asserted-Identity", "P-Associated-URI"]
        .into_iter()
        .flat_map(|name| message.addresses(name));
    identities.find_map(|identity| strip_prefix(identity.uri, "tel:"))
}

fn digest(message: &Message) -> Option<Digest<'_>> {
    Digest::parse(message.header("Authorization").or_else(|| message.header("WWW-Authenticate"))?)
}

pub fn names() -> impl Iterator<Item = &'static str> {
    FIELDS.iter().map(|(name, _)| *name)
}

pub fn locate(message: &Message, field: &str) -> Option<Span> {
    let (_, locate) = FIELDS.iter().find(|(name, _)| *name == field)?;
    Some(message.span_of(locate(message)?))
}

/// Every host that the message names as a place for signalling or media.
pub fn hosts(message: &Message) -> Vec<&str> {
    let fields = ["Contact", "Route", "Record-Route", "Path", "Service-Route", location::HEADER];
    let uris =
        fields.into_iter().flat_map(|name| message.addresses(name)).map(|address| address.uri).chain([message.uri()]);
    let named = uris.filter_map(|uri| Some(Uri::parse(uri).ok()?.sip()?.host.host));
    let media = message.sdp().into_iter().flat_map(|sdp| &sdp.streams).filter_map(|stream| stream.host);
    named.chain(message.via().map(|via| via.sent_by.host)).chain(media).collect()
}
