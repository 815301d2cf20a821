//! The values of emergency calling that have a short name of their own, and where each lies in a message.
//!
//! None is, or borders on, a host that traffic is sent to. Their names stand in users' files, and never change.

use crate::ims::access::{self, AccessInfo};
use crate::ims::imei::instance_id;
use crate::ims::{alternative_service, location};
use crate::sip::grammar::strip_prefix;
use crate::sip::sdp::{self};
use crate::sip::{Digest, MediaType, Message, Span, Uri};

type Locate = fn(&Message) -> Option<&[u8]>;

/// Each name, the part of a message that the value usually stands in, and the way to it.
#[rustfmt::skip]
const FIELDS: &[(&str, &str, Locate)] = &[
    ("service-urn",      "request-uri",           |m| text(strip_prefix(m.uri(), "urn:service:"))),
    ("to-urn",           "To",                    |m| text(strip_prefix(m.address("To")?.uri, "urn:service:"))),
    ("contact-urn",      "Contact",               |m| text(strip_prefix(m.address("Contact")?.uri, "urn:service:"))),
    ("number",           "request-uri",           |m| text(Some(Uri::parse(m.uri()).ok()?.tel()?.number))),
    ("phone-context",    "request-uri",           |m| text(Uri::parse(m.uri()).ok()?.tel()?.params.value("phone-context"))),
    ("tel-uri",          "P-Preferred-Identity",  |m| text(tel_uri(m))),
    ("imei",             "Contact",               |m| text(strip_prefix(instance_id(m)?, "urn:gsma:imei:"))),
    ("sos-parameter",    "Contact",               |m| text(Some(m.address("Contact")?.parsed()?.sip()?.param("sos")?.name))),
    ("access-type",      "P-Access-Network-Info", |m| text(Some(AccessInfo::all(m, access::HEADER).next()?.kind))),
    ("cell",             "P-Access-Network-Info", |m| text(AccessInfo::all(m, access::HEADER).next()?.params.value("utran-cell-id-3gpp"))),
    ("cid",              "Geolocation",           |m| text(strip_prefix(m.address(location::HEADER)?.uri, "cid:"))),
    ("content-id",       "pidf",                  |m| text(m.part(location::MEDIA_TYPE)?.id())),
    ("content-type",     "Content-Type",          |m| text(m.header("Content-Type"))),
    ("boundary",         "Content-Type",          |m| text(MediaType::parse(m.header("Content-Type")?).params.value("boundary"))),
    ("part-type",        "multipart",             |m| text(m.parts().nth(1)?.header("Content-Type"))),
    ("pidf",             "pidf",                  |m| Some(m.part(location::MEDIA_TYPE)?.content)),
    ("position",         "pidf",                  |m| between(m.part(location::MEDIA_TYPE)?.content, "<gml:pos>", "</")),
    ("3gpp-xml",         "3gpp-xml",              |m| Some(m.part(alternative_service::MEDIA_TYPE)?.content)),
    ("3gpp-version",     "3gpp-xml",              |m| between(m.part(alternative_service::MEDIA_TYPE)?.content, "3gpp version=\"", "\"")),
    ("3gpp-type",        "3gpp-xml",              |m| between(m.part(alternative_service::MEDIA_TYPE)?.content, "<type>", "</")),
    ("3gpp-reason",      "3gpp-xml",              |m| between(m.part(alternative_service::MEDIA_TYPE)?.content, "<reason>", "</")),
    ("3gpp-action",      "3gpp-xml",              |m| between(m.part(alternative_service::MEDIA_TYPE)?.content, "<action>", "</")),
    ("sdp-port",         "sdp",                   |m| text(m.sdp()?.audio()?.line.split(' ').nth(1))),
    ("sdp-formats",      "sdp",                   |m| text(m.sdp()?.audio()?.line.splitn(4, ' ').nth(3))),
    ("sdp-rtpmap",       "sdp",                   |m| between(m.part(sdp::MEDIA_TYPE)?.content, "a=rtpmap:", "\r")),
    ("sdp-fmtp",         "sdp",                   |m| between(m.part(sdp::MEDIA_TYPE)?.content, "a=fmtp:", "\r")),
    ("content-length",   "Content-Length",        |m| text(m.header("Content-Length"))),
    ("cseq",             "CSeq",                  |m| text(m.header("CSeq")?.split(' ').next())),
    ("max-forwards",     "Max-Forwards",          |m| text(m.header("Max-Forwards"))),
    ("expires",          "Expires",               |m| text(m.header("Expires").or_else(|| m.address("Contact")?.params.value("expires")))),
    ("session-expires",  "Session-Expires",       |m| text(m.header("Session-Expires"))),
    ("rseq",             "RSeq",                  |m| text(m.header("RSeq"))),
    ("digest-user",      "Authorization",         |m| text(digest(m)?.get("username"))),
    ("digest-nonce",     "Authorization",         |m| text(digest(m)?.get("nonce"))),
    ("digest-algorithm", "Authorization",         |m| text(digest(m)?.get("algorithm"))),
    ("digest-qop",       "Authorization",         |m| text(digest(m)?.get("qop"))),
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
    FIELDS.iter().map(|(name, ..)| *name)
}

/// `None` if the field is not one of these.
pub fn area(field: &str) -> Option<&'static str> {
    FIELDS.iter().find(|(name, ..)| *name == field).map(|(_, area, _)| *area)
}

pub fn locate(message: &Message, field: &str) -> Option<Span> {
    let (.., locate) = FIELDS.iter().find(|(name, ..)| *name == field)?;
    Some(message.span_of(locate(message)?))
}
