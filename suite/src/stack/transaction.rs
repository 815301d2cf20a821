//! Client and server transactions (RFC 3261 clause 17, with the Accepted state of RFC 6026).
//!
//! The transport depends on a request's final size and on DNS, so the transport layer chooses it, and reports it by
//! [`Transactions::on_routed`] before the message leaves. Timers A, E and G start only then, and only over UDP.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::destination::{Destination, Transmit};
use crate::lab::Timers;
use crate::sip::{Message, MessageBuilder, unique};
use crate::trace::Transport;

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

    /// The key for a request of ours. If its Via cannot be read, no response will ever have this key.
    fn of_own(request: &Message) -> Self {
        Self::of(request).unwrap_or_else(|| Self(String::from_utf8_lossy(request.bytes()).into()))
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

    /// The message, if it is due. The next interval then begins.
    pub fn due(&mut self, now: Instant) -> Option<Transmit> {
        if self.at > now {
            return None;
        }
        self.interval = (self.interval * 2).min(self.longest);
        self.at = now + self.interval;
        Some(self.transmit.clone())
    }

    /// Passes over the times that have gone by while the timer was not running.
    fn catch_up(&mut self, now: Instant) {
        while self.at <= now && !self.interval.is_zero() {
            self.interval = (self.interval * 2).min(self.longest);
            self.at += self.interval;
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Kind {
    Server,
    Client,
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
    /// Timer A, E or G. It runs only while [`Transaction::retransmits`].
    resend: Option<Resend>,
    /// The connection that had the message has ended, so the message is sent once more.
    is_interrupted: bool,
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
    newer: HashMap<u64, u16>,
    older: HashMap<u64, u16>,
    /// When `older` is forgotten, and `newer` takes its place.
    turn: Instant,
}

impl Remains {
    fn keep(&mut self, kind: Kind, key: &Key, status: u16) {
        self.newer.insert(self.hasher.hash_one((kind, key)), status);
    }

    fn status(&self, kind: Kind, key: &Key) -> Option<u16> {
        if self.newer.is_empty() && self.older.is_empty() {
            return None;
        }
        let hash = self.hasher.hash_one((kind, key));
        self.newer.get(&hash).or_else(|| self.older.get(&hash)).copied()
    }
}

impl Transaction {
    fn new(peer: Destination, ends: Instant) -> Self {
        Self {
            state: State::Trying,
            peer,
            last: None,
            resend: None,
            is_interrupted: false,
            ends,
            alarm: None,
            is_cancelled: false,
        }
    }

    /// Over a reliable transport, a message is not retransmitted (RFC 3261 17.1.1.2, 17.1.2.2, 17.2.1).
    fn retransmits(&self) -> bool {
        self.is_interrupted || self.peer.transport.is_some_and(|transport| !transport.is_reliable())
    }

    /// Whether a connection that still stands has taken the request, or the failure response.
    fn is_on_connection(&self) -> bool {
        !self.is_interrupted && self.peer.transport.is_some_and(Transport::is_reliable)
    }

    fn repeat(&self) -> Option<Transmit> {
        Some(Transmit { message: self.last.clone()?, to: self.peer.clone() })
    }

    fn deadline(&self) -> Instant {
        match &self.resend {
            Some(resend) if self.retransmits() => resend.at.min(self.ends),
            _ => self.ends,
        }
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
    /// When to look at each transaction. An entry may come before its deadline.
    alarms: BTreeSet<(Instant, Kind, Key)>,
    events: VecDeque<Event>,
    outbox: VecDeque<Transmit>,
}

impl Transactions {
    pub fn new(timers: Timers, now: Instant) -> Self {
        Self {
            now,
            timers,
            linger: timers.t1 * 64,
            remains: Remains { hasher: RandomState::new(), newer: HashMap::new(), older: HashMap::new(), turn: now },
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
        let key = Key::of_own(&message);
        let longest = if message.is("INVITE") { Duration::MAX / 2 } else { self.timers.t2 };
        let transmit = Transmit { message: message.clone(), to: to.clone() };
        let resend = Some(Resend::new(transmit.clone(), self.now, self.timers.t1, longest));
        let client = Transaction { last: Some(message), resend, ..Transaction::new(to, self.timeout()) };
        self.clients.insert(key.clone(), client);
        self.set_alarm(Kind::Client, &key);
        self.send(transmit);
        key
    }

    /// The transport layer has chosen `transport` for a message, or has fallen back to it.
    pub fn on_routed(&mut self, message: &Message, transport: Transport) {
        self.update_sender(message, |transaction| {
            transaction.is_interrupted = false;
            transaction.peer.transport = Some(transport);
            if let Some(resend) = &mut transaction.resend {
                resend.transmit.to.transport = Some(transport);
            }
        });
    }

    /// The connection that carried a message has ended. If the message is still unanswered, it is sent again when
    /// the next retransmission over UDP would be due.
    pub fn on_interrupted(&mut self, message: &Message) {
        self.update_sender(message, |transaction| transaction.is_interrupted = true);
    }

    /// Changes the transaction that would retransmit this message, and starts or stops its timer.
    fn update_sender(&mut self, message: &Message, change: impl FnOnce(&mut Transaction)) {
        let kind = match message.status() {
            None if !message.is("ACK") => Kind::Client,
            Some(300..) => Kind::Server,
            // No transaction has a timer for an ACK, a provisional response or a 2xx.
            _ => return,
        };
        let (key, now) = (Key::of_own(message), self.now);
        let Some(transaction) = self.table(kind).get_mut(&key) else { return };
        if !transaction.retransmits()
            && let Some(resend) = &mut transaction.resend
        {
            resend.catch_up(now);
        }
        change(transaction);
        self.set_alarm(kind, &key);
    }

    /// Cancels an INVITE, and returns the CANCEL's key. `None` if the INVITE has had no response yet, has been
    /// cancelled already, or has ended (RFC 3261 9.1).
    pub fn cancel(&mut self, invite: &Key) -> Option<Key> {
        let timeout = self.timeout();
        let client =
            self.clients.get_mut(invite).filter(|client| client.state == State::Proceeding && !client.is_cancelled)?;
        client.ends = timeout;
        client.is_cancelled = true;
        let (request, to) = (client.last.clone()?, client.peer.clone());
        self.set_alarm(Kind::Client, invite);
        Some(self.request(Arc::new(hop_request("CANCEL", &request, &request)), to))
    }

    pub fn respond(&mut self, key: &Key, message: Arc<Message>) {
        let timeout = self.timeout();
        let accepts = key.is_invite() && message.is_success();
        let Some(server) = self.servers.get_mut(key).filter(|server| server.is_open() || accepts) else { return };
        let transmit = Transmit { message: message.clone(), to: server.peer.clone() };
        (server.state, server.ends) = match message.status() {
            _ if accepts => (State::Accepted, self.now + self.linger),
            Some(200..) if key.is_invite() => (State::Completed, timeout),
            Some(200..) => (State::Completed, self.now + self.linger),
            _ => (State::Proceeding, self.now + UNANSWERED_LIMIT),
        };
        if server.state == State::Completed && key.is_invite() {
            server.resend = Some(Resend::new(transmit.clone(), self.now, self.timers.t1, self.timers.t2));
        }
        // A 2xx to an INVITE is repeated by its session.
        server.last = if accepts { None } else { Some(message) };
        self.set_alarm(Kind::Server, key);
        self.send(transmit);
    }

    /// Cancels or acknowledges the INVITE to `uri` that the peer knows by the fields of `response`, which is no 2xx.
    pub fn end_stray(&mut self, uri: &str, response: &Message, peer: SocketAddr) {
        // There is no transaction, but the response's Via still names its transport.
        let transport = response.via().and_then(|via| Transport::named(via.transport));
        let to = Destination { transport, ..peer.into() };
        let mut invite = MessageBuilder::request("INVITE", uri).with("To", format!("<{uri}>"));
        for name in ["Via", "From", "Call-ID", "CSeq"] {
            invite.copy(response, name);
        }
        let invite = invite.build();
        if response.is_final() {
            self.send(Transmit { message: Arc::new(hop_request("ACK", &invite, response)), to });
        } else {
            self.request(Arc::new(hop_request("CANCEL", &invite, &invite)), to);
        }
    }

    /// Sends a request no more that has had no response, and waits only a little longer for one.
    pub fn stop_repeating(&mut self, request: &Message) {
        let ends = self.now + self.timers.t1 * 8;
        self.update_sender(request, |transaction| {
            if transaction.state == State::Trying {
                transaction.resend = None;
                transaction.ends = ends;
            }
        });
    }

    /// Sends outside any transaction: the ACK for a 2xx, or a repeat that the session owns.
    pub fn send(&mut self, transmit: Transmit) {
        self.outbox.push_back(transmit);
    }

    /// An error says why the message was dropped.
    pub fn receive(&mut self, message: Arc<Message>, source: SocketAddr) -> Result<(), &'static str> {
        match Key::of(&message) {
            Some(key) if message.method().is_some() => {
                let server = if message.is("ACK") { key.invite() } else { key.clone() };
                let taken = self.on_request(Incoming { key, message, source });
                self.set_alarm(Kind::Server, &server);
                taken
            }
            Some(key) if message.status().is_some() => {
                if self.clients.contains_key(&key) {
                    self.on_response(key.clone(), message, source);
                    self.set_alarm(Kind::Client, &key);
                } else if message.is_success() && self.remains.status(Kind::Client, &key).is_some() {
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
            self.alarms.remove(&(alarm, Kind::Client, key.clone()));
        }
        self.events.push_back(Event::Timeout(key.clone()));
        Some(key)
    }

    fn on_request(&mut self, incoming: Incoming) -> Result<(), &'static str> {
        if incoming.message.is("ACK") {
            match self.servers.get_mut(&incoming.key.invite()).filter(|server| server.state == State::Completed) {
                Some(server) => {
                    server.resend = None;
                    server.last = None;
                    server.ends = self.now + self.timers.t4;
                }
                None => self.events.push_back(Event::Request(incoming)),
            }
        } else if let Some(server) = self.servers.get(&incoming.key) {
            if server.state != State::Accepted && !server.is_on_connection() {
                self.outbox.extend(server.repeat());
            }
        } else if let Some(status) = self.remains.status(Kind::Server, &incoming.key) {
            if !incoming.key.is_invite() {
                let message = Arc::new(incoming.response(status, &unique()).build());
                self.send(Transmit { message, to: incoming.reply_to().into() });
            }
        } else if self.servers.len() < MAX_SERVER_TRANSACTIONS {
            let server = Transaction::new(incoming.reply_to().into(), self.now + UNANSWERED_LIMIT);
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
                client.state = State::Accepted;
                client.resend = None;
                client.last = None;
                client.ends = self.now + self.linger;
            }
        } else if !client.is_open() {
            // The failure response has come again, so its ACK goes again.
            if is_invite && client.state == State::Completed && response.is_final() {
                self.outbox.extend(client.repeat());
            }
            return;
        } else if response.is_final() {
            client.state = State::Completed;
            client.resend = None;
            client.ends = if is_invite { timeout } else { self.now + self.timers.t4.min(self.linger) };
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
                _ => {
                    client.resend = None;
                    client.ends = self.now + RINGING_LIMIT;
                }
            }
        }
        self.events.push_back(Event::Response { key, message: response, source });
    }

    fn table(&mut self, kind: Kind) -> &mut HashMap<Key, Transaction> {
        match kind {
            Kind::Client => &mut self.clients,
            Kind::Server => &mut self.servers,
        }
    }

    /// Makes sure that a transaction is looked at by its deadline.
    fn set_alarm(&mut self, kind: Kind, key: &Key) {
        let Some(transaction) = self.table(kind).get_mut(key) else { return };
        let deadline = transaction.deadline();
        if transaction.alarm.is_none_or(|alarm| deadline < alarm) {
            if let Some(later) = transaction.alarm.replace(deadline) {
                self.alarms.remove(&(later, kind, key.clone()));
            }
            self.alarms.insert((deadline, kind, key.clone()));
        }
    }

    pub fn advance(&mut self, now: Instant) {
        self.now = now;
        if self.remains.turn <= now {
            self.remains.turn = self.timeout();
            self.remains.older = std::mem::take(&mut self.remains.newer);
        }
        while self.deadline().is_some_and(|at| at <= now) {
            let Some((at, kind, key)) = self.alarms.pop_first() else { break };
            self.on_alarm(at, kind, &key);
        }
    }

    fn on_alarm(&mut self, at: Instant, kind: Kind, key: &Key) {
        let now = self.now;
        let Some(transaction) = self.table(kind).get_mut(key).filter(|found| found.alarm == Some(at)) else { return };
        transaction.alarm = None;
        let is_ringing = kind == Kind::Client && key.is_invite() && transaction.state == State::Proceeding;
        if transaction.ends > now {
            if transaction.retransmits()
                && let Some(resend) = &mut transaction.resend
                && let Some(transmit) = resend.due(now)
            {
                self.outbox.push_back(transmit);
            }
            self.set_alarm(kind, key);
        } else if is_ringing && !transaction.is_cancelled {
            self.cancel(key);
        } else {
            self.end(kind, key);
        }
    }

    fn end(&mut self, kind: Kind, key: &Key) {
        let Some(transaction) = self.table(kind).remove(key) else { return };
        let status = match transaction.state {
            State::Trying | State::Proceeding if kind == Kind::Client => {
                return self.events.push_back(Event::Timeout(key.clone()));
            }
            State::Accepted => Some(200),
            State::Completed if kind == Kind::Server && !key.is_invite() => {
                transaction.last.and_then(|last| last.status())
            }
            _ => None,
        };
        let has_ended_early = self.linger < self.timers.t1 * 64;
        if has_ended_early && let Some(status) = status {
            self.remains.keep(kind, key, status);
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
pub fn hop_request(method: &str, invite: &Message, to: &Message) -> Message {
    let mut builder =
        MessageBuilder::request(method, invite.uri()).with("Via", invite.values("Via").next().unwrap_or(""));
    builder.add("Max-Forwards", 70);
    for name in ["Route", "From", "Call-ID"] {
        builder.copy(invite, name);
    }
    builder.copy(to, "To");
    builder.with("CSeq", format!("{} {method}", invite.cseq().map_or(1, |(sequence, _)| sequence))).build()
}
