//! The transport layer's decisions (RFC 3261 clause 18): which path each message takes, and what its Via then says.
//! The transactions above it know each peer by one address, whichever connection or association leads there.

use std::collections::{HashMap, HashSet};
use std::hash::{Hash, Hasher};
use std::net::SocketAddr;
use std::sync::Arc;

use super::destination::{Destination, Transmit};
use super::hooks::TransportHooks;
use super::path::{Arrival, Outgoing, Path, Writing};
use super::recent::{MAX_RECENT, Recent};
use super::resolver::{Hop, Target};
use crate::lab::Preference;
use crate::security::{Admission, SecAgree, Secured, Side};
use crate::sip::{Address, DEFAULT_PORT, Message, MessageBuilder, Uri, unique};
use crate::trace::Transport;

/// A larger request goes over TCP, where that is the lab's choice (RFC 3261 18.1.1).
pub const MAX_DATAGRAM: usize = 1300;

/// A message as it was handed down, with its address. A retransmission is equal to it.
struct Original {
    message: Arc<Message>,
    to: SocketAddr,
}

impl PartialEq for Original {
    fn eq(&self, other: &Self) -> bool {
        self.to == other.to && self.message.bytes() == other.message.bytes()
    }
}

impl Eq for Original {}

impl Hash for Original {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.message.bytes().hash(state);
    }
}

struct Sent {
    outgoing: Outgoing,
    /// It was given to a connection that has not ended since.
    is_on_connection: bool,
}

/// The messages that were on a connection when it ended.
#[derive(Default)]
pub struct Lost {
    /// These requests are to be sent over UDP now.
    pub rerouted: Vec<Outgoing>,
    /// These requests cannot be sent at all.
    pub failed: Vec<Arc<Message>>,
    /// These may not have arrived. If their transactions repeat them, they get a new connection.
    pub interrupted: Vec<Arc<Message>>,
}

/// What is to be done with a message that has arrived.
pub enum Intake {
    /// Hand it to the transactions, which know its sender by this address.
    Deliver(SocketAddr),
    /// Send this refusal.
    Refuse(Outgoing),
    Drop,
}

pub struct TransportLayer {
    pub preference: Preference,
    /// Whether requests go over a connection that the peer has opened, as a server's do.
    reuses_connections: bool,
    /// The peers that are known by configuration. No connection from another port can take their requests by naming
    /// one of them in its Via.
    pub fixed_peers: Vec<SocketAddr>,
    pub agreement: Option<SecAgree>,
    pub hooks: Option<Box<dyn TransportHooks>>,
    /// The path of each request that did not come over plain UDP, so that its responses can take it too.
    request_paths: Recent<String, Path>,
    /// Each message that was edited or given to a connection. A retransmission must go out with the same edits.
    sent: Recent<Original, Sent>,
    /// The connection that leads to each address in a Via.
    aliases: HashMap<SocketAddr, SocketAddr>,
    /// The peers that have refused a TCP connection.
    refusing: HashSet<SocketAddr>,
    /// The next hops that DNS lists for TCP.
    tcp_hops: HashSet<SocketAddr>,
}

/// What a request shares with its responses.
fn branch(message: &Message) -> String {
    format!("{} {}", message.branch().unwrap_or(""), message.call_id())
}

/// Whether the URI of the next hop has `transport=tcp`.
fn asks_for_tcp(request: &Message) -> bool {
    let next = request.values("Route").next().map_or(request.uri(), |route| Address::parse(route).uri);
    let transport = || Uri::parse(next).ok()?.sip()?.param("transport")?.value;
    next.contains('=') && transport().is_some_and(|transport| transport.eq_ignore_ascii_case("tcp"))
}

impl TransportLayer {
    pub fn new(preference: Preference, reuses_connections: bool, agreement: Option<SecAgree>) -> Self {
        Self {
            preference,
            reuses_connections,
            fixed_peers: Vec::new(),
            agreement,
            hooks: None,
            request_paths: Recent::new(),
            sent: Recent::new(),
            aliases: HashMap::new(),
            refusing: HashSet::new(),
            tcp_hops: HashSet::new(),
        }
    }

    /// Gives a message the address and the transport that the resolver has found for its next hop.
    pub(super) fn direct(&mut self, to: &mut Destination, target: &Target, hop: Hop) {
        to.address = hop.address;
        match hop.transport {
            Transport::Udp => {}
            // The URI's own parameter says nothing about other requests to that address.
            reliable if target.names_transport() => to.transport = to.transport.or(Some(reliable)),
            _ => {
                self.tcp_hops.insert(hop.address);
            }
        }
    }

    /// Whether a request may go over UDP when its connection is refused.
    fn may_fall_back(&self) -> bool {
        match self.preference {
            Preference::Udp | Preference::Auto => true,
            Preference::Tcp => false,
        }
    }

    fn choose_transport(&self, request: &Message, to: &Destination) -> Transport {
        if self.may_fall_back() && self.refusing.contains(&to.address) {
            return Transport::Udp;
        }
        if let Some(chosen) = to.transport {
            return chosen;
        }
        let peer_wants_tcp = || {
            self.tcp_hops.contains(&to.address)
                || asks_for_tcp(request)
                || (self.reuses_connections && self.aliases.contains_key(&to.address))
        };
        match self.preference {
            Preference::Tcp => Transport::Tcp,
            Preference::Auto if request.bytes().len() > MAX_DATAGRAM => Transport::Tcp,
            Preference::Auto | Preference::Udp if peer_wants_tcp() => Transport::Tcp,
            Preference::Auto | Preference::Udp => Transport::Udp,
        }
    }

    /// Decides how a message goes. The caller then tells its transaction, by [`Transactions::on_routed`].
    ///
    /// [`Transactions::on_routed`]: super::Transactions::on_routed
    pub fn route(&mut self, Transmit { message, to }: Transmit) -> Outgoing {
        let original = Original { message, to: to.address };
        if let Some(sent) = self.sent.get_mut(&original) {
            sent.is_on_connection = sent.outgoing.path.transport.is_reliable();
            return sent.outgoing.clone();
        }
        let outgoing = self.route_new(&original.message, &to);
        let is_on_connection = outgoing.path.transport.is_reliable();
        if is_on_connection || self.agreement.is_some() || self.hooks.is_some() {
            self.sent.insert(original, Sent { outgoing: outgoing.clone(), is_on_connection });
        }
        outgoing
    }

    fn route_new(&mut self, original: &Arc<Message>, to: &Destination) -> Outgoing {
        let request_path = self.request_path(original);
        let Secured { message, set } = self.secure(original, to.address, request_path);
        let set = set.and_then(|id| self.agreement.as_ref()?.set(id));
        let path_over = |transport: Transport| match set {
            Some(set) => Path::protected(transport, set, Side::Client),
            None if transport.is_reliable() => {
                Path::plain(transport, *self.aliases.get(&to.address).unwrap_or(&to.address))
            }
            None => Path::plain(transport, to.address),
        };

        // The layers above write UDP into Via.
        let mut outgoing = Outgoing { message, path: path_over(Transport::Udp), writing: Writing::Usual };
        if original.method().is_some() {
            outgoing.reroute(path_over(self.choose_transport(&outgoing.message, to)));
        } else if let Some(path) = request_path.filter(|path| path.transport.is_reliable()) {
            // A response goes back over the connection of its request (RFC 3261 18.2.2).
            outgoing.reroute(if set.is_some() { path } else { Path { sa: None, ..path } });
        }
        if let Some(hooks) = &mut self.hooks {
            hooks.after_routing(&mut outgoing, to.address, self.agreement.as_ref());
        }
        outgoing
    }

    /// For a response, the path that its request took, unless that was plain UDP.
    fn request_path(&mut self, message: &Message) -> Option<Path> {
        if message.status().is_none() || self.request_paths.is_empty() {
            return None;
        }
        self.request_paths.get_mut(&branch(message)).copied()
    }

    fn secure(&mut self, original: &Arc<Message>, to: SocketAddr, request_path: Option<Path>) -> Secured {
        match &mut self.agreement {
            Some(agreement) if original.is_sip() => {
                let mut secured = agreement.send(original, to, request_path.and_then(|path| Some(path.sa?.set)));
                if let Some(hooks) = &mut self.hooks {
                    hooks.before_routing(original, &mut secured, agreement);
                }
                secured
            }
            _ => Secured::clear(original.clone()),
        }
    }

    /// The segments in which a message is written to a stream.
    pub(super) fn segments(&self, Outgoing { message, writing, .. }: &Outgoing) -> Vec<Vec<u8>> {
        match (writing, &self.hooks) {
            (Writing::Segments(segments) | Writing::Apart(segments), _) => segments.clone(),
            (_, Some(hooks)) => hooks.segments(message.bytes()),
            (_, None) => vec![message.bytes().to_vec()],
        }
    }

    /// Decides on a message that has arrived, and takes note of its path.
    pub fn admit(&mut self, arrival: &Arrival) -> Intake {
        let Arrival { message, path, .. } = arrival;
        let mut admission = match &self.agreement {
            Some(agreement) => agreement.check(message, arrival.ends(), path.sa),
            None => Admission::Pass,
        };
        if let Some(hooks) = &mut self.hooks {
            admission = hooks.on_arrival(arrival, admission);
        }
        match admission {
            Admission::Drop => Intake::Drop,
            Admission::Refuse(status) => {
                let to = self.note_path(message, *path).into();
                let message = Arc::new(MessageBuilder::response(message, status, &unique()).build());
                Intake::Refuse(self.route(Transmit { message, to }))
            }
            Admission::Pass => {
                let source = self.note_path(message, *path);
                if let Some(agreement) = &mut self.agreement {
                    agreement.receive(message, arrival.ends(), path.sa);
                }
                Intake::Deliver(source)
            }
        }
    }

    /// Remembers the way back to a message's sender, and returns the address that the transactions know it by.
    fn note_path(&mut self, message: &Message, path: Path) -> SocketAddr {
        let is_request = message.method().is_some();
        if is_request && (path.transport.is_reliable() || path.sa.is_some()) {
            self.request_paths.insert(branch(message), path);
        }
        if let (Some(sa), Some(agreement)) = (path.sa, &self.agreement) {
            return agreement.set(sa.set).map_or(path.remote, |set| set.associations.ends(Side::Client).remote);
        }
        if is_request
            && path.transport.is_reliable()
            && let Some(via) = message.via()
        {
            let source = SocketAddr::new(path.remote.ip(), via.sent_by.port.unwrap_or(DEFAULT_PORT));
            if source == path.remote || !self.fixed_peers.contains(&source) {
                self.aliases.retain(|_, connection| *connection != path.remote);
                self.aliases.insert(source, path.remote);
            }
            return source;
        }
        path.remote
    }

    /// Takes note that a TCP connection has ended. If it was refused and the lab does not insist on TCP, its requests
    /// fall back to UDP (RFC 3261 18.1.1).
    pub fn lose_connection(&mut self, connection: SocketAddr, was_refused: bool) -> Lost {
        let alias = self.aliases.iter().find(|(_, known)| **known == connection);
        let address = alias.map_or(connection, |(address, _)| *address);
        self.aliases.remove(&address);
        let falls_back = was_refused && self.may_fall_back();
        if falls_back && self.refusing.len() < MAX_RECENT {
            self.refusing.insert(connection);
        }

        // From now on, a new connection is opened to the address in Via.
        let ended = Path::plain(Transport::Tcp, connection);
        for path in self.request_paths.values_mut().filter(|path| **path == ended) {
            path.remote = address;
        }
        let mut lost = Lost::default();
        for Sent { outgoing, is_on_connection } in self.sent.values_mut().filter(|sent| sent.outgoing.path == ended) {
            let is_request = outgoing.message.method().is_some();
            let transport = if falls_back && is_request { Transport::Udp } else { ended.transport };
            outgoing.reroute(Path::plain(transport, address));
            if !*is_on_connection {
                continue;
            }
            *is_on_connection = false;
            if falls_back && is_request {
                lost.rerouted.push(outgoing.clone());
            } else if was_refused && is_request {
                lost.failed.push(outgoing.message.clone());
            } else {
                lost.interrupted.push(outgoing.message.clone());
            }
        }
        lost
    }
}
