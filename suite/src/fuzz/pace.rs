//! Spaces inputs evenly.

use std::time::Duration;

use tokio::time::Instant;

/// How much of a pause is made up for afterwards.
const MAX_DEBT: Duration = Duration::from_millis(500);
/// The clock ticks in milliseconds, so a few turns may come at once.
const MAX_BURST: Duration = Duration::from_millis(4);

pub struct Pace {
    pub interval: Duration,
    /// When the next turn is due at the set rate.
    due: Instant,
    /// When it may come at the earliest, while a pause is being made up for.
    earliest: Instant,
}

impl Pace {
    pub fn new(interval: Duration) -> Self {
        Self { interval, due: Instant::now(), earliest: Instant::now() }
    }

    /// Takes the next turn, and says when it is.
    pub fn next_turn(&mut self) -> Instant {
        let now = Instant::now();
        let (due, earliest) = (self.due.max(now - MAX_DEBT), self.earliest.max(now - MAX_BURST));
        self.due = due + self.interval;
        self.earliest = due.max(earliest) + self.interval * 3 / 4;
        due.max(earliest)
    }
}
