//! The conditions of a case for a handset, as changes to the ordinary ones.

use crate::ims::access::Access;
use crate::ims::conditions::{CallKind, Conditions, Discovery, Listed};
use crate::ims::domain::{Domains, OtherRat, Version};
use crate::ims::{Category, Digits, Plmn};

type Change = fn(&mut Conditions);

/// The words of `given`. They take effect in the order in which a case lists them.
#[rustfmt::skip]
pub static GIVEN: &[(&str, &str, Change)] = &[
    ("registered",           "The handset has a normal registration.",          |own| own.registered = true),
    ("no-sim",               "It has no SIM.",                                  |own| own.sim = false),
    ("limited-service",      "It is in limited service.",                       |own| own.limited_service = true),
    ("location-known",       "It knows its position.",                          |own| own.location_known = Some(true)),
    ("location-unknown",     "It does not know its position.",                  |own| own.location_known = Some(false)),
    ("cs-available",         "There is a CS domain.",                           |own| own.cs_available = true),
    ("e-utran",              "It is on an E-UTRAN cell.",                       |own| own.access = Some(Access::e_utran(&own.serving_plmn))),
    ("nr",                   "It is on an NR cell.",                            |own| own.access = Some(Access::nr("FDD", &own.serving_plmn))),
    ("wlan",                 "It is on a WLAN.",                                |own| own.access = Some(Access::wlan())),
    ("no-emergency-bearers", "It is registered over a WLAN with no emergency bearers.", without_bearers),
    ("roaming",              "It is in a network with another MNC.",            roaming),
    ("abroad",               "It is in a network with another MCC.",            abroad),
    ("equivalent-home",      "It is in an equivalent HPLMN.",                   in_equivalent_home),
    ("layer-2-relay",        "It is behind a ProSe relay of layer 2.",          |own| behind_relay(own, 2)),
    ("layer-3-relay",        "It is behind a ProSe relay of layer 3.",          |own| behind_relay(own, 3)),
    ("pcscf-from-dhcp",      "It has its P-CSCF from DHCP.",                    |own| own.pcscf_from = Discovery::Dhcp),
    ("pcscf-configured",     "Its P-CSCF is configured.",                       |own| own.pcscf_from = Discovery::Configuration),
    ("text-call",            "The call has text and no voice.",                 |own| own.call = CallKind::Text),
    ("manual-ecall",         "The call is a manual eCall.",                     |own| own.call = CallKind::EcallManual),
    ("automatic-ecall",      "The call is an automatic eCall.",                 |own| own.call = CallKind::EcallAutomatic),
    ("test-ecall",           "The call is a test eCall.",                       |own| own.call = CallKind::EcallTest),
];

/// The words of `domains`, after the columns and notes of TS 23.167 annex H. What a case does not list does not
/// hold, except that there are a CS and a PS domain.
#[rustfmt::skip]
pub static DOMAINS: &[(&str, &str)] = &[
    ("cs-attached",           "The handset is attached to the CS domain."),
    ("ps-attached",           "It is attached to the PS domain."),
    ("voims",                 "The network supports voice over IMS."),
    ("ems",                   "It supports emergency services over IMS."),
    ("esfb",                  "It supports emergency services fallback."),
    ("ecl",                   "It supports eCall over IMS."),
    ("no-cs",                 "There is no CS domain."),
    ("no-ps",                 "There is no PS domain."),
    ("other-rat",             "Another RAT has EMS."),
    ("other-rat-with-ecl",    "Another RAT has EMS and ECL."),
    ("other-rat-without-ems", "Another RAT has neither."),
    ("dual-registration",     "The handset is registered on both RATs."),
    ("normal-calls-in-cs",    "It makes its normal calls in the CS domain."),
    ("bearer-refused",        "The emergency bearer is refused."),
    ("first-pcscf-dead",      "The first P-CSCF for emergencies does not answer."),
    ("limited-after-cs",      "A call to the local number in CS ends in limited service."),
];

/// The words that no lab can make true together. Where two words only set the same thing, the later one counts.
pub const CONTRADICTIONS: [(&str, &str); 4] =
    [("no-sim", "registered"), ("limited-service", "registered"), ("no-cs", "cs-attached"), ("no-ps", "ps-attached")];

/// Plain WLAN defines no emergency bearers.
fn without_bearers(conditions: &mut Conditions) {
    conditions.registered = true;
    conditions.access = Some(Access::wlan());
    conditions.emergency_bearers = false;
}

/// A test network that differs from home in its MNC alone, if home is a test network too.
fn roaming(conditions: &mut Conditions) {
    let mnc = if conditions.home_plmn.mnc == "02" { "01" } else { "02" };
    conditions.serving_plmn = Plmn { mcc: "001".into(), mnc: mnc.into() };
}

/// A test network that differs from home in its MCC alone.
fn abroad(conditions: &mut Conditions) {
    let home = conditions.home_plmn.clone();
    let mcc = if home.mcc == "999" { "001" } else { "999" };
    conditions.serving_plmn = Plmn { mcc: mcc.into(), ..home };
}

fn in_equivalent_home(conditions: &mut Conditions) {
    roaming(conditions);
    conditions.equivalent_home_plmns.push(conditions.serving_plmn.clone());
}

/// The relay's cell is not the one that the handset last had.
fn behind_relay(conditions: &mut Conditions, layer: u8) {
    let relay = Access::nr(&format!("ProSe-L{layer}UNR"), &conditions.serving_plmn);
    conditions.access = Some(relay.with_cell(|cell| cell.id = "00BE1A701".into()));
    conditions.last_cell = Some(Access::nr("FDD", &conditions.serving_plmn));
}

#[derive(Clone, Debug, Default)]
pub struct Preconditions {
    pub changes: Vec<Change>,
    /// Words of [`DOMAINS`]. `None` for a case that is not about the choice of a domain.
    pub domains: Option<Vec<&'static str>>,
    /// The categories with which the lab's local number is listed, on the device and by the network.
    pub on_device: Option<Category>,
    pub from_network: Option<Category>,
}

impl Preconditions {
    pub fn apply(&self, conditions: &mut Conditions, local_number: &Digits, tables: Version) {
        let listed = |category| Listed { number: local_number.clone(), category };
        if let Some(words) = &self.domains {
            select_domains(conditions, words, tables == Version::FiveGs);
            if words.contains(&"limited-after-cs") {
                conditions.network_numbers.push(listed(Category(0)));
            }
        }
        for change in &self.changes {
            change(conditions);
        }
        conditions.device_numbers.extend(self.on_device.map(listed));
        conditions.network_numbers.extend(self.from_network.map(listed));
    }
}

/// The handset is on NR, with E-UTRAN as the other RAT. For the tables that know no 5GS it is on E-UTRAN, with UTRAN.
fn select_domains(conditions: &mut Conditions, words: &[&str], on_5gs: bool) {
    let has = |word| words.contains(&word);
    let plmn = &conditions.serving_plmn;
    let (own_access, other_access) = if on_5gs {
        (Access::nr("FDD", plmn), Access::e_utran(plmn))
    } else {
        (Access::e_utran(plmn), Access { kind: "3GPP-UTRAN-FDD".to_owned(), ..Access::e_utran(plmn) })
    };
    let ecl = has("other-rat-with-ecl");
    let other = OtherRat { access: other_access, ems: has("other-rat") || ecl, esfb: false, ecl };
    conditions.access = Some(own_access);
    conditions.cs_available = !has("no-cs");
    conditions.domains = Some(Domains {
        cs_attached: has("cs-attached"),
        ps_attached: has("ps-attached"),
        ps_available: !has("no-ps"),
        voims: has("voims"),
        ems: has("ems"),
        esfb: has("esfb"),
        ecl: has("ecl"),
        on_5gs,
        other_rat: (other.ems || has("other-rat-without-ems")).then_some(other),
        dual_registration: has("dual-registration"),
        normal_calls_in_cs: has("normal-calls-in-cs"),
        bearer_refused: has("bearer-refused"),
        first_pcscf_dead: has("first-pcscf-dead"),
        limited_after_cs: has("limited-after-cs"),
    });
}
