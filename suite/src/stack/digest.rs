//! Digest authentication with MD5 and SHA-256 (RFC 3261 22.4, RFC 7616).

use md5::{Digest, Md5};
use sha2::{Sha256, Sha512_256};

use crate::lab::Secret;
use crate::sip::grammar::{Param, is_blank, split, strip_prefix};

/// The parameters of a Digest challenge or of the credentials that answer it.
#[derive(Clone, Copy, Debug)]
pub struct Fields<'a>(&'a str);

impl<'a> Fields<'a> {
    /// `None` for any other scheme.
    pub fn parse(value: &'a str) -> Option<Self> {
        strip_prefix(value, "Digest").filter(|rest| rest.starts_with(is_blank)).map(Self)
    }

    /// A value as written, without its quotes.
    pub fn get(self, name: &str) -> Option<&'a str> {
        split(self.0, b',').map(Param::parse).find(|param| param.name.eq_ignore_ascii_case(name))?.unquoted()
    }

    fn unescaped(self, name: &str) -> Option<String> {
        let mut chars = self.get(name)?.chars();
        Some(std::iter::from_fn(|| chars.next().and_then(|c| if c == '\\' { chars.next() } else { Some(c) })).collect())
    }

    pub fn algorithm(self) -> &'a str {
        self.get("algorithm").unwrap_or("MD5")
    }

    /// The `response` that credentials with these fields must hold. `None` for an algorithm that is not known.
    pub fn response(self, password: &Secret, method: &str, body: &[u8]) -> Option<String> {
        let algorithm = self.algorithm().to_ascii_uppercase();
        let hash: fn(&[u8]) -> String = match algorithm.trim_end_matches("-SESS") {
            "MD5" => |data| hex::encode(Md5::digest(data)),
            "SHA-256" => |data| hex::encode(Sha256::digest(data)),
            "SHA-512-256" => |data| hex::encode(Sha512_256::digest(data)),
            _ => return None,
        };
        let join = |parts: &[&str]| hash(parts.join(":").as_bytes());
        let field = |name| self.unescaped(name).unwrap_or_default();
        let (nonce, cnonce, qop) = (field("nonce"), field("cnonce"), field("qop"));
        let mut user = join(&[&field("username"), &field("realm"), password.reveal()]);
        if algorithm.ends_with("-SESS") {
            user = join(&[&user, &nonce, &cnonce]);
        }
        let request = match qop.as_str() {
            "auth-int" => join(&[method, &field("uri"), &hash(body)]),
            _ => join(&[method, &field("uri")]),
        };
        Some(match qop.is_empty() {
            true => join(&[&user, &nonce, &request]),
            false => join(&[&user, &nonce, &field("nc"), &cnonce, &qop, &request]),
        })
    }
}

#[derive(Clone, Debug)]
pub struct Credentials {
    pub user: String,
    pub password: Secret,
}

impl Credentials {
    /// The Authorization value for the `count`th use of a challenge's nonce, if its algorithm is known.
    pub fn answer(&self, challenge: Fields, count: u32, method: &str, uri: &str, body: &[u8]) -> Option<String> {
        let (user, realm, nonce) = (&self.user, challenge.get("realm")?, challenge.get("nonce")?);
        let mut fields = format!(" username=\"{user}\",realm=\"{realm}\",nonce=\"{nonce}\",uri=\"{uri}\"");
        fields += &format!(",algorithm={}", challenge.algorithm());
        if let Some(opaque) = challenge.get("opaque") {
            fields += &format!(",opaque=\"{opaque}\"");
        }
        if let Some(offered) = challenge.get("qop") {
            let qop = ["auth", "auth-int"]
                .into_iter()
                .find(|qop| split(offered, b',').any(|o| o.eq_ignore_ascii_case(qop)))?;
            fields += &format!(",qop={qop},nc={count:08x},cnonce=\"{}\"", super::unique());
        }
        let response = Fields(&fields).response(&self.password, method, body)?;
        Some(format!("Digest{fields},response=\"{response}\""))
    }
}

/// A challenge with a fresh nonce, and that nonce.
pub fn challenge(realm: &str, algorithm: &str) -> (String, String) {
    let nonce = super::unique();
    (format!("Digest realm=\"{realm}\",nonce=\"{nonce}\",algorithm={algorithm},qop=\"auth\""), nonce)
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    /// The figures of RFC 7616 3.9.1.
    #[rstest]
    #[case("MD5", "8ca523f5e9506fed4657c9700eebdbec")]
    #[case("SHA-256", "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1")]
    fn published_responses(#[case] algorithm: &str, #[case] response: &str) {
        let credentials = format!(
            "Digest username=\"Mufasa\", realm=\"http-auth@example.org\", uri=\"/dir/index.html\", algorithm={algorithm}, \
             nonce=\"7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v\", nc=00000001, \
             cnonce=\"f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ\", qop=auth"
        );
        let computed = Fields::parse(&credentials).unwrap().response(&"Circle of Life".into(), "GET", b"");
        assert_eq!(computed.as_deref(), Some(response));
    }
}
