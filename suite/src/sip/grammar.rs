//! The small productions that all header fields share (RFC 3261 25.1).

use nom::branch::alt;
use nom::bytes::complete::take_while1;
use nom::character::complete::{char, satisfy};
use nom::combinator::recognize;
use nom::multi::many0_count;
use nom::{IResult, Parser};

use super::ParseError;
use super::scan::{find_any, has_control_byte};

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

    #[inline]
    pub fn spells(&self, text: &str) -> bool {
        !text.is_empty() && self.has_all(text)
    }

    /// Nearly every text passes, so it is quicker not to stop at the first byte that does not.
    #[inline]
    pub fn has_all(&self, text: &str) -> bool {
        text.bytes().fold(true, |all, byte| all & self.has(byte))
    }
}

pub const TOKEN: Alphabet = Alphabet::with("-.!%*_+`'~");

/// Whether `text` is labels of letters, digits and inner hyphens, parted by dots.
pub fn is_labels(text: &str) -> bool {
    let mut last = b'.';
    for byte in text.bytes() {
        let fits = const { &Alphabet::with("") }.has(byte)
            || (byte == b'-' && last != b'.')
            || (byte == b'.' && last != b'.' && last != b'-');
        if !fits {
            return false;
        }
        last = byte;
    }
    last.is_ascii_alphanumeric()
}

/// `text` before the first `separator`, and from it on.
#[inline(always)]
pub fn cut(text: &str, separator: u8) -> (&str, &str) {
    text.split_at(find_any([separator], text.as_bytes()).unwrap_or(text.len()))
}

#[inline]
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

#[inline(always)]
pub fn trim(text: &str) -> &str {
    match text.as_bytes() {
        [] => text,
        [first, .., last] if *first > b' ' && *last > b' ' => text,
        _ => trim_blanks(text),
    }
}

#[inline(never)]
fn trim_blanks(text: &str) -> &str {
    text.trim_matches(is_blank)
}

/// Digits alone: `str::parse` would take a sign as well.
pub fn number<T: TryFrom<u64>>(text: &str) -> Option<T> {
    /// So many digits cannot overflow.
    const SAFE_DIGITS: usize = 19;
    if text.is_empty() || text.len() > SAFE_DIGITS {
        return if is_digits(text) { T::try_from(text.parse().ok()?).ok() } else { None };
    }
    let mut value: u64 = 0;
    for byte in text.bytes() {
        let digit = byte.wrapping_sub(b'0');
        if digit > 9 {
            return None;
        }
        value = 10 * value + u64::from(digit);
    }
    T::try_from(value).ok()
}

/// `text` without `prefix`, in any letter case.
#[inline(always)]
pub fn strip_prefix<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    let head = text.as_bytes().get(..prefix.len())?;
    // Most texts differ in the first or the last letter, and most others have the usual letter case.
    let ends = |bytes: &[u8]| [bytes.first(), bytes.last()].map(|end| end.map(|byte| byte | 0x20));
    let is_match = ends(head) == ends(prefix.as_bytes())
        && (head == prefix.as_bytes() || head.eq_ignore_ascii_case(prefix.as_bytes()));
    if is_match { text.get(prefix.len()..) } else { None }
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
    if let [b'"', inner @ .., b'"'] = text.as_bytes()
        && !has_control_byte(inner)
        && find_any([b'"', b'\\'], inner).is_none()
    {
        return Ok(());
    }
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
#[inline(always)]
pub fn find_outside(text: &str, wanted: u8) -> Option<usize> {
    let bytes = text.as_bytes();
    // Most values have no comma at all, so that is looked for first.
    let first =
        if wanted == b',' { find_any([wanted], bytes).map(|_| 0)? } else { find_any([wanted, b'"', b'<'], bytes)? };
    if bytes[first] == wanted { Some(first) } else { find_outside_from(bytes, wanted, first) }
}

fn find_outside_from(bytes: &[u8], wanted: u8, mut at: usize) -> Option<usize> {
    loop {
        at += find_any([wanted, b'"', b'<'], bytes.get(at..)?)?;
        if bytes[at] == wanted {
            return Some(at);
        }
        if bytes[at] == b'<' {
            at += find_any([b'>'], &bytes[at..])? + 1;
            continue;
        }
        at += 1;
        loop {
            at += find_any([b'"', b'\\'], bytes.get(at..)?)? + 1;
            if bytes[at - 1] == b'"' {
                break;
            }
            // A backslash escapes the byte after it.
            at += 1;
        }
    }
}

/// See [`split`].
#[derive(Clone)]
pub struct Pieces<'a> {
    /// `None` after the last piece.
    rest: Option<&'a str>,
    separator: u8,
}

impl<'a> Iterator for Pieces<'a> {
    type Item = &'a str;

    #[inline(always)]
    fn next(&mut self) -> Option<&'a str> {
        let text = self.rest.take()?;
        let Some(end) = find_outside(text, self.separator) else { return Some(trim(text)) };
        self.rest = Some(&text[end + 1..]);
        Some(trim(&text[..end]))
    }
}

impl<'a> Pieces<'a> {
    /// As `next`, for callers that are themselves inlined in many places.
    #[inline(never)]
    fn next_out_of_line(&mut self) -> Option<&'a str> {
        self.next()
    }
}

/// The trimmed pieces between separators, empty ones included.
#[inline(always)]
pub fn split(text: &str, separator: u8) -> Pieces<'_> {
    Pieces { rest: Some(text), separator }
}

/// Parts a value such as `1800;refresher=uac` into its head and its parameters.
#[inline]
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
    #[inline(always)]
    pub fn parse(text: &'a str) -> Self {
        Self::split_at(text, cut(text, b'=').0.len())
    }

    /// The name ends at `at`. An equals sign follows, with or without blanks, or nothing.
    #[inline(always)]
    fn split_at(text: &'a str, at: usize) -> Self {
        let (name, rest) = text.split_at(at);
        match trim(rest).strip_prefix('=') {
            Some(value) => Self { text, name: trim(name), value: Some(trim(value)) },
            None => Self { text, name, value: None },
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
    #[inline(always)]
    fn pieces(self) -> Pieces<'a> {
        let rest = match self.0.as_bytes() {
            [] => None,
            [b';', ..] => Some(&self.0[1..]),
            _ => find_outside(self.0, b';').map(|at| &self.0[at + 1..]),
        };
        Pieces { rest, separator: b';' }
    }

    #[inline]
    pub fn iter(self) -> impl Iterator<Item = Param<'a>> {
        self.pieces().map(Param::parse)
    }

    #[inline(always)]
    pub fn get(self, name: &str) -> Option<Param<'a>> {
        if self.0.len() <= name.len() {
            return None;
        }
        let mut pieces = self.pieces();
        while let Some(text) = pieces.next_out_of_line() {
            let Some(rest) = strip_prefix(text, name) else { continue };
            if rest.is_empty() || trim(rest).starts_with('=') {
                return Some(Param::split_at(text, name.len()));
            }
        }
        None
    }

    #[inline(always)]
    pub fn has(self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// A parameter's value, without quotes.
    #[inline(always)]
    pub fn value(self, name: &str) -> Option<&'a str> {
        self.get(name)?.unquoted()
    }

    /// Whether these are tokens alone, as in `;lr` or `;tag=1`. This is only a short cut for [`Self::check`].
    fn is_plain(self) -> bool {
        const PLAIN: Alphabet = TOKEN.and(";=");
        if !self.0.starts_with(';') || !PLAIN.has_all(self.0) {
            return false;
        }
        let mut rest = self.0.as_bytes();
        let mut previous = b'=';
        while let Some((&separator, later)) = rest.split_first() {
            let length = find_any([b';', b'='], later).unwrap_or(later.len());
            if length == 0 || (separator == b'=' && previous == b'=') {
                return false;
            }
            previous = separator;
            rest = &later[length..];
        }
        true
    }

    pub fn check(self) -> Result<(), ParseError<'a>> {
        if self.0.is_empty() {
            return Ok(());
        }
        if !self.0.starts_with(';')
            && let Some(stray) = split(self.0, b';').next().filter(|head| !head.is_empty())
        {
            return Err(ParseError::header(stray, "text stands where a semicolon or the end was due"));
        }
        if self.is_plain() {
            return Ok(());
        }
        for text in self.pieces() {
            if text.is_empty() {
                return Err(ParseError::header(self.0, "a surplus semicolon makes an empty parameter"));
            }
            Param::parse(text).check()?;
        }
        Ok(())
    }
}

#[test]
fn the_short_cut_takes_only_parameters_that_are_sound() {
    let pieces = [";", "=", "a", " ", "\""];
    let mut taken = 0;
    for number in 0..5_usize.pow(7) {
        let text = String::from_iter((0..7).map(|place| pieces[number / 5_usize.pow(place) % 5]));
        for params in (1..=7).map(|length| Params(&text[..length])).filter(|params| params.is_plain()) {
            taken += 1;
            assert!(params.iter().all(|param| param.check().is_ok()), "{params:?}");
        }
    }
    assert!(taken > 100);
}

#[test]
fn a_number_is_digits_that_fit() {
    let texts = ["0", "007", "18446744073709551615", "000000000000000000001", "18446744073709551616", "+1", "", "1 "];
    let numbers = [Some(0), Some(7), Some(u64::MAX), Some(1), None, None, None, None];
    assert_eq!(texts.map(number::<u64>), numbers);
}
