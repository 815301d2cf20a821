//! The small productions that all header fields share (RFC 3261 25.1).

use std::str::FromStr;

use nom::branch::alt;
use nom::bytes::complete::take_while1;
use nom::character::complete::{char, satisfy};
use nom::combinator::recognize;
use nom::multi::many0_count;
use nom::{IResult, Parser};

use super::ParseError;

pub type Parsed<'a, T> = IResult<&'a str, T>;

/// The letters, the digits and some further ASCII characters.
#[derive(Clone, Copy)]
pub struct Alphabet([bool; 256]);

impl Alphabet {
    pub const fn with(further: &str) -> Self {
        let (mut all, mut at) = ([false; 256], 0);
        while at < all.len() {
            all[at] = (at as u8).is_ascii_alphanumeric();
            at += 1;
        }
        Self(all).and(further)
    }

    pub const fn and(mut self, further: &str) -> Self {
        let mut at = 0;
        while at < further.len() {
            self.0[further.as_bytes()[at] as usize] = true;
            at += 1;
        }
        self
    }

    #[inline]
    pub fn has(&self, byte: u8) -> bool {
        self.0[usize::from(byte)]
    }

    pub fn spells(&self, text: &str) -> bool {
        !text.is_empty() && text.bytes().all(|byte| self.has(byte))
    }
}

pub const TOKEN: Alphabet = Alphabet::with("-.!%*_+`'~");

/// Whether `text` is labels of letters, digits and inner hyphens, parted by dots.
pub fn is_labels(text: &str) -> bool {
    let mut last = b'.';
    let fits = |byte: u8| match (std::mem::replace(&mut last, byte), byte) {
        (b'.', b'-' | b'.') | (b'-', b'.') => false,
        _ => const { &Alphabet::with("-.") }.has(byte),
    };
    text.bytes().all(fits) && last.is_ascii_alphanumeric()
}

/// `text` before the first `separator`, and from it on. For short text this is quicker than `str::find`.
#[inline]
pub fn cut(text: &str, separator: u8) -> (&str, &str) {
    text.split_at(text.bytes().position(|byte| byte == separator).unwrap_or(text.len()))
}

pub fn is_token(text: &str) -> bool {
    TOKEN.spells(text)
}

pub fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit())
}

/// Inside a header value a line break is always part of a fold, so it counts as a blank.
#[inline]
pub fn is_blank(c: char) -> bool {
    matches!(c, ' ' | '\t' | '\r' | '\n')
}

#[inline]
pub fn trim(text: &str) -> &str {
    let is_blank = |byte: &u8| is_blank((*byte).into());
    let rest = &text[text.bytes().take_while(is_blank).count()..];
    &rest[..rest.len() - rest.bytes().rev().take_while(is_blank).count()]
}

/// Digits alone: `str::parse` would take a sign as well.
pub fn number<T: FromStr>(text: &str) -> Option<T> {
    is_digits(text).then(|| text.parse().ok()).flatten()
}

/// `text` without `prefix`, in any letter case.
pub fn strip_prefix<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    let (head, rest) = text.split_at_checked(prefix.len())?;
    head.eq_ignore_ascii_case(prefix).then_some(rest)
}

/// `text` without a surrounding pair of delimiters, if it has them.
pub fn unwrap(text: &str, open: char, close: char) -> &str {
    text.strip_prefix(open).and_then(|inner| inner.strip_suffix(close)).unwrap_or(text)
}

pub fn token(input: &str) -> Parsed<'_, &str> {
    take_while1(|c| u8::try_from(c).is_ok_and(|byte| TOKEN.has(byte))).parse(input)
}

fn quoted_text(input: &str) -> Parsed<'_, &str> {
    let plain = take_while1(|c| c != '"' && c != '\\' && (is_blank(c) || !c.is_ascii_control()));
    let pair = recognize((char('\\'), satisfy(|c| c.is_ascii() && c != '\r' && c != '\n')));
    recognize((char('"'), many0_count(alt((plain, pair))))).parse(input)
}

/// Checks that `text`, which starts with a quote, is exactly one quoted string.
pub fn check_quoted(text: &str) -> Result<(), ParseError<'_>> {
    match quoted_text(text).map_or(text, |(rest, _)| rest) {
        "\"" => Ok(()),
        "" => Err(ParseError::header(text, "a quote is never closed")),
        rest if rest.starts_with('"') => Err(ParseError::header(&rest[1..], "text follows the closing quote")),
        rest => Err(ParseError::header(first_char(rest), "a quoted string holds a control byte or a bad escape")),
    }
}

pub fn first_char(text: &str) -> &str {
    &text[..text.chars().next().map_or(0, char::len_utf8)]
}

/// The position of the first `wanted` that is outside quotes and angle brackets.
pub fn find_outside(text: &str, wanted: u8) -> Option<usize> {
    let (bytes, mut at) = (text.as_bytes(), 0);
    if wanted == b',' {
        // Most values have none.
        memchr::memchr(wanted, bytes)?;
    }
    loop {
        at += find_any([wanted, b'"', b'<'], bytes.get(at..)?)?;
        let closer = match bytes[at] {
            byte if byte == wanted => return Some(at),
            b'"' => [b'"', b'\\', b'"'],
            _ => [b'>'; 3],
        };
        at += 1;
        loop {
            at += find_any(closer, bytes.get(at..)?)? + 1;
            if bytes[at - 1] != b'\\' {
                break;
            }
            at += 1;
        }
    }
}

/// memchr pays off only beyond a few bytes.
#[inline]
fn find_any([a, b, c]: [u8; 3], bytes: &[u8]) -> Option<usize> {
    if bytes.len() < 16 {
        bytes.iter().position(|byte| [a, b, c].contains(byte))
    } else {
        memchr::memchr3(a, b, c, bytes)
    }
}

/// The trimmed pieces between separators, empty ones included.
pub fn split(text: &str, separator: u8) -> impl Iterator<Item = &str> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest?;
        let end = find_outside(text, separator);
        rest = end.map(|at| &text[at + 1..]);
        Some(trim(&text[..end.unwrap_or(text.len())]))
    })
}

/// Parts a value such as `1800;refresher=uac` into its head and its parameters.
pub fn with_params(text: &str) -> (&str, Params<'_>) {
    let (head, params) = text.split_at(find_outside(text, b';').unwrap_or(text.len()));
    (trim(head), Params(params))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Param<'a> {
    pub text: &'a str,
    pub name: &'a str,
    /// As written, with any quotes.
    pub value: Option<&'a str>,
}

impl<'a> Param<'a> {
    pub fn parse(text: &'a str) -> Self {
        match cut(text, b'=') {
            (_, "") => Self { text, name: text, value: None },
            (name, value) => Self { text, name: trim(name), value: Some(trim(&value[1..])) },
        }
    }

    pub fn unquoted(&self) -> Option<&'a str> {
        self.value.map(|value| unwrap(value, '"', '"'))
    }

    fn check(&self) -> Result<(), ParseError<'a>> {
        if !is_token(self.name) {
            return Err(ParseError::header(self.text, "a parameter's name is not a token"));
        }
        // A host may stand here too, and `received` holds an IPv6 address with or without brackets (RFC 5118 4.5).
        let is_ipv6 = |value| unwrap(value, '[', ']').parse::<std::net::Ipv6Addr>().is_ok();
        match self.value {
            Some(value) if value.starts_with('"') => check_quoted(value),
            Some(value) if !is_token(value) && !is_ipv6(value) => {
                Err(ParseError::header(self.text, "a parameter's value is no token, host or quoted string"))
            }
            _ => Ok(()),
        }
    }
}

/// A run of `;name=value`, starting at its first semicolon.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Params<'a>(pub &'a str);

impl<'a> Params<'a> {
    #[inline]
    pub fn iter(self) -> impl Iterator<Item = Param<'a>> {
        split(self.0, b';').skip(1).map(Param::parse)
    }

    pub fn get(self, name: &str) -> Option<Param<'a>> {
        self.iter().find(|param| param.name.eq_ignore_ascii_case(name))
    }

    pub fn has(self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// A parameter's value, without quotes.
    pub fn value(self, name: &str) -> Option<&'a str> {
        self.get(name)?.unquoted()
    }

    pub fn check(self) -> Result<(), ParseError<'a>> {
        if let Some(stray) = split(self.0, b';').next().filter(|head| !head.is_empty()) {
            return Err(ParseError::header(stray, "text stands where a semicolon or the end was due"));
        }
        self.iter().try_for_each(|param| match param.text {
            "" => Err(ParseError::header(self.0, "a surplus semicolon makes an empty parameter")),
            _ => param.check(),
        })
    }
}
