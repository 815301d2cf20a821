//! Keeps keys and passwords out of logs and reports.

use super::Message;
use super::grammar::{self, trim};

impl Message {
    /// The bytes with each digest response masked, as a password can be guessed from one, and with the keys that a
    /// challenge has inside a core.
    pub fn without_secrets(&self) -> Vec<u8> {
        let mut bytes = self.bytes().to_vec();
        let names = ["Authorization", "Proxy-Authorization", "WWW-Authenticate"];
        let params = names.into_iter().flat_map(|name| self.values(name));
        let params =
            params.map(|text| grammar::Param::parse(grammar::strip_prefix(text, "Digest ").map_or(text, trim)));
        for param in
            params.filter(|param| ["response", "ck", "ik"].iter().any(|name| param.name.eq_ignore_ascii_case(name)))
        {
            bytes[self.span_of(param.unquoted().unwrap_or(param.name))].fill(b'*');
        }
        bytes
    }
}
