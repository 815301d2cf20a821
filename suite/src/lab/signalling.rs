//! How SIP goes between the UE and the P-CSCF, and the keys of IMS AKA.

use std::fmt;
use std::str::FromStr;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::values::deserialize_by_parsing;
use super::{HostAddress, Secret};
use crate::ims::aka::{self};
use crate::ims::sec_agree::{Cipher, Integrity, Suite};

/// What a role sends its requests over.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Preference {
    #[default]
    Udp,
    Tcp,
    /// TCP for a large request, unless the peer refuses it.
    Auto,
}

impl FromStr for Preference {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let all = [Self::Udp, Self::Tcp, Self::Auto];
        all.into_iter().find(|own| own.to_string().eq_ignore_ascii_case(text)).ok_or("expected udp, tcp or auto")
    }
}

impl fmt::Display for Preference {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(["udp", "tcp", "auto"][*self as usize])
    }
}

#[derive(Clone, Debug, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Signalling {
    pub transport: Preference,
    pub ipsec: bool,
    /// The most preferred comes first.
    integrity: Vec<Integrity>,
    encryption: Vec<Cipher>,
    /// The DNS server that is asked in place of the system's.
    pub name_server: Option<HostAddress>,
}

impl Default for Signalling {
    fn default() -> Self {
        let (integrity, encryption) = (vec![Integrity::Sha1, Integrity::Md5], vec![Cipher::AesCbc, Cipher::Null]);
        Self { transport: Preference::Udp, ipsec: false, integrity, encryption, name_server: None }
    }
}

impl Signalling {
    pub fn suites(&self) -> Vec<Suite> {
        self.integrity.iter().flat_map(|integrity| self.encryption.iter().map(|cipher| (*integrity, *cipher))).collect()
    }
}

/// Hex digits as people copy them: in any letter case, with blanks, colons or 0x.
fn bytes<const N: usize>(text: &str) -> Option<[u8; N]> {
    let digits =
        text.to_ascii_lowercase().replace("0x", "").replace(|c: char| c.is_whitespace() || ":-".contains(c), "");
    hex::decode(digits).ok()?.try_into().ok()
}

/// K, OP or OPc. It cannot be printed by accident.
#[derive(Clone, Copy)]
pub struct Key(pub(super) aka::Key);

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Key")
    }
}

impl<'de> Deserialize<'de> for Key {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        bytes(Secret::deserialize(deserializer)?.reveal()).map(Self).ok_or(D::Error::custom("a key is 32 hex digits"))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Amf(pub [u8; 2]);

impl Default for Amf {
    fn default() -> Self {
        Self([0x80, 0])
    }
}

impl FromStr for Amf {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        bytes(text).map(Self).ok_or("an AMF is 4 hex digits in quotes, such as \"8000\"")
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Algorithm {
    #[default]
    Milenage,
    Xor,
}

impl FromStr for Algorithm {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match &*text.to_ascii_lowercase() {
            "milenage" => Ok(Self::Milenage),
            "xor" => Ok(Self::Xor),
            _ => Err("expected milenage or xor"),
        }
    }
}

deserialize_by_parsing!(Preference, Amf, Algorithm);
