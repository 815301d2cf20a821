//! The changes that no plan lists: values from the grammar, damaged or not, changed bytes, and splices.

use arbitrary::Unstructured;
use fastrand::Rng;

use super::boundaries::BOUNDARIES;
use super::deck::Card;
use super::sample::Sample;
use crate::fuzz::mutation::fields::{self, Field};
use crate::fuzz::mutation::grammar::{self, BODIES};
use crate::fuzz::mutation::{Action, Change, encode};

/// The bytes at which a parser changes its state.
const SEPARATORS: &[u8] = b" \t\r\n;;,,==::@<>\"\"\\/?&%[]().-+*\0";
const LINE_ENDS: [&[u8]; 9] = [b"\r", b"\r", b"\n", b"\r\n", b"\r\n ", b"\n ", b"\r ", b"\r\r\n", b"\r\n\t\r\n "];
/// The fields that every node reads, and so the likeliest to have a parser of their own.
const ALWAYS_READ: &[&str] = &["Via", "Via", "Via", "Via", "To", "To", "From", "Contact", "Route", "CSeq"];
/// The same for a registrar.
const READ_IN_REGISTER: &[&str] =
    &["Contact", "Contact", "Contact", "Authorization", "Allow", "Expires", "Supported", "To"];

fn pick<'a, T>(random: &mut Rng, items: &'a [T]) -> &'a T {
    &items[random.usize(..items.len())]
}

/// A separator or a line end mostly, or any byte.
fn odd_bytes(random: &mut Rng) -> Vec<u8> {
    match random.u8(..12) {
        0 => vec![random.u8(..)],
        1..=3 => pick(random, &LINE_ENDS).to_vec(),
        4 => vec![random.alphanumeric() as u8],
        _ => vec![*pick(random, SEPARATORS)],
    }
}

/// A place in a text. Half of them lie where a word or the text ends, since a parser decides most there.
fn place_in(random: &mut Rng, text: &[u8]) -> usize {
    let at = random.usize(..=text.len());
    match random.u8(..8) {
        0 => text.len(),
        1..=3 => at + text[at..].iter().take_while(|byte| byte.is_ascii_alphanumeric()).count(),
        _ => at,
    }
}

/// One slip of the kinds that a parser's states tell apart: a keyword that ends early or goes on wrongly.
fn damage(random: &mut Rng, text: &mut Vec<u8>) {
    let at = place_in(random, text);
    let word_end = at + text[at..].iter().take_while(|byte| byte.is_ascii_alphanumeric()).count();
    let next = (at + 1).min(text.len());
    match random.u8(..12) {
        0 => text.truncate(at),
        1 => drop(text.splice(at.., odd_bytes(random))),
        2 | 3 => drop(text.drain(at..word_end.max(next))),
        4 => drop(text.splice(at..word_end, odd_bytes(random))),
        5 => text[at..word_end].make_ascii_uppercase(),
        6 | 7 => drop(text.splice(at..next, odd_bytes(random))),
        _ => drop(text.splice(at..at, odd_bytes(random))),
    }
}

pub struct Maker<'a> {
    pub random: &'a mut Rng,
    pub sample: &'a Sample,
}

impl Maker<'_> {
    fn card(&self, kind: &'static str, action: Action, field: &str, text: &[u8]) -> Card {
        Card { change: Change::new(action, field, &encode(text, &self.sample.names.host)), kind }
    }

    fn write(&mut self, rule: &str) -> Vec<u8> {
        let mut choices = [0; 192];
        self.random.fill(&mut choices);
        self.sample.names.write(rule, &mut Unstructured::new(&choices))
    }

    fn written(&mut self, action: Action, field: &str, rule: &str) -> Card {
        let mut text = self.write(rule);
        let slips = *pick(self.random, &[0, 0, 1, 1, 1, 2]);
        for _ in 0..slips {
            damage(self.random, &mut text);
        }
        self.card(if slips == 0 { "grammar" } else { "damaged grammar" }, action, field, &text)
    }

    /// The message ends within a value from the grammar, often right after a separator.
    fn ending(&mut self, name: &str) -> Card {
        let mut text = self.write(name);
        let length = place_in(self.random, &text) + self.random.usize(..2);
        text.truncate(length);
        self.card("cut", Action::End, name, &text)
    }

    fn header(&mut self, name: &str) -> Card {
        let (parameters, uri) = (format!("{name};"), format!("{name}/@uri"));
        if !self.sample.message.has(name) {
            return self.written(Action::Add, name, name);
        }
        match self.random.u8(..10) {
            0 | 1 if grammar::has_rule(&parameters) => self.written(Action::Append, name, &parameters),
            2 if self.sample.field(&uri).is_some() => {
                let rule = if ["From", "To"].contains(&name) { "any-uri" } else { "hop-uri" };
                self.written(Action::Set, &uri, rule)
            }
            0..7 => self.written(Action::Set, name, name),
            7 => self.ending(name),
            _ => self.written(Action::Add, name, name),
        }
    }

    fn near_uri(&mut self) -> Card {
        let field = *pick(self.random, &["request-uri", "From/@uri", "To/@uri", "Route/@uri", "Contact/@uri"]);
        let text = self.write("near-uri");
        self.card(
            "near keyword",
            Action::Set,
            if self.sample.field(field).is_some() { field } else { "To/@uri" },
            &text,
        )
    }

    fn start_line(&mut self) -> Card {
        match (self.sample.message.method(), self.random.u8(..8)) {
            (_, 1) => self.written(Action::Set, "version", "version"),
            (None, 0) => self.written(Action::Set, "reason", "text"),
            (None, _) => self.written(Action::Set, "status", "status"),
            (Some(_), 0) => self.written(Action::Set, "method", "method"),
            (Some(_), _) if self.sample.message.tag_of_to().is_some() => {
                self.written(Action::Set, "request-uri", "hop-uri")
            }
            (Some(_), _) => self.written(Action::Set, "request-uri", "request-uri"),
        }
    }

    fn body(&mut self) -> Card {
        let own =
            Vec::from_iter(BODIES.iter().filter(|(rule, _)| *rule != "multipart" && self.sample.field(rule).is_some()));
        if own.is_empty() || self.random.u8(..4) == 0 {
            let (rule, media_type) = pick(self.random, &BODIES);
            return self.written(Action::Attach, media_type, rule);
        }
        match pick(self.random, &own).0 {
            "sdp" if self.random.bool() => self.written(Action::Append, "sdp", "sdp-line"),
            rule => self.written(Action::Set, rule, rule),
        }
    }

    /// A piece of the start line, a whole header line or a body. A longer one is likelier, up to a line's usual length.
    fn stretch(&mut self) -> &Field {
        let is_stretch = |field: &&Field| match field.name.split_once('/') {
            Some((_, inner)) => inner == "@line",
            None => fields::area(&field.name) == field.name && field.name.starts_with(|c: char| c.is_ascii_lowercase()),
        };
        let stretches = Vec::from_iter(self.sample.fields.iter().filter(is_stretch));
        let weight = |field: &Field| field.span.len().clamp(10, 60);
        let mut at = self.random.usize(..stretches.iter().map(|field| weight(field)).sum::<usize>());
        for field in &stretches {
            match at.checked_sub(weight(field)) {
                Some(rest) => at = rest,
                None => return field,
            }
        }
        stretches[0]
    }

    fn bytes(&mut self) -> Card {
        let Field { name, span, .. } = self.stretch().clone();
        let at = place_in(self.random, &self.sample.message.bytes()[span.clone()]);
        let (action, text, times) = match (self.random.u8(..10), self.sample.message.bytes().get(span.start + at)) {
            (0, Some(byte)) => (Action::Overwrite, vec![byte ^ (1 << self.random.u8(..8))], 1),
            (1, _) => (Action::Delete, Vec::new(), *pick(self.random, &[1, 1, 2, 4, 16])),
            (2, _) => (Action::Delete, Vec::new(), span.len() - at),
            (3 | 4, _) => (Action::Overwrite, odd_bytes(self.random), 1),
            (5 | 6, _) => (Action::End, Vec::new(), 1),
            _ => (Action::Insert, odd_bytes(self.random), 1),
        };
        let Card { change, kind } =
            self.card(if action == Action::End { "cut" } else { "bytes" }, action, &name, &text);
        Card { change: change.times(times).at(at), kind }
    }

    /// A piece of another message, in the place of a field or in the middle of one. No credentials are taken.
    fn splice(&mut self, donor: &Sample) -> Card {
        let giving =
            Vec::from_iter(donor.fields.iter().filter(|field| {
                !["message", "Authorization", "WWW-Authenticate"].contains(&fields::area(&field.name))
            }));
        let piece = &donor.message.bytes()[pick(self.random, &giving).span.clone()];
        if self.random.bool() {
            let field = pick(self.random, &self.sample.fields);
            return self.card("splice", Action::Set, &field.name, piece);
        }
        let Field { name, span, .. } = self.stretch().clone();
        let Card { change, kind } = self.card("splice", Action::Insert, &name, piece);
        Card { change: change.at(self.random.usize(..=span.len())), kind }
    }

    fn boundary(&mut self) -> Card {
        let (field, boundary) = (pick(self.random, &self.sample.fields), pick(self.random, BOUNDARIES));
        let times = self.random.usize(1..=boundary.times);
        Card { change: Change::new(boundary.action, &field.name, boundary.text).times(times), kind: boundary.kind }
    }

    /// `donor` is any other message.
    pub fn any(&mut self, donor: &Sample) -> Card {
        loop {
            let card = match self.random.u8(..100) {
                0..36 => {
                    let names = if self.sample.message.is("REGISTER") { READ_IN_REGISTER } else { ALWAYS_READ };
                    let name = *pick(self.random, names);
                    self.header(name)
                }
                36..54 => {
                    let name = *pick(self.random, grammar::header_names());
                    self.header(name)
                }
                54..65 if self.sample.is_request() => self.near_uri(),
                54..65 => self.header("Via"),
                65..72 => self.start_line(),
                72..80 => self.body(),
                80..94 => self.bytes(),
                94..97 => self.splice(donor),
                _ => self.boundary(),
            };
            if self.sample.may_get_any_target() || !["request-uri", "message"].contains(&card.change.area()) {
                return card;
            }
        }
    }
}
