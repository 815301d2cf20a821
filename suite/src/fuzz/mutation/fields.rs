//! Gives each piece of a message a name by which a change finds it again in another run: `Via`, `Via/branch`,
//! `sdp/m/2`, `pidf/gml:pos`. A second piece with the same name gets `#2`.

use compact_str::{CompactString, ToCompactString, format_compact};
use memchr::{memchr, memmem, memrchr};

use super::grammar::BODIES;
use super::named;
use crate::sip::grammar::is_token;
use crate::sip::{Header, Message, Part, Span, long_name};

/// The names that are neither a header field's nor a body's.
const OUTLINE: [&str; 8] = ["method", "request-uri", "version", "status", "reason", "message", "body", "part"];
const SEPARATORS: &[u8] = b" \t\r\n;,=:@<>\"/?&()";
/// How many bytes at the start of an MSD are fields of their own: its version, length and flags.
const MSD_BYTES: usize = 4;
/// How many tags of a document are looked at. An earlier change may have added thousands.
const MAX_TAGS: usize = 400;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Field {
    pub name: CompactString,
    /// Its value.
    pub span: Span,
    /// What is removed or repeated with it: its line, its parameter, its element or its part.
    pub unit: Span,
}

/// What the pieces inside a field are read as.
#[derive(Clone, Copy)]
enum Content<'a> {
    Element,
    Whole,
    Words,
    Header(Header<'a>),
    Part(&'a Part<'a>),
    Multipart,
}

fn push(fields: &mut Vec<Field>, name: &str, span: Span, unit: Span) {
    let is_namesake = |field: &&Field| {
        matches!(field.name.as_bytes().get(name.len()), None | Some(b'#')) && field.name.starts_with(name)
    };
    // A line may stand hundreds of times, so the number comes from the one before.
    let name = match fields.iter().rfind(is_namesake) {
        None => name.into(),
        Some(before) => {
            let number = before.name[name.len()..].trim_start_matches('#').parse::<usize>().unwrap_or(1);
            format_compact!("{name}#{}", number.saturating_add(1))
        }
    };
    fields.push(Field { name, span, unit });
}

/// The whole lines that a span lies in.
fn lines_around(bytes: &[u8], span: &Span) -> Span {
    let start = memrchr(b'\n', &bytes[..span.start]).map_or(0, |at| at + 1);
    start..memchr(b'\n', &bytes[span.end..]).map_or(bytes.len(), |at| span.end + at + 1)
}

fn end_of_run(bytes: &[u8], within: Span, stops: &[u8]) -> usize {
    within.clone().find(|at| stops.contains(&bytes[*at])).unwrap_or(within.end)
}

/// The words of a value. A parameter is named by its name, a URI's user, host and port as that, and any other word by
/// its number.
pub fn words(bytes: &[u8], value: Span) -> Vec<Field> {
    let mut fields: Vec<Field> = Vec::new();
    let mut at = value.start;
    while at < value.end {
        if SEPARATORS.contains(&bytes[at]) {
            at += 1;
            continue;
        }
        let end = match bytes[at] {
            b'[' => (end_of_run(bytes, at..value.end, b"]") + 1).min(value.end),
            _ => end_of_run(bytes, at..value.end, SEPARATORS),
        };
        let word = String::from_utf8_lossy(&bytes[at..end]);
        let (before, after) = (&bytes[value.start..at], &bytes[end..value.end]);
        let unit_start = if before.last().is_some_and(|byte| b";, :".contains(byte)) { at - 1 } else { at };
        if after.starts_with(b"=\"") {
            let close = end_of_run(bytes, end + 2..value.end, b"\"");
            at = (close + 1).min(value.end);
            push(&mut fields, &word, end + 2..close, unit_start..at);
        } else if after.starts_with(b"=") {
            at = end_of_run(bytes, end + 1..value.end, b";,> \t\r\n&?@");
            push(&mut fields, &word, end + 1..at, unit_start..at);
        } else {
            let follows_host =
                fields.last().is_some_and(|last| bytes[last.span.clone()].iter().any(|b| b".]".contains(b)));
            let name = match before.last() {
                Some(b';') => word.into(),
                _ if after.starts_with(b"@") => CompactString::from("user"),
                _ if before.ends_with(b"@") => "host".into(),
                Some(b':') if follows_host && word.bytes().all(|byte| byte.is_ascii_digit()) => "port".into(),
                _ => CompactString::default(),
            };
            if name.is_empty() {
                fields.push(Field {
                    name: (fields.len() + 1).to_compact_string(),
                    span: at..end,
                    unit: unit_start..end,
                });
            } else {
                push(&mut fields, &name, at..end, unit_start..end);
            }
            at = end;
        }
    }
    fields
}

/// As [`words`], but nothing for a value that is one word: that is a field already.
fn several_words(bytes: &[u8], value: &Span) -> Vec<Field> {
    let mut found = words(bytes, value.clone());
    found.retain(|word| word.span != *value);
    found
}

fn in_header(message: &Message, header: Header, field: &Field) -> Vec<Field> {
    let bytes = message.bytes();
    let mut fields = several_words(bytes, &field.span);
    push(&mut fields, "@name", message.span_of(header.name), field.unit.clone());
    push(&mut fields, "@line", field.unit.clone(), field.unit.clone());
    if let Some(open) = header.value.find('<')
        && let Some(length) = header.value[open..].find('>')
    {
        let start = field.span.start + open;
        push(&mut fields, "@uri", start + 1..start + length, start..start + length + 1);
    }
    fields
}

fn sdp_lines(bytes: &[u8], content: Span) -> Vec<Field> {
    let mut lines = Vec::new();
    let mut start = content.start;
    for line in bytes[content].split_inclusive(|byte| *byte == b'\n') {
        let (text, unit) = (line.trim_ascii_end(), start..start + line.len());
        let colon = memchr(b':', text).filter(|_| text.starts_with(b"a=") || text.starts_with(b"b="));
        let (name, value_start) = match colon {
            Some(colon) => (&text[..colon], colon + 1),
            None if text.starts_with(b"a=") => (text, 2),
            None => (&text[..text.len().min(1)], text.len().min(2)),
        };
        push(&mut lines, &String::from_utf8_lossy(name), start + value_start..start + text.len(), unit);
        start += line.len();
    }
    lines
}

/// Each element, with its content as the value. That of an empty one is its tag.
fn xml_elements(bytes: &[u8], content: Span) -> Vec<Field> {
    let (mut elements, document) = (Vec::new(), &bytes[..content.end]);
    for open in memchr::memchr_iter(b'<', &document[content.clone()]).map(|at| content.start + at).take(MAX_TAGS) {
        let name_end = end_of_run(document, open + 1..content.end, b" \t\r\n/><");
        let name = String::from_utf8_lossy(&document[open + 1..name_end]);
        let tag_end = memchr(b'>', &document[name_end..]).map(|at| name_end + at);
        let Some(tag_end) = tag_end.filter(|_| name.starts_with(char::is_alphabetic)) else { continue };
        let (start, closing) = (tag_end + 1, format_compact!("</{name}>"));
        match memmem::find(&document[start..], closing.as_bytes()).filter(|_| document[tag_end - 1] != b'/') {
            Some(length) => push(&mut elements, &name, start..start + length, open..start + length + closing.len()),
            None => push(&mut elements, &name, open..start, open..start),
        }
    }
    elements
}

/// The attributes of an element, and the words of its text.
fn in_element(bytes: &[u8], element: &Field) -> Vec<Field> {
    let name_end = end_of_run(bytes, element.unit.clone(), b" \t\r\n/>");
    let mut fields = words(bytes, name_end..end_of_run(bytes, name_end..element.unit.end, b">"));
    if !bytes[element.span.clone()].contains(&b'<') {
        fields.extend(several_words(bytes, &element.span));
    }
    fields
}

fn in_part<'a>(message: &Message, part: &Part, field: &Field) -> Vec<(Field, Content<'a>)> {
    let (bytes, content) = (message.bytes(), field.span.clone());
    let byte =
        |(number, at): (usize, usize)| Field { name: number.to_compact_string(), span: at..at + 1, unit: at..at + 1 };
    let mut fields = match area(&field.name) {
        "sdp" => each_with(sdp_lines(bytes, content.clone()), Content::Words),
        "msd" => each_with((1..=MSD_BYTES).zip(content.clone()).map(byte).collect(), Content::Whole),
        _ => each_with(xml_elements(bytes, content.clone()), Content::Element),
    };
    if content != message.span_of(message.body()) {
        let mut outline = Vec::new();
        push(&mut outline, "@part", field.unit.clone(), field.unit.clone());
        for header in &part.headers {
            let span = message.span_of(header.value);
            push(&mut outline, header.name, span.clone(), lines_around(bytes, &span));
        }
        fields.extend(each_with(outline, Content::Whole));
    }
    fields
}

fn each_with(fields: Vec<Field>, content: Content) -> Vec<(Field, Content)> {
    fields.into_iter().map(|field| (field, content)).collect()
}

fn delimiters(bytes: &[u8], body: &Span) -> Vec<Field> {
    let first = body.start..end_of_run(bytes, body.clone(), b"\r\n");
    let end = body.start + bytes[body.clone()].trim_ascii_end().len();
    let last = lines_around(bytes, &(end..end)).start..end;
    let field = |name: &str, span: Span| Field { name: name.into(), unit: lines_around(bytes, &span), span };
    vec![field("first-delimiter", first), field("last-delimiter", last)]
}

/// The name of a part with this media type.
pub fn part_name(is_of_type: impl Fn(&str) -> bool) -> &'static str {
    BODIES.iter().find(|(_, media_type)| is_of_type(media_type)).map_or("part", |(name, _)| name)
}

/// The pieces of the start line, the header fields and the body parts.
fn outer(message: &Message) -> Vec<(Field, Content<'_>)> {
    let (bytes, mut fields, mut contents) = (message.bytes(), Vec::with_capacity(32), Vec::with_capacity(32));
    let mut add = |name: &str, span: Span, unit: Span, content| {
        push(&mut fields, name, span, unit);
        contents.push(content);
    };
    add("message", 0..bytes.len(), 0..bytes.len(), Content::Whole);
    let names =
        if message.method().is_some() { ["method", "request-uri", "version"] } else { ["version", "status", "reason"] };
    for (name, word) in names.into_iter().zip(message.start_line().splitn(3, ' ')) {
        let span = message.span_of(word);
        add(name, span.clone(), span.start.saturating_sub(1)..span.end, Content::Words);
    }
    for header in message.headers() {
        let value = message.span_of(header.value);
        let line = lines_around(bytes, &(message.span_of(header.name).start..value.end));
        add(long_name(header.name), value, line, Content::Header(header));
    }
    let body = message.span_of(message.body());
    for part in message.parts() {
        let content = message.span_of(part.content);
        let delimiter = bytes.get(body.start..content.start).and_then(|before| memmem::rfind(before, b"\n--"));
        let unit = delimiter.map_or(body.start, |at| body.start + at + 1)..(content.end + 2).min(body.end);
        add(part_name(|media_type| part.is(media_type)), content, unit, Content::Part(part));
    }
    if !body.is_empty() {
        let name = if message.body().starts_with(b"--") { "multipart" } else { "body" };
        add(name, body.clone(), body, if name == "body" { Content::Whole } else { Content::Multipart });
    }
    fields.into_iter().zip(contents).collect()
}

fn inner<'a>(message: &Message, field: &Field, content: Content) -> Vec<(Field, Content<'a>)> {
    let fields = match content {
        Content::Whole => Vec::new(),
        Content::Words => several_words(message.bytes(), &field.span),
        Content::Element => in_element(message.bytes(), field),
        Content::Header(header) => in_header(message, header, field),
        Content::Part(part) => return in_part(message, part, field),
        Content::Multipart => delimiters(message.bytes(), &field.span),
    };
    each_with(fields, Content::Whole)
}

fn named_field(message: &Message, name: &str) -> Option<Field> {
    let span = named::locate(message, name)?;
    Some(Field { name: name.into(), unit: lines_around(message.bytes(), &span), span })
}

fn add_with_inner(message: &Message, field: Field, content: Content, all: &mut Vec<Field>) {
    for (piece, content) in inner(message, &field, content) {
        let name = format_compact!("{}/{}", field.name, piece.name);
        add_with_inner(message, Field { name, ..piece }, content, all);
    }
    if named::area(&field.name).is_none() {
        all.push(field);
    }
}

/// Every field of a message. Those with a short name come first.
pub fn all(message: &Message) -> Vec<Field> {
    let mut fields = Vec::from_iter(named::names().filter_map(|name| named_field(message, name)));
    for (field, content) in outer(message) {
        add_with_inner(message, field, content, &mut fields);
    }
    fields
}

pub fn locate(message: &Message, name: &str) -> Option<Field> {
    if named::area(name).is_some() {
        return named_field(message, name);
    }
    let (mut candidates, mut pieces) = (outer(message), name.split('/').peekable());
    loop {
        let piece = pieces.next()?;
        let (field, content) = candidates.into_iter().find(|(field, _)| field.name.eq_ignore_ascii_case(piece))?;
        if pieces.peek().is_none() {
            return Some(Field { name: name.into(), ..field });
        }
        candidates = inner(message, &field, content);
    }
}

/// The piece of the start line, the header field or the body part that a field lies in.
pub fn area(name: &str) -> &str {
    named::area(name).unwrap_or_else(|| long_name(name.split(['/', '#']).next().unwrap_or(name)))
}

/// Whether a name is that of a header field, or of a piece of one. Only those start with a capital.
pub fn is_in_header(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_uppercase())
}

/// Whether a message could have a field of this name.
pub fn is_possible(name: &str) -> bool {
    let area = area(name);
    let is_header = is_token(area) && is_in_header(area);
    is_header || OUTLINE.contains(&area) || BODIES.iter().any(|(body, _)| *body == area)
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;
    use crate::vectors;

    fn invite() -> Message {
        Message::parse(std::fs::read(vectors::path("messages/invite.sip")).unwrap())
    }

    #[rstest]
    #[case("method", "INVITE", "INVITE")]
    #[case("request-uri/3", "sos.police", ":sos.police")]
    #[case("Max-Forwards", "70", "Max-Forwards: 70\r\n")]
    #[case("Via/branch", "z9hG4bK71", ";branch=z9hG4bK71")]
    #[case("Via/port", "5060", ":5060")]
    #[case("From/user", "+15555550100", ":+15555550100")]
    #[case("To/@uri", "urn:service:sos.police", "<urn:service:sos.police>")]
    #[case("Contact/sos", "sos", ";sos")]
    #[case("sdp/m/2", "4000", " 4000")]
    #[case("sdp/a=rtpmap", "116 AMR-WB/16000", "a=rtpmap:116 AMR-WB/16000\r\n")]
    #[case("pidf/gml:pos", "10.5 -30.25", "<gml:pos>10.5 -30.25</gml:pos>")]
    #[case("pidf/gml:pos/2", "-30.25", " -30.25")]
    #[case("pidf/tuple/id", "here", " id=\"here\"")]
    #[case("pidf/Content-ID", "<here@ims.test>", "Content-ID: <here@ims.test>\r\n")]
    #[case("multipart/first-delimiter", "--part", "--part\r\n")]
    fn a_name_leads_to_its_value_and_its_unit(#[case] name: &str, #[case] value: &str, #[case] unit: &str) {
        let message = invite();
        let field = locate(&message, name).unwrap();
        let text = |span: Span| str::from_utf8(&message.bytes()[span]).unwrap();
        assert_eq!((text(field.span), text(field.unit)), (value, unit));
    }

    #[test]
    fn each_field_is_found_again_by_its_name() {
        let message = invite();
        for field in all(&message) {
            assert!(is_possible(&field.name), "{}", field.name);
            assert_eq!(locate(&message, &field.name).map(|found| found.span), Some(field.span), "{}", field.name);
        }
    }
}
