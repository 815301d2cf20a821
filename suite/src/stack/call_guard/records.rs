//! What the guard remembers of each call, and of each INVITE at our PSAP.

use std::time::{Duration, Instant};

use super::marks::Marks;

/// What our PSAP has done with a call. It is the index of that kind of credit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sign {
    Arrival,
    Ringing,
    Answer,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Presence {
    NotYet,
    AtOurPsap,
    /// Our PSAP has refused it, so the core may announce that, or try another centre.
    Refused,
}

pub struct Call {
    pub placed: Instant,
    /// Its Request-URI only looks like an emergency, so the core may refuse it with an announcement.
    pub is_look_alike: bool,
    pub marks: Marks,
    /// The fuzzer has given other calls the same Call-ID, so the end of one is not the end of all.
    pub is_shared: bool,
    pub presence: Presence,
    pub credits: [u32; 3],
    /// The To tags of the parties that have rung or answered.
    pub parties: Vec<(Sign, String)>,
    /// How often the core may still send a 180 of its own for it, and another 18x, if it is one that does.
    pub own_rings_left: u32,
    pub own_announcements_left: u32,
    /// The core may not have understood our PSAP's refusal, so an 18x after that may still be our PSAP's.
    pub has_changed_refusal: bool,
    /// When its first response above 100 came.
    pub first_heard: Option<Instant>,
    pub in_doubt_since: Option<Instant>,
    /// How long it took to arrive after that.
    pub time_in_doubt: Option<Duration>,
    /// It has had a final response, or was cancelled at once.
    pub is_over: bool,
}

/// One INVITE at our PSAP.
pub struct Leg {
    pub arrived: Instant,
    pub credited: [bool; 3],
    /// The To tag of our PSAP's latest response.
    pub tag: Option<String>,
    pub is_refused: bool,
    /// The Call-ID of the call that it is taken for.
    pub call: Option<String>,
    /// It has that call's marks, so that is no guess.
    pub is_marked: bool,
}

/// A credit that any call may use which was placed before it.
pub struct OpenCredit {
    pub at: Instant,
    pub leg: String,
}
