//! `{name}` in the texts of a case file: a value of the row, of the lab or of the UE.

use crate::ims::Digits;
use crate::lab::{Identifier, Lab};
use crate::roles::{Abort, FlowResult, Ue};

/// `text` with each `{name}` replaced by what `value` gives for it. Where that is `None` it stays as it is. Braces
/// around anything but a name, as in JSON, are plain text.
pub fn replace<E>(text: &str, mut value: impl FnMut(&str) -> Result<Option<String>, E>) -> Result<String, E> {
    let mut result = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once('{') {
        result.push_str(before);
        let name_length = after.bytes().take_while(|byte| byte.is_ascii_alphanumeric() || b"_.".contains(byte)).count();
        let (name, following) = after.split_at(name_length);
        let is_name = name.starts_with(|c: char| c.is_ascii_alphabetic()) && following.starts_with('}');
        if is_name && let Some(value) = value(&name.to_ascii_lowercase())? {
            result.push_str(&value);
            rest = &following[1..];
        } else {
            result.push('{');
            rest = after;
        }
    }
    Ok(result + rest)
}

pub struct Placeholder {
    pub name: &'static str,
    /// A value that it may have. A file is checked with this one.
    pub example: &'static str,
    /// `None` where the lab has no such value.
    value: fn(&Lab, Option<&Ue>) -> Option<String>,
}

const fn placeholder(
    name: &'static str,
    example: &'static str,
    value: fn(&Lab, Option<&Ue>) -> Option<String>,
) -> Placeholder {
    Placeholder { name, example, value }
}

/// A listed number, and if possible one that is not declared to get a 380.
pub fn forwarded_number(lab: &Lab) -> FlowResult<&Digits> {
    let declared = &lab.declared;
    let is_redirected =
        |number: &Digits| declared.redirected.iter().flatten().any(|id| *id == Identifier::Number(number.clone()));
    let number = declared.emergency_numbers.iter().min_by_key(|number| is_redirected(number));
    number.ok_or_else(|| Abort::NotApplicable("`emergency_numbers` is empty".to_owned()))
}

fn e_stn_sr(lab: &Lab) -> Option<String> {
    Some(lab.ims.as_ref()?.e_stn_sr.as_ref()?.to_string())
}

/// The subscriber's IMSI with another last digit.
fn other_imsi(lab: &Lab) -> String {
    let mut digits = lab.subscriber.imsi.to_string();
    let last = digits.pop().and_then(|digit| digit.to_digit(10)).unwrap_or(0);
    format!("{digits}{}", (last + 5) % 10)
}

/// Sets the last seven digits off in two groups.
fn with_hyphens(mut number: String) -> String {
    for from_end in [4, 8] {
        number.insert(number.len().saturating_sub(from_end).max(2).min(number.len()), '-');
    }
    number
}

#[rustfmt::skip]
pub static PLACEHOLDERS: &[Placeholder] = &[
    placeholder("lab.domain",           "ims.test",                |lab, _| Some(lab.domain.to_string())),
    placeholder("lab.imsi",             "001010000000001",         |lab, _| Some(lab.subscriber.imsi.to_string())),
    placeholder("lab.msisdn",           "+15555550100",            |lab, _| Some(lab.subscriber.msisdn.to_string())),
    placeholder("lab.imei",             "00112233-000001-0",       |lab, _| Some(lab.subscriber.imei.to_string())),
    placeholder("lab.mcc",              "001",                     |lab, _| Some(lab.home_plmn().mcc.into())),
    placeholder("lab.mnc",              "01",                      |lab, _| Some(lab.home_plmn().mnc.into())),
    placeholder("lab.access",           "3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=001011A2B00C0D01", |lab, _| Some(lab.home_access().to_string())),
    placeholder("lab.service",          "urn:service:sos",         |lab, _| Some(lab.declared.main_service().to_string())),
    placeholder("lab.mgcf_service",     "urn:service:sos.marine",  |lab, _| Some(lab.declared.mgcf_services.iter().flatten().next()?.to_string())),
    placeholder("lab.emergency_number", "112",                     |lab, _| Some(forwarded_number(lab).ok()?.to_string())),
    placeholder("lab.e_stn_sr",         "+15555550199",            |lab, _| e_stn_sr(lab)),
    placeholder("lab.e_stn_sr_hyphens", "+1555-555-0199",          |lab, _| e_stn_sr(lab).map(with_hyphens)),
    placeholder("lab.refuses_with_403", "barred.test",             |lab, _| Some(lab.declared.refuses_with_403.as_ref()?.to_string())),
    placeholder("lab.refuses_with_420", "giba.test",               |lab, _| Some(lab.declared.refuses_with_420.as_ref()?.to_string())),
    placeholder("lab.other_imsi",       "001010000000006",         |lab, _| Some(other_imsi(lab))),
    placeholder("lab.partner_number",   "999",                     |lab, _| Some(lab.declared.partner_numbers.first()?.to_string())),
    placeholder("lab.routing_service",  "urn:service:sos.fire",    |lab, _| Some(lab.routing.by_service.as_ref()?.service.to_string())),
    placeholder("lab.routing_access",   "3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=00101800100C0D01", |lab, _| Some(lab.routing.by_cell.as_ref()?.access.to_string())),
    placeholder("lab.routing_position", "60.5 -30.25",             |lab, _| Some(lab.routing.by_position.as_ref()?.position.to_string())),
    placeholder("ue.sip_identity",      "sip:+15555550100@ims.test", |lab, ue| Some(ue.map_or_else(|| lab.impu(), Ue::sip_identity))),
    placeholder("ue.tel_identity",      "tel:+15555550100",        |lab, ue| Some(ue.map_or_else(|| format!("tel:{}", lab.subscriber.msisdn), Ue::tel_identity))),
];

pub fn find(name: &str) -> Option<&'static Placeholder> {
    PLACEHOLDERS.iter().find(|placeholder| placeholder.name == name)
}

/// `text` with the values of this lab and this UE. A case that needs a value which the lab lacks is skipped.
pub fn fill(text: &str, lab: &Lab, ue: Option<&Ue>) -> FlowResult<String> {
    replace(text, |name| {
        let Some(placeholder) = find(name) else { return Ok(None) };
        match (placeholder.value)(lab, ue) {
            Some(value) => Ok(Some(value)),
            None => Err(Abort::NotApplicable(format!("the lab file gives no value for {{{name}}}"))),
        }
    })
}
