//! What is known of a trace that was read from a file.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SourcePosition {
    Frame(u64),
    /// The line of a text file that holds the message's start line.
    Line(u64),
    /// The line where a tool has begun to show the message in a layout of its own.
    Record(u64),
}

impl SourcePosition {
    pub fn number(self) -> u64 {
        let (Self::Frame(number) | Self::Line(number) | Self::Record(number)) = self;
        number
    }

    pub fn frame(self) -> Option<u64> {
        matches!(self, Self::Frame(_)).then_some(self.number())
    }
}

impl fmt::Display for SourcePosition {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} {}", if self.frame().is_some() { "frame" } else { "line" }, self.number())
    }
}

#[derive(Clone, Debug, Default)]
pub struct CaptureContext {
    /// Other SIP is judged for its syntax alone.
    pub is_emergency: bool,
    /// The registration that each of the UE's initial requests was sent on.
    pub registrations: Vec<SentOn>,
    /// A P-CSCF's SUBSCRIBE, and the emergency registration that has caused it.
    pub pcscf_subscription: Option<SentOn>,
    /// The capture shows the UE's registration, or shows that it has none.
    pub knows_registration: bool,
    /// The UE is the lab file's subscriber.
    pub knows_subscriber: bool,
    /// The lab file describes the core.
    pub knows_core: bool,
    pub knows_psap: bool,
}

/// Ties a request to a registration, by the indexes of two entries.
#[derive(Clone, Copy, Debug)]
pub struct SentOn {
    pub request: usize,
    /// The 200 that granted the registration.
    pub ok: usize,
}
