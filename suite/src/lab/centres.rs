//! The `[centres]` table: the PSAPs that imsos plays, and how a call is known to be for one of them.

use std::net::SocketAddr;
use std::sync::Arc;

use serde::Deserialize;

use super::{HostAddress, Lab};
use crate::ims::has_same_number;
use crate::sip::{Message, Uri};
use crate::trace::Entry;

/// The name of the centre at `psap` under `[listen]`, unless the table gives that address a name.
const USUAL_NAME: &str = "psap";
const MAX_CENTRES: usize = 10_000;

#[derive(Clone, Debug)]
enum KnownBy {
    /// The address that its calls come to.
    Address(HostAddress),
    /// A tel or SIP URI, which its calls have in Route or as their Request-URI.
    Uri(String),
}

impl std::str::FromStr for KnownBy {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let error = "expected an address, a number or a SIP URI, such as 127.0.0.21:5060, tel:+15555550152 or \
                     sip:north@esinet.test";
        let text = text.trim_start_matches('<').trim_end_matches('>');
        let scheme = text.split_once(':').map(|(scheme, _)| scheme.to_ascii_lowercase());
        let is_number = text.starts_with('+') || text.bytes().all(|byte| byte.is_ascii_digit());
        let uri = match scheme.as_deref() {
            Some("tel") => text.replace(' ', ""),
            Some("sip" | "sips") => text.to_owned(),
            _ if is_number => format!("tel:{}", text.replace(' ', "")),
            _ => return text.parse().map(Self::Address).map_err(|_| error),
        };
        if Uri::parse(&uri).is_err() {
            return Err(error);
        }
        Ok(Self::Uri(uri))
    }
}

/// Whether the URI `seen` in a request is the centre's `own`. Parameters make no difference, and neither does a user
/// or a port that the lab file leaves out.
fn is_named_by(own: &str, seen: &str) -> bool {
    let Ok(own_uri) = Uri::parse(own) else { return false };
    if own_uri.tel().is_some() {
        return has_same_number(own, seen);
    }
    let (Some(own), Some(seen)) = (own_uri.sip(), Uri::parse(seen).ok().and_then(Uri::sip)) else { return false };
    let port = |port: Option<u16>| port.unwrap_or(crate::sip::DEFAULT_PORT);
    own.host.host.eq_ignore_ascii_case(seen.host.host)
        && (own.user.is_none() || own.user == seen.user)
        && (own.host.port.is_none() || port(own.host.port) == port(seen.host.port))
}

fn receives(listening: &HostAddress, destination: SocketAddr) -> bool {
    let own = listening.socket();
    own == destination || (own.ip().is_unspecified() && own.port() == destination.port())
}

#[derive(Clone, Debug)]
struct Centre {
    name: String,
    known_by: KnownBy,
}

/// A lab is copied for each subscriber and each role, so the list is shared.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(try_from = "toml::Table")]
pub struct Centres(Arc<Vec<Centre>>);

impl TryFrom<toml::Table> for Centres {
    type Error = String;

    fn try_from(table: toml::Table) -> Result<Self, String> {
        if table.len() > MAX_CENTRES {
            return Err(format!("a lab has at most {MAX_CENTRES} centres"));
        }
        let mut centres: Vec<Centre> = Vec::new();
        let mut names = std::collections::HashSet::new();
        for (name, value) in table {
            let text = match value {
                toml::Value::String(text) => text,
                toml::Value::Integer(_) => return Err(format!("{name}: write the number in quotes, with its plus")),
                _ => {
                    return Err(format!(
                        "{name} needs an address or a URI in quotes, and a name with a dot needs quotes too"
                    ));
                }
            };
            if name.is_empty() || name.contains(char::is_control) {
                return Err("a centre's name is not empty, and has no control character".to_owned());
            }
            if !names.insert(name.to_lowercase()) {
                return Err(format!("{name} is given twice: letter case makes no difference to a centre's name"));
            }
            let known_by = text.parse().map_err(|why| format!("{name}: {why}"))?;
            centres.push(Centre { name, known_by });
        }
        // A URI with a user says more than one with its host alone, so it is tried first.
        centres.sort_by_key(
            |centre| matches!(&centre.known_by, KnownBy::Uri(uri) if uri.starts_with("sip") && !uri.contains('@')),
        );
        Ok(Self(Arc::new(centres)))
    }
}

impl Centres {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The centre that a URI names.
    pub fn named_by(&self, uri: &str) -> Option<&str> {
        let is_named = |centre: &&Centre| matches!(&centre.known_by, KnownBy::Uri(own) if is_named_by(own, uri));
        self.0.iter().find(is_named).map(|centre| centre.name.as_str())
    }

    /// The centre that a request names, by its Request-URI or in Route.
    pub fn named_in(&self, request: &Message) -> Option<&str> {
        let routes = request.addresses("Route").map(|route| route.uri);
        [request.uri()].into_iter().chain(routes).find_map(|uri| self.named_by(uri))
    }

    /// The centres that are known by an address, each with its name.
    fn by_address(&self) -> impl Iterator<Item = (&str, &HostAddress)> {
        self.0.iter().filter_map(|centre| match &centre.known_by {
            KnownBy::Address(address) => Some((centre.name.as_str(), address)),
            KnownBy::Uri(_) => None,
        })
    }

    pub(super) fn addresses_mut(&mut self) -> impl Iterator<Item = &mut HostAddress> {
        Arc::make_mut(&mut self.0).iter_mut().filter_map(|centre| match &mut centre.known_by {
            KnownBy::Address(address) => Some(address),
            KnownBy::Uri(_) => None,
        })
    }

    /// The addresses that stand as the host in a centre's SIP URI. Such a one may be imsos's, or a border's.
    pub fn hosts_in_uris(&self) -> impl Iterator<Item = SocketAddr> {
        self.0.iter().filter_map(|centre| match &centre.known_by {
            KnownBy::Uri(uri) => Uri::parse(uri).ok()?.sip()?.host.socket(),
            KnownBy::Address(_) => None,
        })
    }

    /// Two centres that no call could tell apart.
    pub(super) fn twins(&self) -> Option<(&str, &str)> {
        let mut seen = std::collections::HashMap::new();
        for centre in self.0.iter() {
            let sign = match &centre.known_by {
                KnownBy::Address(address) if address.ip.is_none() => address.to_string(),
                KnownBy::Address(address) => address.socket().to_string(),
                KnownBy::Uri(uri) => match Uri::parse(uri) {
                    Ok(Uri::Tel(tel)) => tel.digits(),
                    _ => uri.split(';').next().unwrap_or(uri).to_owned(),
                },
            };
            if let Some(earlier) = seen.insert(sign, centre.name.as_str()) {
                return Some((earlier, &centre.name));
            }
        }
        None
    }
}

impl Lab {
    /// The name of the centre that has the calls to `psap` under `[listen]` which name no other.
    fn usual_centre(&self) -> &str {
        let own = self.listen.psap.as_ref().map(HostAddress::socket);
        let named = self.centres.by_address().find(|(_, address)| Some(address.socket()) == own);
        named.map_or(USUAL_NAME, |(name, _)| name)
    }

    /// All centres that a call can reach, with that of `psap` under `[listen]` first.
    pub fn centre_names(&self) -> Vec<&str> {
        let usual = self.usual_centre();
        let others = self.centres.0.iter().map(|centre| centre.name.as_str()).filter(|name| *name != usual);
        [usual].into_iter().chain(others).collect()
    }

    /// A centre's name as the lab file spells it. `psap` always stands for the centre at that address.
    pub fn find_centre(&self, name: &str) -> Option<&str> {
        let wanted = name.trim().to_lowercase();
        match self.centres.0.iter().find(|centre| centre.name.to_lowercase() == wanted) {
            Some(centre) => Some(&centre.name),
            None if wanted == USUAL_NAME => Some(self.usual_centre()),
            None => None,
        }
    }

    /// The centre that a request at one of our PSAPs is for.
    pub fn centre_of(&self, entry: &Entry) -> &str {
        self.centre_at(entry.destination, &entry.message)
    }

    /// The centre that a request names, or else the one at the address that it has come to.
    pub fn centre_at(&self, destination: SocketAddr, request: &Message) -> &str {
        if let Some(named) = self.centres.named_in(request) {
            return named;
        }
        let at_address = self.centres.by_address().find(|(_, address)| receives(address, destination));
        at_address.map_or_else(|| self.usual_centre(), |(name, _)| name)
    }

    /// Each address that the lab file gives for a PSAP of ours, with `psap` under `[listen]` first.
    pub fn psap_addresses(&self) -> Vec<SocketAddr> {
        let mut addresses = Vec::from_iter(self.listen.psap.as_ref().map(HostAddress::socket));
        for (_, address) in self.centres.by_address() {
            if !addresses.contains(&address.socket()) {
                addresses.push(address.socket());
            }
        }
        addresses
    }

    /// What is wrong with the table, if anything.
    pub(super) fn problem_with_centres(&self) -> Option<String> {
        if !self.centres.is_empty() && self.own_psap().is_none() {
            return Some("imsos plays the centres of a core, so they need [ims] without `external_psap`".to_owned());
        }
        if let Some((one, other)) = self.centres.twins() {
            return Some(format!(
                "{one} and {other} are known by the same address or URI, so no call could tell them apart"
            ));
        }
        let is_resolved =
            self.listen.psap.iter().chain(self.centres.by_address().map(|(_, own)| own)).all(|own| own.ip.is_some());
        let is_at_usual_address = |centre: &Centre| match (&centre.known_by, &self.listen.psap) {
            (KnownBy::Address(own), Some(usual)) => own.socket() == usual.socket(),
            _ => false,
        };
        let namesake = self.centres.0.iter().find(|centre| centre.name.eq_ignore_ascii_case(USUAL_NAME));
        if is_resolved && namesake.is_some_and(|centre| !is_at_usual_address(centre)) {
            return Some("`psap` is the name of the centre at `psap` under [listen]: give this one another".to_owned());
        }
        None
    }
}
