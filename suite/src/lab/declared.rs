//! What the vendor says that the target supports, and which policy it follows.
//!
//! `None` means that nothing is declared, so every outcome that the spec allows is accepted.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Deserialize;
use wildmatch::WildMatch;

use super::Domain;
use super::declared_values::{AccessPattern, Identifier, MediaPath, NextHop, NumberPattern, PsapAddress};
use super::values::some_duration;
use crate::ims::domain::Version;
use crate::ims::{Digits, Plmn, ServiceUrn, contact};
use crate::sip::{Message, Uri};

#[derive(Clone, Debug, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Declared {
    /// Whether the subscriber's emergency registration is granted.
    pub emergency_registration: Option<bool>,
    /// The service URNs in the P-CSCF's list.
    pub services: Vec<ServiceUrn>,
    /// The numbers in the P-CSCF's list.
    pub emergency_numbers: Vec<Digits>,
    /// The URN that each number becomes.
    pub number_services: BTreeMap<Digits, ServiceUrn>,
    /// Which of them get a 380 on a normal registration. The others must then be forwarded.
    pub redirected: Option<Vec<Identifier>>,
    pub redirect_action: Option<bool>,
    pub redirect_contact: Option<bool>,
    /// The services whose PSAP is in the PSTN.
    pub mgcf_services: Option<Vec<ServiceUrn>>,
    /// The Request-URIs that the core puts in the place of a URN.
    pub psap_addresses: Vec<PsapAddress>,
    pub next_hop: Option<NextHop>,
    /// Calls over these accesses get no 380.
    served_accesses: Vec<AccessPattern>,
    /// These numbers get no 380 on an emergency registration, or with none.
    pub served_numbers: Vec<Digits>,
    /// The core sends a 180 of its own before the PSAP rings.
    pub local_ringback: bool,
    /// An LRF's reference numbers, which take the place of the caller's identity (TS 24.229 5.11.3).
    pub routing_keys: Vec<NumberPattern>,
    pub anonymous_calls: Option<bool>,
    /// The network gives anonymous calls an identity from its PCRF or LRF.
    pub anonymous_identity: bool,
    pub via_scscf: Option<bool>,
    /// Home domains whose emergency registrations are refused by policy.
    pub refuses_with_403: Option<Domain>,
    pub refuses_with_420: Option<Domain>,
    /// A network in whose cells the subscriber counts as roaming.
    pub roaming_plmn: Option<Plmn>,
    pub identity_removed: bool,
    pub sip_identity_removed: bool,
    pub imei_removed: bool,
    /// The IMEI must reach the PSAP, which the specs leave to regulation.
    pub imei_forwarded: bool,
    /// It stands for both of the next two.
    location_removed: bool,
    cell_removed: bool,
    position_removed: bool,
    pub network_location: bool,
    pub resource_priority: bool,
    pub callback: bool,
    pub media_path: Option<MediaPath>,
    /// A roaming partner's emergency numbers, which the P-CSCF knows beside its own.
    pub partner_numbers: Vec<Digits>,
    /// The P-CSCF has another port in the lab file, and may be called at 5060 too.
    pub default_port: bool,
    /// The P-CSCF notices a NAT, and then agrees to keep-alives.
    pub nat_keep_alive: bool,
    /// A MESSAGE to an emergency URN goes to the PSAP.
    pub emergency_messages: bool,
    /// Emergency calls may have real-time text.
    pub real_time_text: bool,
    /// Emergency calls may have video.
    pub video: bool,
    /// A caller with no G.711 gets through to a PSAP that has nothing else.
    pub transcodes: bool,
    /// Whether a caller who asks for privacy has the identity withheld from the PSAP.
    pub privacy_identity: Option<bool>,
    /// Whether such a caller has the position withheld.
    pub privacy_location: Option<bool>,
    /// A caller with no identity gets a non-dialable call-back number.
    pub non_dialable_number: bool,
    /// The PSAP gets `cpc=emergency`.
    pub calling_party_category: bool,
    /// The P-CSCF attests the caller's number on an emergency registration.
    pub attestation: bool,
    /// An unregistered caller is asserted by the IMSI and the MSISDN that the PCRF reports.
    pub pcrf_identities: bool,
    /// Whether the PCRF reports the subscriber's MSISDN beside the IMSI.
    pub pcrf_msisdn: Option<bool>,
    /// An unregistered caller whose IMEI is not the one that the PCRF reports gets 403.
    pub pcrf_checks_imei: bool,
    /// A registration by GIBA whose IMSI or IMEI is not the one that the PCRF reports gets 403.
    pub giba_checks: bool,
    /// The seconds that an emergency registration is granted, where the UE asks for more.
    pub emergency_expires: Option<u32>,
    /// The subscriber's filter criteria name `psap` under [listen] as an application server for REGISTER.
    pub third_party_register: bool,
    /// The EATF transfers a call while it rings.
    pub srvcc_alerting: bool,
    /// It transfers a call that has an early dialog, and does not ring yet.
    pub srvcc_pre_alerting: bool,
    /// The core or the handset follows the proposal for emergency SRVCC from CS to PS.
    pub cs_to_ps: bool,
    /// After a 420, a handset registers by GPRS-IMS-bundled authentication, and a core grants that.
    pub giba: bool,
    /// A handset supports SRVCC, so its IMEI is due in every emergency call.
    pub srvcc: bool,
    pub domain_selection: Version,
    /// A handset supports emergency services fallback.
    pub esfb: bool,
    /// A handset makes eCalls, and emergency calls with text and no voice.
    pub ecall: bool,
    pub text_calls: bool,
    /// A handset supports current location discovery.
    pub location_discovery: bool,
    /// A handset is set to send keep-alives, on an access that can have a NAT.
    pub keep_alives: bool,
    /// A handset's SIM rejects a challenge with an old SQN.
    pub sqn_check: bool,
    /// A handset in limited service makes an emergency registration, as some operators' profiles have it.
    pub registers_in_limited_service: bool,
    /// A handset's timer of this name (TS 24.229 table 7.8.1).
    #[serde(deserialize_with = "some_duration")]
    #[schemars(with = "super::values::Scalar")]
    pub emerg_reg: Option<Duration>,
    /// A handset's timer of this name.
    #[serde(deserialize_with = "some_duration")]
    #[schemars(with = "super::values::Scalar")]
    pub emerg_reg_retry: Option<Duration>,
    /// A handset's timer of this name.
    #[serde(deserialize_with = "some_duration")]
    #[schemars(with = "super::values::Scalar")]
    pub emerg_request: Option<Duration>,
}

impl Default for Declared {
    fn default() -> Self {
        Self {
            emergency_registration: None,
            services: vec![ServiceUrn::sos()],
            emergency_numbers: Vec::from_iter("112".parse()),
            number_services: BTreeMap::new(),
            redirected: None,
            redirect_action: None,
            redirect_contact: None,
            mgcf_services: None,
            psap_addresses: Vec::new(),
            next_hop: None,
            served_accesses: Vec::new(),
            served_numbers: Vec::new(),
            local_ringback: false,
            routing_keys: Vec::new(),
            anonymous_calls: None,
            anonymous_identity: false,
            via_scscf: None,
            refuses_with_403: None,
            refuses_with_420: None,
            roaming_plmn: None,
            identity_removed: false,
            sip_identity_removed: false,
            imei_removed: false,
            imei_forwarded: false,
            location_removed: false,
            cell_removed: false,
            position_removed: false,
            network_location: false,
            resource_priority: false,
            callback: false,
            media_path: None,
            partner_numbers: Vec::new(),
            default_port: false,
            nat_keep_alive: false,
            emergency_messages: false,
            real_time_text: false,
            video: false,
            transcodes: false,
            privacy_identity: None,
            privacy_location: None,
            non_dialable_number: false,
            calling_party_category: false,
            attestation: false,
            pcrf_identities: false,
            pcrf_msisdn: None,
            pcrf_checks_imei: false,
            giba_checks: false,
            emergency_expires: None,
            third_party_register: false,
            srvcc_pre_alerting: false,
            srvcc_alerting: false,
            cs_to_ps: false,
            giba: false,
            srvcc: false,
            domain_selection: Version::default(),
            esfb: false,
            ecall: false,
            text_calls: false,
            location_discovery: false,
            keep_alives: false,
            sqn_check: false,
            registers_in_limited_service: false,
            emerg_reg: None,
            emerg_reg_retry: None,
            emerg_request: None,
        }
    }
}

impl Declared {
    /// What a Request-URI names, if it is an emergency URN or a declared emergency number.
    pub fn identifier(&self, uri: &str) -> Option<Identifier> {
        ServiceUrn::emergency(uri).map(Identifier::Service).or_else(|| {
            let dialled = Uri::parse(uri).ok()?.number()?;
            let mut listed = self.emergency_numbers.iter().chain(&self.partner_numbers);
            listed.find(|number| number.as_str() == dialled).cloned().map(Identifier::Number)
        })
    }

    /// The service that stands for "an emergency call": plain sos, unless the core does not list it.
    pub fn main_service(&self) -> ServiceUrn {
        let lists_sos = self.services.contains(&ServiceUrn::sos());
        match self.services.first() {
            Some(first) if !lists_sos => first.clone(),
            _ => ServiceUrn::sos(),
        }
    }

    /// The key that lets the core remove the UE's cell, if one is set.
    pub fn removes_cell(&self) -> Option<&'static str> {
        self.location_removed.then_some("location_removed").or(self.cell_removed.then_some("cell_removed"))
    }

    /// The key that lets the core remove Geolocation and the PIDF-LO, if one is set.
    pub fn removes_position(&self) -> Option<&'static str> {
        self.location_removed.then_some("location_removed").or(self.position_removed.then_some("position_removed"))
    }

    pub fn serves_access(&self, access_type: &str) -> bool {
        self.served_accesses.iter().any(|pattern| WildMatch::new(&pattern.0).matches(&access_type.to_ascii_uppercase()))
    }

    /// Whether a URI holds one of the LRF's reference numbers.
    pub fn is_routing_key(&self, uri: &str) -> bool {
        let Some(number) = Uri::parse(uri).ok().and_then(Uri::global_number) else { return false };
        self.routing_keys.iter().any(|pattern| WildMatch::new(&pattern.0).matches(&number))
    }

    pub fn is_psap_address(&self, uri: &str) -> bool {
        Uri::parse(uri).is_ok_and(|uri| self.psap_addresses.iter().any(|address| address.is(uri)))
    }

    /// Whether a REGISTER is a roamer's for GIBA, which the P-CSCF answers by itself (TS 24.229 5.2.10.1).
    pub fn is_for_giba(&self, register: &Message) -> bool {
        !register.has("Authorization")
            && contact::is_emergency_in(register)
            && register.request_uri().and_then(Uri::sip).is_some_and(|home| self.refusal(home.host.host) == Some(420))
    }

    /// The status that refuses emergency registrations from this home domain.
    pub fn refusal(&self, domain: &str) -> Option<u16> {
        let names =
            |declared: &Option<Domain>| declared.as_ref().is_some_and(|d| d.as_str().eq_ignore_ascii_case(domain));
        [(403, &self.refuses_with_403), (420, &self.refuses_with_420)]
            .into_iter()
            .find(|(_, d)| names(d))
            .map(|(s, _)| s)
    }
}
