//! From a host name to an address: by the lab's `[hosts]`, and then by DNS as RFC 3263 describes.

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::{Duration, Instant};

use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{RData, RecordType};
use hickory_resolver::{TokioResolver, system_conf};

use crate::lab::{Guard, Hosts, Lab, Preference};
use crate::sip::{DEFAULT_PORT, HostPort, Uri};
use crate::trace::Transport;

/// How long DNS has for one query, and for all that one name needs.
const QUERY_LIMIT: Duration = Duration::from_secs(1);
const NAME_LIMIT: Duration = Duration::from_secs(5);
/// How long a result is used again, and how many are kept.
const KEPT_FOR: Duration = Duration::from_secs(30);
const MAX_KEPT: usize = 1000;

/// What is known of a next hop before it is looked up (RFC 3263 clause 4).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Target {
    /// A name or an address.
    host: String,
    port: Option<u16>,
    transport: Option<Transport>,
    /// Whether the sender has an IPv4 address or an IPv6 one. `None` where either will do.
    needs_ipv4: Option<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hop {
    pub address: SocketAddr,
    pub transport: Transport,
}

/// A hop, or why there is none that may be sent to.
pub type Found = Result<Hop, String>;

impl Target {
    /// `maddr` takes the place of the host (RFC 3261 19.1.1). An error says why the URI cannot be sent to.
    pub fn of(uri: &str, sender: IpAddr) -> Result<Self, String> {
        let sip = Uri::parse(uri).ok().and_then(Uri::sip).ok_or_else(|| format!("the next hop {uri} is no SIP URI"))?;
        let parameter = |name| sip.param(name).and_then(|param| param.value).map(str::to_ascii_lowercase);
        let transport = match (sip.secure, parameter("transport").as_deref()) {
            (true, _) | (_, Some("tls")) => {
                return Err(format!("the next hop {uri} needs TLS, which imsos does not speak"));
            }
            (_, None) => None,
            (_, Some("udp")) => Some(Transport::Udp),
            (_, Some("tcp")) => Some(Transport::Tcp),
            (_, Some(other)) => return Err(format!("the next hop {uri} needs {other}, which imsos does not speak")),
        };
        let host = parameter("maddr").unwrap_or_else(|| sip.host.host.to_ascii_lowercase());
        Ok(Self { host, port: sip.host.port, transport, needs_ipv4: Some(sender.is_ipv4()) })
    }

    /// Whether the URI says which transport it needs, so that DNS has no say in that.
    pub(super) fn names_transport(&self) -> bool {
        self.transport.is_some()
    }

    fn hop(&self, ip: IpAddr, port: Option<u16>) -> Hop {
        let address = SocketAddr::new(ip, port.unwrap_or(DEFAULT_PORT));
        Hop { address, transport: self.transport.unwrap_or_default() }
    }
}

pub struct Resolver {
    pub guard: Guard,
    hosts: Hosts,
    name_server: Option<SocketAddr>,
    /// It is set up for the first name that `[hosts]` lacks.
    dns: OnceCell<Result<Dns, String>>,
    results: RefCell<HashMap<Target, (Instant, Found)>>,
}

struct Dns {
    client: TokioResolver,
    /// Without a name server, only the system's hosts file answers.
    has_server: bool,
}

impl Resolver {
    pub fn new(lab: &Lab) -> Rc<Self> {
        let name_server = lab.signalling.name_server.as_ref();
        Rc::new(Self {
            guard: lab.guard(),
            hosts: lab.hosts.clone(),
            name_server: name_server.map(|given| SocketAddr::new(given.socket().ip(), given.port.unwrap_or(53))),
            dns: OnceCell::new(),
            results: RefCell::default(),
        })
    }

    /// Gives each name in the lab file its address. Nothing is checked against the guard but the name servers.
    pub async fn complete(lab: &mut Lab) -> Result<(), String> {
        let resolver = Self::new(lab);
        let transport = match lab.signalling.transport {
            Preference::Tcp => Transport::Tcp,
            Preference::Udp | Preference::Auto => Transport::Udp,
        };
        let mut needs_ipv4 = lab.listen.ue_for(crate::lab::UeKind::Normal).and_then(|(_, ue)| Some(ue.ip?.is_ipv4()));
        for (key, endpoint) in lab.endpoints() {
            if let Some(name) = endpoint.unresolved() {
                // Only the target's ports are found by SRV. With a port, a name needs just its address.
                let is_target = key.starts_with("ims.");
                let port = if is_target { endpoint.port } else { Some(DEFAULT_PORT) };
                let family = if key == "ims.pcscf" || key.starts_with("listen.ue") { needs_ipv4 } else { None };
                let target = Target { host: name.to_owned(), port, transport: Some(transport), needs_ipv4: family };
                let hop = resolver.ask_dns(&target).await.map_err(|error| format!("`{key}`: {error}"))?;
                endpoint.ip = Some(hop.address.ip());
                if is_target {
                    endpoint.port = Some(hop.address.port());
                }
            }
            if key == "ims.pcscf" {
                needs_ipv4 = Some(endpoint.socket().is_ipv4());
            }
        }
        Ok(())
    }

    /// The result for a target that needs no query.
    pub(super) fn known(&self, target: &Target) -> Option<Found> {
        if let Some(ip) = HostPort::parse(&target.host).ok().and_then(|host| host.ip()) {
            return Some(self.check(target, target.hop(ip, target.port)));
        }
        if let Some(listed) = self.hosts.find(&target.host, target.port) {
            return Some(self.check(target, target.hop(listed.socket().ip(), listed.port)));
        }
        let results = self.results.borrow();
        results.get(target).filter(|(when, _)| when.elapsed() < KEPT_FOR).map(|(_, found)| found.clone())
    }

    pub(super) async fn find(&self, target: &Target) -> Found {
        if let Some(found) = self.known(target) {
            return found;
        }
        let found = self.ask_dns(target).await.and_then(|hop| self.check(target, hop));
        let mut results = self.results.borrow_mut();
        if results.len() == MAX_KEPT {
            results.clear();
        }
        results.insert(target.clone(), (Instant::now(), found.clone()));
        found
    }

    /// The address that a role at `sender` would send to for this URI.
    pub async fn locate(&self, uri: &str, sender: IpAddr) -> Result<SocketAddr, String> {
        self.find(&Target::of(uri, sender)?).await.map(|hop| hop.address)
    }

    fn check(&self, target: &Target, hop: Hop) -> Found {
        let (host, address) = (&target.host, hop.address);
        if !self.guard.allows(address.ip()) {
            return Err(format!("the next hop {host} is at {address}, which is outside the lab; see `isolated_lab`"));
        }
        if target.needs_ipv4.is_some_and(|needs_ipv4| needs_ipv4 != address.is_ipv4()) {
            return Err(format!("the next hop {host} is at {address}, and the role has the other IP version"));
        }
        Ok(hop)
    }

    /// A query is traffic too, so only the name servers that the guard allows are asked.
    fn set_up_dns(&self) -> Result<Dns, String> {
        let (mut config, mut options) = system_conf::read_system_conf()
            .unwrap_or_else(|_| (ResolverConfig::from_name_servers(Vec::new()), Default::default()));
        if let Some(address) = self.name_server {
            let mut server = NameServerConfig::udp_and_tcp(address.ip());
            for connection in &mut server.connections {
                connection.port = address.port();
            }
            config.name_servers = vec![server];
        }
        config.name_servers.retain(|server| self.guard.allows(server.ip));
        options.timeout = QUERY_LIMIT;
        options.attempts = 1;
        let has_server = !config.name_servers.is_empty();
        let builder = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default()).with_options(options);
        Ok(Dns { client: builder.build().map_err(|error| error.to_string())?, has_server })
    }

    async fn ask_dns(&self, target: &Target) -> Found {
        let name = &target.host;
        let cause = match self.dns.get_or_init(|| self.set_up_dns()) {
            Err(error) => error,
            Ok(dns) => match tokio::time::timeout(NAME_LIMIT, dns.search(target, &self.hosts)).await {
                Ok(Some(hop)) => {
                    tracing::info!("{name} resolves to {} over {}", hop.address, hop.transport);
                    return Ok(hop);
                }
                _ if !dns.has_server => "no name server is within the lab (see `name_server` under [signalling])",
                Ok(None) => "DNS gives no address for it",
                Err(_) => "DNS does not answer",
            },
        };
        Err(format!("the name {name} cannot be resolved: {cause}. Give its address under [hosts]"))
    }
}

impl Dns {
    async fn records(&self, name: &str, kind: RecordType) -> Vec<RData> {
        match self.client.lookup(name, kind).await {
            Ok(lookup) => lookup.answers().iter().map(|record| record.data.clone()).collect(),
            Err(_) => Vec::new(),
        }
    }

    async fn address(&self, name: &str, needs_ipv4: Option<bool>) -> Option<IpAddr> {
        for (kind, is_ipv4) in [(RecordType::A, true), (RecordType::AAAA, false)] {
            if needs_ipv4.is_none_or(|needed| needed == is_ipv4)
                && let Some(ip) = self.records(name, kind).await.iter().find_map(RData::ip_addr)
            {
                return Some(ip);
            }
        }
        None
    }

    /// The SRV names to try, each with its transport, the most preferred first (RFC 3263 4.1).
    async fn services(&self, target: &Target) -> Vec<(String, Transport)> {
        let usual = |transport: Transport| {
            (format!("_sip._{}.{}", transport.to_string().to_ascii_lowercase(), target.host), transport)
        };
        if let Some(transport) = target.transport {
            return vec![usual(transport)];
        }
        let mut listed = Vec::new();
        for record in self.records(&target.host, RecordType::NAPTR).await {
            let RData::NAPTR(naptr) = record else { continue };
            let transport = match &naptr.services.to_ascii_uppercase()[..] {
                b"SIP+D2U" => Transport::Udp,
                b"SIP+D2T" => Transport::Tcp,
                _ => continue,
            };
            listed.push(((naptr.order, naptr.preference), (naptr.replacement.to_ascii(), transport)));
        }
        if listed.is_empty() {
            return vec![usual(Transport::Udp), usual(Transport::Tcp)];
        }
        listed.sort_by_key(|(rank, _)| *rank);
        listed.into_iter().map(|(_, service)| service).collect()
    }

    /// RFC 3263 4.2. Of the servers with the best priority the heaviest is taken, so that each run goes the same way.
    async fn search(&self, target: &Target, hosts: &Hosts) -> Option<Hop> {
        let services = if target.port.is_none() && self.has_server { self.services(target).await } else { Vec::new() };
        for (service, transport) in services {
            let mut servers = Vec::new();
            for record in self.records(&service, RecordType::SRV).await {
                if let RData::SRV(server) = record {
                    servers.push(server);
                }
            }
            servers.sort_by_key(|server| (server.priority, u16::MAX - server.weight, server.target.to_ascii()));
            for server in servers.iter().filter(|server| !server.target.is_root()) {
                let name = server.target.to_ascii();
                let ip = match hosts.find(&name, None) {
                    Some(listed) => listed.ip,
                    None => self.address(&name, target.needs_ipv4).await,
                };
                if let Some(ip) = ip {
                    return Some(Hop { address: SocketAddr::new(ip, server.port), transport });
                }
            }
        }
        Some(target.hop(self.address(&target.host, target.needs_ipv4).await?, target.port))
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;
    use crate::stack::block_on;

    #[rstest]
    #[case::listed("sip:ecscf.ims.test;lr", "127.0.0.12:5060")]
    #[case::letter_case_and_port("sip:ECSCF.ims.test.:5070;lr", "127.0.0.12:5070")]
    #[case::maddr("sip:nowhere.test:5070;maddr=127.0.0.13;lr", "127.0.0.13:5070")]
    #[case::maddr_with_a_name("sip:192.0.2.1;maddr=ecscf.ims.test", "127.0.0.12:5060")]
    #[case::secure("sips:ecscf.ims.test", "needs TLS")]
    #[case::tls("sip:127.0.0.12;transport=TLS", "needs TLS")]
    #[case::sctp("sip:127.0.0.12;transport=sctp", "needs sctp")]
    #[case::outside("sip:far.ims.test", "far.ims.test is at 192.0.2.1:5060, which is outside the lab")]
    #[case::other_version("sip:[::1]", "the other IP version")]
    fn a_next_hop_is_found_or_its_obstacle_is_named(#[case] uri: &str, #[case] expected: &str) {
        let lab = Lab::minimal("[hosts]\n'ecscf.ims.test' = '127.0.0.12'\n'far.ims.test' = '192.0.2.1'");
        let found = block_on(Resolver::new(&lab).locate(uri, [127, 0, 0, 1].into())).unwrap();
        let text = found.map_or_else(|obstacle| obstacle, |address| address.to_string());
        assert!(text.contains(expected), "{text}");
    }
}
