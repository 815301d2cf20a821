//! Keeps keys and passwords out of logs and reports.

use super::Message;
use super::grammar::{self, trim};

impl Message {
    /// The bytes with each digest response masked, as a password can be guessed from one, and with the keys that a
    /// challenge has inside a core.
    pub fn without_secrets(&self) -> Vec<u8> {
        let mut bytes = self.bytes().to_vec();
        let names = ["Authorization", "Proxy-Authorization", "WWW-Authenticate", "Proxy-Authenticate"];
        let params = names.into_iter().flat_map(|name| self.values(name));
        let params =
            params.map(|text| grammar::Param::parse(grammar::strip_prefix(text, "Digest ").map_or(text, trim)));
        for param in
            params.filter(|param| ["response", "ck", "ik"].iter().any(|name| param.name.eq_ignore_ascii_case(name)))
        {
            bytes[self.span_of(param.unquoted().unwrap_or(param.name))].fill(b'*');
        }
        mask_stray_keys(&mut bytes);
        bytes
    }
}

/// Half of a key. Fewer hex digits after `ck=` or `ik=` are something else.
const MIN_KEY_DIGITS: usize = 16;

/// Masks the keys that no parser finds: those in a challenge with broken syntax, or in a message that a body quotes.
fn mask_stray_keys(bytes: &mut [u8]) {
    for equals in Vec::from_iter(memchr::memchr_iter(b'=', bytes)) {
        let [before @ .., b'c' | b'C' | b'i' | b'I', b'k' | b'K'] = bytes[..equals].trim_ascii_end() else { continue };
        if before.last().is_some_and(u8::is_ascii_alphanumeric) {
            continue;
        }
        let is_opening = |byte: &&u8| byte.is_ascii_whitespace() || b"\"'\\".contains(byte);
        let start = equals + 1 + bytes[equals + 1..].iter().take_while(is_opening).count();
        let digits = bytes[start..].iter().take_while(|byte| byte.is_ascii_hexdigit()).count();
        if digits >= MIN_KEY_DIGITS {
            bytes[start..start + digits].fill(b'*');
        }
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    const KEY: &str = "00112233445566778899aabbccddeeff";

    fn masked(rest: &str) -> String {
        let message =
            Message::parse(format!("SIP/2.0 401 Unauthorized\r\n{}\r\n\r\n", rest.replace("KEY", KEY)).as_bytes());
        String::from_utf8(message.without_secrets()).unwrap()
    }

    #[rstest]
    #[case::usual(r#"WWW-Authenticate: Digest realm="a",ck="KEY",ik="KEY""#)]
    #[case::of_a_proxy(r#"Proxy-Authenticate: Digest CK="KEY""#)]
    #[case::first_after_a_fold("WWW-Authenticate: Digest\r\n\tck = \"KEY\"")]
    #[case::no_commas(r#"WWW-Authenticate: Digest realm="a" ck="KEY";ik=KEY"#)]
    #[case::open_quote(r#"WWW-Authenticate: Digest realm="a,ck="KEY",ik="KEY"#)]
    #[case::wrapped_by_a_log("WWW-Authenticate: Digest realm=\"a\",\r\nck=\"KEY\"")]
    #[case::in_a_body("Content-Type: message/sip\r\n\r\nWWW-Authenticate: Digest ik=\"KEY\"")]
    fn a_key_is_masked_wherever_it_stands(#[case] rest: &str) {
        let text = masked(rest);
        assert_eq!(text.matches(&"*".repeat(KEY.len())).count(), rest.matches("KEY").count(), "{text}");
    }

    #[test]
    fn other_parameters_stay() {
        assert!(!masked("Contact: <sip:ims.test;track=KEY;ck=1>").contains('*'));
    }
}
