//! The transport layer's decisions (RFC 3261 clause 18): over what each message goes, and what its Via then says.
//! The machines above it repeat their messages as over UDP, and know each peer by one address.

use std::collections::{HashMap, HashSet};
use std::hash::Hash;
use std::net::SocketAddr;
use std::sync::Arc;

use super::agreement::{SaChoice, SecAgree};
use super::esp::Side;
use super::unique;
use crate::lab::Preference;
use crate::sip::{Address, Message, MessageBuilder, Uri};
use crate::trace::{Deviation, Transport};

/// A larger request goes over TCP, where that is the lab's choice (RFC 3261 18.1.1).
pub const MAX_DATAGRAM: usize = 1300;
/// At least this many of the latest transactions are remembered.
const MAX_RECENT: usize = 2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Path {
    pub transport: Transport,
    /// Over TCP this names the connection.
    pub remote: SocketAddr,
    pub sa_choice: SaChoice,
    /// Inside ESP, which of our ports.
    pub side: Side,
}

impl Path {
    pub fn plain(transport: Transport, remote: SocketAddr) -> Self {
        Self { transport, remote, sa_choice: SaChoice::None, side: Side::Client }
    }
}

/// A message as it goes on the wire.
#[derive(Clone, Debug)]
pub struct Outgoing {
    pub message: Arc<Message>,
    pub path: Path,
}

/// A map that forgets its older half when it is full.
struct Recent<K, V>([HashMap<K, V>; 2]);

impl<K: Hash + Eq, V> Recent<K, V> {
    fn new() -> Self {
        Self(Default::default())
    }

    fn get(&mut self, key: &K) -> Option<&mut V> {
        self.0.iter_mut().find_map(|half| half.get_mut(key))
    }

    fn insert(&mut self, key: K, value: V) {
        if self.0[0].len() == MAX_RECENT {
            self.0[1] = std::mem::take(&mut self.0[0]);
        }
        self.0[0].insert(key, value);
    }

    fn is_empty(&self) -> bool {
        self.0[0].is_empty()
    }
}

struct Sent {
    /// Holding it keeps its address from being used again.
    _original: Arc<Message>,
    outgoing: Outgoing,
    /// It is on a connection that still stands.
    is_safe: bool,
}

/// What was on a connection when it ended.
pub struct Lost {
    /// These go over UDP now.
    pub again: Vec<Outgoing>,
    /// These requests have no other way.
    pub failed: Vec<Arc<Message>>,
}

pub enum Admission {
    /// With the address that the machine knows the sender by.
    Pass(SocketAddr),
    Refuse(Option<Outgoing>),
}

pub struct TransportLayer {
    pub preference: Preference,
    /// A server sends to a peer over the connection that the peer has made.
    reuses: bool,
    pub agreement: Option<SecAgree>,
    pub deviation: Option<Deviation>,
    /// How each request has come that did not come over plain UDP, by its branch.
    came: Recent<String, Path>,
    /// The INVITEs that have gone over TCP. Their CANCEL and their ACK follow.
    went: Recent<String, ()>,
    /// What became of each message that was changed, so that a repeat is the same.
    sent: Recent<usize, Sent>,
    /// The connection for each address in a Via.
    aliases: HashMap<SocketAddr, SocketAddr>,
    refusing: HashSet<SocketAddr>,
    /// The next hops that DNS lists for TCP.
    pub(super) tcp_hops: HashSet<SocketAddr>,
}

fn branch(message: &Message) -> String {
    format!("{} {}", message.branch().unwrap_or(""), message.call_id())
}

pub(super) fn asks_for_tcp(request: &Message) -> bool {
    let next = request.values("Route").next().map_or(request.uri(), |route| Address::parse(route).uri);
    let transport = || Uri::parse(next).ok()?.sip()?.param("transport")?.value;
    next.contains('=') && transport().is_some_and(|transport| transport.eq_ignore_ascii_case("tcp"))
}

fn with_transport(request: &Message, transport: Transport) -> Arc<Message> {
    let mut builder = MessageBuilder::from_message(request);
    if let Some((via, text)) = request.via().zip(builder.pop("Via")) {
        builder.prepend("Via", text.replacen(via.transport, &transport.to_string(), 1));
    }
    Arc::new(builder.build())
}

impl TransportLayer {
    pub fn new(preference: Preference, reuses: bool, agreement: Option<SecAgree>) -> Self {
        let (came, went, sent, (deviation, aliases, refusing)) =
            (Recent::new(), Recent::new(), Recent::new(), Default::default());
        Self { preference, reuses, agreement, deviation, came, went, sent, aliases, refusing, tcp_hops: HashSet::new() }
    }

    fn choose(&mut self, request: &Message, to: SocketAddr, sa_choice: SaChoice) -> Transport {
        let follows = matches!(request.method(), Some("ACK" | "CANCEL"))
            && !self.went.is_empty()
            && self.went.get(&branch(request)).is_some();
        let is_tcp = match self.preference {
            _ if matches!(sa_choice, SaChoice::Bare(_) | SaChoice::Astray(_))
                || self.deviation == Some(Deviation::AlwaysUdp) =>
            {
                false
            }
            Preference::Tcp => true,
            _ if self.refusing.contains(&to) => false,
            Preference::Auto if request.bytes().len() > MAX_DATAGRAM => true,
            _ if self.tcp_hops.contains(&to) => true,
            _ => follows || asks_for_tcp(request) || (self.reuses && self.aliases.contains_key(&to)),
        };
        if is_tcp && request.is("INVITE") {
            self.went.insert(branch(request), ());
        }
        if is_tcp { Transport::Tcp } else { Transport::Udp }
    }

    /// `None` for a repeat that TCP makes needless.
    pub fn route(&mut self, original: Arc<Message>, to: SocketAddr) -> Option<Outgoing> {
        let key = Arc::as_ptr(&original).addr();
        if let Some(sent) = (!self.sent.is_empty()).then(|| self.sent.get(&key)).flatten() {
            // A 2xx, its ACK and a reliable provisional response are repeated from end to end.
            let is_hop_by_hop = original.status().map_or(!original.is("ACK"), |status| status >= 300);
            let was_safe = std::mem::replace(&mut sent.is_safe, sent.outgoing.path.transport == Transport::Tcp);
            return Some(sent.outgoing.clone()).filter(|_| !(was_safe && is_hop_by_hop));
        }
        let is_response = original.status().is_some() && !self.came.is_empty();
        let came = is_response.then(|| self.came.get(&branch(&original)).copied()).flatten();
        let set =
            came.and_then(
                |path| if let SaChoice::Set(id) | SaChoice::Astray(id) = path.sa_choice { Some(id) } else { None },
            );
        let (mut message, sa_choice) = match &mut self.agreement {
            Some(agreement) if original.is_sip() => agreement.send(&original, to, set),
            _ => (original.clone(), SaChoice::None),
        };
        let mut path = Path { sa_choice, ..Path::plain(Transport::Udp, to) };
        match came.filter(|path| path.transport == Transport::Tcp && self.deviation != Some(Deviation::AnswersOverUdp))
        {
            Some(came) if !matches!(sa_choice, SaChoice::Bare(_)) => path = Path { sa_choice, ..came },
            None if message.method().is_some() && self.choose(&message, to, sa_choice) == Transport::Tcp => {
                (path.transport, path.remote) = (Transport::Tcp, self.aliases.get(&to).copied().unwrap_or(to));
                message = with_transport(&message, Transport::Tcp);
            }
            _ if self.deviation == Some(Deviation::WrongSide) && message.is("INVITE") => path.side = Side::Server,
            _ => {}
        }
        let (is_safe, outgoing) = (path.transport == Transport::Tcp, Outgoing { message, path });
        if !Arc::ptr_eq(&outgoing.message, &original) || is_safe {
            self.sent.insert(key, Sent { _original: original, outgoing: outgoing.clone(), is_safe });
        }
        Some(outgoing)
    }

    /// Takes note of how a message has come.
    pub fn admit(&mut self, message: &Arc<Message>, path: Path) -> Admission {
        let mut source = path.remote;
        if let (SaChoice::Set(id) | SaChoice::Astray(id), Some(agreement)) = (path.sa_choice, &mut self.agreement) {
            source = agreement.set(id).map_or(source, |set| set.associations.ends(Side::Client)[1]);
        } else if let Some(via) =
            (path.transport == Transport::Tcp && message.method().is_some()).then(|| message.via()).flatten()
        {
            source.set_port(via.sent_by.port.unwrap_or(crate::sip::DEFAULT_PORT));
            self.aliases.retain(|_, connection| *connection != path.remote);
            self.aliases.insert(source, path.remote);
        }
        if message.method().is_some() && (path.transport == Transport::Tcp || path.sa_choice != SaChoice::None) {
            self.came.insert(branch(message), path);
        }
        match self
            .agreement
            .as_mut()
            .map_or(Ok(()), |agreement| agreement.receive(message, source.ip(), path.sa_choice))
        {
            Ok(()) => Admission::Pass(source),
            Err(status) => {
                let refusal =
                    status.map(|status| Arc::new(MessageBuilder::response(message, status, &unique()).build()));
                Admission::Refuse(refusal.and_then(|refusal| self.route(refusal, source)))
            }
        }
    }

    /// What was on a connection that has ended goes again with its next repeat. Where the connection was refused and
    /// TCP was not asked for, it goes over UDP at once.
    pub fn lose(&mut self, connection: SocketAddr, was_refused: bool) -> Lost {
        let address =
            self.aliases.iter().find(|(_, own)| **own == connection).map_or(connection, |(address, _)| *address);
        self.aliases.remove(&address);
        let falls_back = was_refused && self.preference != Preference::Tcp;
        if falls_back && self.refusing.len() < MAX_RECENT {
            self.refusing.insert(connection);
        }
        let lost = Path::plain(Transport::Tcp, connection);
        for path in self.came.0.iter_mut().flat_map(HashMap::values_mut).filter(|path| **path == lost) {
            path.remote = address;
        }
        let (mut again, mut failed) = (Vec::new(), Vec::new());
        for sent in self.sent.0.iter_mut().flat_map(HashMap::values_mut).filter(|sent| sent.outgoing.path == lost) {
            let was_waiting = std::mem::take(&mut sent.is_safe);
            sent.outgoing.path.remote = address;
            if falls_back && sent.outgoing.message.method().is_some() {
                let message = with_transport(&sent.outgoing.message, Transport::Udp);
                sent.outgoing = Outgoing { message, path: Path::plain(Transport::Udp, address) };
                again.extend(was_waiting.then(|| sent.outgoing.clone()));
            } else if was_refused && was_waiting && sent.outgoing.message.method().is_some() {
                failed.push(sent.outgoing.message.clone());
            }
        }
        Lost { again, failed }
    }

    /// The pieces that a message is written in over TCP.
    pub fn pieces(&self, bytes: &[u8]) -> Vec<Vec<u8>> {
        match self.deviation {
            // One cut is inside the start line, and one inside the empty line.
            Some(Deviation::Splits) => {
                let head = memchr::memmem::find(bytes, b"\r\n\r\n").map_or(bytes.len(), |at| at + 3);
                [0..head.min(5), head.min(5)..head, head..bytes.len()].map(|piece| bytes[piece].to_vec()).to_vec()
            }
            Some(Deviation::Pings) => vec![b"\r\n\r\n".to_vec(), bytes.to_vec()],
            _ => vec![bytes.to_vec()],
        }
    }
}
