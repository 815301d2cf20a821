//! The messages and events of one case or one call, in the order in which they happened.

use std::time::{Duration, SystemTime};

use super::{CaptureContext, Entry, Event, EventKind, MediaWindow, Participant, Role, RtpLog};
use crate::ims::conditions::{Conditions, CsAttempt};
use crate::ims::{Digits, contact};

#[derive(Clone, Debug)]
pub struct Trace {
    /// The participants whose messages are judged. In a capture, those are the core and the handset.
    pub under_test: Vec<Participant>,
    pub began: SystemTime,
    /// What is known of a trace that was read from a capture or a log. `None` for a live run.
    pub capture: Option<CaptureContext>,
    pub entries: Vec<Entry>,
    /// How many of the first entries come from earlier cases: the registrations that are still in force.
    pub inherited: usize,
    pub events: Vec<Event>,
    pub voices: Vec<RtpLog>,
    pub media_windows: Vec<MediaWindow>,
    /// Until when the target was watched.
    pub end: Duration,
    /// Whether it has every message up to `end`. Otherwise nothing counts as missing in it.
    pub is_complete: bool,
}

impl Trace {
    pub fn new(target: Role) -> Self {
        Self {
            under_test: vec![target.into()],
            began: SystemTime::now(),
            capture: None,
            entries: Vec::new(),
            inherited: 0,
            events: Vec::new(),
            voices: Vec::new(),
            media_windows: Vec::new(),
            end: Duration::ZERO,
            is_complete: true,
        }
    }

    pub fn is_testing(&self, role: Role) -> bool {
        self.under_test.iter().any(|participant| *participant == role)
    }

    pub fn add(&mut self, entry: Entry) {
        let (index, repeat) = (self.entries.len(), self.first_copy(&entry).is_some());
        self.end = entry.at;
        self.entries.push(Entry { index, repeat, ..entry });
    }

    fn first_copy(&self, entry: &Entry) -> Option<&Entry> {
        self.entries.iter().find(|old| {
            old.source == entry.source
                && old.message.bytes() == entry.message.bytes()
                && old.destination == entry.destination
        })
    }

    /// Whether a transaction got through only after a repeat. One that nobody answers is no sign of loss,
    /// nor is a copy that comes too soon to be from the timer `t1`.
    pub fn shows_loss(&self, t1: Duration) -> bool {
        let is_timed = |entry: &&Entry| self.first_copy(entry).is_some_and(|first| entry.at >= first.at + t1 / 2);
        let is_answered = |request: &Entry| self.entries.iter().any(|entry| entry.answers(request));
        let mut repeats = self.entries.iter().filter(|entry| entry.repeat && entry.message.is_sip()).filter(is_timed);
        repeats.any(|entry| entry.message.is_final() || is_answered(entry))
    }

    /// The entries without retransmissions.
    pub fn without_retransmissions(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(|entry| !entry.repeat)
    }

    /// The 200s that have granted an emergency registration in this case, or those that have granted a normal one.
    pub fn grants(&self, emergency: bool) -> impl Iterator<Item = &Entry> {
        self.without_retransmissions().skip(self.inherited).filter(move |entry| {
            let message = &entry.message;
            let has_kind = message.address("Contact").is_some_and(|own| contact::is_emergency(own) == emergency);
            message.is_success() && message.transaction_method() == "REGISTER" && has_kind
        })
    }

    /// `None` where nothing was set up, and so nothing may be assumed.
    pub fn conditions(&self) -> Option<&Conditions> {
        self.events.iter().find_map(|event| {
            if let EventKind::Prepared(conditions) = &event.what { Some(&**conditions) } else { None }
        })
    }

    /// The first time that a number was dialled.
    pub fn dialling(&self) -> Option<(&Event, &Digits)> {
        self.diallings().next()
    }

    pub fn diallings(&self) -> impl DoubleEndedIterator<Item = (&Event, &Digits)> {
        self.events.iter().filter_map(|event| {
            if let EventKind::Dialling(number) = &event.what { Some((event, number)) } else { None }
        })
    }

    /// The last dialling before a message.
    pub fn dialling_before(&self, entry: &Entry) -> Option<(&Event, &Digits)> {
        self.diallings().rfind(|(event, _)| event.before <= entry.index)
    }

    /// The first report that lists an attempt in the CS domain.
    pub fn first_report_of_cs_attempt(&self) -> Option<&Event> {
        self.cs_reports().find(|(_, attempts)| !attempts.is_empty()).map(|(report, _)| report)
    }

    /// Whether a keep-alive has gone the way of `request` since the message `since`.
    pub fn has_keep_alive(&self, request: &Entry, since: &Entry) -> bool {
        let mut later = self.events.iter().filter(|event| event.before > since.index);
        later.any(|event| matches!(event.what, EventKind::KeepAlive(from) if from == request.source))
    }

    /// The first event of a kind.
    pub fn event(&self, is_wanted: impl Fn(&EventKind) -> bool) -> Option<&Event> {
        self.events.iter().find(|event| is_wanted(&event.what))
    }

    pub fn obstacle(&self) -> Option<(&Event, &str)> {
        self.events
            .iter()
            .find_map(|event| if let EventKind::Obstacle(what) = &event.what { Some((event, &**what)) } else { None })
    }

    /// This trace as it stood when `event` happened. Nothing counts as missing in it.
    pub fn before(&self, event: &Event) -> Self {
        let mut earlier = self.clone();
        earlier.entries.truncate(event.before.max(self.inherited));
        earlier.events.retain(|other| other.at < event.at && other.before <= earlier.entries.len());
        earlier.media_windows.retain(|window| window.during.end < event.at);
        Self { is_complete: false, ..earlier }
    }

    /// When the latest dialling ended, if it has.
    pub fn dialled(&self) -> Option<&Event> {
        let latest =
            self.events.iter().rfind(|event| matches!(event.what, EventKind::Dialling(_) | EventKind::Dialled));
        latest.filter(|event| matches!(event.what, EventKind::Dialled))
    }

    /// Each report on the CS domain.
    pub fn cs_reports(&self) -> impl DoubleEndedIterator<Item = (&Event, &[CsAttempt])> {
        self.events.iter().filter_map(|event| {
            if let EventKind::CsAttempts(all) = &event.what { Some((event, &all[..])) } else { None }
        })
    }

    pub fn voice(&self, origin: u32) -> Option<&RtpLog> {
        self.voices.iter().find(|voice| voice.origin == origin)
    }
}

#[cfg(test)]
impl Trace {
    /// Adds a message between the UE and the core, so many milliseconds into the trace.
    pub fn tell(&mut self, at: u64, from: Role, message: &std::sync::Arc<crate::sip::Message>) {
        let end = |role| (role, std::net::SocketAddr::from(([127, 0, 0, 1], 5060 + u16::from(role == Role::Ue))));
        let to = if from == Role::Ue { Role::Core } else { Role::Ue };
        self.add(Entry { at: Duration::from_millis(at), ..Entry::new(end(from), end(to), message.clone()) });
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;
    use std::sync::Arc;

    use super::*;
    use crate::sip::MessageBuilder;

    /// Each message is its time in milliseconds, and its status or 0 for the INVITE.
    #[rstest]
    #[case::nothing_twice(&[(0, 0), (900, 200)], false)]
    #[case::lost_request(&[(0, 0), (500, 0), (510, 100)], true)]
    #[case::lost_response(&[(0, 0), (10, 100), (500, 0)], true)]
    #[case::lost_ack(&[(0, 0), (10, 200), (510, 200)], true)]
    #[case::silent_peer(&[(0, 0), (500, 0), (1500, 0)], false)]
    #[case::duplicate(&[(0, 0), (10, 200), (20, 200)], false)]
    #[case::long_ringing(&[(0, 0), (10, 180), (60_000, 180)], false)]
    fn only_a_timed_repeat_that_gets_through_shows_loss(#[case] messages: &[(u64, u16)], #[case] is_lossy: bool) {
        let invite = Arc::new(MessageBuilder::request("INVITE", "urn:service:sos").with("CSeq", "1 INVITE").build());
        let mut trace = Trace::new(Role::Core);
        for &(at, status) in messages {
            match status {
                0 => trace.tell(at, Role::Ue, &invite),
                _ => trace.tell(at, Role::Core, &Arc::new(MessageBuilder::response(&invite, status, "x").build())),
            }
        }
        assert_eq!(trace.shows_loss(Duration::from_millis(500)), is_lossy);
    }
}
