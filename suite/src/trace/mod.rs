//! The one record of what happened. Cases write it, and rules read nothing else.

mod analysis;
mod attempts;
mod deviation;
mod event;
mod observed;
mod voice;

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::time::{Duration, SystemTime};

pub use analysis::{Analysis, Call, Leg, Transaction};
pub use attempts::DomainAttempt;
pub use deviation::Deviation;
pub use event::{Event, EventKind};
pub use observed::{CaptureContext, SourcePosition};
pub use voice::{MediaWindow, RtpLog};

use crate::sip::Message;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Party {
    Ue,
    /// The IMS as a whole: from outside, its nodes cannot be told apart.
    Core,
    Psap,
    Msc,
    /// Either end of SIP in a capture that has no sign of IMS.
    Unknown,
}

impl Party {
    /// From left to right in a call flow.
    pub const ALL: [Self; 4] = [Self::Ue, Self::Msc, Self::Core, Self::Psap];
}

impl fmt::Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Ue => "UE",
            Self::Core => "core",
            Self::Psap => "PSAP",
            Self::Msc => "MSC",
            Self::Unknown => "node",
        })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    #[default]
    Udp,
    Tcp,
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(if *self == Self::Tcp { "TCP" } else { "UDP" })
    }
}

#[derive(Clone, Debug)]
pub struct Entry {
    /// The place in the trace.
    pub index: usize,
    /// Since the trace began.
    pub at: Duration,
    pub from: Party,
    pub to: Party,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub transport: Transport,
    /// The security association that it went over.
    pub spi: Option<u32>,
    /// Where it stands in the file that it was read from.
    pub place: Option<SourcePosition>,
    pub message: Rc<Message>,
    /// The same bytes have gone the same way before.
    pub repeat: bool,
}

impl Entry {
    /// The source and destination of a message from a log that names none.
    pub const NOWHERE: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

    /// An entry that has no place in a trace yet.
    pub fn new(from: (Party, SocketAddr), to: (Party, SocketAddr), message: Rc<Message>) -> Self {
        Self {
            index: 0,
            at: Duration::ZERO,
            from: from.0,
            to: to.0,
            source: from.1,
            destination: to.1,
            message,
            repeat: false,
            transport: Transport::Udp,
            spi: None,
            place: None,
        }
    }

    pub fn has_addresses(&self) -> bool {
        self.source != Self::NOWHERE
    }

    /// What a report calls it.
    pub fn name(&self) -> String {
        self.place.map_or_else(|| format!("message {}", self.index + 1), |place| place.to_string())
    }

    /// Whichever end is not the core.
    pub fn edge(&self) -> Party {
        if self.from == Party::Core { self.to } else { self.from }
    }
}

#[derive(Clone, Debug)]
pub struct Trace {
    /// The party that is judged.
    pub target: Party,
    pub began: SystemTime,
    /// For a trace from a capture or a log, in which every party is judged.
    pub observed: Option<CaptureContext>,
    pub entries: Vec<Entry>,
    /// How many of the first entries come from earlier cases: the registrations that are still in force.
    pub inherited: usize,
    pub events: Vec<Event>,
    pub voices: Vec<RtpLog>,
    pub media_windows: Vec<MediaWindow>,
    /// Until when a live target was watched. What is missing counts against it only within this time.
    pub end: Duration,
}

impl Trace {
    pub fn new(target: Party) -> Self {
        let (entries, events, voices, media_windows) = Default::default();
        Self {
            target,
            began: SystemTime::now(),
            observed: None,
            entries,
            inherited: 0,
            events,
            voices,
            media_windows,
            end: Duration::ZERO,
        }
    }

    #[cfg(any(test, feature = "fuzzing"))]
    pub fn push(&mut self, at: Duration, from: (Party, SocketAddr), to: (Party, SocketAddr), message: Rc<Message>) {
        self.add(Entry { at, ..Entry::new(from, to, message) });
    }

    pub fn add(&mut self, entry: Entry) {
        let (index, repeat) = (self.entries.len(), self.first_copy(&entry).is_some());
        self.end = entry.at;
        self.entries.push(Entry { index, repeat, ..entry });
    }

    fn first_copy(&self, entry: &Entry) -> Option<&Entry> {
        self.entries.iter().find(|old| {
            (old.source, old.destination) == (entry.source, entry.destination)
                && old.message.bytes() == entry.message.bytes()
        })
    }

    /// Whether a transaction got through only after a repeat. One that nobody answers is no sign of loss,
    /// nor is a copy that comes too soon to be from the timer `t1`.
    pub fn shows_loss(&self, t1: Duration) -> bool {
        let is_timed = |entry: &&Entry| self.first_copy(entry).is_some_and(|first| entry.at >= first.at + t1 / 2);
        let is_answered = |request: &Entry| self.entries.iter().any(|entry| analysis::answers(entry, request));
        let mut repeats = self.entries.iter().filter(|entry| entry.repeat && entry.message.is_sip()).filter(is_timed);
        repeats.any(|entry| entry.message.is_final() || is_answered(entry))
    }

    /// The entries without retransmissions.
    pub fn without_retransmissions(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(|entry| !entry.repeat)
    }
}

#[cfg(test)]
impl Trace {
    /// Adds a message between the UE and the core, so many milliseconds into the trace.
    pub fn tell(&mut self, at: u64, from: Party, message: &Rc<Message>) {
        let end = |party| (party, SocketAddr::from(([127, 0, 0, 1], 5060 + u16::from(party == Party::Ue))));
        let to = if from == Party::Ue { Party::Core } else { Party::Ue };
        self.push(Duration::from_millis(at), end(from), end(to), message.clone());
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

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
        let invite = Rc::new(MessageBuilder::request("INVITE", "urn:service:sos").with("CSeq", "1 INVITE").build());
        let mut trace = Trace::new(Party::Core);
        for &(at, status) in messages {
            match status {
                0 => trace.tell(at, Party::Ue, &invite),
                _ => trace.tell(at, Party::Core, &Rc::new(MessageBuilder::response(&invite, status, "x").build())),
            }
        }
        assert_eq!(trace.shows_loss(Duration::from_millis(500)), is_lossy);
    }
}
