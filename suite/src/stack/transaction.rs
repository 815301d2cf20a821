//! Client and server transactions over UDP (RFC 3261 clause 17, with the Accepted state of RFC 6026).

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Destination, Transmit};
use crate::lab::Timers;
use crate::sip::{Message, MessageBuilder};

/// The most server transactions that are kept. Further requests are dropped, and their senders repeat them.
const MAX_SERVER_TRANSACTIONS: usize = 100_000;

/// Timer C: how long an INVITE may go on after its latest provisional response (RFC 3261 16.6, 16.8).
const RINGING_LIMIT: Duration = Duration::from_secs(185);

/// How long a request waits for our final response. It outlasts a peer's timer C, whose CANCEL must still get its 487.
const UNANSWERED_LIMIT: Duration = Duration::from_secs(600);

/// What a request shares with its responses. Call-ID and CSeq keep apart the requests of a peer with poor branches.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Key(Rc<str>);

impl Key {
    fn of(message: &Message) -> Option<Self> {
        let sequence = message.cseq().map_or(String::new(), |(sequence, _)| sequence.to_string());
        let branch = message.branch().or_else(|| message.via().map(|_| ""))?;
        Some(Self([message.transaction_method(), &sequence, branch, message.call_id()].join("\0").into()))
    }

    fn is_invite(&self) -> bool {
        self.0.starts_with("INVITE\0")
    }

    /// The INVITE that this ACK or CANCEL belongs to.
    pub fn invite(&self) -> Self {
        Self(["INVITE", self.0.split_once('\0').map_or("", |(_, rest)| rest)].join("\0").into())
    }
}

/// A request that awaits its answer.
#[derive(Clone, Debug)]
pub struct Incoming {
    pub key: Key,
    pub message: Arc<Message>,
    pub source: SocketAddr,
}

impl Incoming {
    pub fn response(&self, status: u16, tag: &str) -> MessageBuilder {
        self.stamp(MessageBuilder::response(&self.message, status, tag))
    }

    /// Records in the top Via where the request really came from.
    pub fn stamp(&self, mut builder: MessageBuilder) -> MessageBuilder {
        if let Some(via) = self.message.via() {
            let below: Vec<_> = self.message.values("Via").skip(1).collect();
            builder.set("Via", [vec![&*via.stamped(self.source)], below].concat().join(", "));
        }
        builder
    }

    pub fn reply_to(&self) -> SocketAddr {
        self.message.via().map_or(self.source, |via| via.reply_to(self.source))
    }
}

#[derive(Clone, Debug)]
pub enum Event {
    /// A new request. An ACK appears only when it acknowledges a 2xx.
    Request(Incoming),
    /// A response. Of repeats, only provisional ones and the 2xx to an INVITE are passed on.
    Response { key: Key, message: Arc<Message>, source: SocketAddr },
    /// A request has had no final response in time, or the transport could not carry it.
    Timeout(Key),
}

/// A message that is sent again at doubling intervals.
#[derive(Clone, Debug)]
pub(super) struct Resend {
    pub transmit: Transmit,
    pub at: Instant,
    interval: Duration,
    longest: Duration,
}

impl Resend {
    pub fn new(transmit: Transmit, now: Instant, t1: Duration, longest: Duration) -> Self {
        Self { transmit, at: now + t1, interval: t1, longest }
    }

    pub fn due(&mut self, now: Instant) -> Option<Transmit> {
        (self.at <= now).then(|| {
            self.interval = (self.interval * 2).min(self.longest);
            self.at = now + self.interval;
            self.transmit.clone()
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Trying,
    Proceeding,
    /// A 2xx to an INVITE has passed.
    Accepted,
    Completed,
}

#[derive(Debug)]
struct Transaction {
    state: State,
    peer: Destination,
    /// A client's request, and then its ACK; a server's latest response.
    last: Option<Arc<Message>>,
    resend: Option<Resend>,
    ends: Instant,
    /// The time of its entry in `alarms`.
    alarm: Option<Instant>,
    is_cancelled: bool,
}

/// What is left of the transactions that were dropped early to save memory: a hash of each key, and the final status.
/// That is enough to meet their repeats until timers J, L and M have run out (RFC 6026 8.4, 8.5).
#[derive(Debug)]
struct Remains {
    hasher: RandomState,
    /// The newer ones come first. The older are forgotten at `turn`.
    generations: [HashMap<u64, u16>; 2],
    turn: Instant,
}

impl Remains {
    fn keep(&mut self, is_client: bool, key: &Key, status: u16) {
        self.generations[0].insert(self.hasher.hash_one((is_client, key)), status);
    }

    fn status(&self, is_client: bool, key: &Key) -> Option<u16> {
        let mut filled = self.generations.iter().filter(|generation| !generation.is_empty());
        filled.find_map(|generation| generation.get(&self.hasher.hash_one((is_client, key))).copied())
    }
}

impl Transaction {
    fn repeat(&self) -> Option<Transmit> {
        Some(Transmit { message: self.last.clone()?, to: self.peer.clone() })
    }

    fn deadline(&self) -> Instant {
        self.resend.as_ref().map_or(self.ends, |resend| resend.at.min(self.ends))
    }

    fn is_open(&self) -> bool {
        matches!(self.state, State::Trying | State::Proceeding)
    }
}

#[derive(Debug)]
pub struct Transactions {
    pub now: Instant,
    timers: Timers,
    /// How long a transaction that has ended well is kept whole.
    pub(super) linger: Duration,
    remains: Remains,
    clients: HashMap<Key, Transaction>,
    servers: HashMap<Key, Transaction>,
    /// When to look at a transaction, and whether it is a client. An entry may come before the deadline.
    alarms: BTreeSet<(Instant, bool, Key)>,
    events: VecDeque<Event>,
    outbox: VecDeque<Transmit>,
}

impl Transactions {
    pub fn new(timers: Timers, now: Instant) -> Self {
        Self {
            now,
            timers,
            linger: timers.t1 * 64,
            remains: Remains { hasher: RandomState::new(), generations: Default::default(), turn: now },
            clients: HashMap::new(),
            servers: HashMap::new(),
            alarms: BTreeSet::new(),
            events: VecDeque::new(),
            outbox: VecDeque::new(),
        }
    }

    /// When timers B, D, F, H, J, L and M fire if they start now.
    pub fn timeout(&self) -> Instant {
        self.now + self.timers.t1 * 64
    }

    /// Starts a client transaction. One whose Via cannot be read gets no response, and times out.
    pub fn request(&mut self, message: Arc<Message>, to: Destination) -> Key {
        let key = Key::of(&message).unwrap_or_else(|| Key(super::unique().into()));
        let longest = if message.is("INVITE") { Duration::MAX / 2 } else { self.timers.t2 };
        let transmit = Transmit { message: message.clone(), to: to.clone() };
        let resend = Some(Resend::new(transmit.clone(), self.now, self.timers.t1, longest));
        let client = Transaction {
            state: State::Trying,
            peer: to,
            last: Some(message),
            resend,
            ends: self.timeout(),
            alarm: None,
            is_cancelled: false,
        };
        self.clients.insert(key.clone(), client);
        self.set_alarm(true, &key);
        self.send(transmit);
        key
    }

    /// Cancels an INVITE. Says no while that has had no response, and once it has been cancelled or has ended (RFC 3261 9.1).
    pub fn cancel(&mut self, invite: &Key) -> Option<Key> {
        let timeout = self.timeout();
        let client =
            self.clients.get_mut(invite).filter(|client| client.state == State::Proceeding && !client.is_cancelled)?;
        (client.ends, client.is_cancelled) = (timeout, true);
        let (request, to) = (client.last.clone()?, client.peer.clone());
        self.set_alarm(true, invite);
        Some(self.request(Arc::new(hop_request("CANCEL", &request, &request)), to))
    }

    pub fn respond(&mut self, key: &Key, message: Arc<Message>) {
        let timeout = self.timeout();
        let accepts = key.is_invite() && message.is_success();
        let Some(server) = self.servers.get_mut(key).filter(|server| server.is_open() || accepts) else { return };
        let transmit = Transmit { message: message.clone(), to: server.peer.clone() };
        (server.state, server.ends) = match message.is_final() {
            false => (State::Proceeding, self.now + UNANSWERED_LIMIT),
            true if accepts => (State::Accepted, self.now + self.linger),
            true if key.is_invite() => (State::Completed, timeout),
            true => (State::Completed, self.now + self.linger),
        };
        if server.state == State::Completed && key.is_invite() {
            server.resend = Some(Resend::new(transmit.clone(), self.now, self.timers.t1, self.timers.t2));
        }
        // A 2xx to an INVITE is repeated by its session.
        server.last = Some(message).filter(|_| !accepts);
        self.set_alarm(false, key);
        self.send(transmit);
    }

    /// Cancels or acknowledges an INVITE that the peer knows under the CSeq in `response`, which is no 2xx.
    pub fn end_renumbered(&mut self, invite: &Message, response: &Message, to: Destination) {
        let mut renumbered = MessageBuilder::from_message(invite);
        renumbered.set("CSeq", response.header("CSeq").unwrap_or(""));
        let renumbered = renumbered.build();
        if response.is_final() {
            self.send(Transmit { message: Arc::new(hop_request("ACK", &renumbered, response)), to });
        } else {
            self.request(Arc::new(hop_request("CANCEL", &renumbered, &renumbered)), to);
        }
    }

    /// Sends outside any transaction: the ACK for a 2xx, or a repeat that the session owns.
    pub fn send(&mut self, transmit: Transmit) {
        self.outbox.push_back(transmit);
    }

    /// An error says why the message was dropped.
    pub fn receive(&mut self, message: Arc<Message>, source: SocketAddr) -> Result<(), &'static str> {
        match Key::of(&message) {
            Some(key) if message.method().is_some() => {
                let own = if message.is("ACK") { key.invite() } else { key.clone() };
                let taken = self.on_request(Incoming { key, message, source });
                self.set_alarm(false, &own);
                taken
            }
            Some(key) if message.status().is_some() => {
                if self.clients.contains_key(&key) {
                    self.on_response(key.clone(), message, source);
                    self.set_alarm(true, &key);
                } else if message.is_success() && self.remains.status(true, &key).is_some() {
                    self.events.push_back(Event::Response { key, message, source });
                } else {
                    return Err("its branch, Call-ID and CSeq fit no request that is open");
                }
                Ok(())
            }
            _ if message.is_sip() => Err("it has no Via or no status that can be read"),
            _ => Err("it has no start line"),
        }
    }

    /// Ends the transaction of a request that could not be sent, and returns its key (RFC 3261 17.1.4).
    pub fn fail(&mut self, request: &Message) -> Option<Key> {
        let key = Key::of(request).filter(|key| self.clients.get(key).is_some_and(Transaction::is_open))?;
        if let Some(alarm) = self.clients.remove(&key)?.alarm {
            self.alarms.remove(&(alarm, true, key.clone()));
        }
        self.events.push_back(Event::Timeout(key.clone()));
        Some(key)
    }

    fn on_request(&mut self, incoming: Incoming) -> Result<(), &'static str> {
        if incoming.message.is("ACK") {
            match self.servers.get_mut(&incoming.key.invite()).filter(|server| server.state == State::Completed) {
                Some(server) => (server.resend, server.last, server.ends) = (None, None, self.now + self.timers.t4),
                None => self.events.push_back(Event::Request(incoming)),
            }
        } else if let Some(server) = self.servers.get(&incoming.key) {
            self.outbox.extend(server.repeat().filter(|_| server.state != State::Accepted));
        } else if let Some(status) = self.remains.status(false, &incoming.key) {
            if !incoming.key.is_invite() {
                let message = Arc::new(incoming.response(status, &super::unique()).build());
                self.send(Transmit { message, to: incoming.reply_to().into() });
            }
        } else if self.servers.len() < MAX_SERVER_TRANSACTIONS {
            let server = Transaction {
                state: State::Trying,
                peer: incoming.reply_to().into(),
                last: None,
                resend: None,
                ends: self.now + UNANSWERED_LIMIT,
                alarm: None,
                is_cancelled: false,
            };
            self.servers.insert(incoming.key.clone(), server);
            self.events.push_back(Event::Request(incoming));
        } else {
            return Err("too many transactions are open");
        }
        Ok(())
    }

    fn on_response(&mut self, key: Key, response: Arc<Message>, source: SocketAddr) {
        let (timeout, is_invite) = (self.timeout(), key.is_invite());
        let Some(client) = self.clients.get_mut(&key) else { return };
        if is_invite && response.is_success() {
            // Each 2xx needs its own ACK, even one from a fork that comes after a failure.
            if client.is_open() {
                (client.state, client.resend, client.last) = (State::Accepted, None, None);
                client.ends = self.now + self.linger;
            }
        } else if !client.is_open() {
            let acknowledges = is_invite && client.state == State::Completed && response.is_final();
            return self.outbox.extend(client.repeat().filter(|_| acknowledges));
        } else if response.is_final() {
            let linger = if is_invite { timeout } else { self.now + self.timers.t4.min(self.linger) };
            (client.state, client.resend, client.ends) = (State::Completed, None, linger);
            if is_invite {
                client.last = client.last.take().map(|invite| Arc::new(hop_request("ACK", &invite, &response)));
                self.outbox.extend(client.repeat());
            } else {
                client.last = None;
            }
        } else {
            client.state = State::Proceeding;
            match &mut client.resend {
                Some(resend) if !is_invite => resend.interval = self.timers.t2,
                _ if client.is_cancelled => {}
                _ => (client.resend, client.ends) = (None, self.now + RINGING_LIMIT),
            }
        }
        self.events.push_back(Event::Response { key, message: response, source });
    }

    /// Makes sure that a transaction is looked at by its deadline.
    fn set_alarm(&mut self, is_client: bool, key: &Key) {
        let Some(transaction) = (if is_client { &mut self.clients } else { &mut self.servers }).get_mut(key) else {
            return;
        };
        let deadline = transaction.deadline();
        if transaction.alarm.is_none_or(|alarm| deadline < alarm) {
            if let Some(later) = transaction.alarm.replace(deadline) {
                self.alarms.remove(&(later, is_client, key.clone()));
            }
            self.alarms.insert((deadline, is_client, key.clone()));
        }
    }

    pub fn advance(&mut self, now: Instant) {
        self.now = now;
        if self.remains.turn <= now {
            self.remains.turn = self.timeout();
            self.remains.generations[1] = std::mem::take(&mut self.remains.generations[0]);
        }
        while let Some((at, is_client, key)) =
            self.deadline().filter(|at| *at <= now).and_then(|_| self.alarms.pop_first())
        {
            let transactions = if is_client { &mut self.clients } else { &mut self.servers };
            let Some(transaction) = transactions.get_mut(&key).filter(|own| own.alarm == Some(at)) else { continue };
            transaction.alarm = None;
            let rings_too_long =
                is_client && key.is_invite() && transaction.state == State::Proceeding && !transaction.is_cancelled;
            if transaction.ends > now {
                self.outbox.extend(transaction.resend.as_mut().and_then(|resend| resend.due(now)));
                self.set_alarm(is_client, &key);
            } else if rings_too_long {
                self.cancel(&key);
            } else {
                self.end(is_client, &key);
            }
        }
    }

    fn end(&mut self, is_client: bool, key: &Key) {
        let Some(transaction) = (if is_client { &mut self.clients } else { &mut self.servers }).remove(key) else {
            return;
        };
        let status = match transaction.state {
            State::Trying | State::Proceeding if is_client => {
                return self.events.push_back(Event::Timeout(key.clone()));
            }
            State::Accepted => Some(200),
            State::Completed if !is_client && !key.is_invite() => transaction.last.and_then(|last| last.status()),
            _ => None,
        };
        if let Some(status) = status.filter(|_| self.linger < self.timers.t1 * 64) {
            self.remains.keep(is_client, key, status);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.alarms.first().map(|(at, ..)| *at)
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.outbox.pop_front()
    }
}

/// A CANCEL, or the ACK for a failure: it follows `invite` for one hop, and takes To from `to`.
fn hop_request(method: &str, invite: &Message, to: &Message) -> Message {
    let mut builder =
        MessageBuilder::request(method, invite.uri()).with("Via", invite.values("Via").next().unwrap_or(""));
    builder.add("Max-Forwards", 70);
    ["Route", "From", "Call-ID"].iter().for_each(|name| builder.copy(invite, name));
    builder.copy(to, "To");
    builder.with("CSeq", format!("{} {method}", invite.cseq().map_or(1, |(sequence, _)| sequence))).build()
}
