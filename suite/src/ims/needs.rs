//! What a case's conditions ask of a bench, beyond a home cell and a restart of the radio.

use super::access::Access;
use super::conditions::{CallKind, Conditions, Discovery, Listed};
use super::domain::Domains;

/// A list of numbers in a form that can be compared.
fn entries(list: &[Listed]) -> Vec<String> {
    list.iter().map(|listed| serde_json::json!(listed).to_string()).collect()
}

/// The columns of the tables, without the identity of the other RAT's cell.
fn columns(domains: &Option<Domains>) -> serde_json::Value {
    let mut domains = domains.clone();
    if let Some(other) = domains.as_mut().and_then(|domains| domains.other_rat.as_mut()) {
        other.access = Access::wlan();
    }
    serde_json::json!(domains)
}

impl Conditions {
    /// Each need in words. What the fewest benches have comes first.
    pub fn needs(&self) -> Vec<&'static str> {
        let is_relayed = self.access.as_ref().is_some_and(Access::is_relayed);
        let other_rat = self.domains.as_ref().and_then(|domains| domains.other_rat.as_ref());
        let rat = |access: Option<&Access>| access.and_then(Access::rat).map_or("", |rat| rat.one());
        let all = [
            (is_relayed, "a ProSe relay"),
            (self.pcscf_from != Discovery::Bearer, "a P-CSCF from DHCP or from the configuration"),
            (!self.msd_update, "a vehicle that cannot give a new MSD"),
            (self.cs_available, "a CS domain"),
            (other_rat.is_some(), rat(other_rat.map(|other| &other.access))),
            (self.call.is_ecall() || self.call == CallKind::EcallTest, "an eCall unit"),
            (self.call == CallKind::Text, "a call with text and no voice"),
            (self.domains.is_some(), "control of what the cell indicates, such as VoIMS and EMS"),
            (!self.emergency_bearers, "an access with no emergency bearers"),
            (!self.sim, "a handset with no SIM"),
            (self.limited_service, "limited service"),
            (!self.equivalent_home_plmns.is_empty(), "an equivalent HPLMN"),
            (self.serving_plmn.mcc != self.home_plmn.mcc, "a network in another country"),
            (self.is_roaming(), "a visited network"),
            (!self.network_numbers.is_empty(), "emergency numbers from the network"),
            (self.device_numbers.len() > 1, "emergency numbers on the SIM"),
            (self.location_known == Some(true), "a handset that knows its position"),
            (self.location_known == Some(false), "a handset that does not know its position"),
            (self.access.is_some(), rat(self.access.as_ref())),
            (self.registered, "a normal registration"),
        ];
        all.into_iter().filter(|(is_needed, _)| *is_needed).map(|(_, need)| need).collect()
    }

    /// What a case that asks for these conditions is about, and `real` does not have.
    pub fn missing_in(&self, real: &Self) -> Option<&'static str> {
        let has = real.needs();
        if let Some(need) = self.needs().into_iter().find(|need| !has.contains(need)) {
            return Some(need);
        }
        let is_kept = |asked: &[Listed], real: &[Listed]| entries(asked).iter().all(|own| entries(real).contains(own));
        let has_other_numbers = (self.device_numbers.len() > 1 && !is_kept(&self.device_numbers, &real.device_numbers))
            || !is_kept(&self.network_numbers, &real.network_numbers);
        if has_other_numbers {
            Some("the emergency numbers with their categories")
        } else if self.domains.is_some() && columns(&self.domains) != columns(&real.domains) {
            Some("the row of the table that the case is about")
        } else {
            (self.call != real.call).then_some("this kind of call")
        }
    }
}
