//! Identifiers that are strings of digits (TS 23.003 clauses 2 and 3).

use std::fmt;
use std::str::FromStr;

use compact_str::CompactString;

use crate::sip::grammar::is_digits;

/// `text` without the blanks and separators that people type into numbers.
pub(super) fn without_separators(text: &str) -> String {
    text.chars().filter(|c| !c.is_whitespace() && !"-.()/\u{2010}\u{2011}\u{2013}".contains(*c)).collect()
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plmn {
    pub mcc: CompactString,
    /// Two or three digits: 01 and 001 are different networks.
    pub mnc: CompactString,
}

impl FromStr for Plmn {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let digits = without_separators(text);
        if !is_digits(&digits) || !(5..=6).contains(&digits.len()) {
            return Err("a PLMN is a three-digit MCC and a two- or three-digit MNC, such as 001-01");
        }
        Ok(Self { mcc: digits[..3].into(), mnc: digits[3..].into() })
    }
}

impl fmt::Display for Plmn {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}-{}", self.mcc, self.mnc)
    }
}

impl serde::Serialize for Plmn {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// Defines a string of digits that can only be made through `$valid`.
macro_rules! digit_string {
    ($(#[$doc:meta])* $name:ident, $valid:expr, $error:literal) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub struct $name(String);

        impl FromStr for $name {
            type Err = &'static str;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                let valid: fn(&str) -> bool = $valid;
                Some(without_separators(text)).filter(|digits| valid(digits)).map(Self).ok_or($error)
            }
        }

        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str(&self.0)
            }
        }
    };
}

digit_string!(Imsi, |digits| is_digits(digits) && (7..=15).contains(&digits.len()), "an IMSI is 7 to 15 digits");
digit_string!(
    /// An E.164 number with its plus.
    Msisdn,
    |number| number.strip_prefix('+').is_some_and(|digits| is_digits(digits) && digits.len() <= 15),
    "an international number is a plus and up to 15 digits, such as +15555550100"
);
digit_string!(
    /// A short number as it is dialled.
    Digits,
    |digits| is_digits(digits) && digits.len() <= 15,
    "a dialled number is up to 15 digits, such as 112"
);

impl Imsi {
    /// The home network. An IMSI does not show how long its MNC is.
    pub fn plmn(&self, mnc_digits: usize) -> Plmn {
        Plmn { mcc: self.0[..3].into(), mnc: self.0[3..3 + mnc_digits].into() }
    }
}

/// How many digits a test number has, with its country code.
pub const TEST_NUMBER_DIGITS: usize = 11;

/// Whether these digits are one of the numbers 1 NPA 555-0100 to 555-0199, which are nobody's.
pub fn is_test_number(digits: &str) -> bool {
    digits.len() == TEST_NUMBER_DIGITS && digits.starts_with('1') && digits.get(4..9) == Some("55501")
}
