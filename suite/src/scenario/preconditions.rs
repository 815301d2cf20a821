//! The conditions of a case for a handset, as changes to the ordinary ones.

use crate::ims::access::{Access, Rat};
use crate::ims::conditions::{CallKind, Conditions, Discovery, Listed, NormalRegistration};
use crate::ims::domain::{Domains, OtherRat, Version};
use crate::ims::{Category, Plmn, ServiceUrn};
use crate::lab::{Lab, Radio};

type Change = fn(&mut Conditions);

/// For a case that wants the position only because it makes the INVITE large.
pub const LOCATION_IF_POSSIBLE: &str = "location-if-possible";

/// The words of `given`. They take effect in the order in which a case lists them.
#[rustfmt::skip]
pub static GIVEN: &[(&str, &str, Change)] = &[
    ("registered",           "The handset has a normal registration.",          |own| own.registered = true),
    ("no-normal-gruu",       "It has one that was granted with no GRUU.",       without_gruu),
    ("not-registered",       "imsos refuses its normal registration.",          |own| own.normal_registration = NormalRegistration::Refused),
    ("no-sim",               "It has no SIM.",                                  |own| own.sim = false),
    ("limited-service",      "It is in limited service.",                       |own| own.limited_service = true),
    ("location-known",       "It knows its position.",                          |own| own.location_known = Some(true)),
    (LOCATION_IF_POSSIBLE,   "The same, unless the `prepare` hook refuses it.", |own| own.location_known = Some(true)),
    ("location-unknown",     "It does not know its position.",                  |own| own.location_known = Some(false)),
    ("cs-available",         "There is a CS domain.",                           |own| own.cs_available = true),
    ("e-utran",              "It is on an E-UTRAN cell.",                       |own| own.access = Some(Access::e_utran(&own.serving_plmn))),
    ("nr",                   "It is on an NR cell.",                            |own| own.access = Some(Access::nr("FDD", &own.serving_plmn))),
    ("wlan",                 "It is on a WLAN.",                                |own| own.access = Some(Access::wlan())),
    ("no-emergency-bearers", "It is registered over an access with no emergency bearers.", without_bearers),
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
    ("no-msd-update",        "The vehicle cannot give a new MSD in the call.",  |own| own.msd_update = false),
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
    ("other-rat-with-esfb",   "The handset is on UTRAN, and an NR cell has ESFB."),
    ("dual-registration",     "The handset is registered on both RATs."),
    ("normal-calls-in-cs",    "It makes its normal calls in the CS domain."),
    ("bearer-refused",        "The emergency bearer is refused."),
    ("first-pcscf-dead",      "The first P-CSCF for emergencies does not answer."),
    ("limited-after-cs",      "A call to the local number in CS ends in limited service."),
];

/// The words that no lab can make true together. Where two words only set the same thing, the later one counts.
pub const CONTRADICTIONS: [(&str, &str); 5] = [
    ("no-sim", "registered"),
    ("not-registered", "registered"),
    ("limited-service", "registered"),
    ("no-cs", "cs-attached"),
    ("no-ps", "ps-attached"),
];

fn without_gruu(conditions: &mut Conditions) {
    conditions.registered = true;
    conditions.normal_registration = NormalRegistration::NoGruu;
}

/// The access is the bench's to choose: a fixed line or plain WLAN, and not WLAN through an ePDG.
fn without_bearers(conditions: &mut Conditions) {
    conditions.registered = true;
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
    pub is_location_optional: bool,
    /// Words of [`DOMAINS`]. `None` for a case that is not about the choice of a domain.
    pub domains: Option<Vec<&'static str>>,
    /// The categories with which the lab's local number is listed, on the device and by the network.
    pub on_device: Option<Category>,
    pub from_network: Option<Category>,
    /// The URN with which the network lists it.
    pub network_urn: Option<ServiceUrn>,
}

impl Preconditions {
    /// An error says why this lab cannot have them.
    pub fn apply(&self, conditions: &mut Conditions, lab: &Lab) -> Result<(), String> {
        let Some(device) = &lab.device else { return Ok(()) };
        let listed = |category| Listed { number: device.local_number.clone(), category, urn: None };
        if let Some(words) = &self.domains {
            select_domains(conditions, words, lab);
            if words.contains(&"limited-after-cs") {
                conditions.network_numbers.push(listed(Category(0)));
            }
        }
        for change in &self.changes {
            change(conditions);
        }
        conditions.device_numbers.extend(self.on_device.map(listed));
        if self.from_network.is_some() || self.network_urn.is_some() {
            let category = self.from_network.unwrap_or(Category(0));
            conditions.network_numbers.push(Listed { urn: self.network_urn.clone(), ..listed(category) });
        }
        take_cells_from(&lab.radio, conditions)
    }
}

/// Puts the bench's own cells in the place of those that imsos has made up.
fn take_cells_from(radio: &Radio, conditions: &mut Conditions) -> Result<(), String> {
    let other_rat = conditions.domains.as_mut().and_then(|domains| domains.other_rat.as_mut());
    let all = [conditions.access.as_mut(), conditions.last_cell.as_mut(), other_rat.map(|other| &mut other.access)];
    for access in all.into_iter().flatten() {
        let Some(rat) = access.rat() else { continue };
        if !radio.may_have(rat) {
            return Err(format!("it needs {}, and `cells` under [radio] has none", rat.one()));
        }
        // A relay's cell is one that the handset has not been on. `prepare` may report which.
        if let Some(cell) = radio.cell(rat).filter(|_| !access.is_relayed()) {
            *access = cell.access(&conditions.serving_plmn);
        }
    }
    Ok(())
}

/// The RAT that the handset is on, and the other one. 5GS has ESFB and dual registration, and has no CS attach.
/// Only UTRAN can be without a PS domain.
fn rats(words: &[&str], lab: &Lab) -> (Rat, Rat) {
    let has = |word| words.contains(&word);
    let knows_5gs = lab.declared.domain_selection == Version::FiveGs;
    let own = if has("other-rat-with-esfb") || has("no-ps") {
        Rat::Utran
    } else if has("esfb") || has("dual-registration") {
        Rat::Nr
    } else if has("cs-attached") {
        Rat::EUtran
    } else {
        lab.radio.first_rat().unwrap_or(if knows_5gs { Rat::Nr } else { Rat::EUtran })
    };
    let other = match own {
        Rat::Nr => Rat::EUtran,
        Rat::EUtran if !knows_5gs || (!lab.radio.may_have(Rat::Nr) && lab.radio.may_have(Rat::Utran)) => Rat::Utran,
        _ => Rat::Nr,
    };
    (own, other)
}

fn select_domains(conditions: &mut Conditions, words: &[&str], lab: &Lab) {
    let has = |word| words.contains(&word);
    let made_up_cell = |rat| match rat {
        Rat::Nr => Access::nr("FDD", &conditions.serving_plmn),
        Rat::Utran => Access::utran(&conditions.serving_plmn),
        _ => Access::e_utran(&conditions.serving_plmn),
    };
    let (own_rat, other_rat) = rats(words, lab);
    let other = OtherRat {
        access: made_up_cell(other_rat),
        ems: has("other-rat") || has("other-rat-with-ecl"),
        esfb: has("other-rat-with-esfb"),
        ecl: has("other-rat-with-ecl"),
        voims: has("voims"),
        ems_unknown: false,
    };
    conditions.access = Some(made_up_cell(own_rat));
    conditions.cs_available = !has("no-cs");
    conditions.domains = Some(Domains {
        cs_attached: has("cs-attached"),
        ps_attached: has("ps-attached"),
        ps_available: !has("no-ps"),
        voims: has("voims"),
        ems: has("ems"),
        esfb: has("esfb"),
        ecl: has("ecl"),
        on_5gs: own_rat == Rat::Nr,
        other_rat: (other.ems || other.esfb || has("other-rat-without-ems")).then_some(other),
        dual_registration: has("dual-registration"),
        normal_calls_in_cs: has("normal-calls-in-cs"),
        bearer_refused: has("bearer-refused"),
        first_pcscf_dead: has("first-pcscf-dead"),
        limited_after_cs: has("limited-after-cs"),
    });
}
