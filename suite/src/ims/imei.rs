//! The equipment identifier and its URN (RFC 7254, RFC 7255).

use crate::sip::grammar::number;
use std::fmt;
use std::str::FromStr;

use super::identity::without_separators;
use crate::sip::Message;
use crate::sip::grammar::{Params, is_digits, strip_prefix, unwrap};

const PREFIX: &str = "urn:gsma:imei:";

/// Type allocation code and serial number: the part that identifies a device (TS 24.229 5.2.10.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Imei {
    tac: u32,
    serial: u32,
}

impl Imei {
    /// The Contact parameter that carries it.
    pub fn instance_param(self) -> String {
        format!(";+sip.instance=\"<{PREFIX}{self}>\"")
    }

    /// Another device of the same type.
    pub fn sibling(self, step: u32) -> Self {
        Self { serial: (self.serial + step) % 1_000_000, ..self }
    }

    /// The IMEI in a message's Contact.
    pub fn of(message: &Message) -> Option<Self> {
        Some(ImeiUrn::parse(instance_id(message)?)?.ok()?.imei)
    }
}

/// As people write it: 14 digits, or 15 with the spare or check digit, with any separators.
impl FromStr for Imei {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let digits = without_separators(strip_prefix(text, PREFIX).unwrap_or(text));
        let parsed = (is_digits(&digits) && (14..=15).contains(&digits.len()))
            .then(|| Some(Self { tac: digits[..8].parse().ok()?, serial: digits[8..14].parse().ok()? }));
        parsed.flatten().ok_or("an IMEI is 14 or 15 digits, such as 00112233-000001-0")
    }
}

/// As a device sends it: the last digit is 0, not the check digit (RFC 7254 4.2.3).
impl fmt::Display for Imei {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:08}-{:06}-0", self.tac, self.serial)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ImeiUrn<'a> {
    pub imei: Imei,
    pub spare: &'a str,
    pub params: Params<'a>,
}

impl<'a> ImeiUrn<'a> {
    /// `None` for a URN of another kind, and an error for an IMEI URN that breaks the grammar.
    pub fn parse(urn: &'a str) -> Option<Result<Self, &'static str>> {
        let error = "an IMEI is 8 digits, a hyphen, 6 digits, a hyphen and 1 digit";
        Some(Self::parse_value(strip_prefix(urn, PREFIX)?).ok_or(error))
    }

    fn parse_value(value: &'a str) -> Option<Self> {
        let (tac, rest) = value.split_at_checked(8)?;
        let (serial, rest) = rest.strip_prefix('-')?.split_at_checked(6)?;
        let (spare, rest) = rest.strip_prefix('-')?.split_at_checked(1)?;
        if !is_digits(spare) || Params(rest).check().is_err() {
            return None;
        }
        Some(Self { imei: Imei { tac: number(tac)?, serial: number(serial)? }, spare, params: Params(rest) })
    }
}

/// The URN in the `+sip.instance` parameter of the first Contact.
pub fn instance_id(message: &Message) -> Option<&str> {
    Some(unwrap(message.address("Contact")?.params.value("+sip.instance")?, '<', '>'))
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    #[rstest]
    fn typed_forms(
        #[values("00112233-000001-0", "00112233000001", "001122330000017", "00 112233 000001 7")] text: &str,
    ) {
        assert_eq!(text.parse::<Imei>().unwrap().to_string(), "00112233-000001-0");
    }

    #[rstest]
    #[case("urn:gsma:imei:00112233-000001-0;svn=42", Some(true))]
    #[case("URN:GSMA:IMEI:00112233-000001-7", Some(true))]
    #[case("urn:gsma:imei:001122330000010", Some(false))]
    #[case("urn:gsma:imei:00112233-000001-00", Some(false))]
    #[case("urn:uuid:00000000-0000-4000-8000-000000000001", None)]
    fn urns(#[case] urn: &str, #[case] valid: Option<bool>) {
        assert_eq!(ImeiUrn::parse(urn).map(|parsed| parsed.is_ok()), valid);
    }
}
