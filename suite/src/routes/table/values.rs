//! The single values of a row, as people type them and as spreadsheets leave them.

use super::header::Column;
use super::record::{Field, Kind, Problem};
use crate::ims::{Digits, Plmn, ServiceUrn};
use crate::lab::{Identifier, Lab};
use crate::sip::grammar::{is_digits, strip_prefix};

const AS_TEXT: &str = "format the column as text, and enter or import its values again";

/// A field in its column.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    pub column: Column,
    pub field: &'a Field,
}

/// A tracking area or a cell.
#[derive(Clone, Copy, Debug)]
pub struct Code {
    pub number: u64,
    /// How many hex digits it is written with.
    pub digits: usize,
    /// It is a plain decimal number to a spreadsheet, which drops the zeros before such a one.
    pub may_lack_zeros: bool,
}

/// `112` of `112.0` and of `112,00`.
fn without_zero_fraction(text: &str) -> &str {
    match text.split_once(['.', ',']) {
        // Three zeros may be a group of thousands.
        Some((whole, "0" | "00")) if is_digits(whole) => whole,
        _ => text,
    }
}

/// Such as `1E+05` or `1,2E5`. `1E5` is a hex number too, and does not count.
fn has_exponent(text: &str) -> bool {
    text.contains(['e', 'E']) && text.contains(['+', '-', '.', ',']) && text.replace(',', ".").parse::<f64>().is_ok()
}

impl Value<'_> {
    pub fn is_empty(self) -> bool {
        self.field.is_empty()
    }

    pub fn problem(self, what: &str, cure: impl Into<String>) -> Problem {
        let shown: String = self.field.text.chars().take(40).collect();
        let more = if shown.len() < self.field.text.len() { "..." } else { "" };
        Problem::new(format!("{} `{shown}{more}` {what}", self.column.name()), cure)
    }

    /// Its text, unless it has none or a spreadsheet has made something else of it.
    pub fn text(&self) -> Result<&str, Problem> {
        let name = self.column.name();
        match self.field.kind {
            Kind::Date => Err(self.problem("has become a date", AS_TEXT)),
            Kind::Uncalculated => Err(Problem::new(
                format!("{name} is a formula that was saved without its value"),
                "open the workbook in a spreadsheet, and save it again",
            )),
            _ if self.is_empty() => Err(Problem::new(format!("{name} is empty"), "fill it in, or remove the row")),
            _ => Ok(&self.field.text),
        }
    }

    /// The digits of a whole number.
    fn digits(&self) -> Result<&str, Problem> {
        let digits = without_zero_fraction(self.text()?);
        if has_exponent(digits) {
            return Err(self.problem("has become a number with an exponent, which may have lost digits", AS_TEXT));
        }
        if !is_digits(digits) {
            return Err(self.problem("is no whole decimal number", "write it with the digits 0 to 9 alone"));
        }
        Ok(digits)
    }

    pub fn decimal(self) -> Result<Code, Problem> {
        let number: u64 = self.digits()?.parse().map_err(|_| self.problem("is too large", "correct it"))?;
        Ok(Code { number, digits: format!("{number:X}").len(), may_lack_zeros: true })
    }

    pub fn hex(self) -> Result<Code, Problem> {
        let text = self.text()?;
        let whole = without_zero_fraction(text);
        let digits = strip_prefix(whole, "0x").unwrap_or(whole);
        let cure = format!("{AS_TEXT}, or write 0x before each");
        // A program that does not keep the number's format leaves only the zeros to show that it was 1E5.
        let was_number = self.field.kind == Kind::Number || whole != text;
        if self.field.kind == Kind::Scientific || has_exponent(text) || (was_number && digits.ends_with("00000")) {
            return Err(self.problem("is a number that a spreadsheet may have made of hex digits such as 1E5", cure));
        }
        if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            let cure = format!("write it with 0 to 9 and A to F alone. If a spreadsheet has changed it, {cure}");
            return Err(self.problem("is no hex number", cure));
        }
        let number = u64::from_str_radix(digits, 16).map_err(|_| self.problem("has too many digits", &cure))?;
        Ok(Code { number, digits: digits.len(), may_lack_zeros: is_digits(whole) && !whole.starts_with('0') })
    }

    /// A latitude or a longitude, up to `limit` either way. `sides` are the letters for plus and for minus.
    pub fn degrees(self, limit: f64, sides: [char; 2]) -> Result<f64, Problem> {
        let text = self.text()?.replace(',', ".").replace('\u{2212}', "-").replace(['°', ' '], "").to_ascii_uppercase();
        let number = text.strip_suffix(sides).filter(|number| !number.starts_with('-')).unwrap_or(&text);
        let Some(degrees) = number.parse::<f64>().ok().filter(|degrees| degrees.is_finite()) else {
            return Err(self.problem("is no number", "write decimal degrees, such as 52.52 or -33,87"));
        };
        if degrees.abs() > limit {
            let cure = "write decimal degrees, and check that latitude and longitude are not swapped";
            return Err(self.problem(&format!("is not from -{limit} to {limit}"), cure));
        }
        Ok(if text.ends_with(sides[1]) { -degrees } else { degrees })
    }

    /// Only an emergency URN or a declared emergency number, as those are the calls that the guard watches.
    pub fn dial(self, lab: &Lab) -> Result<Identifier, Problem> {
        let text = self.text()?;
        if let Ok(service) = text.parse::<ServiceUrn>() {
            return Ok(Identifier::Service(service));
        }
        let digits = without_zero_fraction(strip_prefix(text, "tel:").unwrap_or(text));
        if !is_digits(digits) {
            let cure = "write an emergency number such as 112, or a service such as urn:service:sos.police";
            return Err(self.problem("is no emergency number and no emergency service", cure));
        }
        let declared = &lab.declared.emergency_numbers;
        if let Some(number) = declared.iter().find(|number| number.as_str() == digits) {
            return Ok(Identifier::Number(number.clone()));
        }
        // A spreadsheet makes 0 of 000.
        let has_lost_zeros = |number: &&Digits| {
            number.as_str().strip_suffix(digits).is_some_and(|lost| lost.bytes().all(|digit| digit == b'0'))
        };
        match Vec::from_iter(declared.iter().filter(has_lost_zeros))[..] {
            [number] => Ok(Identifier::Number(number.clone())),
            _ => Err(self.problem(
                "is none of the lab's emergency numbers",
                "if the core takes it for one, add it to `emergency_numbers` under [declared]",
            )),
        }
    }

    pub fn centre(self, lab: &Lab) -> Result<String, Problem> {
        let text = self.text()?;
        match lab.find_centre(text).or_else(|| lab.find_centre(without_zero_fraction(text))) {
            Some(name) => Ok(name.to_owned()),
            None => {
                let names = Vec::from_iter(lab.centre_names().into_iter().take(20)).join(", ");
                Err(self.problem("is no centre of the lab", format!("add it under [centres], or use one of: {names}")))
            }
        }
    }
}

/// An MNC that may have lost zeros is as long as the home network's. One that has kept them stays as it is written.
pub fn plmn(mcc: Value, mnc: Value, lab: &Lab) -> Result<Plmn, Problem> {
    for value in [mcc, mnc] {
        if value.digits()?.len() > 3 {
            return Err(value.problem("has more than 3 digits", "write MCC and MNC in a column each, such as 001, 01"));
        }
    }
    let (mcc, mnc, home) = (format!("{:0>3}", mcc.digits()?), mnc.digits()?, lab.home_plmn());
    let neighbour = [Some(&home), lab.declared.roaming_plmn.as_ref()].into_iter().flatten().find(|own| own.mcc == mcc);
    let length = match neighbour {
        _ if mnc.len() > 1 && mnc.starts_with('0') => mnc.len(),
        Some(known) => known.mnc.len(),
        None if mnc.len() == 1 => home.mnc.len(),
        None => mnc.len(),
    };
    Ok(Plmn { mcc: mcc.into(), mnc: format!("{mnc:0>length$}").into() })
}
