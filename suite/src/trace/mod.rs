//! The one record of what happened. Cases write it, and rules read nothing else.

mod attempts;
mod event;
mod flows;
mod voice;

use std::fmt;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

pub use attempts::Seen;
pub use event::{Event, Happening};
pub use flows::{Call, Exchange, Flows, Leg};
pub use voice::{Talk, Voice};

use crate::sip::Message;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Party {
    Ue,
    /// The IMS as a whole: from outside, its nodes cannot be told apart.
    Core,
    Psap,
    Msc,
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
        })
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
    pub message: Rc<Message>,
    /// The same bytes have gone the same way before.
    pub repeat: bool,
}

impl Entry {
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
        }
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
    pub entries: Vec<Entry>,
    /// How many of the first entries come from earlier cases: the registrations that are still in force.
    pub inherited: usize,
    pub events: Vec<Event>,
    pub voices: Vec<Voice>,
    pub talks: Vec<Talk>,
    /// Until when a live target was watched. What is missing counts against it only within this time.
    pub end: Duration,
}

impl Trace {
    pub fn new(target: Party) -> Self {
        let (entries, events, voices, talks) = Default::default();
        Self { target, entries, inherited: 0, events, voices, talks, end: Duration::ZERO }
    }

    pub fn push(&mut self, at: Duration, from: (Party, SocketAddr), to: (Party, SocketAddr), message: Rc<Message>) {
        let same =
            |old: &Entry| old.source == from.1 && old.destination == to.1 && old.message.bytes() == message.bytes();
        let (index, repeat) = (self.entries.len(), self.entries.iter().any(same));
        self.entries.push(Entry { index, at, repeat, ..Entry::new(from, to, message) });
        self.end = at;
    }

    /// The entries without retransmissions.
    pub fn fresh(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(|entry| !entry.repeat)
    }
}
