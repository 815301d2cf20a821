//! What a case may require of a lab.

use crate::ims::ServiceUrn;
use crate::ims::domain::Version;
use crate::lab::{Lab, MediaPath, NextHop, Preference};

/// What a reference target must be started with for a case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Means {
    Aka,
    Ipsec,
    Tcp,
    /// Several centres, and the policies that an operator or a regulator may choose.
    Policies,
}

#[derive(Debug)]
pub struct Requirement {
    pub name: &'static str,
    pub holds: fn(&Lab) -> bool,
    /// Why a case is skipped in a lab where it does not hold.
    pub otherwise: &'static str,
    pub means: Option<Means>,
}

const fn requirement(name: &'static str, holds: fn(&Lab) -> bool, otherwise: &'static str) -> Requirement {
    Requirement { name, holds, otherwise, means: None }
}

/// A requirement that only a reference target with `--policies` meets.
const fn policy(name: &'static str, holds: fn(&Lab) -> bool, otherwise: &'static str) -> Requirement {
    requirement(name, holds, otherwise).by(Means::Policies)
}

impl Requirement {
    const fn by(self, means: Means) -> Self {
        Self { means: Some(means), ..self }
    }
}

fn has_eatf(lab: &Lab) -> bool {
    lab.ims.as_ref().is_some_and(|ims| ims.e_stn_sr.is_some())
}

fn has_pstn_psap(lab: &Lab) -> bool {
    lab.declared.mgcf_services.as_ref().is_some_and(|services| !services.is_empty())
}

fn lists_manual_ecall(lab: &Lab) -> bool {
    lab.declared.services.contains(&ServiceUrn::sub_service("ecall.manual"))
}

pub const PSAP: &str = "psap";
pub const EATF: &str = "eatf";
pub const PREPARE_HOOK: &str = "prepare-hook";

#[rustfmt::skip]
pub static REQUIREMENTS: &[Requirement] = &[
    requirement(PSAP,                |lab| !lab.has_external_psap(),                         "imsos does not play the PSAP (`external_psap`)"),
    requirement(EATF,                has_eatf,                                               "there is no `e_stn_sr` under [ims]"),
    requirement("aka",               |lab| lab.subscriber.keys().is_some(),                  "the subscriber has no `k` for IMS AKA").by(Means::Aka),
    requirement("ipsec",             |lab| lab.signalling.ipsec,                             "`ipsec` under [signalling] is off").by(Means::Ipsec),
    requirement("tcp",               |lab| lab.signalling.transport != Preference::Udp,      "`transport` under [signalling] is udp").by(Means::Tcp),
    requirement("anonymous-calls",   |lab| lab.declared.anonymous_calls != Some(false),      "`anonymous_calls = false` is declared"),
    requirement("media-path",        |lab| lab.declared.media_path != Some(MediaPath::None), "`media_path = \"none\"` is declared"),
    requirement("mgcf-services",     has_pstn_psap,                                          "`mgcf_services` is not declared"),
    requirement("number-services",   |lab| !lab.declared.number_services.is_empty(),         "`number_services` is not declared"),
    requirement("manual-ecall",      lists_manual_ecall,                                     "`services` does not list a manual eCall"),
    requirement("resource-priority", |lab| lab.declared.resource_priority,                   "`resource_priority` is not declared"),
    requirement("next-hop-psap",     |lab| lab.declared.next_hop == Some(NextHop::Psap),     "`next_hop = \"psap\"` is not declared"),
    requirement("callback",          |lab| lab.declared.callback,                            "`callback` is not declared"),
    requirement("network-location",  |lab| lab.declared.network_location,                    "`network_location` is not declared"),
    requirement("roaming-plmn",      |lab| lab.declared.roaming_plmn.is_some(),              "`roaming_plmn` is not declared"),
    requirement("not-via-scscf",     |lab| lab.declared.via_scscf == Some(false),            "`via_scscf = false` is not declared"),
    requirement("refuses-with-403",  |lab| lab.declared.refuses_with_403.is_some(),          "`refuses_with_403` is not declared"),
    requirement("refuses-with-420",  |lab| lab.declared.refuses_with_420.is_some(),          "`refuses_with_420` is not declared"),
    requirement("srvcc-alerting",    |lab| lab.declared.srvcc_alerting,                      "`srvcc_alerting` is not declared"),
    requirement("cs-to-ps",          |lab| lab.declared.cs_to_ps,                            "the proposal `cs_to_ps` is not declared"),
    requirement(PREPARE_HOOK,        |lab| lab.device.as_ref().is_some_and(|own| own.can_prepare()), "there is no `prepare` hook to set its conditions"),
    requirement("cs-attempts-hook",  |lab| lab.device.as_ref().is_some_and(|own| own.shows_cs()),    "there is no `cs_attempts` hook"),
    requirement("emergency-pcscf",   |lab| lab.listen.emergency_pcscf.is_some(),             "there is no `emergency_pcscf` under [listen]"),
    requirement("5gs-tables",        |lab| lab.declared.domain_selection == Version::FiveGs, "ESFB and dual registration are only in the `5gs` tables"),
    requirement("esfb",              |lab| lab.declared.esfb,                                "`esfb` is not declared"),
    requirement("text-calls",        |lab| lab.declared.text_calls,                          "`text_calls` is not declared"),
    requirement("ecall",             |lab| lab.declared.ecall,                               "`ecall` is not declared"),
    requirement("hang-up-hook",      |lab| lab.device.as_ref().is_some_and(|own| own.hang_up.is_some()), "there is no `hang_up` hook"),
    requirement("change-hook",       |lab| lab.device.as_ref().is_some_and(|own| own.can_change()),  "there is no `change` hook"),
    requirement("location-discovery", |lab| lab.declared.location_discovery,                 "`location_discovery` is not declared"),
    requirement("keep-alives",       |lab| lab.declared.keep_alives,                         "`keep_alives` is not declared"),
    policy("preconditions",          |lab| lab.radio.preconditions,                           "`preconditions` under [radio] is off"),
    policy("emerg-reg",              |lab| lab.declared.emerg_reg.is_some(),                  "`emerg_reg` is not declared"),
    policy("emerg-reg-retry",        |lab| lab.declared.emerg_reg_retry.is_some(),            "`emerg_reg_retry` is not declared"),
    policy("emerg-request",          |lab| lab.declared.emerg_request.is_some(),              "`emerg_request` is not declared"),
    requirement("giba",              |lab| lab.declared.giba,                                "`giba` is not declared"),
    policy("routing-by-service",     |lab| lab.routing.by_service.is_some(),                  "there is no `by_service` under [routing]"),
    policy("routing-by-cell",        |lab| lab.routing.by_cell.is_some(),                     "there is no `by_cell` under [routing]"),
    policy("routing-by-position",    |lab| lab.routing.by_position.is_some(),                 "there is no `by_position` under [routing]"),
    policy("routing-no-location",    |lab| lab.routing.no_location.is_some(),                 "there is no `no_location` under [routing]"),
    policy("overflow",               |lab| lab.routing.overflow,                              "`overflow` under [routing] is off"),
    policy("two-subscribers",        |lab| lab.subscriber.count > 1,                          "`count` under [subscriber] is 1"),
    policy("partner-numbers",        |lab| !lab.declared.partner_numbers.is_empty(),          "`partner_numbers` is not declared"),
    policy("privacy-identity",       |lab| lab.declared.privacy_identity.is_some(),           "`privacy_identity` is not declared"),
    policy("privacy-location",       |lab| lab.declared.privacy_location.is_some(),           "`privacy_location` is not declared"),
    policy("emergency-expires",      |lab| lab.declared.emergency_expires.is_some(),          "`emergency_expires` is not declared"),
    policy("nat-keep-alive",         |lab| lab.declared.nat_keep_alive,                       "`nat_keep_alive` is not declared"),
    policy("non-dialable-number",    |lab| lab.declared.non_dialable_number,                  "`non_dialable_number` is not declared"),
    policy("calling-party-category", |lab| lab.declared.calling_party_category,               "`calling_party_category` is not declared"),
    policy("attestation",            |lab| lab.declared.attestation,                          "`attestation` is not declared"),
    policy("pcrf-checks-imei",       |lab| lab.declared.pcrf_checks_imei,                     "`pcrf_checks_imei` is not declared"),
    policy("giba-checks",            |lab| lab.declared.giba_checks,                          "`giba_checks` is not declared"),
    policy("third-party-register",   |lab| lab.declared.third_party_register,                 "`third_party_register` is not declared"),
    policy("srvcc-pre-alerting",     |lab| lab.declared.srvcc_pre_alerting,                   "`srvcc_pre_alerting` is not declared"),
    policy("roamer-giba",            |lab| lab.declared.giba,                                 "`giba` is not declared"),
];
