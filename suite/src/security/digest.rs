//! A UE's side of digest authentication: MD5 and SHA-256 (RFC 7616), and AKAv1-MD5 (RFC 3310).

use std::rc::Rc;

use md5::{Digest as _, Md5};
use sha2::{Sha256, Sha512_256};

use super::usim::{Usim, UsimResult, UsimWrapper};
use crate::ims::aka::{self, Challenge};
use crate::lab::{Lab, Secret};
use crate::sip::grammar::split;
use crate::sip::{Digest, unique};

/// The `response` that credentials with these fields must hold. `None` for an algorithm that is not known.
pub fn response(fields: Digest, password: &[u8], method: &str, body: &[u8]) -> Option<String> {
    let algorithm = fields.algorithm().to_ascii_uppercase();
    let hash: fn(&[u8]) -> String = match algorithm.trim_end_matches("-SESS") {
        "MD5" | "AKAV1-MD5" => |data| hex::encode(Md5::digest(data)),
        "SHA-256" => |data| hex::encode(Sha256::digest(data)),
        "SHA-512-256" => |data| hex::encode(Sha512_256::digest(data)),
        _ => return None,
    };
    let join = |parts: &[&str]| hash(parts.join(":").as_bytes());
    let field = |name| fields.unescaped(name).unwrap_or_default();
    let (nonce, cnonce, qop) = (field("nonce"), field("cnonce"), field("qop"));
    let mut user = hash(&[format!("{}:{}:", field("username"), field("realm")).as_bytes(), password].concat());
    if algorithm.ends_with("-SESS") {
        user = join(&[&user, &nonce, &cnonce]);
    }
    let request = match qop.as_str() {
        "auth-int" => join(&[method, &field("uri"), &hash(body)]),
        _ => join(&[method, &field("uri")]),
    };
    if qop.is_empty() {
        Some(join(&[&user, &nonce, &request]))
    } else {
        Some(join(&[&user, &nonce, &field("nc"), &cnonce, &qop, &request]))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Credentials {
    pub user: String,
    pub password: Option<Secret>,
    pub usim: Option<Usim>,
    pub usim_wrapper: Option<Rc<dyn UsimWrapper>>,
    /// An AKA challenge with no usable Security-Server is abandoned (TS 24.229 5.1.1.5.1).
    pub needs_ipsec: bool,
    /// The latest AKA challenge was not made with our keys.
    pub has_seen_bad_mac: bool,
}

impl Credentials {
    pub fn of(lab: &Lab) -> Self {
        let subscriber = &lab.subscriber;
        Self {
            user: lab.impi(),
            password: subscriber.password.clone(),
            usim: subscriber.keys().map(|keys| Usim { keys, sqn: subscriber.sqn }),
            usim_wrapper: None,
            needs_ipsec: lab.signalling.ipsec,
            has_seen_bad_mac: false,
        }
    }

    fn run_aka(&mut self, nonce: &str) -> Option<UsimResult> {
        let usim = self.usim.as_mut()?;
        let challenge = Challenge::from_nonce(nonce)?;
        self.has_seen_bad_mac = usim.keys.verify(&challenge).is_none();
        match &self.usim_wrapper {
            Some(wrapper) => wrapper.authenticate(usim, &challenge),
            None => Some(usim.authenticate(&challenge)),
        }
    }

    /// The Authorization value for the `count`th use of a challenge's nonce, if its algorithm is known.
    pub fn answer(&mut self, challenge: Digest, count: u32, method: &str, uri: &str, body: &[u8]) -> Option<String> {
        let (user, realm, nonce) = (&self.user, challenge.get("realm")?, challenge.get("nonce")?);
        let mut fields = format!("Digest username=\"{user}\",realm=\"{realm}\",nonce=\"{nonce}\",uri=\"{uri}\"");
        fields += &format!(",algorithm={}", challenge.algorithm());
        if let Some(opaque) = challenge.get("opaque") {
            fields += &format!(",opaque=\"{opaque}\"");
        }
        if let Some(offered) = challenge.get("qop") {
            let is_offered = |qop: &&str| split(offered, b',').any(|offer| offer.eq_ignore_ascii_case(qop));
            let qop = ["auth", "auth-int"].into_iter().find(is_offered)?;
            fields += &format!(",qop={qop},nc={count:08x},cnonce=\"{}\"", unique());
        }
        let with = |password: &[u8]| response(Digest::parse(&fields)?, password, method, body);
        if !challenge.algorithm().eq_ignore_ascii_case(aka::ALGORITHM) {
            let password = self.password.as_ref()?.reveal();
            return Some(format!("{fields},response=\"{}\"", with(password.as_bytes())?));
        }
        Some(match self.run_aka(nonce)? {
            UsimResult::Response(res) => format!("{fields},response=\"{}\"", with(&res)?),
            UsimResult::BadMac => format!("{fields},response=\"\""),
            UsimResult::Auts(auts) => format!("{fields},response=\"{}\",auts=\"{auts}\"", with(b"")?),
        })
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    /// The figures of RFC 7616 3.9.1.
    #[rstest]
    #[case("MD5", "8ca523f5e9506fed4657c9700eebdbec")]
    #[case("SHA-256", "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1")]
    fn published_responses(#[case] algorithm: &str, #[case] due: &str) {
        let credentials = format!(
            "Digest username=\"Mufasa\", realm=\"http-auth@example.org\", uri=\"/dir/index.html\", algorithm={algorithm}, \
             nonce=\"7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v\", nc=00000001, \
             cnonce=\"f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ\", qop=auth"
        );
        let computed = response(Digest::parse(&credentials).unwrap(), b"Circle of Life", "GET", b"");
        assert_eq!(computed.as_deref(), Some(due));
    }
}
