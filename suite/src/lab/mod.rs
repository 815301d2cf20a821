//! The lab file: the target, the roles' addresses, and what the vendor declares.

mod addresses;
mod centres;
mod declared;
mod declared_values;
mod device;
mod endpoints;
mod pasted;
mod radio;
mod read;
mod routing;
mod schema;
mod settings;
mod signalling;
mod subscriber;
#[cfg(test)]
mod tests;
mod timers;
pub mod toml_file;
mod validate;
mod values;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;

pub use addresses::{Guard, HostAddress, Hosts, Ims, Listen, UeKind};
pub use centres::Centres;
pub use declared::Declared;
pub use declared_values::{Identifier, MediaPath, NextHop};
pub use device::{Device, Hook};
pub use radio::Radio;
pub use routing::Routing;
pub use signalling::{Preference, Signalling};
pub use subscriber::Subscriber;
pub use timers::Timers;
pub use toml_file::{FileError, decode};
pub use values::{Domain, HeaderLines, OneOrMore, Secret};

use crate::ims::access::{self, Access, AccessInfo};
use crate::ims::{Imei, Plmn};
use crate::sip::{Message, MessageBuilder, Uri};
use crate::trace::Role;
use values::duration;

#[derive(Clone, Debug, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Lab {
    pub domain: Domain,
    /// The lab's word that nothing in it can reach a real emergency centre.
    #[serde(default)]
    pub isolated_lab: bool,
    /// The folders with the lab's own case files, from the lab file's folder.
    #[serde(default)]
    pub cases: OneOrMore<PathBuf>,
    pub subscriber: Subscriber,
    /// The target is one of these two.
    pub ims: Option<Ims>,
    pub device: Option<Device>,
    #[serde(default)]
    pub radio: Radio,
    #[serde(default)]
    pub listen: Listen,
    #[serde(default)]
    pub centres: Centres,
    #[serde(default)]
    pub routing: Routing,
    #[serde(default)]
    pub hosts: Hosts,
    #[serde(default)]
    pub signalling: Signalling,
    #[serde(default)]
    pub declared: Declared,
    #[serde(default)]
    pub timers: Timers,
    #[serde(default)]
    pub ue: RoleSettings,
    #[serde(default)]
    pub psap: RoleSettings,
    #[serde(default)]
    pub pcscf: RoleSettings,
    #[serde(default)]
    pub msc: RoleSettings,
    #[serde(default)]
    pub fuzz: Fuzz,
    /// Where hooks run: the lab file's folder.
    #[serde(skip, default = "here")]
    pub folder: PathBuf,
    /// The file without its secrets.
    #[serde(skip)]
    pub settings: Arc<str>,
    /// It comes from the notes of a capture, so its password and keys are made up.
    #[serde(skip)]
    pub lacks_secrets: bool,
    #[serde(default, rename = "waiver")]
    pub waivers: Vec<Waiver>,
}

fn here() -> PathBuf {
    PathBuf::from(".")
}

impl Lab {
    pub fn target(&self) -> Role {
        if self.device.is_some() { Role::Ue } else { Role::Core }
    }

    pub fn guard(&self) -> Guard {
        Guard { isolated_lab: self.isolated_lab }
    }

    /// The private identity, which is the digest user name.
    pub fn impi(&self) -> String {
        self.subscriber.impi.clone().unwrap_or_else(|| format!("{}@{}", self.subscriber.imsi, self.domain))
    }

    /// The public identity that is registered. A handset with a USIM derives it from the IMSI.
    pub fn impu(&self) -> String {
        self.provisioned_impu().map_or_else(|| self.temporary_impu(), str::to_owned)
    }

    pub fn provisioned_impu(&self) -> Option<&str> {
        self.subscriber.impu.as_ref().map(|impu| impu.0.as_str())
    }

    pub fn has_imsi_as_user(&self, uri: &str) -> bool {
        Uri::parse(uri).ok().and_then(Uri::sip).is_some_and(|uri| uri.user == Some(self.subscriber.imsi.as_str()))
    }

    /// An identity that is made of the IMSI is not temporary if it has been provisioned.
    pub fn is_temporary_impu(&self, uri: &str) -> bool {
        self.has_imsi_as_user(uri) && !self.provisioned_impu().is_some_and(|impu| Uri::same_text(impu, uri))
    }

    /// Whether a URI is one of the subscriber's identities.
    pub fn is_subscribers(&self, uri: &str) -> bool {
        self.has_imsi_as_user(uri)
            || self.provisioned_impu().is_some_and(|impu| Uri::same_text(impu, uri))
            || Uri::parse(uri).ok().and_then(Uri::global_number).as_deref() == Some(self.subscriber.msisdn.as_str())
    }

    /// Whether a UE's request names the subscriber or its handset.
    pub fn is_subscriber_in(&self, request: &Message) -> bool {
        Imei::of(request) == Some(self.subscriber.imei)
            || request.address("From").is_some_and(|from| self.is_subscribers(from.uri))
    }

    pub fn temporary_impu(&self) -> String {
        format!("sip:{}@{}", self.subscriber.imsi, self.domain)
    }

    /// This lab for the subscriber whose IMSI and MSISDN are `step` higher.
    pub fn of_subscriber(&self, step: u32) -> Result<Self, String> {
        let raised = |number: &str| {
            let digits = number.trim_start_matches('+');
            let next = format!("{:01$}", digits.parse::<u64>().ok()? + u64::from(step), digits.len());
            (next.len() == digits.len()).then(|| number.replace(digits, &next))
        };
        let (mut lab, own) = (self.clone(), &self.subscriber);
        if step > 0 && (own.impi.is_some() || own.impu.is_some()) {
            return Err("a range of subscribers is counted from `imsi`, so the lab file must give no `impi` or `impu`"
                .to_owned());
        }
        let numbers = || Some((raised(own.imsi.as_str())?.parse().ok()?, raised(own.msisdn.as_str())?.parse().ok()?));
        (lab.subscriber.imsi, lab.subscriber.msisdn) =
            numbers().ok_or("the IMSI or the MSISDN cannot be counted that far")?;
        Ok(lab)
    }

    /// An IMEI of the same type, beyond the range that any command counts through.
    pub fn foreign_imei(&self) -> Imei {
        self.subscriber.imei.sibling(500_000)
    }

    pub fn home_plmn(&self) -> Plmn {
        self.subscriber.imsi.plmn(self.subscriber.mnc_digits)
    }

    /// The access of every case that is not about access: the one in the UE's `replace_headers`, or a home E-UTRAN cell.
    pub fn home_access(&self) -> Access {
        let replaced = self.ue.replace_headers.0.iter().find(|(name, _)| name.eq_ignore_ascii_case(access::HEADER));
        let given = replaced.and_then(|(_, value)| AccessInfo::parse(value).access());
        given.unwrap_or_else(|| Access::e_utran(&self.home_plmn()))
    }

    pub fn has_external_psap(&self) -> bool {
        self.ims.as_ref().is_some_and(|ims| ims.external_psap)
    }
}

#[derive(Clone, Debug, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Fuzz {
    /// Brings a target back that an input has taken down.
    pub restart: Option<Hook>,
    /// How long that hook has, and then the target.
    #[serde(deserialize_with = "duration")]
    #[schemars(with = "values::Scalar")]
    pub recovery: Duration,
    /// Runs once a second. It fails if the target has restarted, dumped core or raised an alarm.
    pub probe: Option<Hook>,
    /// The shortest outage that must be seen.
    #[serde(deserialize_with = "duration")]
    #[schemars(with = "values::Scalar")]
    pub gap: Duration,
    /// How long an input is waited for after its changed message.
    #[serde(deserialize_with = "duration")]
    #[schemars(with = "values::Scalar")]
    pub patience: Duration,
    /// The core plays an announcement for calls that it refuses, so only a 180 or an answer shows a stranger.
    pub announcements: bool,
}

impl Default for Fuzz {
    fn default() -> Self {
        Self {
            restart: None,
            probe: None,
            gap: Duration::from_secs(1),
            recovery: Duration::from_secs(60),
            patience: Duration::from_secs(1),
            announcements: false,
        }
    }
}

/// How a lab adjusts one of the roles that imsos plays.
#[derive(Clone, Debug, Default, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct RoleSettings {
    /// The address in Via, Contact and SDP, when it is not the one that the role listens on.
    advertise: Option<HostAddress>,
    add_headers: HeaderLines,
    replace_headers: HeaderLines,
}

impl RoleSettings {
    pub fn advertised(&self, bound: SocketAddr) -> SocketAddr {
        match &self.advertise {
            Some(given) => SocketAddr::new(given.socket().ip(), given.port.unwrap_or(bound.port())),
            None => bound,
        }
    }

    /// The same settings for a further address of the role, which `advertise` does not stand for.
    pub fn for_another_address(&self) -> Self {
        Self { advertise: None, ..self.clone() }
    }

    /// Makes the lab's changes to a message. An empty replacement removes the field.
    pub fn edit(&self, builder: &mut MessageBuilder) {
        for (name, value) in &self.replace_headers.0 {
            if value.is_empty() { builder.remove(name) } else { builder.set(name, value) }
        }
        for (name, value) in &self.add_headers.0 {
            builder.add(name, value);
        }
    }
}

/// Findings that the lab accepts. With both `rule` and `case`, both must match.
#[derive(Clone, Debug, Deserialize, serde::Serialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Waiver {
    pub rule: Option<String>,
    /// An id, a prefix or a glob.
    pub case: Option<String>,
    pub reason: String,
}
