//! What happens outside SIP.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Deviation, Trace};
use crate::ims::Digits;
use crate::ims::conditions::{Conditions, CsAttempt};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Event {
    pub at: Duration,
    /// The index of the next message.
    pub before: usize,
    pub what: EventKind,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EventKind {
    Prepared(Box<Conditions>),
    /// The `dial` hook starts.
    Dialling(Digits),
    /// It has ended well.
    Dialled,
    /// All that has been tried in the CS domain since the conditions were set.
    CsAttempts(Vec<CsAttempt>),
    /// A role of ours does this from now on, to see how the target takes it.
    Provoking(Deviation),
    /// A role could not do what the target asked of it, so nothing from here on is judged.
    Obstacle(String),
    /// The next REGISTER has a contact that the core has never seen.
    NewContact,
}

impl fmt::Display for EventKind {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Prepared(_) => f.write_str("the conditions are set"),
            Self::Dialling(number) => write!(f, "{number} is dialled"),
            Self::Provoking(deviation) => write!(f, "on purpose, imsos {}", deviation.effect()),
            Self::Obstacle(obstacle) => f.write_str(obstacle),
            Self::NewContact => f.write_str("the UE takes a new contact"),
            Self::Dialled => f.write_str("dialling is done"),
            Self::CsAttempts(attempts) if attempts.is_empty() => f.write_str("in CS so far: nothing"),
            Self::CsAttempts(attempts) => {
                write!(f, "in CS so far: {}", Vec::from_iter(attempts.iter().map(CsAttempt::to_string)).join(", "))
            }
        }
    }
}

impl Trace {
    /// `None` where nothing was set up, and so nothing may be assumed.
    pub fn conditions(&self) -> Option<&Conditions> {
        self.events.iter().find_map(|event| {
            if let EventKind::Prepared(conditions) = &event.what { Some(&**conditions) } else { None }
        })
    }

    pub fn dialling(&self) -> Option<(&Event, &Digits)> {
        self.events
            .iter()
            .find_map(|event| if let EventKind::Dialling(number) = &event.what { Some((event, number)) } else { None })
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
        earlier.media_windows.retain(|talk| talk.during.end < event.at);
        Self { end: Duration::ZERO, ..earlier }
    }

    pub fn dialled(&self) -> Option<&Event> {
        self.events.iter().find(|event| matches!(event.what, EventKind::Dialled))
    }

    /// Each report on the CS domain.
    pub fn cs_reports(&self) -> impl DoubleEndedIterator<Item = (&Event, &[CsAttempt])> {
        self.events.iter().filter_map(|event| {
            if let EventKind::CsAttempts(all) = &event.what { Some((event, &all[..])) } else { None }
        })
    }
}
