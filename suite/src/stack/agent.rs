//! A user agent: it hands each message to the session or request that it belongs to, and answers strays.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Instant;

use super::{Event, Incoming, Key, Link, Machine, Media, Profile, Session, Transmit};
use crate::sip::{Draft, Message};

/// The most sessions that are held at a time. Further calls get a 503.
const MAX_SESSIONS: usize = 1000;

/// Names a session, or a request outside any dialog.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Handle(u64);

#[derive(Debug)]
pub struct Agent {
    pub link: Link,
    /// The methods that go to [`Agent::inbox`] when they come outside a dialog.
    pub serves: &'static [&'static str],
    pub inbox: VecDeque<Incoming>,
    sessions: BTreeMap<Handle, Session>,
    /// The final responses to requests outside a dialog.
    outcomes: BTreeMap<Handle, Rc<Message>>,
    handles: u64,
}

impl Agent {
    pub fn new(profile: Profile, now: Instant) -> Self {
        let (sessions, outcomes) = Default::default();
        Self { link: Link::new(profile, now), serves: &[], inbox: VecDeque::new(), sessions, outcomes, handles: 0 }
    }

    fn handle(&mut self) -> Handle {
        self.handles += 1;
        Handle(self.handles)
    }

    /// Sends a request outside any dialog.
    pub fn request(&mut self, draft: Draft, to: SocketAddr) -> Handle {
        let handle = self.handle();
        self.link.request(draft, to, handle);
        handle
    }

    pub fn outcome(&self, request: Handle) -> Option<&Rc<Message>> {
        self.outcomes.get(&request)
    }

    /// Starts a call. `invite` holds the offer that `media` made.
    pub fn call(&mut self, invite: Draft, to: SocketAddr, media: Option<Media>) -> Handle {
        let handle = self.handle();
        self.sessions.insert(handle, Session::call(&mut self.link, handle, invite, to, media));
        handle
    }

    pub fn sessions(&self) -> impl DoubleEndedIterator<Item = (Handle, &Session)> {
        self.sessions.iter().map(|(handle, session)| (*handle, session))
    }

    pub fn session(&self, handle: Handle) -> Option<&Session> {
        self.sessions.get(&handle)
    }

    pub fn act<T>(&mut self, handle: Handle, action: impl FnOnce(&mut Session, &mut Link) -> T) -> Option<T> {
        Some(action(self.sessions.get_mut(&handle)?, &mut self.link))
    }

    /// Ends every session, in whichever state it is.
    pub fn end_all(&mut self) {
        self.sessions.values_mut().for_each(|session| session.end(&mut self.link));
    }

    /// Whether every session has ended and has no request under way. A call that has drawn no response at all cannot
    /// be cancelled yet, and does not count.
    pub fn is_idle(&self) -> bool {
        let busy =
            |handle| self.link.pending.values().any(|pending| pending.owner == handle && !pending.message.is("INVITE"));
        self.sessions().all(|(handle, session)| (session.is_over() || session.responses.is_empty()) && !busy(handle))
    }

    /// Forgets every session and transaction, and sends nothing for them.
    pub fn reset(&mut self) {
        *self = Self {
            serves: self.serves,
            handles: self.handles,
            ..Self::new(self.link.profile.clone(), self.link.now())
        };
    }

    /// Drops the sessions that have ended.
    pub fn forget_ended(&mut self) {
        self.sessions.retain(|_, session| !session.is_over());
    }

    fn dispatch(&mut self) {
        while let Some(event) = self.link.transactions.poll_event() {
            match event {
                Event::Request(request) => self.on_request(request),
                Event::Response(key, response) => self.on_response(&key, response),
                Event::Timeout(key) => {
                    if let Some(pending) = self.link.pending.remove(&key) {
                        self.act(pending.owner, |session, link| session.on_timeout(link, &pending.message));
                    }
                }
            }
        }
    }

    fn on_request(&mut self, request: Incoming) {
        let message = request.message.clone();
        if let Some(session) = self.sessions.values_mut().find(|session| session.owns(&request)) {
            return session.on_request(&mut self.link, request);
        }
        match message.method().unwrap_or("") {
            "ACK" => {}
            "CANCEL" => self.link.reply(&request, 481),
            "NOTIFY" if self.has_asked(message.call_id()) => self.link.reply(&request, 200),
            _ if message.tag("To").is_some() => self.link.reply(&request, 481),
            "INVITE" if self.sessions.len() >= MAX_SESSIONS => self.link.reply(&request, 503),
            "INVITE" => {
                self.link.reply(&request, 100);
                let handle = self.handle();
                self.sessions.insert(handle, Session::offered(&self.link, handle, request));
            }
            method if self.serves.contains(&method) => self.inbox.push_back(request),
            "OPTIONS" | "NOTIFY" | "MESSAGE" => self.link.reply(&request, 200),
            "BYE" | "PRACK" | "UPDATE" | "INFO" => self.link.reply(&request, 481),
            _ => self.link.reply(&request, 405),
        }
    }

    /// Whether a request of ours outside any dialog had this Call-ID.
    fn has_asked(&self, call_id: &str) -> bool {
        let pending = self.link.pending.values().map(|pending| &pending.message);
        pending.chain(self.outcomes.values()).any(|message| message.call_id() == call_id)
    }

    fn on_response(&mut self, key: &Key, response: Rc<Message>) {
        let pending = if response.is_final() { self.link.pending.remove(key) } else { None };
        let session = self.sessions.values_mut().find(|session| session.sent(&response));
        match (session, pending) {
            (Some(session), Some(pending)) => session.on_final(&mut self.link, &pending, response),
            (Some(session), None) => session.on_further_response(&mut self.link, response),
            (None, Some(pending)) => {
                let next = || pending.message.cseq().map_or(1, |(sequence, _)| sequence + 1);
                if self.link.retry(&pending, &response, next).is_none() {
                    self.outcomes.insert(pending.owner, response);
                }
            }
            (None, None) => {}
        }
    }
}

impl Machine for Agent {
    fn advance(&mut self, now: Instant) {
        self.link.transactions.advance(now);
        self.sessions.values_mut().for_each(|session| session.advance(&mut self.link));
        self.dispatch();
    }

    fn receive(&mut self, message: Rc<Message>, source: SocketAddr) {
        self.link.transactions.receive(message, source);
        self.dispatch();
    }

    fn deadline(&self) -> Option<Instant> {
        self.sessions.values().filter_map(Session::deadline).chain(self.link.transactions.deadline()).min()
    }

    fn poll_transmit(&mut self) -> Option<Transmit> {
        self.link.transactions.poll_transmit()
    }
}
