//! The lab file's value types. Each refuses bad text with a message that shows a good one.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::ims::access::{Access, Rat};
use crate::ims::domain::Version;
use crate::ims::ecall::Msd;
use crate::ims::location::Position;
use crate::ims::sec_agree::{Cipher, Integrity};
use crate::ims::{Digits, Imei, Imsi, Msisdn, Plmn, ServiceUrn};
use crate::sip::{Header, HostPort, Uri, syntax};

/// A string, or a number that was typed without quotes.
pub(super) fn text<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    match toml::Value::deserialize(deserializer)? {
        toml::Value::String(text) => Ok(text),
        toml::Value::Integer(number) => Ok(number.to_string()),
        other => Err(D::Error::custom(format!("expected text in quotes, not {}", other.type_str()))),
    }
}

/// A whole number, in quotes or not.
pub(super) fn number<'de, D: Deserializer<'de>, N: std::str::FromStr>(deserializer: D) -> Result<N, D::Error> {
    let number = text(deserializer).ok().and_then(|text| text.parse().ok());
    number.ok_or_else(|| D::Error::custom("expected a whole number that is neither negative nor huge"))
}

/// Reads each of these types from text, as its `FromStr` does.
macro_rules! deserialize_by_parsing {
    ($($name:ty),*) => {$(
        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                $crate::lab::values::text(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    )*};
}

pub(super) use deserialize_by_parsing;

deserialize_by_parsing!(Rat, Position);
deserialize_by_parsing!(
    Imsi, Msisdn, Imei, Digits, Plmn, ServiceUrn, Msd, Version, Domain, Integrity, Cipher, SipAddress
);

/// From a value of P-Access-Network-Info, or from the object that it is written as.
impl<'de> Deserialize<'de> for Access {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = serde_json::Value::deserialize(deserializer)?;
        let field = |name: &str| value[name].as_str().unwrap_or("");
        let cell = ["mcc", "mnc", "tac", "cell_id"].map(field).concat();
        let from_fields = match field("access_point") {
            "" => format!("{};utran-cell-id-3gpp={cell}", field("type")),
            mac => format!("{};i-wlan-node-id={mac}", field("type")),
        };
        // Whoever has changed a field may have left `header` as it was. Only `header` has the identifier of an SNPN.
        let header = match value.as_str() {
            Some(header) => header,
            None if field("type").is_empty() || field("header").starts_with(&from_fields) => field("header"),
            None => &from_fields,
        };
        header.parse().map_err(D::Error::custom)
    }
}

/// A time from `least` to an hour.
pub(super) fn time_from<'de, D: Deserializer<'de>>(least: Duration, deserializer: D) -> Result<Duration, D::Error> {
    let parsed = humantime::parse_duration(&text(deserializer)?.to_ascii_lowercase()).ok();
    let least_text = humantime::format_duration(least);
    parsed.filter(|time| (least..=Duration::from_secs(3600)).contains(time)).ok_or_else(|| {
        D::Error::custom(format!("expected a time from {least_text} to 1h, such as \"500ms\" or \"10s\""))
    })
}

pub(super) fn some_duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    duration(deserializer).map(Some)
}

pub(super) fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    time_from(Duration::from_millis(1), deserializer)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Domain(String);

impl Domain {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Domain {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let host = HostPort::parse(text).ok().filter(|host| host.port.is_none());
        host.map(|host| Self(host.host.to_ascii_lowercase())).ok_or("expected a domain name, such as ims.test")
    }
}

impl fmt::Display for Domain {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[derive(Clone, Debug)]
pub(super) struct SipAddress(pub String);

impl FromStr for SipAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let uri = Uri::parse(text).ok().and_then(Uri::sip);
        uri.map(|_| Self(text.to_owned())).ok_or("expected a SIP URI, such as sip:+15555550100@ims.test")
    }
}

/// Header fields by name, each valid SIP, so that an echo of one cannot be held against the target.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(try_from = "BTreeMap<String, String>")]
pub struct HeaderLines(pub BTreeMap<String, String>);

impl TryFrom<BTreeMap<String, String>> for HeaderLines {
    type Error = String;

    fn try_from(lines: BTreeMap<String, String>) -> Result<Self, String> {
        const OWNED: [&str; 7] = ["Via", "From", "To", "Call-ID", "CSeq", "Content-Length", "Content-Type"];
        for (name, value) in &lines {
            let header = Header { name, value };
            if OWNED.iter().any(|owned| header.is(owned)) {
                return Err(format!("{name} holds the transaction or the body together, and cannot be changed"));
            }
            if value.contains(['\r', '\n']) {
                return Err(format!("{name}: a header value is one line"));
            }
            let checked = if value.is_empty() { Header { name, value: "x" } } else { header };
            if let Some(error) =
                syntax::check_header(checked).iter().find(|error| !value.is_empty() || error.at == name.as_bytes())
            {
                return Err(format!("{name}: {}", error.what));
            }
        }
        Ok(Self(lines))
    }
}

/// A password. It cannot be printed by accident.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

impl Secret {
    pub fn reveal(&self) -> &str {
        &self.0
    }
}

impl From<&str> for Secret {
    fn from(text: &str) -> Self {
        Self(text.to_owned())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Secret")
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = toml::Value::deserialize(deserializer)?;
        let variable = value.as_table().filter(|table| table.len() == 1).and_then(|table| table.get("env")?.as_str());
        match (value.as_str(), variable) {
            (Some(text), _) => Ok(text.into()),
            (_, Some(name)) => std::env::var(name)
                .map(Self)
                .map_err(|_| D::Error::custom(format!("the environment variable {name} is not set"))),
            _ => Err(D::Error::custom("expected text in quotes, or { env = \"NAME\" }")),
        }
    }
}

/// A value, or a list of such values.
#[derive(Clone, Debug, PartialEq, serde::Serialize)]
pub struct OneOrMore<T>(pub Vec<T>);

impl<T> Default for OneOrMore<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> std::ops::Deref for OneOrMore<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

/// Each value is text, or a number that was typed without quotes.
impl<'de, T: From<String>> Deserialize<'de> for OneOrMore<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let values = match toml::Value::deserialize(deserializer)? {
            toml::Value::Array(values) => values,
            single => vec![single],
        };
        let texts = values.into_iter().map(|value| text(value).map_err(|error| D::Error::custom(error.message())));
        Ok(Self(texts.map(|text| text.map(T::from)).collect::<Result<_, _>>()?))
    }
}

/// Stands for text or a whole number in a JSON Schema.
pub struct Scalar;
