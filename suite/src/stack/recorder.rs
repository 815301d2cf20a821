//! What a run's sockets share: the trace that they write, the guard on their calls, and the signal that something has changed.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use super::CallGuard;
use super::path::Outgoing;
use super::secured::WireInfo;
use crate::sip::Message;
use crate::trace::{Entry, Event, EventKind, MediaWindow, Role, RtpLog, Trace};

/// The most messages that one case records.
pub const MAX_ENTRIES: usize = 2000;
/// The most keep-alives that it records, and the most ends of connections.
const MAX_OF_A_KIND: usize = 10;

#[derive(Debug)]
struct Recording {
    trace: Trace,
    began: Instant,
    /// Call-IDs that belong to an earlier case.
    foreign: HashSet<String>,
    /// Where the target has sent SIP from, or been sent to.
    target_sockets: HashSet<SocketAddr>,
    /// How many messages came from elsewhere, and were no part of a case.
    noise: u64,
    overflowed: bool,
}

/// Whether it can be the start of a flow, even if it is damaged.
fn opens_flow(message: &Message) -> bool {
    let fields = ["Via", "From", "To", "Call-ID", "CSeq"].into_iter().filter(|name| message.has(name));
    message.method().is_some() && fields.count() >= 3
}

impl Recording {
    /// An error says why the message is no part of the case.
    fn admit(&mut self, message: &Message, remote: SocketAddr, sent: bool) -> Result<(), &'static str> {
        let call_id = message.call_id();
        if message.is_sip() && self.foreign.contains(call_id) {
            return Err("it belongs to an earlier case");
        }
        let is_ours = !call_id.is_empty() && self.trace.entries.iter().any(|entry| entry.message.call_id() == call_id);
        let is_own_request = sent && message.method().is_some();
        if !is_ours && !is_own_request && matches!(message.transaction_method(), "OPTIONS" | "NOTIFY") {
            return Err("it is no part of a case");
        }
        if !is_ours && !is_own_request && !self.target_sockets.contains(&remote) && !opens_flow(message) {
            self.noise += u64::from(!sent);
            return Err("it starts nothing, and is from none of the target's SIP ports");
        }
        if !self.overflowed {
            self.target_sockets.insert(remote);
        }
        Ok(())
    }
}

/// Shows a message to a user who has asked for that.
fn log(entry: &Entry) {
    let (from, source, to, destination) = (&entry.from, entry.source, &entry.to, entry.destination);
    let (transport, message) = (entry.transport, &entry.message);
    tracing::info!(
        "{from} {source} > {to} {destination} {transport}: {} ({})",
        message.summary(),
        message.header("CSeq").unwrap_or("no CSeq")
    );
    tracing::debug!(bytes = %String::from_utf8_lossy(&message.without_secrets()));
}

/// Gets each message of a role, and whether the role sent it. It says whether the message goes into the trace.
type Observer = Box<dyn FnMut(&Entry, bool) -> bool>;

/// Gets each message that a role is about to send, and returns what goes out in its place.
type Editor = Box<dyn Fn(Role, Outgoing) -> Vec<Outgoing>>;

pub struct Recorder {
    /// Whom the roles talk to.
    target: Role,
    observer: RefCell<Option<Observer>>,
    editor: RefCell<Option<Editor>>,
    recording: RefCell<Recording>,
    changed: Notify,
    call_guard: RefCell<Option<CallGuard>>,
    /// The guard has a new doubt, or has raised its alarm.
    guard_changed: Notify,
    /// Until when the target has asked a role to wait.
    put_off_until: Cell<Instant>,
}

/// Sleeps, and then lets the drivers read what has come. On a busy machine the timer may be handled before the sockets.
pub async fn listen_for(time: Duration) {
    tokio::time::sleep(time).await;
    // One turn finds the sockets that are ready, and the next reads them.
    for _ in 0..2 {
        tokio::task::yield_now().await;
    }
}

impl Recorder {
    pub fn new(target: Role) -> Rc<Self> {
        let recording = Recording {
            trace: Trace::new(target),
            began: Instant::now(),
            foreign: HashSet::new(),
            target_sockets: HashSet::new(),
            noise: 0,
            overflowed: false,
        };
        Rc::new(Self {
            target,
            observer: RefCell::default(),
            editor: RefCell::default(),
            recording: RefCell::new(recording),
            changed: Notify::new(),
            call_guard: RefCell::default(),
            guard_changed: Notify::new(),
            put_off_until: Instant::now().into(),
        })
    }

    pub fn set_guard(&self, guard: CallGuard) {
        self.call_guard.replace(Some(guard));
    }

    pub fn remove_guard(&self) {
        self.call_guard.take();
    }

    /// `None` where no calls are guarded: for a handset, and with the lab's own PSAP.
    pub fn with_guard<T>(&self, action: impl FnOnce(&mut CallGuard) -> T) -> Option<T> {
        self.call_guard.borrow_mut().as_mut().map(action)
    }

    /// Resolves, with the reason, when the guard says that all calling must stop.
    pub async fn alarm(&self) -> String {
        loop {
            if let Some(reason) = self.with_guard(|guard| guard.alarm(Instant::now()).map(str::to_owned)).flatten() {
                return reason;
            }
            let far_off = Instant::now() + Duration::from_secs(3600);
            let deadline = self.with_guard(CallGuard::deadline).flatten().unwrap_or(far_off);
            tokio::select! {
                () = self.guard_changed.notified() => {}
                () = listen_for(deadline.saturating_duration_since(Instant::now())) => {}
            }
        }
    }

    fn show_to_guard(&self, role: Role, message: &Message, sent: bool) {
        let now = Instant::now();
        let has_changed = self.with_guard(|guard| {
            let before = guard.deadline();
            guard.note(role, message, sent, now);
            guard.has_alarm() || guard.deadline().is_some_and(|due| before.is_none_or(|before| due < before))
        });
        if has_changed == Some(true) {
            self.guard_changed.notify_waiters();
        }
    }

    /// Notes the first thing in a case that a role could not do.
    pub(super) fn obstruct(&self, obstacle: String) {
        if self.read(|trace| trace.obstacle().is_none()) {
            tracing::info!("{obstacle}");
            self.note(EventKind::Obstacle(obstacle));
            self.wake();
        }
    }

    pub(super) fn allow_until(&self, until: Instant) {
        self.put_off_until.set(until.max(self.put_off_until.get()));
    }

    /// When the latest wait ends that the target has asked for, by Retry-After or 491.
    pub fn put_off_until(&self) -> Instant {
        self.put_off_until.get()
    }

    pub fn observe(&self, observer: impl FnMut(&Entry, bool) -> bool + 'static) {
        self.observer.replace(Some(Box::new(observer)));
    }

    /// Lets `editor` change what all roles send, those that are opened later too.
    pub fn set_editor(&self, editor: impl Fn(Role, Outgoing) -> Vec<Outgoing> + 'static) {
        self.editor.replace(Some(Box::new(editor)));
    }

    /// Hands `send` the message, or what the editor makes of it.
    pub(super) fn edit(&self, role: Option<Role>, outgoing: Outgoing, send: impl Fn(Outgoing)) {
        let (Some(role), Some(editor)) = (role, &*self.editor.borrow()) else { return send(outgoing) };
        for edited in editor(role, outgoing) {
            send(edited);
        }
    }

    /// Notes a message that a role sent or received.
    pub(super) fn record(&self, role: Role, wire_info: WireInfo, message: &Arc<Message>, sent: bool) {
        let WireInfo { ends: [local, remote], transport, spi } = wire_info;
        let own = (role, local);
        let other = (self.target, remote);
        let (from, to) = if sent { (own, other) } else { (other, own) };
        let entry = Entry { at: self.elapsed(), transport, spi, ..Entry::new(from, to, message.clone()) };
        log(&entry);
        self.show_to_guard(role, message, sent);
        if let Some(observer) = &mut *self.observer.borrow_mut()
            && !observer(&entry, sent)
        {
            return;
        }
        let recording = &mut *self.recording.borrow_mut();
        if let Err(why) = recording.admit(message, remote, sent) {
            return tracing::info!("that message is not judged: {why}");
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

    pub fn note(&self, what: EventKind) {
        let recording = &mut *self.recording.borrow_mut();
        let event = Event { at: recording.began.elapsed(), before: recording.trace.entries.len(), what };
        recording.trace.events.push(event);
    }

    /// Notes what a handset does to its transport. A case has only the first few of each kind, since it can be a flood.
    pub(super) fn note_at_pcscf(&self, role: Option<Role>, what: EventKind) {
        let is_same_kind = |event: &&Event| std::mem::discriminant(&event.what) == std::mem::discriminant(&what);
        if role == Some(Role::Core)
            && self.read(|trace| trace.events.iter().filter(is_same_kind).count()) < MAX_OF_A_KIND
        {
            self.note(what);
            self.wake();
        }
    }

    pub fn elapsed(&self) -> Duration {
        self.recording.borrow().began.elapsed()
    }

    pub fn add_voice(&self, role: Role, call_id: &str, origin: u32) {
        let voice =
            RtpLog { role, call_id: call_id.to_owned(), origin, routes: Vec::new(), heard: Vec::new(), reports: 0 };
        self.recording.borrow_mut().trace.voices.push(voice);
    }

    /// Lets `note` add to the record of a voice, at the time that it is handed.
    pub fn with_voice(&self, origin: u32, note: impl FnOnce(&mut RtpLog, Duration)) {
        let now = self.elapsed();
        if let Some(voice) = self.recording.borrow_mut().trace.voices.iter_mut().find(|voice| voice.origin == origin) {
            note(voice, now);
        }
    }

    /// Notes that two voices have been meant to hear each other up to now.
    pub fn note_media_window(&self, origins: [u32; 2], since: Duration, is_transcoded: bool) {
        let during = since..self.elapsed();
        self.recording.borrow_mut().trace.media_windows.push(MediaWindow { origins, during, is_transcoded });
    }

    pub fn wake(&self) {
        self.changed.notify_waiters();
    }

    /// Starts a new trace. What still comes for the calls so far is left out of it.
    pub fn restart(&self) {
        self.put_off_until.set(Instant::now());
        let recording = &mut *self.recording.borrow_mut();
        let fresh = Trace::new(self.target);
        let old = std::mem::replace(&mut recording.trace, fresh);
        // A handset keeps the Call-ID of its registration from case to case.
        let goes_on = |entry: &&Entry| self.target == Role::Ue && entry.message.transaction_method() == "REGISTER";
        let ended = old.entries.iter().filter(|entry| !goes_on(entry));
        let call_ids = ended.map(|entry| entry.message.call_id()).filter(|call_id| !call_id.is_empty());
        recording.foreign.extend(call_ids.map(str::to_owned));
        (recording.began, recording.overflowed, recording.noise) = (Instant::now(), false, 0);
    }

    pub fn read<T>(&self, reader: impl FnOnce(&Trace) -> T) -> T {
        reader(&self.recording.borrow().trace)
    }

    /// The trace so far. One that has outgrown [`MAX_ENTRIES`] ends with its last entry.
    pub fn snapshot(&self) -> Trace {
        let trace = self.read(Trace::clone);
        Trace { end: if self.has_overflowed() { trace.end } else { self.elapsed() }, ..trace }
    }

    /// How many messages since the trace began were nobody's that it knows.
    pub fn noise(&self) -> u64 {
        self.recording.borrow().noise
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
        tokio::select! {
            biased;
            value = self.when(condition) => Some(value),
            () = listen_for(limit) => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use tokio::net::UdpSocket;
    use tokio::task::spawn_local;

    use super::*;
    use crate::stack::block_on;

    #[test]
    fn a_datagram_that_came_while_the_process_stood_still_is_in_time() {
        let heard = block_on(async {
            let (recorder, is_heard) = (Recorder::new(Role::Core), Rc::new(Cell::new(false)));
            let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
            let address = socket.local_addr().unwrap();
            let (waker, note) = (recorder.clone(), is_heard.clone());
            spawn_local(async move {
                note.set(socket.recv(&mut [0]).await.is_ok());
                waker.wake();
            });
            spawn_local(async move {
                std::net::UdpSocket::bind("127.0.0.1:0").unwrap().send_to(b"x", address).unwrap();
                std::thread::sleep(Duration::from_millis(100));
            });
            recorder.within(Duration::from_millis(20), || is_heard.get().then_some(())).await
        });
        assert_eq!(heard.unwrap(), Some(()));
    }
}
