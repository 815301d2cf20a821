//! What the vendor says that the target supports, and which policy it follows.
//!
//! `None` means that nothing is declared, so every outcome that the spec allows is accepted.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::Domain;
use crate::ims::domain::Version;
use crate::ims::{Digits, Plmn, ServiceUrn};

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

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Declared {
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
    pub imei_removed: bool,
    pub location_removed: bool,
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
            services: vec![ServiceUrn::sos()],
            emergency_numbers: Vec::from_iter("112".parse()),
            number_services: BTreeMap::new(),
            redirected: None,
            redirect_action: None,
            redirect_contact: None,
            mgcf_services: None,
            anonymous_calls: None,
            anonymous_identity: false,
            via_scscf: None,
            refuses_with_403: None,
            refuses_with_420: None,
            roaming_plmn: None,
            identity_removed: false,
            imei_removed: false,
            location_removed: false,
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
            let dialled = crate::sip::Uri::parse(uri).ok()?.number()?;
            self.emergency_numbers.iter().find(|number| number.as_str() == dialled).cloned().map(Identifier::Number)
        })
    }

    /// The service that stands for "an emergency call": plain sos, unless the core does not list it.
    pub fn main_service(&self) -> ServiceUrn {
        let lists_sos = self.services.contains(&ServiceUrn::sos());
        self.services.first().filter(|_| !lists_sos).cloned().unwrap_or_else(ServiceUrn::sos)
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
