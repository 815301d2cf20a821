//! What is known of a trace that was read from a file.

use std::fmt;
use std::rc::Rc;

use crate::sip::Message;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SourcePosition {
    Frame(u64),
    /// That of the start line.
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
    /// Each of the UE's first requests, and the 200 of the registration that it was sent on.
    pub registrations: Vec<[Rc<Message>; 2]>,
    /// The UE's registration is among those, or it has none.
    pub knows_registration: bool,
    /// The UE is the lab file's subscriber.
    pub knows_subscriber: bool,
    /// The lab file describes the core.
    pub knows_core: bool,
    pub knows_psap: bool,
}
