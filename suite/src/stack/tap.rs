//! What a run's sockets share: the trace that they write, and the signal that something has changed.

use std::cell::RefCell;
use std::collections::HashSet;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use super::secured::Carried;
use crate::sip::Message;
use crate::trace::{Entry, Event, Happening, Party, Talk, Trace, Voice};

/// The most messages that one case records.
pub const MAX_ENTRIES: usize = 2000;

#[derive(Debug)]
struct Recording {
    trace: Trace,
    began: Instant,
    /// Call-IDs that belong to an earlier case or to a stray request.
    foreign: HashSet<String>,
    /// Where the target has sent SIP from, or been sent to.
    target_hosts: HashSet<IpAddr>,
    overflowed: bool,
}

/// Gets each message of a role, and whether the role sent it.
type Observer = Box<dyn FnMut(&Entry, bool)>;

pub struct Tap {
    /// With whether a trace is kept as well.
    observer: RefCell<Option<(Observer, bool)>>,
    recording: RefCell<Recording>,
    changed: Notify,
}

impl Tap {
    pub fn new(target: Party) -> Rc<Self> {
        let (foreign, target_hosts) = Default::default();
        let recording =
            Recording { trace: Trace::new(target), began: Instant::now(), foreign, target_hosts, overflowed: false };
        Rc::new(Self { observer: RefCell::default(), recording: RefCell::new(recording), changed: Notify::new() })
    }

    pub fn observe(&self, keeps_trace: bool, observer: impl FnMut(&Entry, bool) + 'static) {
        self.observer.replace(Some((Box::new(observer), keeps_trace)));
    }

    /// Notes a message that a role sent or received.
    pub(super) fn record(&self, party: Party, carried: Carried, message: &Rc<Message>, sent: bool) {
        let Carried { ends: [local, remote], transport, spi } = carried;
        let role = (party, local);
        let other = (self.read(|trace| trace.target), remote);
        let (from, to) = if sent { (role, other) } else { (other, role) };
        let entry = Entry { at: self.elapsed(), transport, spi, ..Entry::new(from, to, message.clone()) };
        if let Some((observer, keeps_trace)) = &mut *self.observer.borrow_mut() {
            observer(&entry, sent);
            if !*keeps_trace {
                return;
            }
        }
        let recording = &mut *self.recording.borrow_mut();
        let is_stray = !sent && (message.is("OPTIONS") || message.is("NOTIFY"));
        if is_stray && !recording.trace.entries.iter().any(|entry| entry.message.call_id() == message.call_id()) {
            recording.foreign.insert(message.call_id().to_owned());
        }
        if message.is_sip() && recording.foreign.contains(message.call_id()) {
            return;
        }
        if message.is_sip() {
            recording.target_hosts.insert(remote.ip());
        } else if !recording.target_hosts.contains(&remote.ip()) {
            return;
        }
        recording.overflowed |= recording.trace.entries.len() == MAX_ENTRIES;
        if !recording.overflowed {
            recording.trace.add(entry);
        }
    }

    /// Puts messages of earlier cases at the start of a new trace.
    pub fn inherit<'a>(&self, entries: impl Iterator<Item = &'a Entry>) {
        let trace = &mut self.recording.borrow_mut().trace;
        for entry in entries {
            trace.add(Entry { at: Duration::ZERO, ..entry.clone() });
        }
        trace.inherited = trace.entries.len();
    }

    pub fn note(&self, what: Happening) {
        let recording = &mut *self.recording.borrow_mut();
        let event = Event { at: recording.began.elapsed(), before: recording.trace.entries.len(), what };
        recording.trace.events.push(event);
    }

    pub fn elapsed(&self) -> Duration {
        self.recording.borrow().began.elapsed()
    }

    pub fn add_voice(&self, party: Party, call_id: &str, origin: u32) {
        let voice = Voice { party, call_id: call_id.to_owned(), origin, routes: Vec::new(), heard: Vec::new() };
        self.recording.borrow_mut().trace.voices.push(voice);
    }

    /// Lets `note` add to the record of a voice, at the time that it is handed.
    pub fn with_voice(&self, origin: u32, note: impl FnOnce(&mut Voice, Duration)) {
        let now = self.elapsed();
        if let Some(voice) = self.recording.borrow_mut().trace.voices.iter_mut().find(|voice| voice.origin == origin) {
            note(voice, now);
        }
    }

    /// Notes that two voices have been meant to hear each other up to now.
    pub fn note_talk(&self, origins: [u32; 2], since: Duration) {
        let during = since..self.elapsed();
        self.recording.borrow_mut().trace.talks.push(Talk { origins, during });
    }

    pub fn wake(&self) {
        self.changed.notify_waiters();
    }

    /// Starts a new trace. What still comes for the calls so far is left out of it.
    pub fn restart(&self) {
        let recording = &mut *self.recording.borrow_mut();
        let fresh = Trace::new(recording.trace.target);
        let old = std::mem::replace(&mut recording.trace, fresh);
        // A handset keeps the Call-ID of its registration from case to case.
        let goes_on = |entry: &&Entry| old.target == Party::Ue && entry.message.transaction_method() == "REGISTER";
        let ended = old.entries.iter().filter(|entry| !goes_on(entry));
        let call_ids = ended.map(|entry| entry.message.call_id()).filter(|call_id| !call_id.is_empty());
        recording.foreign.extend(call_ids.map(str::to_owned));
        (recording.began, recording.overflowed) = (Instant::now(), false);
    }

    pub fn read<T>(&self, reader: impl FnOnce(&Trace) -> T) -> T {
        reader(&self.recording.borrow().trace)
    }

    /// The trace so far. One that has outgrown [`MAX_ENTRIES`] ends with its last entry.
    pub fn snapshot(&self) -> Trace {
        let trace = self.read(Trace::clone);
        Trace { end: if self.has_overflowed() { trace.end } else { self.elapsed() }, ..trace }
    }

    pub fn has_overflowed(&self) -> bool {
        self.recording.borrow().overflowed
    }

    /// Asks `condition` after every change until it gives a value.
    pub async fn when<T>(&self, mut condition: impl FnMut() -> Option<T>) -> T {
        loop {
            if let Some(value) = condition() {
                return value;
            }
            self.changed.notified().await;
        }
    }

    pub async fn within<T>(&self, limit: Duration, condition: impl FnMut() -> Option<T>) -> Option<T> {
        tokio::time::timeout(limit, self.when(condition)).await.ok()
    }
}
