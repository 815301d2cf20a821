//! A quick way to see that a PIDF-LO is sound, for the plain XML that nearly all of them are.
//!
//! It builds no tree. It gives up on whatever it does not know, such as entities, comments or other letters than ASCII,
//! and on each fault. The XML parser then decides, so this changes only the time that a check takes.

use smallvec::SmallVec;

use crate::sip::grammar::Alphabet;
use crate::sip::scan::find_any;

pub(super) const PIDF: &str = "urn:ietf:params:xml:ns:pidf";
pub(super) const GEOPRIV: &str = "urn:ietf:params:xml:ns:pidf:geopriv10";

const MAX_DEPTH: usize = 16;
const MAX_ATTRIBUTES: usize = 16;
const NAME: Alphabet = Alphabet::with("_-.");
const DECLARATIONS: [&str; 3] = [
    r#"<?xml version="1.0" encoding="UTF-8"?>"#,
    r#"<?xml version="1.0" encoding="utf-8"?>"#,
    r#"<?xml version="1.0"?>"#,
];

#[derive(Clone, Copy)]
struct Name<'a> {
    /// Empty if there is none.
    prefix: &'a [u8],
    local: &'a [u8],
}

#[derive(Clone, Copy, PartialEq)]
enum Namespace {
    Pidf,
    Geopriv,
    Other,
}

/// An element whose end is still to come.
struct Open<'a> {
    /// With its prefix.
    name: &'a [u8],
    /// How many prefixes were in force outside it.
    outer_prefixes: usize,
    is_geopriv: bool,
    location_infos: usize,
    usage_rules: usize,
}

struct Scanner<'a> {
    rest: &'a [u8],
    /// Each prefix with its namespace, the innermost last.
    prefixes: SmallVec<[(&'a [u8], Namespace); 8]>,
    open: SmallVec<[Open<'a>; 8]>,
    /// The attributes of the latest start tag.
    attributes: SmallVec<[Name<'a>; 8]>,
    has_geopriv: bool,
}

/// Compares two names. They are too short to be worth a call of memcmp.
#[inline(always)]
fn is_same(a: &[u8], b: &[u8]) -> bool {
    a.len() == b.len() && a.iter().zip(b).all(|(a, b)| a == b)
}

/// Each step returns `None` to give up.
impl<'a> Scanner<'a> {
    #[inline(always)]
    fn skip(&mut self, text: &str) -> bool {
        let rest = self.rest.strip_prefix(text.as_bytes());
        self.rest = rest.unwrap_or(self.rest);
        rest.is_some()
    }

    fn skip_blanks(&mut self) -> bool {
        let before = self.rest.len();
        self.rest = self.rest.trim_ascii_start();
        self.rest.len() < before
    }

    #[inline(always)]
    fn word(&mut self) -> Option<&'a [u8]> {
        let (word, rest) = self.rest.split_at(self.rest.iter().position(|byte| !NAME.has(*byte))?);
        self.rest = rest;
        word.first()?.is_ascii_alphabetic().then_some(word)
    }

    fn name(&mut self) -> Option<Name<'a>> {
        let first = self.word()?;
        Some(if self.skip(":") {
            Name { prefix: first, local: self.word()? }
        } else {
            Name { prefix: b"", local: first }
        })
    }

    fn namespace(&self, prefix: &[u8]) -> Option<Namespace> {
        self.prefixes.iter().rfind(|(own, _)| is_same(own, prefix)).map(|(_, namespace)| *namespace)
    }

    fn attribute(&mut self) -> Option<()> {
        let name = self.name()?;
        let [b'=', quote @ (b'"' | b'\''), rest @ ..] = self.rest else { return None };
        let (value, rest) = rest.split_at(find_any([*quote, b'<'], rest)?);
        self.rest = rest.strip_prefix(&[*quote])?;
        if self.attributes.len() == MAX_ATTRIBUTES
            || self.attributes.iter().any(|other| is_same(other.local, name.local))
        {
            return None;
        }
        self.attributes.push(name);
        let prefix: &[u8] = match (name.prefix, name.local) {
            (b"", b"xmlns") => b"",
            (_, b"xmlns") | (b"xmlns", b"xml") => return None,
            (b"xmlns", prefix) => prefix,
            _ => return Some(()),
        };
        // XML keeps two of the W3C's namespaces for itself.
        if value.is_empty() || value.ends_with(b"/XML/1998/namespace") || value.ends_with(b"/2000/xmlns/") {
            return None;
        }
        let namespace = if value == PIDF.as_bytes() {
            Namespace::Pidf
        } else if value == GEOPRIV.as_bytes() {
            Namespace::Geopriv
        } else {
            Namespace::Other
        };
        self.prefixes.push((prefix, namespace));
        Some(())
    }

    /// From after the `<` on.
    fn start_tag(&mut self) -> Option<()> {
        let tag = self.rest;
        let name = self.name()?;
        let written_name = &tag[..tag.len() - self.rest.len()];
        let outer_prefixes = self.prefixes.len();
        self.attributes.clear();
        while self.skip_blanks() && !matches!(self.rest.first()?, b'/' | b'>') {
            self.attribute()?;
        }
        let is_bound =
            |own: &Name| matches!(own.prefix, b"" | b"xml" | b"xmlns") || self.namespace(own.prefix).is_some();
        if !self.attributes.iter().all(is_bound) || self.open.len() == MAX_DEPTH {
            return None;
        }

        let namespace = self.namespace(name.prefix)?;
        let is_of_geopriv = namespace == Namespace::Geopriv;
        if let Some(parent) = self.open.last_mut() {
            parent.location_infos += usize::from(is_of_geopriv && name.local == b"location-info");
            parent.usage_rules += usize::from(is_of_geopriv && name.local == b"usage-rules");
        } else {
            let has_entity = self.attributes.iter().any(|own| own.prefix.is_empty() && own.local == b"entity");
            if namespace != Namespace::Pidf || name.local != b"presence" || !has_entity {
                return None;
            }
        }
        let is_geopriv = is_of_geopriv && name.local == b"geopriv";
        self.has_geopriv |= is_geopriv;
        self.open.push(Open { name: written_name, outer_prefixes, is_geopriv, location_infos: 0, usage_rules: 0 });
        if self.skip("/>") { self.close() } else { self.skip(">").then_some(()) }
    }

    fn close(&mut self) -> Option<()> {
        let element = self.open.pop()?;
        self.prefixes.truncate(element.outer_prefixes);
        let is_whole = !element.is_geopriv || (element.location_infos == 1 && element.usage_rules == 1);
        is_whole.then_some(())
    }

    fn document(&mut self) -> Option<()> {
        if let Some(declaration) = DECLARATIONS.iter().find(|own| self.rest.starts_with(own.as_bytes())) {
            self.skip(declaration);
        }
        self.skip_blanks();
        self.rest = self.rest.strip_prefix(b"<")?;
        self.start_tag()?;
        while !self.open.is_empty() {
            self.rest = &self.rest[find_any([b'<'], self.rest)? + 1..];
            if self.skip("/") {
                self.rest = self.rest.strip_prefix(self.open.last()?.name)?.strip_prefix(b">")?;
                self.close()?;
            } else {
                self.start_tag()?;
            }
        }
        (self.has_geopriv && self.rest.trim_ascii().is_empty()).then_some(())
    }
}

/// Whether `content` is surely a sound location object. A no says nothing.
pub fn is_sound(content: &[u8]) -> bool {
    let is_plain = |byte: u8| {
        let is_printable = (b' '..=b'~').contains(&byte) & (byte != b'&') & (byte != b']');
        is_printable | (byte == b'\t') | (byte == b'\r') | (byte == b'\n')
    };
    let mut scanner = Scanner {
        rest: content,
        prefixes: SmallVec::new(),
        open: SmallVec::new(),
        attributes: SmallVec::new(),
        has_geopriv: false,
    };
    // With no branch for each byte, the compiler can look at many at a time.
    content.iter().fold(true, |all, byte| all & is_plain(*byte)) && scanner.document().is_some()
}

#[test]
fn it_says_yes_only_where_the_xml_parser_does() {
    use super::location::{Pidf, TEST_POSITION, presence};
    let sound =
        format!("{}\r\n{}", DECLARATIONS[0], presence("pres:ue@ims.test", &TEST_POSITION.circle())).into_bytes();
    assert!(is_sound(&sound));
    let pieces = [
        "",
        " ",
        "<",
        ">",
        "/",
        "'",
        "\"",
        ":",
        "=",
        "&",
        "]]>",
        "\x0c",
        "é",
        "1",
        "x",
        "<a/>",
        "<a>",
        "</a>",
        "<x:a/>",
        "<xml:a/>",
        "<xmlns:a/>",
        "<gp:usage-rules/>",
        "<gp:geopriv/>",
        " id='1'",
        " x:a='1'",
        " xml:a='1'",
        " xmlns=''",
        " xmlns:gp='x'",
        " xmlns:xml='x'",
        " xmlns:xmlns='x'",
        " gp:xmlns='x'",
        " xmlns:a='http://www.w3.org/2000/xmlns/'",
    ];
    let mut taken = 0;
    for at in 0..sound.len() {
        for piece in pieces {
            for removed in [0, 1] {
                let changed = [&sound[..at], piece.as_bytes(), &sound[at + removed..]].concat();
                if is_sound(&changed) {
                    taken += 1;
                    assert_eq!(Pidf::error_by_parser(&changed), None, "{}", String::from_utf8_lossy(&changed));
                }
            }
        }
    }
    assert!(taken > 1000);
}
