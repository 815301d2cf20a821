//! What the vendor says that the target supports, and which policy it follows.
//!
//! `None` means that nothing is declared, so every outcome that the spec allows is accepted.

use std::collections::BTreeMap;

use serde::Deserialize;
use wildmatch::WildMatch;

use super::Domain;
use crate::ims::domain::Version;
use crate::ims::{Digits, Plmn, ServiceUrn};
use crate::sip::Uri;
use crate::sip::grammar::is_token;

/// An emergency service identifier (TS 24.229 5.2.10.1).
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Identifier {
    Service(ServiceUrn),
    Number(Digits),
}

impl std::str::FromStr for Identifier {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = || text.parse().map(Self::Number).ok();
        text.parse()
            .map(Self::Service)
            .ok()
            .or_else(number)
            .ok_or("expected a number such as 112, or a service such as sos")
    }
}

/// What happens to RTP between the roles.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MediaPath {
    None,
    /// The payload arrives as it was sent, through a relay or not.
    Transparent,
    Transcoded,
}

impl std::str::FromStr for MediaPath {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match &*text.to_ascii_lowercase() {
            "none" => Ok(Self::None),
            "transparent" => Ok(Self::Transparent),
            "transcoded" => Ok(Self::Transcoded),
            _ => Err("expected transparent, transcoded or none"),
        }
    }
}

/// What the E-CSCF takes imsos's PSAP for (TS 24.229 5.11.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NextHop {
    Psap,
    /// An IBCF or a BGCF, or anything behind one.
    Border,
}

impl std::str::FromStr for NextHop {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match &*text.to_ascii_lowercase() {
            "psap" => Ok(Self::Psap),
            "ibcf" | "bgcf" => Ok(Self::Border),
            _ => Err("expected psap, ibcf or bgcf"),
        }
    }
}

/// Telephone numbers, with `*` for any digits and `?` for one.
#[derive(Clone, Debug)]
pub struct NumberPattern(String);

impl std::str::FromStr for NumberPattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.to_ascii_lowercase();
        let pattern = text.trim_start_matches("tel:").replace([' ', '-', '.', '(', ')'], "");
        let digits = pattern.strip_prefix('+').unwrap_or(&pattern);
        let is_valid = !digits.is_empty() && digits.chars().all(|c| c.is_ascii_digit() || "*?".contains(c));
        is_valid
            .then_some(Self(pattern))
            .ok_or("expected a number, in which * stands for any digits, such as +1555211*")
    }
}

/// Access types of P-Access-Network-Info, by how they start.
#[derive(Clone, Debug)]
pub struct AccessPattern(String);

impl std::str::FromStr for AccessPattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let start = text.to_ascii_uppercase();
        let is_known = start == "*" || ["3GPP", "IEEE"].iter().any(|family| start.starts_with(family));
        let error = "expected the start of an access type, such as 3GPP-NR, 3GPP-E-UTRAN or IEEE-802.11";
        (is_known && is_token(&start)).then(|| Self(format!("{start}*"))).ok_or(error)
    }
}

/// A Request-URI that names a PSAP.
#[derive(Clone, Debug)]
pub struct PsapAddress(String);

impl std::str::FromStr for PsapAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let uri = if text.contains(':') { text.to_owned() } else { format!("tel:{}", text.replace(' ', "")) };
        let is_valid = Uri::parse(&uri).is_ok_and(|uri| uri.tel().is_some() || uri.sip().is_some());
        is_valid
            .then_some(Self(uri))
            .ok_or("expected a number or a SIP URI, such as +15555550191 or sip:psap@esinet.test")
    }
}

impl PsapAddress {
    /// Parameters and ports make no difference.
    fn is(&self, uri: Uri) -> bool {
        let Ok(own) = Uri::parse(&self.0) else { return false };
        if own.is_telephone() {
            return uri.is_telephone() && own.number() == uri.number();
        }
        let both = own.sip().zip(uri.sip());
        both.is_some_and(|(own, seen)| own.user == seen.user && own.host.host.eq_ignore_ascii_case(seen.host.host))
    }
}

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
    /// The EATF transfers a call while it rings.
    pub srvcc_alerting: bool,
    /// The core or the handset follows the proposal for emergency SRVCC from CS to PS.
    pub cs_to_ps: bool,
    /// A handset registers by GPRS-IMS-bundled authentication after a 420.
    pub giba: bool,
    /// A handset supports SRVCC, so its IMEI is due in every emergency call.
    pub srvcc: bool,
    pub domain_selection: Version,
    /// A handset supports emergency services fallback.
    pub esfb: bool,
    /// A handset makes eCalls, and emergency calls with text and no voice.
    pub ecall: bool,
    pub text_calls: bool,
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
            srvcc_alerting: false,
            cs_to_ps: false,
            giba: false,
            srvcc: false,
            domain_selection: Version::default(),
            esfb: false,
            ecall: false,
            text_calls: false,
        }
    }
}

impl Declared {
    /// What a Request-URI names, if it is an emergency URN or a declared emergency number.
    pub fn identifier(&self, uri: &str) -> Option<Identifier> {
        ServiceUrn::emergency(uri).map(Identifier::Service).or_else(|| {
            let dialled = Uri::parse(uri).ok()?.number()?;
            self.emergency_numbers.iter().find(|number| number.as_str() == dialled).cloned().map(Identifier::Number)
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

super::values::deserialize_by_parsing!(Identifier, MediaPath, NextHop, AccessPattern, NumberPattern, PsapAddress);
