//! Service URNs (RFC 5031).

use std::fmt;
use std::str::FromStr;

use compact_str::CompactString;

use crate::sip::grammar::{cut, is_labels, strip_prefix};

const PREFIX: &str = "urn:service:";

/// Holds the labels in lower case: letter case does not matter in a service URN.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ServiceUrn(CompactString);

impl ServiceUrn {
    /// The sub-services of sos in RFC 5031 4.2, and the two for eCall in TS 24.229 5.1.6.8.1.
    pub const SUB_SERVICES: [&str; 11] = [
        "ambulance",
        "animal-control",
        "fire",
        "gas",
        "marine",
        "mountain",
        "physician",
        "poison",
        "police",
        "ecall.manual",
        "ecall.automatic",
    ];

    pub fn sos() -> Self {
        Self("sos".into())
    }

    /// `urn:service:sos.` and these labels, which must be valid.
    pub fn sub_service(labels: &str) -> Self {
        Self(format!("sos.{labels}").into())
    }

    /// `None` for a URI of another kind, and an error for a service URN that breaks the grammar.
    #[inline]
    pub fn parse(uri: &str) -> Option<Result<Self, &'static str>> {
        strip_prefix(uri, PREFIX).map(Self::from_labels)
    }

    /// As [`Self::parse`], for a caller that needs no more than to know whether it is valid.
    #[inline]
    pub fn check(uri: &str) -> Option<Result<(), &'static str>> {
        strip_prefix(uri, PREFIX).map(Self::check_labels)
    }

    /// The emergency service that `uri` names, if it is a valid URN under the top-level service sos.
    pub fn emergency(uri: &str) -> Option<Self> {
        Self::parse(uri)?.ok().filter(Self::is_emergency)
    }

    /// As [`Self::emergency`], for a caller that needs no more than to know whether there is one.
    pub fn is_emergency_uri(uri: &str) -> bool {
        strip_prefix(uri, PREFIX).is_some_and(|labels| Self::is_under_sos(labels) && Self::check_labels(labels).is_ok())
    }

    /// Whether `uri` is no service URN, but has been misspelt from one for sos or wrapped around one.
    pub fn is_near_miss(uri: &str) -> bool {
        if Self::check(uri).is_some() {
            return false;
        }
        let text = uri.to_ascii_lowercase().replace("%3a", ":");
        let inner = text.strip_prefix("sip:").filter(|user| user.starts_with("urn")).unwrap_or(&text);
        inner.split_once("sos").is_some_and(|(before, after)| {
            let is_near = before.len() < 20
                && (strsim::damerau_levenshtein(before, PREFIX) <= 2 || ["urn:", "service:"].contains(&before));
            is_near && !after.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '-')
        })
    }

    fn from_labels(service: &str) -> Result<Self, &'static str> {
        Self::check_labels(service)?;
        let mut labels = CompactString::new(service);
        labels.make_ascii_lowercase();
        Ok(Self(labels))
    }

    fn check_labels(service: &str) -> Result<(), &'static str> {
        if !is_labels(service) {
            return Err("a service is labels of letters, digits and inner hyphens, parted by dots");
        }
        if cut(service, b'.').0.len() > 27 {
            return Err("the top-level service has more than 27 characters");
        }
        Ok(())
    }

    /// The labels after `urn:service:`.
    pub fn labels(&self) -> &str {
        &self.0
    }

    pub fn is_emergency(&self) -> bool {
        Self::is_under_sos(&self.0)
    }

    /// Only the top label counts: `test.sos` and `sosa` are no emergency.
    fn is_under_sos(labels: &str) -> bool {
        cut(labels, b'.').0.eq_ignore_ascii_case("sos")
    }

    /// This service without its last label.
    pub fn parent(&self) -> Option<Self> {
        self.0.rsplit_once('.').map(|(parent, _)| Self(parent.into()))
    }
}

/// An emergency service as a lab file names it: `sos.police`, or the whole URN.
impl FromStr for ServiceUrn {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let service = Self::from_labels(strip_prefix(text, PREFIX).unwrap_or(text))?;
        Some(service).filter(Self::is_emergency).ok_or("an emergency service starts with sos, such as sos.police")
    }
}

impl serde::Serialize for ServiceUrn {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl fmt::Display for ServiceUrn {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{PREFIX}{}", self.0)
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    #[rstest]
    #[case("urn:service:sos", Some("sos"))]
    #[case("URN:Service:SOS.Animal-Control", Some("sos.animal-control"))]
    #[case("urn:service:sos.country-specific.zz.1999", Some("sos.country-specific.zz.1999"))]
    #[case("urn:service:test.sos", None)]
    #[case("urn:service:sosa", None)]
    #[case("urn:services:sos", None)]
    #[case("urn:service:sos.", None)]
    #[case("urn:service:sos.-fire", None)]
    #[case("urn:service:sos;user=phone", None)]
    fn emergency_services(#[case] uri: &str, #[case] labels: Option<&str>) {
        assert_eq!(ServiceUrn::emergency(uri).as_ref().map(ServiceUrn::labels), labels);
    }

    #[rstest]
    #[case("urn:services:sos", true)]
    #[case("urn:service.sos.police", true)]
    #[case("sip:urn%3aservice%3asos@ims.test", true)]
    #[case("urn:sos", true)]
    #[case("urn:service:sos", false)]
    #[case("urn:emergency:service:sos", false)]
    #[case("sip:sos@ims.test", false)]
    fn near_misses(#[case] uri: &str, #[case] is_near: bool) {
        assert_eq!(ServiceUrn::is_near_miss(uri), is_near);
    }
}
