//! Other spellings of a message that mean the same, and what of its meaning must reach the PSAP in each.

use super::fields::{self, Field};
use crate::ims::access::AccessInfo;
use crate::ims::ecall::MSD_TYPE;
use crate::ims::location::{self, Conveyed, Pidf};
use crate::sip::grammar::{find_outside, split, strip_prefix};
use crate::sip::{MediaType, Message, MessageBuilder, Span, long_name};

/// The fields whose grammar has blanks around its separators, and takes parameters that the reader does not know.
const WITH_PARAMETERS: [&str; 9] = [
    "Via",
    "From",
    "To",
    "Contact",
    "Route",
    "Geolocation",
    "P-Access-Network-Info",
    "Session-Expires",
    "Content-Type",
];
const LISTS: [&str; 6] = ["Supported", "Allow", "Accept", "Require", "Route", "Recv-Info"];
const ADDRESSES: [&str; 5] = ["From", "To", "Contact", "Route", "P-Preferred-Identity"];

/// What stands in the place of a span.
pub type Replacement = (Span, Vec<u8>);

/// Gets a field with its value as text. `None` where the spelling does not apply.
type Respell = fn(&Message, &Field, &str) -> Option<Replacement>;

/// The names stand in users' files, and never change.
#[rustfmt::skip]
const SPELLINGS: &[(&str, Respell)] = &[
    // RFC 3261 7.3.1 and 7.3.3
    ("compact-name",          |_, f, v| line(f, &compact_name(&f.name)?, ": ", v)),
    ("upper-case-name",       |_, f, v| line(f, &f.name.to_ascii_uppercase(), ": ", v)),
    ("lower-case-name",       |_, f, v| line(f, &f.name.to_ascii_lowercase(), ": ", v)),
    ("blank-before-colon",    |_, f, v| line(f, &f.name, " \t: ", v)),
    ("no-blank-after-colon",  |_, f, v| line(f, &f.name, ":", v)),
    ("blanks-after-colon",    |_, f, v| line(f, &f.name, ":\t  ", v)),
    ("fold-after-colon",      |_, f, v| line(f, &f.name, ":\r\n ", v)),
    ("fold-at-separators",    |_, f, v| separators(f, v, "", "\r\n\t")),
    ("blanks-at-separators",  |_, f, v| separators(f, v, " ", " ")),
    ("one-value-a-line",      one_value_a_line),
    ("moved-first",           |m, f, _| moved(m, f, true)),
    ("moved-last",            |m, f, _| moved(m, f, false)),
    ("upper-case-parameters", upper_case_parameters),
    ("unknown-parameter",     |_, f, v| value(f, &WITH_PARAMETERS, format!("{v};x-unknown=1"))),
    ("unknown-field-before",  |_, f, v| line(f, &format!("X-Unknown: a, \"b\";c\r\n{}", f.name), ": ", v)),
    // RFC 3261 25.1
    ("leading-zeros",         |_, f, v| value(f, &["Max-Forwards", "Content-Length", "Expires", "Session-Expires"], format!("00{v}"))),
    ("display-name",          |_, f, v| value(f, &ADDRESSES, format!("\"A, \\\"b\\\"; <c>\" <{}", v.strip_prefix('<')?))),
    // RFC 3261 19.1.4, RFC 2392 clause 2 and RFC 5031 clause 3
    ("upper-case-scheme",     |_, f, v| value(f, &ADDRESSES, v.replacen("<sip:", "<SIP:", 1).replacen("<tel:", "<TEL:", 1))),
    ("unknown-uri-parameter", |_, f, v| value(f, &["Contact", "Route"], v.starts_with("<sip:").then(|| v.replacen('>', ";x-unknown=1>", 1))?)),
    ("escapes",               escapes),
    ("upper-case-urn",        |_, f, v| value(f, &["request-uri"], strip_prefix(v, "urn:service:").map(|_| v.to_ascii_uppercase())?)),
    // RFC 2045 5.1 and RFC 2046 5.1.1
    ("upper-case-media-type", upper_case_media_type),
    ("quoted-boundary",       quoted_boundary),
    ("preamble",              |_, f, v| value(f, &["multipart"], format!("This is a preamble.\r\n{v}"))),
    ("lower-case-part-names", |_, f, v| value(f, &["multipart"], v.replace("\nContent-Type:", "\ncontent-type:").replace("\nContent-ID:", "\ncontent-id:"))),
    ("parts-reversed",        parts_reversed),
    // XML 1.0 and its namespaces
    ("single-quotes",         |_, f, v| value(f, &["pidf"], (!v.contains('\'')).then(|| v.replace('"', "'"))?)),
    ("other-prefix",          |_, f, v| value(f, &["pidf"], v.replace("gp:", "geo:").replace("xmlns:gp=", "xmlns:geo="))),
    ("comments-and-indents",  |_, f, v| value(f, &["pidf"], v.replace("><gp:", "><!-- note -->\r\n  <gp:"))),
];

fn is_header(field: &Field) -> bool {
    fields::is_in_header(&field.name) && !field.name.contains(['/', '#'])
}

fn compact_name(name: &str) -> Option<String> {
    ('a'..='z').map(String::from).find(|letter| letter != name && long_name(letter).eq_ignore_ascii_case(name))
}

fn line(field: &Field, name: &str, colon: &str, value: &str) -> Option<Replacement> {
    is_header(field).then(|| (field.unit.clone(), format!("{name}{colon}{value}\r\n").into_bytes()))
}

/// A new value, if the field is one of these.
fn value(field: &Field, names: &[&str], text: String) -> Option<Replacement> {
    names.iter().any(|name| name.eq_ignore_ascii_case(&field.name)).then(|| (field.span.clone(), text.into_bytes()))
}

fn separators(field: &Field, text: &str, before: &str, after: &str) -> Option<Replacement> {
    let around = |text: &str, separator: u8| {
        Vec::from_iter(split(text, separator)).join(&format!("{before}{}{after}", char::from(separator)))
    };
    value(field, &WITH_PARAMETERS, around(text, b';')).or_else(|| value(field, &LISTS, around(text, b',')))
}

fn one_value_a_line(_: &Message, field: &Field, text: &str) -> Option<Replacement> {
    value(field, &LISTS, Vec::from_iter(split(text, b',')).join(&format!("\r\n{}: ", field.name)))
}

/// The order of the lines with one name matters, so only a name that stands once is moved.
fn moved(message: &Message, field: &Field, to_first: bool) -> Option<Replacement> {
    if !is_header(field) || message.lines(&field.name).count() != 1 {
        return None;
    }
    let (bytes, line) = (message.bytes(), field.unit.clone());
    if to_first {
        let start = message.span_of(message.headers().next()?.name).start;
        return Some((start..line.end, [&bytes[line.clone()], &bytes[start..line.start]].concat()));
    }
    let end = message.span_of(message.body()).start.checked_sub(2)?;
    Some((line.start..end, [bytes.get(line.end..end)?, &bytes[line]].concat()))
}

fn upper_case_parameters(_: &Message, field: &Field, text: &str) -> Option<Replacement> {
    if find_outside(text, b',').is_some() {
        return None;
    }
    let mut pieces = Vec::from_iter(split(text, b';').map(str::to_owned));
    for parameter in pieces.iter_mut().skip(1) {
        let name_end = parameter.find('=').unwrap_or(parameter.len());
        parameter[..name_end].make_ascii_uppercase();
    }
    value(field, &WITH_PARAMETERS, pieces.join(";"))
}

/// Escapes the last letter or digit of a SIP URI's user part, or of a cid's local part.
fn escapes(_: &Message, field: &Field, text: &str) -> Option<Replacement> {
    let (before, after) = text.split_once('@').filter(|_| text.contains("<sip:") || text.starts_with("<cid:"))?;
    let last = before.bytes().last().filter(|last| last.is_ascii_alphanumeric() && !before.contains('%'))?;
    let escaped = format!("{}%{last:02X}@{after}", &before[..before.len() - 1]);
    value(field, &["From", "Contact", "P-Preferred-Identity", "Geolocation"], escaped)
}

fn upper_case_media_type(_: &Message, field: &Field, text: &str) -> Option<Replacement> {
    let (name, parameters) = text.split_at(text.find(';').unwrap_or(text.len()));
    value(field, &["Content-Type", "pidf/Content-Type", "sdp/Content-Type"], name.to_ascii_uppercase() + parameters)
}

fn quoted_boundary(_: &Message, field: &Field, text: &str) -> Option<Replacement> {
    let boundary = MediaType::parse(text).params.value("boundary").filter(|_| !text.contains('"'))?;
    value(field, &["Content-Type"], text.replacen(&format!("={boundary}"), &format!("=\"{boundary}\""), 1))
}

fn parts_reversed(message: &Message, field: &Field, _: &str) -> Option<Replacement> {
    if field.name != "multipart" {
        return None;
    }
    let mut builder = MessageBuilder::from_message(message);
    builder.body.clear();
    for part in Vec::from_iter(message.parts()).into_iter().rev() {
        builder.attach(&Vec::from_iter(part.headers.iter().map(|header| (header.name, header.value))), part.content);
    }
    Some((0..message.bytes().len(), builder.build().bytes().to_vec()))
}

pub fn names() -> impl Iterator<Item = &'static str> {
    SPELLINGS.iter().map(|(name, _)| *name)
}

/// `None` where the spelling does not apply to this field, or changes nothing.
pub fn respell(message: &Message, field: &Field, spelling: &str) -> Option<Replacement> {
    let (_, respell) = SPELLINGS.iter().find(|(name, _)| *name == spelling)?;
    let text = str::from_utf8(&message.bytes()[field.span.clone()]).ok()?;
    respell(message, field, text).filter(|(span, new)| message.bytes()[span.clone()] != *new)
}

/// Each spelling that applies to this message, after the name of its field.
pub fn all_of(message: &Message) -> Vec<(String, &'static str)> {
    let mut found = Vec::new();
    for field in fields::all(message) {
        let is_short_name = fields::area(&field.name) != field.name && !field.name.contains('/');
        for spelling in names().filter(|spelling| !is_short_name && respell(message, &field, spelling).is_some()) {
            found.push((field.name.to_string(), spelling));
        }
    }
    found
}

/// What an INVITE tells the PSAP of the caller's location, each piece in words.
pub fn location_in(invite: &Message) -> Vec<String> {
    let cell = AccessInfo::of_ue(invite).and_then(|info| info.params.value("utran-cell-id-3gpp"));
    let mut pieces = Vec::from_iter(cell.map(|cell| format!("the cell {}", cell.to_ascii_uppercase())));
    for conveyed in location::conveyed(invite) {
        match conveyed {
            Conveyed::Value { part, .. } => {
                let places = Pidf::parse(part.content).map(|pidf| pidf.places).unwrap_or_default();
                pieces.extend(places.iter().map(|place| format!("the position ({place})")));
            }
            Conveyed::Reference { .. } => pieces.push("the reference to its location".to_owned()),
            Conveyed::Dangling { .. } => {}
        }
    }
    pieces.extend(invite.part(MSD_TYPE).map(|msd| format!("the MSD of {} bytes", msd.content.len())));
    pieces
}
