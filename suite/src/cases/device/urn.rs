//! The URN for a dialled number (TS 24.229 B.2.2.6, L.2.2.6), and the lists of a ProSe remote UE.

use super::Preconditions;
use crate::cases::Case;
use crate::cases::case::{Setup, case};
use crate::ims::Category;

const POLICE: u8 = 1;
const AMBULANCE: u8 = 2;
const FIRE: u8 = 4;
const TWO: u8 = AMBULANCE | FIRE;

/// Id, title, the category on the device and from the network, and the rest of the conditions.
type Row = (&'static str, &'static str, Option<u8>, Option<u8>, Setup);

#[rustfmt::skip]
const ROWS: &[Row] = &[
    ("urn/no-category",       "A number with no category",                         Some(0),      None,       Preconditions::ordinary),
    ("urn/one-roaming",       "One category when roaming",                         Some(FIRE),   None,       Preconditions::roaming),
    ("urn/several-home",      "Several categories at home",                        Some(TWO),    None,       Preconditions::ordinary),
    ("urn/several-roaming",   "Several categories where the MNC is not the IMSI's", Some(TWO),   None,       Preconditions::roaming),
    ("urn/several-abroad",    "Several categories where the MCC is not the IMSI's", Some(TWO),   None,       Preconditions::abroad),
    ("urn/equivalent-home",   "An equivalent HPLMN counts as visited",             Some(TWO),    None,       Preconditions::in_equivalent_home),
    ("urn/network-only",      "A number and its category from the network alone",  None,         Some(FIRE), Preconditions::ordinary),
    ("urn/network-several",   "Several categories from the network when roaming",  None,         Some(TWO),  Preconditions::roaming),
    ("urn/network-category",  "A number on the device, its category from the network", Some(0),  Some(FIRE), Preconditions::ordinary),
    ("urn/identical",         "The same categories from both when roaming",        Some(TWO),    Some(TWO),  Preconditions::roaming),
    ("urn/clash",             "Different categories from each",                    Some(POLICE), Some(FIRE), Preconditions::ordinary),
    ("urn/limited-service",   "A category in limited service",                     Some(POLICE), None,       Preconditions::limited_service),
    ("prose/stored-number",   "A remote UE detects a number from its stored list", None,         Some(FIRE), |preconditions| preconditions.behind_relay(2)),
    ("prose/configured-number", "A remote UE detects a preconfigured number",      Some(POLICE), None,       |preconditions| preconditions.behind_relay(3)),
];

fn selection(id: &str, title: &str, on_device: Option<u8>, from_network: Option<u8>, setup: Setup) -> Case {
    case(format!("device/{id}"), title)
        .judges(&["ue.urn", "ue.urn-selection"])
        .may_judge(&["ue.calls"])
        .given(move |preconditions| setup(preconditions).listing(on_device, from_network))
        .play_device(async |bench| bench.whole_call(&bench.device().local_number).await)
}

pub fn cases() -> Vec<Case> {
    let single = Category::TYPES.iter().enumerate().map(|(bit, name)| {
        selection(
            &format!("urn/{name}"),
            &format!("Category bit {} gives sos.{name}", bit + 1),
            Some(1 << bit),
            None,
            Preconditions::ordinary,
        )
    });
    single.chain(ROWS.iter().map(|&(id, title, own, given, setup)| selection(id, title, own, given, setup))).collect()
}
