//! Security-Client, Security-Server and Security-Verify with the mechanism `ipsec-3gpp` (RFC 3329, TS 33.203 annex H).

use std::str::FromStr;

use crate::sip::Message;
use crate::sip::grammar::{Params, number, with_params};

pub const CLIENT: &str = "Security-Client";
pub const SERVER: &str = "Security-Server";
pub const VERIFY: &str = "Security-Verify";
const MECHANISM: &str = "ipsec-3gpp";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Integrity {
    Sha1,
    Md5,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cipher {
    AesCbc,
    Null,
}

const INTEGRITY: [(Integrity, &str); 2] = [(Integrity::Sha1, "hmac-sha-1-96"), (Integrity::Md5, "hmac-md5-96")];
const CIPHERS: [(Cipher, &str); 2] = [(Cipher::AesCbc, "aes-cbc"), (Cipher::Null, "null")];

fn named<T: Copy>(table: &[(T, &str)], text: &str) -> Option<T> {
    table.iter().find(|(_, name)| name.eq_ignore_ascii_case(text)).map(|(value, _)| *value)
}

impl FromStr for Integrity {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        named(&INTEGRITY, text).ok_or("expected hmac-sha-1-96 or hmac-md5-96")
    }
}

impl FromStr for Cipher {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        named(&CIPHERS, text).ok_or("expected aes-cbc or null")
    }
}

pub type Suite = (Integrity, Cipher);

/// One end's protected ports, each with the SPI of what comes in on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ports {
    pub spi_c: u32,
    pub spi_s: u32,
    pub port_c: u16,
    pub port_s: u16,
}

impl Ports {
    /// The value of a header field that offers these suites. A server says which it prefers.
    pub fn offer(self, suites: &[Suite], is_ranked: bool) -> String {
        let Self { spi_c, spi_s, port_c, port_s } = self;
        let entry = |(at, (integrity, cipher)): (usize, &Suite)| {
            let (alg, ealg) = (INTEGRITY[*integrity as usize].1, CIPHERS[*cipher as usize].1);
            // A server spells the defaults out, as a handset that rebuilds the field for Security-Verify does.
            let rank = if is_ranked { format!(";q=0.{};prot=esp;mod=trans", 9 - at.min(8)) } else { String::new() };
            format!(
                "{MECHANISM}{rank};alg={alg};ealg={ealg};spi-c={spi_c};spi-s={spi_s};port-c={port_c};port-s={port_s}"
            )
        };
        Vec::from_iter(suites.iter().enumerate().map(entry)).join(", ")
    }
}

/// One `ipsec-3gpp` entry.
#[derive(Clone, Copy, Debug)]
pub struct Entry<'a> {
    pub text: &'a str,
    params: Params<'a>,
}

impl<'a> Entry<'a> {
    /// The most preferred comes first.
    pub fn all(message: &'a Message, header: &str) -> Vec<Self> {
        let entry = |text| {
            let (name, params) = with_params(text);
            name.eq_ignore_ascii_case(MECHANISM).then_some(Self { text, params })
        };
        let mut entries = Vec::from_iter(message.values(header).filter_map(entry));
        let rank = |entry: &Self| entry.params.value("q").and_then(|q| q.parse::<f32>().ok()).unwrap_or(0.0);
        entries.sort_by(|a, b| rank(b).total_cmp(&rank(a)));
        entries
    }

    pub fn ports(&self) -> Option<Ports> {
        let (spi, port) = (
            |name| number(self.params.value(name)?),
            |name| number(self.params.value(name)?).filter(|port| *port != 0),
        );
        Some(Ports { spi_c: spi("spi-c")?, spi_s: spi("spi-s")?, port_c: port("port-c")?, port_s: port("port-s")? })
    }

    /// `None` for one that imsos does not have.
    pub fn suite(&self) -> Option<Suite> {
        let is = |name, due: &str| self.params.value(name).is_none_or(|value| value.eq_ignore_ascii_case(due));
        let suite =
            (self.params.value("alg")?.parse().ok()?, self.params.value("ealg").unwrap_or("null").parse().ok()?);
        (is("prot", "esp") && is("mod", "trans")).then_some(suite)
    }

    /// What keeps it from being a set-up by TS 33.203 7.1 and 7.2. Only a UE must have two different ports.
    pub fn error(&self, is_of_ue: bool) -> Option<&'static str> {
        let ports = if self.params.has("alg") { self.ports() } else { None };
        match ports {
            None => Some("an entry that lacks one of alg, spi-c, spi-s, port-c and port-s"),
            Some(ports) if [ports.port_c, ports.port_s].iter().any(|port| [5060, 5061].contains(port)) => {
                Some("5060 or 5061 as a protected port")
            }
            Some(ports) if (is_of_ue && ports.port_c == ports.port_s) || ports.spi_c == ports.spi_s => {
                Some("one port or SPI for both directions")
            }
            Some(_) => None,
        }
    }
}

/// The entries of a field, in a form that does not depend on letter case, blanks, the order of parameters, or on
/// whether those with their default value are spelt out (TS 33.203 annex H).
pub fn gist(message: &Message, header: &str) -> Vec<Vec<String>> {
    let words = |entry: &Entry| {
        let word = |param: crate::sip::grammar::Param| match param.value.and_then(|value| value.parse::<f64>().ok()) {
            Some(number) => format!("{}={number}", param.name),
            None => format!("{}={}", param.name, param.unquoted().unwrap_or("")),
        };
        let mut words = Vec::from_iter(entry.params.iter().map(|param| word(param).to_ascii_lowercase()));
        words.retain(|word| !["prot=esp", "mod=trans", "ealg=null"].contains(&word.as_str()));
        words.sort();
        words
    };
    Entry::all(message, header).iter().map(words).collect()
}

#[test]
fn a_default_that_is_spelt_out_is_no_change() {
    let gist_of = |more: &str| {
        let entry = format!("ipsec-3gpp;alg=hmac-md5-96;spi-c=1;spi-s=2;port-c=3;port-s=4{more}");
        gist(&crate::sip::MessageBuilder::request("REGISTER", "sip:ims.test").with(VERIFY, entry).build(), VERIFY)
    };
    assert_eq!(gist_of("; prot=ESP; mod=trans; ealg=null"), gist_of(""));
    assert_ne!(gist_of(";mod=tun"), gist_of(""));
}
