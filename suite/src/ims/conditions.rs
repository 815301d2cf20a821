//! What a handset is put under for one case. The `prepare` hook gets this as JSON, so fields are only ever added.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::access::{Access, AccessInfo};
use super::domain::{Attempt, Domains, Situation};
use super::{Category, Digits, Imsi, Plmn};
use crate::sip::Message;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Conditions {
    pub case: String,
    pub sim: bool,
    pub imsi: Imsi,
    pub home_plmn: Plmn,
    pub serving_plmn: Plmn,
    pub equivalent_home_plmns: Vec<Plmn>,
    pub limited_service: bool,
    /// The handset makes a normal registration before it is dialled.
    pub registered: bool,
    /// The access defines emergency bearers, and the core supports them.
    pub emergency_bearers: bool,
    pub cs_available: bool,
    pub device_numbers: Vec<Listed>,
    /// Behind a relay: the list that was stored while the handset had direct access.
    pub network_numbers: Vec<Listed>,
    /// Behind a relay, its cell. `None` where any access will do.
    pub access: Option<Access>,
    /// The cell of the handset's last direct access, where that is not `access`.
    pub last_cell: Option<Access>,
    /// `None` where it does not matter.
    pub location_known: Option<bool>,
    pub pcscf: SocketAddr,
    pub emergency_pcscf: SocketAddr,
    pub pcscf_from: Discovery,
    pub call: CallKind,
    /// `None` where the case is not about the choice of a domain.
    pub domains: Option<Domains>,
}

/// What the `dial` hook is to start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum CallKind {
    Voice,
    /// Real-time text with no voice.
    Text,
    EcallManual,
    EcallAutomatic,
    EcallTest,
}

impl CallKind {
    /// A test eCall is no emergency call.
    pub fn is_ecall(self) -> bool {
        matches!(self, Self::EcallManual | Self::EcallAutomatic)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listed {
    pub number: Digits,
    pub category: Category,
}

/// How the handset learns `emergency_pcscf`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Discovery {
    /// With the bearer, in the protocol configuration options.
    Bearer,
    Dhcp,
    Configuration,
}

impl Conditions {
    /// An equivalent home network counts as visited (TS 24.229 L.2.2.6 note 1).
    pub fn is_roaming(&self) -> bool {
        self.serving_plmn != self.home_plmn
    }

    pub fn situation(&self) -> Option<Situation<'_>> {
        let (has_voice, is_ecall) = (self.call != CallKind::Text, self.call.is_ecall());
        Some(Situation { domains: self.domains.as_ref()?, cs_available: self.cs_available, has_voice, is_ecall })
    }

    /// Which attempts in PS a request can be, by the RAT that it names. One that names none can be any.
    pub fn readings(&self, request: &Message) -> Vec<Attempt> {
        let rat = |kind: &str| {
            ["3GPP-NR", "3GPP-E-UTRAN", "3GPP-UTRAN"].into_iter().find(|rat| kind.to_ascii_uppercase().starts_with(rat))
        };
        let is_on = |kind: &str| AccessInfo::of_ue(request).is_none_or(|info| rat(info.kind) == rat(kind));
        let other = self.domains.as_ref().and_then(|domains| domains.other_rat.as_ref());
        let readings = [
            (Attempt::Ps, self.access.as_ref().is_none_or(|access| is_on(&access.kind))),
            (Attempt::OtherRat, other.is_some_and(|other| is_on(&other.access.kind))),
            (Attempt::Fallback, is_on("3GPP-E-UTRAN")),
            (Attempt::Anonymous, request.is_anonymous()),
        ];
        readings.into_iter().filter(|(_, fits)| *fits).map(|(attempt, _)| attempt).collect()
    }

    /// Whether the RAT that a request came on supports eCall over IMS.
    pub fn has_ecl(&self, request: &Message) -> bool {
        self.domains.as_ref().is_some_and(|domains| match self.readings(request).first() {
            Some(Attempt::Ps) => domains.ecl,
            _ => domains.other_rat.as_ref().is_some_and(|other| other.ecl),
        })
    }

    /// A line for each field, for people to read.
    pub fn listed(&self) -> String {
        let json = serde_json::json!(self);
        json.as_object().into_iter().flatten().map(|(name, value)| format!("  {name:<22} {value}\n")).collect()
    }

    /// The number's category on the device and from the network, where each lists it.
    pub fn categories(&self, number: &Digits) -> [Option<Category>; 2] {
        [&self.device_numbers, &self.network_numbers]
            .map(|list| Some(list.iter().find(|listed| listed.number == *number)?.category))
    }
}

/// One try in the CS domain, as the `cs_attempts` hook prints it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CsAttempt {
    /// Teleservice 12.
    Emergency,
    /// Teleservice 11, with the digits.
    Normal(Digits),
}

impl std::str::FromStr for CsAttempt {
    type Err = &'static str;

    fn from_str(line: &str) -> Result<Self, Self::Err> {
        match line.to_ascii_lowercase().split_whitespace().collect::<Vec<_>>()[..] {
            ["emergency", ..] => Ok(Self::Emergency),
            ["normal", digits] => digits.parse().map(Self::Normal),
            _ => Err("a line is `emergency`, or `normal` and the digits"),
        }
    }
}

impl std::fmt::Display for CsAttempt {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Emergency => f.write_str("emergency"),
            Self::Normal(digits) => write!(f, "normal {digits}"),
        }
    }
}
