//! The conditions of a case, as changes to the ordinary ones.

use super::domain::Given;
use crate::ims::access::Access;
use crate::ims::conditions::{CallKind, Conditions, Discovery, Listed};
use crate::ims::domain::{Domains, OtherRat, Version};
use crate::ims::{Category, Digits, Plmn};
use crate::lab::Device;

pub struct Preconditions {
    pub conditions: Conditions,
    local_number: Digits,
    has_5gs: bool,
}

impl Preconditions {
    pub fn new(case: &str, ordinary: Conditions, device: &Device, tables: Version) -> Self {
        let conditions = Conditions { case: case.to_owned(), ..ordinary };
        Self { conditions, local_number: device.local_number.clone(), has_5gs: tables == Version::FiveGs }
    }

    fn with(&mut self, change: impl FnOnce(&mut Conditions)) -> &mut Self {
        change(&mut self.conditions);
        self
    }

    pub fn ordinary(&mut self) -> &mut Self {
        self
    }

    pub fn registered(&mut self) -> &mut Self {
        self.with(|conditions| conditions.registered = true)
    }

    pub fn no_sim(&mut self) -> &mut Self {
        self.with(|conditions| conditions.sim = false)
    }

    pub fn limited_service(&mut self) -> &mut Self {
        self.with(|conditions| conditions.limited_service = true)
    }

    pub fn located(&mut self) -> &mut Self {
        self.with(|conditions| conditions.location_known = Some(true))
    }

    pub fn lost(&mut self) -> &mut Self {
        self.with(|conditions| conditions.location_known = Some(false))
    }

    pub fn with_cs(&mut self) -> &mut Self {
        self.with(|conditions| conditions.cs_available = true)
    }

    pub fn on(&mut self, access: impl FnOnce(&Plmn) -> Access) -> &mut Self {
        self.with(|conditions| conditions.access = Some(access(&conditions.serving_plmn)))
    }

    /// Registered over plain WLAN, which defines no emergency bearers.
    pub fn without_bearers(&mut self) -> &mut Self {
        self.registered().on(|_| Access::wlan()).with(|conditions| conditions.emergency_bearers = false)
    }

    pub fn served_by(&mut self, plmn: Plmn) -> &mut Self {
        self.with(|conditions| conditions.serving_plmn = plmn)
    }

    /// In a test network that differs from home in its MNC alone, if home is a test network too.
    pub fn roaming(&mut self) -> &mut Self {
        let mnc = if self.conditions.home_plmn.mnc == "02" { "01" } else { "02" };
        self.served_by(Plmn { mcc: "001".to_owned(), mnc: mnc.to_owned() })
    }

    /// In a test network that differs from home in its MCC alone.
    pub fn abroad(&mut self) -> &mut Self {
        let home = self.conditions.home_plmn.clone();
        self.served_by(Plmn { mcc: if home.mcc == "999" { "001" } else { "999" }.to_owned(), ..home })
    }

    pub fn in_equivalent_home(&mut self) -> &mut Self {
        self.roaming().with(|conditions| conditions.equivalent_home_plmns.push(conditions.serving_plmn.clone()))
    }

    /// Behind a relay of layer 2 or 3, whose cell is not the one that the handset last had.
    pub fn behind_relay(&mut self, layer: u8) -> &mut Self {
        self.on(|plmn| {
            Access::nr(&format!("ProSe-L{layer}UNR"), plmn).with_cell(|cell| cell.id = "00BE1A701".to_owned())
        });
        self.with(|conditions| conditions.last_cell = Some(Access::nr("FDD", &conditions.serving_plmn)))
    }

    pub fn pcscf_from(&mut self, discovery: Discovery) -> &mut Self {
        self.with(|conditions| conditions.pcscf_from = discovery)
    }

    pub fn calling(&mut self, kind: CallKind) -> &mut Self {
        self.with(|conditions| conditions.call = kind)
    }

    /// On NR, with E-UTRAN as the other RAT. For the tables that know no 5GS: on E-UTRAN, with UTRAN.
    pub fn selecting(&mut self, given: &[Given]) -> &mut Self {
        let has = |wanted| given.contains(&wanted);
        let (ems, ecl) = (has(Given::OtherRat) || has(Given::OtherRatWithEcl), has(Given::OtherRatWithEcl));
        let plmn = &self.conditions.serving_plmn;
        let (own, access) = match self.has_5gs {
            true => (Access::nr("FDD", plmn), Access::e_utran(plmn)),
            false => (Access::e_utran(plmn), Access { kind: "3GPP-UTRAN-FDD".to_owned(), ..Access::e_utran(plmn) }),
        };
        let other = OtherRat { access, ems, esfb: false, ecl };
        let domains = Domains {
            cs_attached: has(Given::CsAttached),
            ps_attached: has(Given::PsAttached),
            ps_available: !has(Given::NoPs),
            voims: has(Given::VoIms),
            ems: has(Given::Ems),
            esfb: has(Given::Esfb),
            ecl: has(Given::Ecl),
            on_5gs: self.has_5gs,
            other_rat: (ems || has(Given::OtherRatWithoutEms)).then_some(other),
            dual_registration: has(Given::Dual),
            normal_calls_in_cs: has(Given::NormalCallsInCs),
            bearer_refused: has(Given::BearerRefused),
            first_pcscf_dead: has(Given::FirstPcscfDead),
            limited_after_cs: has(Given::LimitedAfterCs),
        };
        self.listing(None, has(Given::LimitedAfterCs).then_some(0)).on(|_| own);
        self.with(|conditions| (conditions.domains, conditions.cs_available) = (Some(domains), !has(Given::NoCs)))
    }

    /// Lists the lab's local number with these category octets, on the device and from the network.
    pub fn listing(&mut self, on_device: Option<u8>, from_network: Option<u8>) -> &mut Self {
        let listed = |bits| Listed { number: self.local_number.clone(), category: Category(bits) };
        let (own, given) = (on_device.map(listed), from_network.map(listed));
        self.with(|conditions| {
            conditions.device_numbers.extend(own);
            conditions.network_numbers.extend(given);
        })
    }
}
