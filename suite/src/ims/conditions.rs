//! What a handset is put under for one case. The `prepare` hook gets this as JSON, so fields are only ever added.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::access::{Access, AccessInfo, Rat};
use super::domain::{Attempt, Domains, Situation};
use super::location::Position;
use super::{Category, Digits, Imsi, Plmn, ServiceUrn};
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
    /// Where the handset is, if the lab has said so.
    #[serde(default)]
    pub position: Option<Position>,
    /// A vehicle can give a new MSD during its call.
    #[serde(default = "yes")]
    pub msd_update: bool,
    #[serde(default)]
    pub normal_registration: NormalRegistration,
}

fn yes() -> bool {
    true
}

/// What imsos does with a normal registration. The bench has nothing to set up for it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum NormalRegistration {
    #[default]
    Granted,
    NoGruu,
    Refused,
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
    /// The service that the network's extended list gives the number (TS 24.301 9.9.3.37A).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub urn: Option<ServiceUrn>,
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
        let is_on = |rat: Option<Rat>| AccessInfo::of_ue(request).is_none_or(|info| Rat::of(info.kind) == rat);
        let has_fallen_back = is_on(Some(Rat::EUtran));
        let other = self.domains.as_ref().and_then(|domains| domains.other_rat.as_ref());
        let readings = [
            (Attempt::Ps, self.access.as_ref().is_none_or(|access| is_on(access.rat()))),
            (
                Attempt::OtherRat,
                other.is_some_and(|other| is_on(other.access.rat()) || (other.esfb && has_fallen_back)),
            ),
            (Attempt::Fallback, has_fallen_back),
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

    /// Whether the bench has the same to set up for both.
    pub fn is_same_as(&self, other: &Self) -> bool {
        serde_json::json!(Self { case: other.case.clone(), ..self.clone() }) == serde_json::json!(other)
    }

    /// The URN that the network has provided with a number.
    pub fn provided_urn(&self, number: &Digits) -> Option<&ServiceUrn> {
        self.network_numbers.iter().find(|listed| listed.number == *number)?.urn.as_ref()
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
