//! Session timers (RFC 4028).

use std::time::{Duration, Instant};

use crate::sip::grammar::with_params;
use crate::sip::{Message, MessageBuilder};

/// The shortest interval in seconds that may be used (clause 4).
pub const MIN_SESSION_INTERVAL: u32 = 90;

#[derive(Clone, Copy, Debug)]
pub(super) struct Refresh {
    seconds: u32,
    since: Instant,
    /// We are the refresher.
    pub ours: bool,
    /// Our refresh is on its way.
    pub sent: bool,
}

fn refresher(message: &Message) -> Option<&str> {
    with_params(message.header("Session-Expires")?).1.value("refresher")
}

fn interval(message: &Message) -> Option<u32> {
    message.number("Session-Expires").filter(|seconds| *seconds > 0)
}

impl Refresh {
    /// The timer that a 2xx to our request sets.
    pub fn agreed(response: &Message, now: Instant) -> Option<Self> {
        let ours = !refresher(response).is_some_and(|side| side.eq_ignore_ascii_case("uas"));
        Some(Self { seconds: interval(response)?.max(MIN_SESSION_INTERVAL), since: now, ours, sent: false })
    }

    /// Accepts the interval that `request` asks for, and says so in `response`. It may not be raised, so a peer that
    /// asks for too little and cannot be sent a 422 gets no timer (clause 9).
    pub fn grant(request: &Message, response: &mut MessageBuilder, now: Instant) -> Option<Self> {
        let seconds = interval(request).filter(|seconds| *seconds >= MIN_SESSION_INTERVAL)?;
        let peer_can = request.lists("Supported", "timer");
        let ours = !peer_can || refresher(request).is_some_and(|side| side.eq_ignore_ascii_case("uas"));
        response.add("Session-Expires", format!("{seconds};refresher={}", if ours { "uas" } else { "uac" }));
        if peer_can {
            response.add("Require", "timer");
        }
        Some(Self { seconds, since: now, ours, sent: false })
    }

    /// Asks in a re-INVITE or UPDATE for the timer to go on as it is.
    pub fn ask(&self, request: &mut MessageBuilder) {
        request.add("Supported", "timer");
        request.add("Session-Expires", format!("{};refresher={}", self.seconds, if self.ours { "uac" } else { "uas" }));
    }

    /// When to act: half way through the interval if a refresh of ours is due, or else shortly before the session
    /// expires (clause 10).
    pub fn deadline(&self) -> Instant {
        let whole = Duration::from_secs(self.seconds.into());
        self.since + if self.ours && !self.sent { whole / 2 } else { whole - (whole / 3).min(Duration::from_secs(32)) }
    }
}

/// Whether a request is to get a 422 (clause 9).
pub fn has_short_interval(request: &Message) -> bool {
    interval(request).is_some_and(|seconds| seconds < MIN_SESSION_INTERVAL) && request.lists("Supported", "timer")
}
