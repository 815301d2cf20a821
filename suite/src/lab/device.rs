//! The handset under test: how it is controlled, and what is dialled on it.

use std::net::SocketAddr;
use std::time::Duration;

use serde::Deserialize;

use super::Lab;
use super::values::duration;
use crate::ims::conditions::{CallKind, Conditions, Discovery, Listed, NormalRegistration};
use crate::ims::{Category, Digits, Imei};

/// A program and its arguments. No shell reads them.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct Hook {
    pub program: String,
    pub arguments: Vec<String>,
}

impl TryFrom<toml::Value> for Hook {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        let word =
            |word: &toml::Value| word.as_str().map(str::to_owned).or_else(|| Some(word.as_integer()?.to_string()));
        let words: Option<Vec<_>> = value.as_array().and_then(|words| words.iter().map(word).collect());
        match words.as_deref() {
            Some([program, arguments @ ..]) if !program.trim().is_empty() => {
                Ok(Self { program: program.trim().to_owned(), arguments: arguments.to_vec() })
            }
            _ => Err("a hook is a list of a program and its arguments, such as [\"./dial.sh\", \"{number}\"]"),
        }
    }
}

#[derive(Clone, Debug, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Device {
    pub dial: Option<Hook>,
    pub hang_up: Option<Hook>,
    pub prepare: Option<Hook>,
    pub cs_attempts: Option<Hook>,
    /// Gives the handset a new IP address, or moves it to another cell.
    pub change: Option<Hook>,
    /// Types real-time text in the running call.
    pub type_text: Option<Hook>,
    /// Cases with the same conditions share one run of `prepare`.
    pub share_restarts: bool,
    /// The other IMEI of a handset with two SIM slots.
    pub second_imei: Option<Imei>,
    /// An operator is prompted for whatever has no hook.
    pub manual: bool,
    /// For each hook.
    #[serde(deserialize_with = "duration")]
    #[schemars(with = "super::values::Scalar")]
    pub time_limit: Duration,
    /// An emergency number that the handset always knows, with no category.
    pub number: Digits,
    /// The number that cases put into the handset's and the network's lists.
    pub local_number: Digits,
    /// A number that only the network takes for an emergency.
    pub undetected_number: Digits,
}

impl Default for Device {
    fn default() -> Self {
        let digits = |text: &str| text.parse().expect("these are digits");
        Self {
            dial: None,
            hang_up: None,
            prepare: None,
            cs_attempts: None,
            change: None,
            type_text: None,
            share_restarts: true,
            second_imei: None,
            manual: false,
            time_limit: Duration::from_secs(30),
            number: digits("112"),
            // A SIM holds six digits of an emergency number (TS 31.102 4.2.21).
            local_number: digits("555011"),
            undetected_number: digits("5550142"),
        }
    }
}

impl Device {
    pub fn can_prepare(&self) -> bool {
        self.manual || self.prepare.is_some()
    }

    pub fn can_change(&self) -> bool {
        self.manual || self.change.is_some()
    }

    pub fn shows_cs(&self) -> bool {
        self.manual || self.cs_attempts.is_some()
    }
}

impl Lab {
    /// At home with a SIM, not registered, with emergency bearers and no CS domain.
    pub fn ordinary_conditions(&self, pcscf: SocketAddr, emergency_pcscf: SocketAddr) -> Conditions {
        Conditions {
            case: String::new(),
            sim: true,
            imsi: self.subscriber.imsi.clone(),
            home_plmn: self.home_plmn(),
            serving_plmn: self.home_plmn(),
            equivalent_home_plmns: Vec::new(),
            limited_service: false,
            registered: false,
            emergency_bearers: true,
            cs_available: false,
            device_numbers: self
                .device
                .iter()
                .map(|device| Listed { number: device.number.clone(), category: Category(0), urn: None })
                .collect(),
            network_numbers: Vec::new(),
            access: None,
            last_cell: None,
            location_known: None,
            pcscf,
            emergency_pcscf,
            pcscf_from: Discovery::Bearer,
            call: CallKind::Voice,
            domains: None,
            position: self.radio.position,
            msd_update: true,
            normal_registration: NormalRegistration::Granted,
        }
    }
}
