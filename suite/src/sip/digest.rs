//! The parameters of a Digest challenge, or of the credentials that answer it (RFC 3261 22.4).

use super::Message;
use super::grammar::{Param, is_blank, split, strip_prefix};

#[derive(Clone, Copy, Debug)]
pub struct Digest<'a>(&'a str);

impl<'a> Digest<'a> {
    /// `None` for any other scheme.
    pub fn parse(value: &'a str) -> Option<Self> {
        strip_prefix(value, "Digest").filter(|rest| rest.starts_with(is_blank)).map(Self)
    }

    pub fn all(message: &'a Message, header: &str) -> impl Iterator<Item = Self> {
        message.lines(header).filter_map(Self::parse)
    }

    /// A value as written, without its quotes.
    pub fn get(self, name: &str) -> Option<&'a str> {
        split(self.0, b',').map(Param::parse).find(|param| param.name.eq_ignore_ascii_case(name))?.unquoted()
    }

    /// The value of `ck` or `ik`, whichever stands first.
    pub fn key(self) -> Option<&'a str> {
        let is_key = |text: &&str| strip_prefix(text, "ck").or(strip_prefix(text, "ik")).is_some();
        let mut params = split(self.0, b',').filter(is_key).map(Param::parse);
        params.find(|param| param.name.len() == 2)?.unquoted()
    }

    pub fn unescaped(self, name: &str) -> Option<String> {
        let mut chars = self.get(name)?.chars();
        Some(std::iter::from_fn(|| chars.next().and_then(|c| if c == '\\' { chars.next() } else { Some(c) })).collect())
    }

    pub fn algorithm(self) -> &'a str {
        self.get("algorithm").unwrap_or("MD5")
    }

    pub fn is_aka(self) -> bool {
        strip_prefix(self.algorithm(), "AKAv").is_some()
    }

    fn has(self, name: &str) -> bool {
        self.get(name).is_some_and(|value| !value.is_empty())
    }

    /// Whether credentials take a challenge up.
    pub fn is_answer(self) -> bool {
        self.has("nonce") && self.has("response") && !self.has("auts")
    }

    /// Whether they say instead that its MAC or its SQN is wrong.
    pub fn is_objection(self) -> bool {
        self.has("nonce") && !self.is_answer()
    }
}
