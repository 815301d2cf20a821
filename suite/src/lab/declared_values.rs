//! The value types of the `[declared]` table.

use crate::ims::{Digits, ServiceUrn};
use crate::sip::Uri;
use crate::sip::grammar::is_token;

/// An emergency service identifier (TS 24.229 5.2.10.1).
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Identifier {
    Service(ServiceUrn),
    Number(Digits),
}

impl std::str::FromStr for Identifier {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = || text.parse().map(Self::Number).ok();
        text.parse()
            .map(Self::Service)
            .ok()
            .or_else(number)
            .ok_or("expected a number such as 112, or a service such as sos")
    }
}

/// What happens to RTP between the roles.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MediaPath {
    None,
    /// The payload arrives as it was sent, through a relay or not.
    Transparent,
    Transcoded,
}

impl std::str::FromStr for MediaPath {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match &*text.to_ascii_lowercase() {
            "none" => Ok(Self::None),
            "transparent" => Ok(Self::Transparent),
            "transcoded" => Ok(Self::Transcoded),
            _ => Err("expected transparent, transcoded or none"),
        }
    }
}

/// What the E-CSCF takes imsos's PSAP for (TS 24.229 5.11.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NextHop {
    Psap,
    /// An IBCF or a BGCF, or anything behind one.
    Border,
}

impl std::str::FromStr for NextHop {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match &*text.to_ascii_lowercase() {
            "psap" => Ok(Self::Psap),
            "ibcf" | "bgcf" => Ok(Self::Border),
            _ => Err("expected psap, ibcf or bgcf"),
        }
    }
}

/// Telephone numbers, with `*` for any digits and `?` for one.
#[derive(Clone, Debug)]
pub struct NumberPattern(pub(super) String);

impl std::str::FromStr for NumberPattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.to_ascii_lowercase();
        let pattern = text.trim_start_matches("tel:").replace([' ', '-', '.', '(', ')'], "");
        let digits = pattern.strip_prefix('+').unwrap_or(&pattern);
        let is_valid = !digits.is_empty() && digits.chars().all(|c| c.is_ascii_digit() || "*?".contains(c));
        is_valid
            .then_some(Self(pattern))
            .ok_or("expected a number, in which * stands for any digits, such as +1555211*")
    }
}

/// Access types of P-Access-Network-Info, by how they start.
#[derive(Clone, Debug)]
pub struct AccessPattern(pub(super) String);

impl std::str::FromStr for AccessPattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let start = text.to_ascii_uppercase();
        let is_known = start == "*" || ["3GPP", "IEEE"].iter().any(|family| start.starts_with(family));
        let error = "expected the start of an access type, such as 3GPP-NR, 3GPP-E-UTRAN or IEEE-802.11";
        (is_known && is_token(&start)).then(|| Self(format!("{start}*"))).ok_or(error)
    }
}

/// A Request-URI that names a PSAP.
#[derive(Clone, Debug)]
pub struct PsapAddress(String);

impl std::str::FromStr for PsapAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let uri = if text.contains(':') { text.to_owned() } else { format!("tel:{}", text.replace(' ', "")) };
        let is_valid = Uri::parse(&uri).is_ok_and(|uri| uri.tel().is_some() || uri.sip().is_some());
        is_valid
            .then_some(Self(uri))
            .ok_or("expected a number or a SIP URI, such as +15555550191 or sip:psap@esinet.test")
    }
}

impl PsapAddress {
    /// Parameters and ports make no difference.
    pub(super) fn is(&self, uri: Uri) -> bool {
        let Ok(own) = Uri::parse(&self.0) else { return false };
        if own.is_telephone() {
            return uri.is_telephone() && own.number() == uri.number();
        }
        let both = own.sip().zip(uri.sip());
        both.is_some_and(|(own, seen)| own.user == seen.user && own.host.host.eq_ignore_ascii_case(seen.host.host))
    }
}

super::values::deserialize_by_parsing!(Identifier, MediaPath, NextHop, AccessPattern, NumberPattern, PsapAddress);
