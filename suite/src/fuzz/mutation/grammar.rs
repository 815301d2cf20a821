//! Writes values from `grammar.txt`. `arbitrary` makes each choice, so the live fuzzer and cargo-fuzz share the rules.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use arbitrary::Unstructured;

use crate::ims::{alternative_service, ecall, location};
use crate::sip::sdp;

/// Below this depth, each rule takes its first alternative and repeats nothing.
const MAX_DEPTH: usize = 12;

/// The bodies that the grammar can write: each rule with its media type. A part's field has the rule's name too.
pub const BODIES: [(&str, &str); 6] = [
    ("sdp", sdp::MEDIA_TYPE),
    ("pidf", location::MEDIA_TYPE),
    ("3gpp-xml", alternative_service::MEDIA_TYPE),
    ("msd", ecall::MSD_TYPE),
    ("ecall-control", ecall::CONTROL_TYPE),
    ("multipart", "multipart/mixed;boundary=b"),
];

/// The names that the grammar takes from the lab.
#[derive(Clone)]
pub struct Names {
    /// The sender's host as it stands in a URI.
    pub host: String,
    pub domain: String,
}

enum Symbol {
    Bytes(Vec<u8>),
    Rule {
        name: &'static str,
        least: usize,
        most: usize,
    },
    /// The first letters of what a rule gives.
    StartOf(&'static str),
}

type Alternative = Vec<Symbol>;

static RULES: LazyLock<BTreeMap<&str, Vec<Alternative>>> = LazyLock::new(|| {
    let mut rules: BTreeMap<_, Vec<_>> = BTreeMap::new();
    let mut name = "";
    for line in include_str!("grammar.txt").lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
        let alternatives = match line.trim_start().strip_prefix("| ") {
            Some(more) => more,
            None => {
                let (new, alternatives) = line.split_once(" = ").expect("a rule has a name and alternatives");
                name = new;
                alternatives
            }
        };
        rules.entry(name).or_default().extend(alternatives.split(" | ").map(read_alternative));
    }
    rules
});

fn read_alternative(text: &'static str) -> Alternative {
    let mut symbols = Vec::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once('{') {
        let (reference, after) = after.split_once('}').expect("a closing brace");
        let (least, most) = match reference.chars().last() {
            Some('?') => (0, 1),
            Some('*') => (0, 3),
            _ => (1, 1),
        };
        symbols.push(Symbol::Bytes(unescape(before)));
        symbols.push(match reference.strip_suffix("...") {
            Some(name) => Symbol::StartOf(name),
            None => Symbol::Rule { name: reference.trim_end_matches(['?', '*']), least, most },
        });
        rest = after;
    }
    symbols.push(Symbol::Bytes(unescape(rest)));
    symbols
}

fn unescape(text: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once('\\') {
        bytes.extend(before.bytes());
        let (byte, length) = match after.as_bytes()[0] {
            b'r' => (b'\r', 1),
            b'n' => (b'\n', 1),
            b't' => (b'\t', 1),
            b's' => (b' ', 1),
            b'x' => (u8::from_str_radix(&after[1..3], 16).expect("two hex digits"), 3),
            other => (other, 1),
        };
        bytes.push(byte);
        rest = &after[length..];
    }
    bytes.extend(rest.bytes());
    bytes
}

impl Names {
    fn value_of(&self, name: &str) -> Option<&str> {
        match name {
            "host" => Some(&self.host),
            "address" => Some(self.host.trim_matches(['[', ']'])),
            "family" if self.host.starts_with('[') => Some("IP6"),
            "family" => Some("IP4"),
            "domain" => Some(&self.domain),
            _ => None,
        }
    }

    fn expand(&self, rule: &str, choices: &mut Unstructured, depth: usize, out: &mut Vec<u8>) {
        if let Some(value) = self.value_of(rule) {
            return out.extend(value.bytes());
        }
        let alternatives = &RULES[rule];
        let is_free = depth < MAX_DEPTH;
        let chosen = if is_free { choices.choose_index(alternatives.len()).unwrap_or(0) } else { 0 };
        for symbol in &alternatives[chosen] {
            match *symbol {
                Symbol::Bytes(ref bytes) => out.extend(bytes),
                Symbol::Rule { name, least, most } => {
                    let count = if is_free { choices.int_in_range(least..=most).unwrap_or(least) } else { least };
                    for _ in 0..count {
                        self.expand(name, choices, depth + 1, out);
                    }
                }
                Symbol::StartOf(name) => {
                    let start = out.len();
                    self.expand(name, choices, depth + 1, out);
                    out.truncate(choices.int_in_range(start + 1..=out.len()).unwrap_or(out.len()));
                }
            }
        }
    }

    /// A valid value of this rule.
    pub fn write(&self, rule: &str, choices: &mut Unstructured) -> Vec<u8> {
        let mut out = Vec::new();
        self.expand(rule, choices, 0, &mut out);
        out
    }

    /// The value that the first alternatives give.
    pub fn example(&self, rule: &str) -> Vec<u8> {
        self.write(rule, &mut Unstructured::new(&[]))
    }
}

pub fn has_rule(name: &str) -> bool {
    RULES.contains_key(name)
}

/// The header fields that the grammar can write.
pub fn header_names() -> &'static [&'static str] {
    static NAMES: LazyLock<Vec<&str>> = LazyLock::new(|| {
        let is_header = |name: &&str| name.starts_with(|c: char| c.is_ascii_uppercase()) && !name.ends_with(';');
        RULES.keys().copied().filter(is_header).collect()
    });
    &NAMES
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sip::syntax::checked_fields;

    #[test]
    fn each_rule_that_is_named_exists() {
        let names = Names { host: String::new(), domain: String::new() };
        for symbol in RULES.values().flatten().flatten() {
            if let Symbol::Rule { name, .. } | Symbol::StartOf(name) = symbol {
                assert!(has_rule(name) || names.value_of(name).is_some(), "{name}");
            }
        }
    }

    #[test]
    fn each_field_whose_syntax_imsos_checks_has_a_rule() {
        assert_eq!(checked_fields().find(|name| !header_names().contains(name)), None);
    }
}
