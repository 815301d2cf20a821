//! The addresses of a lab: where the target is, where the roles listen, and the names that stand for them.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;

use serde::Deserialize;

use super::values::deserialize_by_parsing;
use crate::ims::Msisdn;
use crate::sip::grammar::unwrap;
use crate::sip::{DEFAULT_PORT, HostPort};

/// An IP address or a host name, with a port or without.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostAddress {
    name: Option<String>,
    /// `None` while the name has not been looked up.
    pub ip: Option<IpAddr>,
    pub port: Option<u16>,
}

impl HostAddress {
    /// The address and the port, which defaults to 5060. A name that has not been looked up gives 0.0.0.0.
    pub fn socket(&self) -> SocketAddr {
        SocketAddr::new(self.ip.unwrap_or(Ipv4Addr::UNSPECIFIED.into()), self.port.unwrap_or(DEFAULT_PORT))
    }

    /// The name with its address, or the address alone.
    pub fn host(&self) -> String {
        match &self.name {
            Some(name) => format!("{name} ({})", self.socket().ip()),
            None => self.socket().ip().to_string(),
        }
    }

    /// The name, if it is still to be looked up.
    pub fn unresolved(&self) -> Option<&str> {
        if self.ip.is_none() { self.name.as_deref() } else { None }
    }
}

impl FromStr for HostAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let error = "expected an IP address or a host name, with a port or without, such as 127.0.0.10:5060, \
                     [::1]:5060 or pcscf.ims.test";
        if let Ok(ip) = unwrap(text, '[', ']').parse() {
            return Ok(Self { name: None, ip: Some(ip), port: None });
        }
        let given = HostPort::parse(text).map_err(|_| error)?;
        let is_bad_address = given.ip().is_none() && !given.host.contains(|c: char| c.is_ascii_alphabetic());
        if given.port == Some(0) || is_bad_address {
            return Err(error);
        }
        let name = given.ip().is_none().then(|| canonical(given.host));
        Ok(Self { name, ip: given.ip(), port: given.port })
    }
}

impl fmt::Display for HostAddress {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match (&self.name, self.ip) {
            (Some(name), Some(_)) => write!(f, "{name} ({})", self.socket()),
            (Some(name), None) => f.write_str(name),
            (None, _) => self.socket().fmt(f),
        }
    }
}

/// Letter case and a final dot make no difference to a host name.
fn canonical(name: &str) -> String {
    name.trim_end_matches('.').to_ascii_lowercase()
}

/// The `[hosts]` table: names that are known without DNS.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(try_from = "toml::Table")]
pub struct Hosts(BTreeMap<String, HostAddress>);

impl Hosts {
    /// The address of a name. A port in the table counts where the name comes with none, as an SRV record would.
    pub fn find(&self, name: &str, port: Option<u16>) -> Option<HostAddress> {
        let listed = self.0.get(&canonical(name))?;
        Some(HostAddress { name: Some(canonical(name)), ip: listed.ip, port: port.or(listed.port) })
    }

    /// TOML reads a name without quotes as nested tables, so `prefix` holds the labels that came before.
    fn read(&mut self, prefix: &str, table: toml::Table) -> Result<(), String> {
        for (key, value) in table {
            let name = canonical(&format!("{prefix}{key}"));
            if let toml::Value::Table(inner) = value {
                self.read(&format!("{name}."), inner)?;
                continue;
            }
            let is_name = name.parse::<HostAddress>().is_ok_and(|own| own.ip.is_none() && own.port.is_none());
            if !is_name {
                return Err(format!("`{name}` is no host name; a line reads \"pcscf.ims.test\" = \"127.0.0.10\""));
            }
            let address =
                value.as_str().and_then(|text| text.parse::<HostAddress>().ok()).filter(|own| own.ip.is_some());
            let Some(address) = address else {
                return Err(format!("{name} needs an IP address in quotes, such as \"127.0.0.10\""));
            };
            if self.0.insert(name.clone(), address).is_some() {
                return Err(format!("{name} is given twice"));
            }
        }
        Ok(())
    }
}

impl TryFrom<toml::Table> for Hosts {
    type Error = String;

    fn try_from(table: toml::Table) -> Result<Self, String> {
        let mut hosts = Self::default();
        hosts.read("", table)?;
        Ok(hosts)
    }
}

#[derive(Clone, Debug, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Ims {
    pub pcscf: HostAddress,
    /// The P-CSCF of the emergency connection, where that is another.
    pub emergency_pcscf: Option<HostAddress>,
    pub icscf: Option<HostAddress>,
    pub e_stn_sr: Option<Msisdn>,
    /// Where the MSC sends a call that starts in the CS domain, if not to the I-CSCF.
    pub atcf: Option<HostAddress>,
    /// The core routes to the lab's own PSAP simulator, not to imsos.
    #[serde(default)]
    pub external_psap: bool,
}

impl Ims {
    pub fn pcscf_for(&self, kind: UeKind) -> &HostAddress {
        match kind {
            UeKind::Normal => &self.pcscf,
            UeKind::Emergency | UeKind::Unregistered => self.emergency_pcscf.as_ref().unwrap_or(&self.pcscf),
        }
    }

    /// Where the MSC's requests and a PSAP's call-back enter the core.
    pub fn entry(&self) -> SocketAddr {
        self.icscf.as_ref().unwrap_or(&self.pcscf).socket()
    }
}

/// The registration that a UE is to make. A mobile network gives each kind its own addresses (TS 24.229 L.2.2.6).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UeKind {
    Normal,
    Emergency,
    Unregistered,
}

impl UeKind {
    pub const ALL: [Self; 3] = [Self::Normal, Self::Emergency, Self::Unregistered];
}

#[derive(Clone, Debug, Default, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Listen {
    pub psap: Option<HostAddress>,
    /// By default the MSC takes a fresh port.
    pub msc: Option<HostAddress>,
    pub pcscf: Option<HostAddress>,
    /// The P-CSCF of a handset's emergency bearer, where that is another.
    pub emergency_pcscf: Option<HostAddress>,
    /// Each UE takes a port of its own on one of these addresses.
    pub(super) ue: Option<HostAddress>,
    pub(super) ue_emergency: Option<HostAddress>,
    pub(super) ue_unregistered: Option<HostAddress>,
}

impl Listen {
    /// Where imsos plays a P-CSCF for a handset: the normal one first.
    pub fn pcscfs(&self) -> impl Iterator<Item = SocketAddr> {
        [&self.pcscf, &self.emergency_pcscf].into_iter().flatten().map(HostAddress::socket)
    }

    /// The address of this kind of UE, with the key that gives it.
    pub fn ue_for(&self, kind: UeKind) -> Option<(&'static str, &HostAddress)> {
        match (kind, &self.ue_emergency, &self.ue_unregistered) {
            (UeKind::Emergency, Some(own), _) => Some(("listen.ue_emergency", own)),
            (UeKind::Unregistered, _, Some(own)) => Some(("listen.ue_unregistered", own)),
            _ => self.ue.as_ref().map(|shared| ("listen.ue", shared)),
        }
    }
}

/// Decides where traffic may go.
#[derive(Clone, Copy, Debug, Default)]
pub struct Guard {
    pub(super) isolated_lab: bool,
}

impl Guard {
    pub fn allows(self, ip: IpAddr) -> bool {
        let ip = ip.to_canonical();
        let is_one_host = !ip.is_unspecified() && !ip.is_multicast() && ip != IpAddr::from([255; 4]);
        ip.is_loopback() || (self.isolated_lab && is_one_host)
    }
}

deserialize_by_parsing!(HostAddress);
