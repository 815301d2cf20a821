//! The strict reading of a message: everything in it that RFC 3261's grammar and limits forbid.

use std::cell::RefCell;
use std::sync::LazyLock;

use nom::Parser;
use nom::bytes::complete::{tag, take_while_m_n};

use super::fields::{self, Field};
use super::grammar::{
    Alphabet, Parsed, TOKEN, cut, first_char, is_blank, is_digits, is_token, number, split, strip_prefix, trim,
    with_params,
};
use super::scan::has_control_byte;
use super::sdp::{self, Sdp};
use super::sound::SoundTexts;
use super::{Address, Header, MediaType, Message, ParseError, SyntaxClass, SyntaxError, Via};

type Checked<'a> = Result<(), ParseError<'a>>;

/// How one value of a field is checked.
#[derive(Clone, Copy)]
enum Grammar {
    Text(fn(&str) -> Checked),
    Address(for<'a> fn(&Address<'a>) -> Checked<'a>),
    Via,
}

/// The values that a message has parsed already and that are still to be checked, in the order of its lines.
#[derive(Default)]
struct ParsedValues<'a> {
    addresses: &'a [(&'a Field, Address<'a>)],
    vias: &'a [Result<Via<'a>, ParseError<'a>>],
}

impl<'a> ParsedValues<'a> {
    fn check(&mut self, grammar: Grammar, value: &'a str) -> Checked<'a> {
        match grammar {
            Grammar::Text(check) => check(value),
            Grammar::Address(check) => {
                while self.addresses.first().is_some_and(|(_, address)| address.text.as_ptr() < value.as_ptr()) {
                    self.addresses = &self.addresses[1..];
                }
                match self.addresses.first() {
                    Some((_, address)) if std::ptr::eq(address.text, value) => check(address),
                    _ => check(&Address::parse(value)),
                }
            }
            Grammar::Via => {
                while self
                    .vias
                    .first()
                    .is_some_and(|via| via.as_ref().is_ok_and(|via| via.text.as_ptr() < value.as_ptr()))
                {
                    self.vias = &self.vias[1..];
                }
                match self.vias.first() {
                    Some(Ok(via)) if std::ptr::eq(via.text, value) => via.params.check(),
                    _ => Via::parse(value)?.params.check(),
                }
            }
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Count {
    One,
    List,
    ListOrEmpty,
}

/// The fields whose grammar is checked. All others need only be text.
#[rustfmt::skip]
const FIELDS: &[(&str, Count, Grammar)] = &[
    ("Accept",                  Count::ListOrEmpty, Grammar::Text(media_type)),
    ("Accept-Contact",          Count::List,        Grammar::Text(word_with_params)),
    ("Allow",                   Count::ListOrEmpty, Grammar::Text(word)),
    ("Call-ID",                 Count::One,         Grammar::Text(call_id)),
    ("Call-Info",               Count::List,        Grammar::Address(bracketed)),
    ("Cellular-Network-Info",   Count::List,        Grammar::Text(word_with_params)),
    ("Contact",                 Count::List,        Grammar::Address(contact)),
    ("Content-Disposition",     Count::One,         Grammar::Text(word_with_params)),
    ("Content-Length",          Count::One,         Grammar::Text(content_length)),
    ("Content-Type",            Count::One,         Grammar::Text(media_type)),
    ("CSeq",                    Count::One,         Grammar::Text(cseq)),
    ("Date",                    Count::One,         Grammar::Text(date)),
    ("Event",                   Count::One,         Grammar::Text(word_with_params)),
    ("Expires",                 Count::One,         Grammar::Text(seconds)),
    ("Feature-Caps",            Count::List,        Grammar::Text(word_with_params)),
    ("From",                    Count::One,         Grammar::Address(address)),
    ("Geolocation",             Count::List,        Grammar::Address(bracketed)),
    ("Geolocation-Routing",     Count::One,         Grammar::Text(word)),
    ("Max-Forwards",            Count::One,         Grammar::Text(max_forwards)),
    ("Min-Expires",             Count::One,         Grammar::Text(seconds)),
    ("Min-SE",                  Count::One,         Grammar::Text(seconds_with_params)),
    ("P-Access-Network-Info",   Count::List,        Grammar::Text(word_with_params)),
    ("P-Asserted-Identity",     Count::List,        Grammar::Address(address)),
    ("P-Associated-URI",        Count::ListOrEmpty, Grammar::Address(bracketed)),
    ("P-Preferred-Identity",    Count::List,        Grammar::Address(address)),
    ("Path",                    Count::List,        Grammar::Address(bracketed)),
    ("Proxy-Require",           Count::List,        Grammar::Text(word)),
    ("RAck",                    Count::One,         Grammar::Text(rack)),
    ("Reason",                  Count::List,        Grammar::Text(word_with_params)),
    ("Record-Route",            Count::List,        Grammar::Address(bracketed)),
    ("Require",                 Count::List,        Grammar::Text(word)),
    ("Resource-Priority",       Count::List,        Grammar::Text(priority)),
    ("Retry-After",             Count::One,         Grammar::Text(retry_after)),
    ("Route",                   Count::List,        Grammar::Address(bracketed)),
    ("RSeq",                    Count::One,         Grammar::Text(seconds)),
    ("Service-Route",           Count::List,        Grammar::Address(bracketed)),
    ("Session-Expires",         Count::One,         Grammar::Text(seconds_with_params)),
    ("Supported",               Count::ListOrEmpty, Grammar::Text(word)),
    ("To",                      Count::One,         Grammar::Address(address)),
    ("Unsupported",             Count::List,        Grammar::Text(word)),
    ("Via",                     Count::List,        Grammar::Via),
    ("Warning",                 Count::List,        Grammar::Text(warning)),
];

#[cfg(test)]
pub fn checked_fields() -> impl Iterator<Item = &'static str> {
    FIELDS.iter().map(|(name, ..)| *name)
}

impl Message {
    /// All that is wrong with its syntax, in the order of the bytes.
    pub fn syntax_errors(&self) -> &[SyntaxError] {
        self.cached_syntax_errors(|| SOUND.with_borrow_mut(|sound| syntax_errors(self, sound)))
    }
}

struct Sound {
    start_lines: SoundTexts<64>,
    header_lines: SoundTexts<512>,
    descriptions: SoundTexts<8>,
}

thread_local! {
    static SOUND: RefCell<Box<Sound>> = RefCell::new(Box::new(Sound {
        start_lines: SoundTexts::new(),
        header_lines: SoundTexts::new(),
        descriptions: SoundTexts::new(),
    }));
}

fn syntax_errors(message: &Message, sound: &mut Sound) -> Vec<SyntaxError> {
    let mut syntax_errors = message.framing().to_vec();
    if syntax_errors.iter().any(|syntax_error| syntax_error.kind == SyntaxClass::Unreadable) {
        return syntax_errors;
    }
    let place = |error: ParseError, field: &str| {
        let what = if field.is_empty() { error.what.into_owned() } else { format!("{field}: {}", error.what) };
        SyntaxError { kind: error.kind, span: message.span_of(error.at), what }
    };
    let mut parsed = ParsedValues { addresses: message.all_addresses(), vias: message.vias() };
    let mut errors = Vec::new();
    for field in message.fields() {
        sound.header_lines.check_once(message.line_at(field), || {
            let header = message.header_at(field);
            check_line(header, field.key, &mut parsed, &mut errors);
            if errors.is_empty() {
                return true;
            }
            syntax_errors.extend(errors.drain(..).map(|error| place(error, header.name)));
            false
        });
    }
    sound.start_lines.check_once(message.start_line().as_bytes(), || {
        errors.extend(start_line(message).err());
        errors.is_empty()
    });
    whole_message(message, &mut errors);
    if !message.body().is_empty() {
        syntax_errors.extend_from_slice(&message.parsed_body().syntax_errors);
        for (at, part) in message.parts().filter(|part| part.is(sdp::MEDIA_TYPE)).enumerate() {
            sound.descriptions.check_once(part.content, || {
                let before = errors.len();
                match message.sdp() {
                    Some(first) if at == 0 => errors.extend_from_slice(&first.errors),
                    _ => errors.extend(Sdp::parse(part.content).errors),
                }
                errors.len() == before
            });
        }
    }
    for error in errors {
        syntax_errors.push(place(error, ""));
    }
    syntax_errors.sort_by_key(|syntax_error| syntax_error.span.start);
    syntax_errors
}

/// The place of a header's field in [`FIELDS`].
fn row(header: Header, key: u32) -> Option<usize> {
    static ROWS_BY_KEY: LazyLock<foldhash::HashMap<u32, usize>> = LazyLock::new(|| {
        FIELDS.iter().enumerate().map(|(row, (name, ..))| (fields::key(name.as_bytes()), row)).collect()
    });
    ROWS_BY_KEY.get(&key).copied().filter(|row| header.is(FIELDS[*row].0))
}

/// What is wrong with one header line.
pub fn check_header(header: Header<'_>) -> Vec<ParseError<'_>> {
    let mut errors = Vec::new();
    let key = fields::key(fields::long_name(header.name).as_bytes());
    check_line(header, key, &mut ParsedValues::default(), &mut errors);
    errors
}

fn check_line<'a>(header: Header<'a>, key: u32, parsed: &mut ParsedValues<'a>, errors: &mut Vec<ParseError<'a>>) {
    let row = row(header, key);
    if row.is_none() && !is_token(header.name) {
        return errors.push(ParseError::header(header.name, "a field's name is not a token"));
    }
    if let Some(control) = control_byte(header.value) {
        return errors.push(ParseError::header(control, "the value holds a control byte, or bytes that are not UTF-8"));
    }
    let Some((_, count, grammar)) = row.map(|row| FIELDS[row]) else { return };
    match count {
        Count::ListOrEmpty if header.value.is_empty() => {}
        _ if header.value.is_empty() => errors.push(ParseError::header(header.name, "the value is empty")),
        Count::One => {
            if let Err(error) = parsed.check(grammar, header.value) {
                errors.push(error);
            }
        }
        Count::List | Count::ListOrEmpty => {
            let mut has_empty = false;
            for value in split(header.value, b',') {
                if value.is_empty() {
                    has_empty = true;
                } else if let Err(error) = parsed.check(grammar, value) {
                    errors.push(error);
                }
            }
            if has_empty {
                errors.push(ParseError::header(header.value, "a surplus comma makes an empty value"));
            }
        }
    }
}

/// A control byte that no backslash escapes. A carriage return is in order only as part of a fold.
fn control_byte(value: &str) -> Option<&str> {
    let bytes = value.as_bytes();
    let is_bad = |at: &usize| match bytes[*at] {
        b'\t' | b'\n' => false,
        b'\r' => bytes.get(at + 1) != Some(&b'\n'),
        byte => byte.is_ascii_control() && !bytes[..*at].ends_with(b"\\"),
    };
    if !has_control_byte(bytes) {
        return None;
    }
    (0..bytes.len()).find(is_bad).map(|at| first_char(&value[at..]))
}

fn start_line(message: &Message) -> Checked<'_> {
    let line = message.start_line();
    let error = |at, what: &'static str| Err(ParseError::new(SyntaxClass::StartLine, at, what));
    let version = |word: &'_ str| word.eq_ignore_ascii_case("SIP/2.0");
    if let Some(control) = control_byte(line) {
        return error(control, "the start line holds a control byte, or bytes that are not UTF-8");
    }
    let Some(method) = message.method() else {
        let (first, rest) = cut(line, b' ');
        let (code, reason) = cut(rest.get(1..).unwrap_or(rest), b' ');
        return if !version(first) {
            error(first, "the version is not SIP/2.0")
        } else if !rest.is_empty() && (number(code) != message.status() || message.status().is_none()) {
            error(code, "the status code is not three digits from 100 to 699")
        } else if reason.is_empty() {
            error(line, "no blank follows the status code")
        } else {
            Ok(())
        };
    };
    let uri = message.uri();
    let last = trim(line).rsplit(is_blank).next().unwrap_or(line);
    if !is_token(method) {
        error(method, "the method is not a token")
    } else if line.ends_with(is_blank) {
        error(&line[line.trim_end_matches(is_blank).len()..], "blanks follow the version")
    } else if line.strip_prefix(method).and_then(|rest| rest.strip_prefix(' ')?.strip_prefix(uri)?.strip_prefix(' '))
        != Some(last)
    {
        error(line, "single blanks must part the method, the Request-URI and the version")
    } else if !version(last) {
        error(last, "the version is not SIP/2.0")
    } else if uri.starts_with('<') {
        error(uri, "the Request-URI stands in angle brackets")
    } else {
        match message.request_uri_or_error().clone()?.sip().map(|sip| sip.headers) {
            None | Some("") => Ok(()),
            Some(headers) => error(headers, "the Request-URI has a headers part"),
        }
    }
}

/// Whether a field that takes one value may stand twice. It errs only towards yes.
fn may_repeat_a_single_field(message: &Message) -> bool {
    let mut seen = 0;
    for (at, field) in message.fields().iter().enumerate() {
        let bit = fields::key_bit(field.key);
        if seen & bit != 0
            && message.fields()[..at].iter().any(|earlier| earlier.key == field.key)
            && row(message.header_at(field), field.key).is_none_or(|row| FIELDS[row].1 == Count::One)
        {
            return true;
        }
        seen |= bit;
    }
    false
}

#[cold]
fn missing<'a>(message: &'a Message, name: &str) -> ParseError<'a> {
    ParseError::new(SyntaxClass::Missing, message.start_line(), format!("there is no {name}"))
}

/// What no single field shows: fields that are missing, repeated, or at odds with the rest.
fn whole_message<'a>(message: &'a Message, errors: &mut Vec<ParseError<'a>>) {
    let starts_dialog = message.transaction_method() == "INVITE" && (message.is("INVITE") || message.is_success());
    let mut require = |name: &str, is_there: bool| {
        if !is_there {
            errors.push(missing(message, name));
        }
    };
    require("Via", !message.vias().is_empty() || message.has("Via"));
    require("From", message.has("From"));
    require("To", message.has("To"));
    require("Call-ID", !message.call_id().is_empty() || message.has("Call-ID"));
    require("CSeq", message.cseq().is_some() || message.has("CSeq"));
    require("Max-Forwards", message.method().is_none() || message.has("Max-Forwards"));
    require("Contact", !starts_dialog || message.has("Contact"));
    require("Content-Type", message.body().is_empty() || message.has("Content-Type"));
    if may_repeat_a_single_field(message) {
        for (name, ..) in FIELDS.iter().filter(|(_, count, _)| *count == Count::One) {
            errors.extend(
                message
                    .lines(name)
                    .nth(1)
                    .map(|again| ParseError::new(SyntaxClass::Repeated, again, format!("a second {name}"))),
            );
        }
    }
    if let (Some(method), Some((_, named))) = (message.method(), message.cseq())
        && method != named
    {
        errors.push(ParseError::new(
            SyntaxClass::CSeqMethod,
            named,
            format!("CSeq names {named} in a {method} request"),
        ));
    }
    if let Some(stated) = message.header("Content-Length")
        && number(stated) != Some(message.body().len())
        && is_digits(stated)
    {
        let what = format!("Content-Length is {stated}, but only {} bytes follow", message.body().len());
        errors.push(ParseError::new(SyntaxClass::ContentLength, stated, what));
    }
    // A second message in a datagram is only discarded (RFC 4475 3.1.1.8), but the end of a body is lost.
    let is_padding = |byte: &u8| *byte == 0 || byte.is_ascii_whitespace();
    if !message.surplus().iter().all(is_padding)
        && let Some(stated) = message.header("Content-Length")
        && message.has("Content-Type")
        && !Message::parse(message.surplus()).is_sip()
    {
        let what = format!("Content-Length is {stated}, and cuts off {} more bytes", message.surplus().len());
        errors.push(ParseError::new(SyntaxClass::ContentLength, stated, what));
    }
}

fn word(value: &str) -> Checked<'_> {
    if is_token(value) { Ok(()) } else { Err(ParseError::header(value, "this is not a token")) }
}

fn word_with_params(value: &str) -> Checked<'_> {
    let (head, params) = with_params(value);
    word(head).and_then(|()| params.check())
}

fn media_type(value: &str) -> Checked<'_> {
    MediaType::parse(value).check()
}

fn address<'a>(address: &Address<'a>) -> Checked<'a> {
    address.check()
}

fn bracketed<'a>(address: &Address<'a>) -> Checked<'a> {
    address.check()?;
    if address.is_bracketed() { Ok(()) } else { Err(ParseError::header(address.text, "the URI needs angle brackets")) }
}

fn contact<'a>(address: &Address<'a>) -> Checked<'a> {
    if address.text == "*" {
        return Ok(());
    }
    address.check()?;
    address.params.value("expires").map_or(Ok(()), seconds)
}

fn call_id(value: &str) -> Checked<'_> {
    const WORD: Alphabet = TOKEN.and("()<>:\\\"/[]?{}");
    let (word, host) = cut(value, b'@');
    if WORD.spells(word) && host.get(1..).is_none_or(|host| WORD.spells(host)) {
        Ok(())
    } else {
        Err(ParseError::header(value, "this is not word or word@word"))
    }
}

fn up_to(value: &str, most: u32) -> Checked<'_> {
    match number::<u32>(value) {
        Some(found) if found <= most => Ok(()),
        _ if is_digits(value) => Err(ParseError::new(SyntaxClass::Range, value, format!("the number is above {most}"))),
        _ => Err(ParseError::header(value, "this is not a number")),
    }
}

fn seconds(value: &str) -> Checked<'_> {
    up_to(value, u32::MAX)
}

fn seconds_with_params(value: &str) -> Checked<'_> {
    let (head, params) = with_params(value);
    seconds(head).and_then(|()| params.check())
}

fn retry_after(value: &str) -> Checked<'_> {
    seconds(trim(value.split(['(', ';']).next().unwrap_or(value)))
}

fn max_forwards(value: &str) -> Checked<'_> {
    up_to(value, 255)
}

fn content_length(value: &str) -> Checked<'_> {
    let what = if value.starts_with('-') { "the length is negative" } else { "the length is not a number" };
    if is_digits(value) { Ok(()) } else { Err(ParseError::new(SyntaxClass::ContentLength, value, what)) }
}

fn cseq(value: &str) -> Checked<'_> {
    let (sequence, method) =
        value.split_once(is_blank).ok_or(ParseError::header(value, "this is not a number and a method"))?;
    up_to(sequence, u32::MAX).and_then(|()| word(trim(method)))
}

fn rack(value: &str) -> Checked<'_> {
    let (response, request) =
        value.split_once(is_blank).ok_or(ParseError::header(value, "this is not two numbers and a method"))?;
    up_to(response, u32::MAX).and_then(|()| cseq(trim(request)))
}

fn priority(value: &str) -> Checked<'_> {
    match value.split_once('.') {
        Some((namespace, level)) if is_token(namespace) && is_token(level) && !level.contains('.') => Ok(()),
        _ => Err(ParseError::header(value, "this is not a namespace, a dot and a priority")),
    }
}

fn warning(value: &str) -> Checked<'_> {
    let code = value.split(is_blank).next().unwrap_or(value);
    if is_digits(code) && code.len() == 3 {
        Ok(())
    } else {
        Err(ParseError::new(SyntaxClass::Range, code, "the code is not three digits"))
    }
}

fn date(value: &str) -> Checked<'_> {
    fn up_to_zone(input: &str) -> Parsed<'_, ()> {
        let digits = |count| take_while_m_n(count, count, |c: char| c.is_ascii_digit());
        let name = || take_while_m_n(3, 3, |c: char| c.is_ascii_alphabetic());
        let day = (name(), tag(", "), digits(2), tag(" "), name(), tag(" "), digits(4), tag(" "));
        (day, digits(2), tag(":"), digits(2), tag(":"), digits(2), tag(" ")).map(drop).parse(input)
    }
    match up_to_zone(value) {
        Ok((zone, ())) if strip_prefix(zone, "GMT") == Some("") => Ok(()),
        Ok((zone, ())) => Err(ParseError::header(zone, "the time zone is not GMT")),
        Err(_) => Err(ParseError::header(value, "this is not an RFC 1123 date")),
    }
}

#[test]
fn no_two_checked_fields_share_a_key() {
    let keys = std::collections::BTreeSet::from_iter(FIELDS.iter().map(|(name, ..)| fields::key(name.as_bytes())));
    assert_eq!(keys.len(), FIELDS.len());
}
