//! The header fields of a message or of a body part, as places in its bytes (RFC 3261 7.3).

use smallvec::SmallVec;

use super::scan::find_any;
use super::{Span, SyntaxClass, SyntaxError};

/// The most header lines that are read.
pub const MAX_HEADERS: usize = 1000;

/// The long form of a compact name (RFC 3261 7.3.3 and the IANA registry).
#[inline]
fn expand(name: &[u8]) -> Option<&'static str> {
    let [letter] = name else { return None };
    Some(match letter.to_ascii_lowercase() {
        b'a' => "Accept-Contact",
        b'b' => "Referred-By",
        b'c' => "Content-Type",
        b'e' => "Content-Encoding",
        b'f' => "From",
        b'i' => "Call-ID",
        b'k' => "Supported",
        b'l' => "Content-Length",
        b'm' => "Contact",
        b'o' => "Event",
        b'r' => "Refer-To",
        b's' => "Subject",
        b't' => "To",
        b'v' => "Via",
        b'x' => "Session-Expires",
        _ => return None,
    })
}

#[inline]
pub fn long_name(name: &str) -> &str {
    expand(name.as_bytes()).unwrap_or(name)
}

/// A case-insensitive hash of a long header name. Fields are looked up by it.
#[inline]
pub(super) const fn key(name: &[u8]) -> u32 {
    match name {
        [] => 0,
        [first, ..] => {
            u32::from_le_bytes([name.len() as u8, *first, name[name.len() / 2], name[name.len() - 1]]) | 0x2020_2000
        }
    }
}

const SLOTS: usize = 64;

#[inline]
const fn slot(key: u32) -> usize {
    (key.wrapping_mul(0x9e37_79b1) >> 26) as usize
}

/// One of 64 bits for a key. A set of such bits tells at once that a key is not among some others.
#[inline]
pub(super) const fn key_bit(key: u32) -> u64 {
    1 << slot(key)
}

/// Where to start looking for a field. Each key has a slot, which it may share with others.
#[derive(Clone, Debug)]
pub(super) struct Index([u8; SLOTS]);

impl Index {
    const NONE: u8 = u8::MAX;

    pub fn of(fields: &[Field]) -> Self {
        let mut first_in_slot = [Self::NONE; SLOTS];
        for (at, field) in fields.iter().enumerate().rev() {
            first_in_slot[slot(field.key)] = at.min(usize::from(Self::NONE) - 1) as u8;
        }
        Self(first_in_slot)
    }

    /// No field before this one has the key. `None` if no field has it.
    #[inline(always)]
    pub fn start(&self, key: u32) -> Option<usize> {
        let at = self.0[slot(key)];
        if at == Self::NONE { None } else { Some(at.into()) }
    }
}

pub(super) const fn key_bits<const COUNT: usize>(keys: [u32; COUNT]) -> u64 {
    let mut bits = 0;
    let mut at = 0;
    while at < COUNT {
        bits |= key_bit(keys[at]);
        at += 1;
    }
    bits
}

pub(super) const fn keys<const COUNT: usize>(names: [&str; COUNT]) -> [u32; COUNT] {
    let mut keys = [0; COUNT];
    let mut at = 0;
    while at < COUNT {
        keys[at] = key(names[at].as_bytes());
        at += 1;
    }
    keys
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header<'a> {
    /// As written.
    pub name: &'a str,
    /// Trimmed; folds stay in it.
    pub value: &'a str,
}

impl Header<'_> {
    #[inline(always)]
    pub fn is(&self, name: &str) -> bool {
        if self.name.len() == 1 {
            return self.is_other_spelling_of(name);
        }
        self.name.len() == name.len() && (self.name == name || self.is_other_spelling_of(name))
    }

    fn is_other_spelling_of(&self, name: &str) -> bool {
        long_name(self.name).eq_ignore_ascii_case(name)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Field {
    pub key: u32,
    name: [u32; 2],
    value: [u32; 2],
}

impl Field {
    pub fn name(&self) -> Span {
        self.name[0] as usize..self.name[1] as usize
    }

    pub fn value(&self) -> Span {
        self.value[0] as usize..self.value[1] as usize
    }

    /// From the start of the name to the end of the value.
    pub fn line(&self) -> Span {
        self.name[0] as usize..self.value[1] as usize
    }
}

#[inline]
fn trimmed(bytes: &[u8], span: Span) -> [u32; 2] {
    let start = span.end - bytes[span.clone()].trim_ascii_start().len();
    [start as u32, (start + bytes[start..span.end].trim_ascii_end().len()) as u32]
}

/// The field at `start` and where the next line begins, if the line has the usual form: a long name, a colon, one
/// blank, a value and CRLF. This is only a short cut for [`read`].
#[inline(always)]
fn usual_field(bytes: &[u8], start: usize) -> Option<(Field, usize)> {
    let (name, rest) = bytes[start..].split_at(find_any([b':', b'\n'], &bytes[start..])?);
    let [b':', b' ', value @ .., b'\r'] = &rest[..find_any([b'\n'], rest)?] else { return None };
    let is_trimmed = |text: &[u8]| text.first() > Some(&b' ') && text.last() > Some(&b' ');
    if name.len() < 2 || !is_trimmed(name) || !is_trimmed(value) {
        return None;
    }
    let colon = start + name.len();
    let end = colon + 2 + value.len();
    let field = Field { key: key(name), name: [start as u32, colon as u32], value: [colon as u32 + 2, end as u32] };
    Some((field, end + 2))
}

/// Room on the stack for as many fields as most messages have.
pub(super) type Fields = SmallVec<[Field; 32]>;

pub(super) const NO_COLON: &str = "a header line has no colon";

/// Adds the fields in `bytes` from `start` on, and returns where what follows the empty line begins.
pub(super) fn read(bytes: &[u8], mut start: usize, fields: &mut Fields, errors: &mut Vec<SyntaxError>) -> usize {
    let mut complain = |kind, span, what: &str| errors.push(SyntaxError { kind, span, what: what.to_owned() });
    let mut first_bare_feed = None;
    for count in 1.. {
        if count <= MAX_HEADERS
            && let Some((field, next)) = usual_field(bytes, start)
        {
            fields.push(field);
            start = next;
            continue;
        }
        let feed = find_any([b'\n'], &bytes[start..]).map(|at| start + at);
        let end = feed.unwrap_or(bytes.len());
        let has_return = end > start && bytes[end - 1] == b'\r';
        let line = start..end - usize::from(has_return);
        start = feed.map_or(end, |feed| feed + 1);
        if feed.is_some() && !has_return {
            first_bare_feed.get_or_insert(line.clone());
        }
        let text = &bytes[line.clone()];
        let Some(first) = text.first() else {
            if feed.is_none() {
                complain(SyntaxClass::Framing, line, "no empty line ends the header");
            }
            break;
        };
        if count > MAX_HEADERS {
            complain(SyntaxClass::Unreadable, line, &format!("more than {MAX_HEADERS} header lines"));
            return bytes.len();
        }
        if matches!(first, b' ' | b'\t')
            && let Some(folded) = fields.last_mut()
        {
            if !text.trim_ascii_start().is_empty() {
                folded.value = trimmed(bytes, folded.value().start..line.end);
            }
        } else if let Some(colon) = find_any([b':'], text) {
            let name = text[..colon].trim_ascii_end();
            fields.push(Field {
                key: key(expand(name).map_or(name, str::as_bytes)),
                name: [line.start as u32, (line.start + name.len()) as u32],
                value: trimmed(bytes, line.start + colon + 1..line.end),
            });
        } else {
            complain(SyntaxClass::Framing, line, NO_COLON);
        }
    }
    if let Some(line) = first_bare_feed {
        complain(SyntaxClass::Framing, line, "a line ends in LF, not CRLF");
    }
    start
}
