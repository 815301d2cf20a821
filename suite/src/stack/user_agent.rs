//! A user agent: it hands each message to the session or request that it belongs to, and answers strays.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use super::dialog::Dialog;
use super::machine::Machine;
use super::session::{MIN_SESSION_INTERVAL, Session, has_short_interval};
use super::transaction::{Event, Incoming, Key, Transactions};
use super::ua_core::{Handle, Pending, Profile, UaCore};
use crate::media::Media;
use crate::sip::{Message, MessageBuilder};

/// The most sessions that are held at a time. Further calls get a 503.
const MAX_SESSIONS: usize = 1000;

#[derive(Debug)]
pub struct UserAgent {
    pub ua: UaCore,
    /// The methods that go to [`UserAgent::inbox`] when they come outside a dialog.
    pub serves: &'static [&'static str],
    pub inbox: VecDeque<Incoming>,
    /// The methods whose requests wait in `held` for a response that a case gives. An initial INVITE never does.
    holds: Vec<String>,
    held: Vec<Incoming>,
    /// Once set, it collects the sessions that may have changed.
    pub changed: Option<Vec<Handle>>,
    sessions: BTreeMap<Handle, Session>,
    /// The final responses to requests outside a dialog.
    outcomes: BTreeMap<Handle, Arc<Message>>,
    /// The latest request that the transport could not carry, and why.
    transport_error: Option<(Handle, String)>,
    /// How many OPTIONS have come outside a dialog. A core checks by them that its neighbour is alive.
    pub probes: u64,
    handles: u64,
    by_call_id: HashMap<String, Vec<Handle>>,
    /// When each session's timers are next due: in order of time, and by session.
    alarms: BTreeSet<(Instant, Handle)>,
    alarm_of: HashMap<Handle, Instant>,
    /// The sessions that are forgotten as soon as they have ended.
    dismissed: BTreeSet<Handle>,
    max_sessions: usize,
}

impl UserAgent {
    pub fn new(profile: Profile, now: Instant) -> Self {
        Self {
            ua: UaCore::new(profile, now),
            serves: &[],
            holds: Vec::new(),
            held: Vec::new(),
            inbox: VecDeque::new(),
            changed: None,
            sessions: BTreeMap::new(),
            outcomes: BTreeMap::new(),
            transport_error: None,
            probes: 0,
            handles: 0,
            by_call_id: HashMap::new(),
            alarms: BTreeSet::new(),
            alarm_of: HashMap::new(),
            dismissed: BTreeSet::new(),
            max_sessions: MAX_SESSIONS,
        }
    }

    /// Makes room for many calls, and keeps only a little of each transaction once its first few repeats are over.
    pub fn prepare_for_load(&mut self) {
        self.max_sessions = 100 * MAX_SESSIONS;
        self.ua.transactions.linger = self.ua.profile.timers.t1 * 8;
    }

    fn insert(&mut self, handle: Handle, session: Session) {
        self.by_call_id.entry(session.invite.call_id().to_owned()).or_default().push(handle);
        self.sessions.insert(handle, session);
    }

    fn remove(&mut self, handle: Handle) {
        self.dismissed.remove(&handle);
        let Some(session) = self.sessions.remove(&handle) else { return };
        self.set_alarm(handle, None);
        let call_id = session.invite.call_id();
        if let Some(handles) = self.by_call_id.get_mut(call_id) {
            handles.retain(|other| *other != handle);
            if handles.is_empty() {
                self.by_call_id.remove(call_id);
            }
        }
    }

    fn set_alarm(&mut self, handle: Handle, due: Option<Instant>) {
        if self.alarm_of.get(&handle) == due.as_ref() {
            return;
        }
        if let Some(old) = self.alarm_of.remove(&handle) {
            self.alarms.remove(&(old, handle));
        }
        if let Some(due) = due {
            self.alarm_of.insert(handle, due);
            self.alarms.insert((due, handle));
        }
    }

    fn find(&self, message: &Message, fits: impl Fn(&Session) -> bool) -> Option<Handle> {
        self.by_call_id.get(message.call_id())?.iter().copied().find(|handle| self.session(*handle).is_some_and(&fits))
    }

    /// The session that this very message has begun.
    pub fn invited_by(&self, invite: &Arc<Message>) -> Option<Handle> {
        self.find(invite, |session| Arc::ptr_eq(&session.invite, invite))
    }

    /// Ends a session, and forgets it once that is done.
    pub fn dismiss(&mut self, handle: Handle) {
        if self.sessions.contains_key(&handle) {
            self.dismissed.insert(handle);
        }
        self.act(handle, Session::end);
    }

    /// Ends a session or gives up a request, and waits for nothing that the peer still owes.
    pub fn abandon(&mut self, handle: Handle) {
        let open = self.ua.pending.values().filter(|pending| pending.owner == handle);
        for request in Vec::from_iter(open.map(|pending| pending.message.clone())) {
            if request.is("INVITE") {
                self.ua.transactions.stop_repeating(&request);
            } else {
                self.ua.transactions.fail(&request);
            }
        }
        self.dispatch();
        self.outcomes.remove(&handle);
        self.act(handle, Session::stop_repeating);
        self.dismiss(handle);
    }

    fn handle(&mut self) -> Handle {
        self.handles += 1;
        Handle(self.handles)
    }

    /// Sends a request outside any dialog.
    pub fn request(&mut self, builder: MessageBuilder, to: SocketAddr) -> Handle {
        let handle = self.handle();
        self.ua.request(builder, to.into(), handle);
        handle
    }

    pub fn outcome(&self, request: Handle) -> Option<&Arc<Message>> {
        self.outcomes.get(&request)
    }

    pub fn transport_error(&self, request: Handle) -> Option<&str> {
        self.transport_error.as_ref().filter(|(failed, _)| *failed == request).map(|(_, cause)| cause.as_str())
    }

    /// Starts a call. `invite` holds the offer that `media` made.
    pub fn call(&mut self, invite: MessageBuilder, to: SocketAddr, media: Option<Media>) -> Handle {
        let handle = self.handle();
        let session = Session::call(&mut self.ua, handle, invite, to, media);
        self.insert(handle, session);
        handle
    }

    pub fn sessions(&self) -> impl DoubleEndedIterator<Item = (Handle, &Session)> {
        self.sessions.iter().map(|(handle, session)| (*handle, session))
    }

    pub fn session(&self, handle: Handle) -> Option<&Session> {
        self.sessions.get(&handle)
    }

    pub fn act<T>(&mut self, handle: Handle, action: impl FnOnce(&mut Session, &mut UaCore) -> T) -> Option<T> {
        let session = self.sessions.get_mut(&handle)?;
        let result = action(session, &mut self.ua);
        if let Some(changed) = &mut self.changed {
            changed.push(handle);
        }
        let (due, is_over) = (session.deadline(), session.is_over());
        if is_over && self.dismissed.contains(&handle) {
            self.remove(handle)
        } else {
            self.set_alarm(handle, due)
        }
        Some(result)
    }

    /// Whether a request within this session's dialog still awaits its final response.
    pub fn awaits_reply(&self, handle: Handle) -> bool {
        let mut open = self.ua.pending.values().chain(self.ua.postponed.iter().map(|(_, pending)| pending));
        open.any(|pending| pending.owner == handle && pending.message.tag_of_to().is_some())
    }

    /// Ends every session, in whichever state it is.
    pub fn end_all(&mut self) {
        for handle in Vec::from_iter(self.sessions.keys().copied()) {
            self.act(handle, Session::end);
        }
    }

    /// Whether every session has ended and has no request under way. A call that has drawn no response at all cannot
    /// be cancelled yet, and does not count.
    pub fn is_idle(&self) -> bool {
        self.ua.pending.values().all(|pending| pending.message.is("INVITE") || pending.message.tag_of_to().is_none())
            && self.sessions.values().all(|session| session.is_over() || session.responses.is_empty())
    }

    /// Forgets every session and transaction, and sends nothing for them.
    pub fn reset(&mut self) {
        *self =
            Self { serves: self.serves, handles: self.handles, ..Self::new(self.ua.profile.clone(), self.ua.now()) };
    }

    /// Stops repeating the requests that have had no final response. Those that end a call go on.
    pub fn give_up_requests(&mut self) {
        self.ua.postponed.clear();
        let open = self
            .ua
            .pending
            .values()
            .filter(|pending| !pending.message.is("INVITE") && pending.message.tag_of_to().is_none());
        for request in Vec::from_iter(open.map(|pending| pending.message.clone())) {
            self.ua.transactions.fail(&request);
        }
        self.dispatch();
    }

    /// Drops the sessions that have ended.
    pub fn forget_ended(&mut self) {
        let ended = Vec::from_iter(self.sessions().filter(|(_, session)| session.is_over()).map(|(handle, _)| handle));
        for handle in ended {
            self.remove(handle);
        }
    }

    fn dispatch(&mut self) {
        while let Some(event) = self.ua.transactions.poll_event() {
            match event {
                Event::Request(request) => self.on_request(request),
                Event::Response { key, message, source } => self.on_response(&key, message, source),
                Event::Timeout(key) => {
                    if let Some(pending) = self.ua.pending.remove(&key) {
                        self.act(pending.owner, |session, ua| session.on_timeout(ua, &pending.message));
                    }
                }
            }
        }
    }

    /// From now on, the requests with these methods wait for [`Self::answer_held`]. Others that have waited get their
    /// usual response.
    pub fn hold(&mut self, methods: Vec<String>) {
        self.holds = methods;
        for request in std::mem::take(&mut self.held) {
            self.on_request(request);
        }
    }

    pub fn has_held(&self, method: &str) -> bool {
        self.held.iter().any(|request| request.message.is(method))
    }

    /// Responds to the first request with this method that waits. After a provisional response it goes on waiting.
    pub fn answer_held(&mut self, method: &str, status: u16, edit: impl FnOnce(&mut MessageBuilder)) {
        let Some(at) = self.held.iter().position(|request| request.message.is(method)) else { return };
        if status < 200 {
            return self.ua.reply_with(&self.held[at], status, edit);
        }
        let request = self.held.remove(at);
        match self.find(&request.message, |session| session.owns(&request)) {
            Some(handle) => {
                self.act(handle, |session, ua| session.answer_held(ua, &request, status, edit));
            }
            None => self.ua.reply_with(&request, status, edit),
        }
    }

    fn on_request(&mut self, request: Incoming) {
        let message = request.message.clone();
        if !message.is_initial_invite() && self.holds.iter().any(|method| message.is(method)) {
            return self.held.push(request);
        }
        if let Some(handle) = self.find(&message, |session| session.owns(&request)) {
            self.act(handle, |session, ua| session.on_request(ua, request));
            return;
        }
        let method = message.method().unwrap_or("");
        match method {
            "ACK" => {}
            "CANCEL" => self.ua.reply(&request, 481),
            "NOTIFY" if self.has_asked(message.call_id()) => self.ua.reply(&request, 200),
            // Whoever serves subscriptions keeps their dialogs.
            "SUBSCRIBE" if message.tag_of_to().is_some() && self.serves.contains(&method) => {
                self.inbox.push_back(request)
            }
            _ if message.tag_of_to().is_some() => self.ua.reply(&request, 481),
            "INVITE" => self.on_invite(request),
            _ if self.serves.contains(&method) || ["OPTIONS", "NOTIFY", "MESSAGE"].contains(&method) => {
                if method == "OPTIONS" {
                    self.probes += 1;
                }
                match self.ua.unsupported(&message) {
                    Some(tags) => self.ua.reply_with(&request, 420, |refusal| refusal.add("Unsupported", tags)),
                    None if self.serves.contains(&method) => self.inbox.push_back(request),
                    None => self.ua.reply(&request, 200),
                }
            }
            "REGISTER" if self.ua.profile.is_application_server => {
                self.ua.reply_with(&request, 200, |ok| ok.copy(&message, "Expires"))
            }
            "BYE" | "PRACK" | "UPDATE" | "INFO" => self.ua.reply(&request, 481),
            _ => self.ua.reply(&request, 405),
        }
    }

    fn on_invite(&mut self, request: Incoming) {
        let invite = request.message.clone();
        // The same INVITE has come by another path, and its call is still open (RFC 3261 8.2.2.2).
        let is_same = |session: &Session| {
            let known = &session.invite;
            session.is_incoming()
                && !session.is_over()
                && (known.tag_of_from(), known.cseq()) == (invite.tag_of_from(), invite.cseq())
                && self.ua.profile.centres.named_in(known) == self.ua.profile.centres.named_in(&invite)
        };
        if self.find(&invite, is_same).is_some() {
            return self.ua.reply(&request, 482);
        }
        if has_short_interval(&invite) {
            return self.ua.reply_with(&request, 422, |refusal| refusal.add("Min-SE", MIN_SESSION_INTERVAL));
        }
        if self.sessions.len() >= self.max_sessions {
            return self.ua.reply(&request, 503);
        }
        self.ua.reply(&request, 100);
        let handle = self.handle();
        self.insert(handle, Session::offered(&self.ua, handle, request));
        // The session stays, so that a case sees that the call has come.
        if let Some(tags) = self.ua.unsupported(&invite) {
            self.act(handle, |session, ua| session.respond(ua, 420, |refusal| refusal.add("Unsupported", tags)));
        }
    }

    /// Whether a request of ours outside any dialog had this Call-ID.
    fn has_asked(&self, call_id: &str) -> bool {
        let pending = self.ua.pending.values().map(|pending| &pending.message);
        pending.chain(self.outcomes.values()).any(|message| message.call_id() == call_id)
    }

    fn on_response(&mut self, key: &Key, response: Arc<Message>, source: SocketAddr) {
        let pending = if response.is_final() { self.ua.pending.remove(key) } else { None };
        match (self.find(&response, |session| session.sent(&response)), pending) {
            (Some(handle), Some(pending)) => {
                self.act(handle, |session, ua| session.on_final(ua, &pending, response));
            }
            (Some(handle), None) => {
                self.act(handle, |session, ua| session.on_further_response(ua, response));
            }
            (None, _) if response.is_success() && response.transaction_method() == "INVITE" => {
                self.release_forgotten(&response, source)
            }
            // Its session has been forgotten.
            (None, Some(pending)) if pending.message.is("INVITE") || pending.message.tag_of_to().is_some() => {}
            (None, Some(pending)) => {
                let next = || pending.message.cseq().map_or(1, |(sequence, _)| sequence + 1);
                if self.ua.retry(&pending, &response, next).is_some() {
                    return;
                }
                let is_postponed = self.ua.postpone(&pending, &response, true);
                if !is_postponed {
                    self.outcomes.insert(pending.owner, response);
                }
            }
            (None, None) => {}
        }
    }

    /// A 2xx for a call that is over gets its ACK and a BYE all the same (RFC 3261 13.2.2.4).
    fn release_forgotten(&mut self, ok: &Message, source: SocketAddr) {
        let dialog = Dialog::for_caller(ok, ok, None);
        let handle = self.handle();
        let sequence = ok.cseq().map_or(1, |(sequence, _)| sequence);
        let to = self.ua.destination(dialog.next_hop(), source);
        self.ua.acknowledge(&dialog.request("ACK", sequence), to.clone());
        // The gap leaves room for the PRACKs and UPDATEs that the call may have had.
        self.ua.request(dialog.request("BYE", sequence.saturating_add(100)), to, handle);
    }

    /// Ends a call whose response fits no transaction, as when the fuzzer has changed the INVITE's Call-ID, CSeq or
    /// branch. No session can follow such a call, and it must not be left ringing or up.
    fn end_stray_call(&mut self, response: &Message, source: SocketAddr) {
        if response.status() <= Some(100) || response.transaction_method() != "INVITE" {
            return;
        }
        if response.is_success() {
            return self.release_forgotten(response, source);
        }
        let session = self.find(response, |session| !session.is_incoming()).and_then(|handle| self.session(handle));
        let uri = session.map_or(format!("sip:{source}"), |session| session.invite.uri().to_owned());
        self.ua.transactions.end_stray(&uri, response, source);
    }

    fn resume(&mut self, request: Pending) {
        if request.message.is("INVITE") || request.message.tag_of_to().is_some() {
            self.act(request.owner, |session, ua| session.resume(ua, request));
        } else {
            let next = request.message.cseq().map_or(1, |(sequence, _)| sequence + 1);
            self.ua.send_again(request, next);
        }
    }
}

impl Machine for UserAgent {
    fn advance(&mut self, now: Instant) {
        self.ua.transactions.advance(now);
        let due = Vec::from_iter(self.alarms.iter().take_while(|(due, _)| *due <= now).map(|(_, handle)| *handle));
        for handle in due {
            self.act(handle, Session::advance);
        }
        for (_, request) in Vec::from_iter(self.ua.postponed.extract_if(.., |(due, _)| *due <= now)) {
            self.resume(request);
        }
        self.dispatch();
    }

    fn receive(&mut self, message: Arc<Message>, source: SocketAddr) {
        if let Err(why) = self.ua.transactions.receive(message.clone(), source) {
            tracing::info!("dropped {} from {source}: {why}", message.summary());
            if self.ua.profile.ends_stray_calls {
                self.end_stray_call(&message, source);
            }
        }
        self.dispatch();
    }

    fn deadline(&self) -> Option<Instant> {
        let sessions = self.alarms.first().map(|(due, _)| *due);
        let postponed = self.ua.postponed.iter().map(|(due, _)| *due).min();
        [sessions, self.ua.transactions.deadline(), postponed].into_iter().flatten().min()
    }

    fn on_transport_error(&mut self, request: &Message, cause: &str) {
        if let Some(pending) = self.ua.transactions.fail(request).and_then(|key| self.ua.pending.get(&key)) {
            self.transport_error = Some((pending.owner, cause.to_owned()));
        }
        self.dispatch();
    }

    fn postponed_until(&self) -> Option<Instant> {
        self.ua.postponed.iter().map(|(due, _)| *due).max()
    }

    fn transactions(&mut self) -> &mut Transactions {
        &mut self.ua.transactions
    }
}
