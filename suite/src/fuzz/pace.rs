//! Spaces inputs evenly, and further apart while the target loses messages.

use std::time::Duration;

use tokio::time::Instant;

/// How much of a pause is made up for afterwards.
const MAX_DEBT: Duration = Duration::from_millis(500);
/// The clock ticks in milliseconds, so a few turns may come at once.
const MAX_BURST: Duration = Duration::from_millis(4);

/// Losses are judged over this many flows. One in twenty is more than a network's usual loss explains.
const WINDOW: u32 = 100;
const MAX_LOSSES: u32 = 5;
/// A loss shows when the message is sent again (RFC 3261 17.1.1.2), so a lower rate needs this long to take effect.
const TIME_TO_TAKE_EFFECT: Duration = Duration::from_millis(800);
/// What the time between inputs is multiplied by after a window with losses, after one without, and at most.
const EASE: f64 = 1.4;
const REGAIN: f64 = 0.99;
const MAX_SLOWDOWN: f64 = 4.0;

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
    pub fn next_turn(&mut self, congestion: &Congestion) -> Instant {
        let (now, interval) = (Instant::now(), self.interval.mul_f64(congestion.slowdown));
        let (due, earliest) = (self.due.max(now - MAX_DEBT), self.earliest.max(now - MAX_BURST));
        self.due = due + interval;
        self.earliest = due.max(earliest) + interval * 3 / 4;
        due.max(earliest)
    }

    /// The time between two inputs in the busiest second of these `starts`, which are in order. It is shorter than the
    /// set interval where a pause was being made up for, and never longer.
    pub fn busiest_interval(&self, starts: &[std::time::Instant]) -> Duration {
        let second = Duration::from_secs(1);
        let mut shortest = self.interval;
        for (at, first) in starts.iter().enumerate() {
            let count = starts[at..].partition_point(|start| *start < *first + second);
            shortest = shortest.min(second / count as u32);
        }
        shortest
    }
}

/// A target whose queue overflows loses inputs unread, and valid calls with them.
pub struct Congestion {
    slowdown: f64,
    flows: u32,
    losses: u32,
    eased_at: Option<Instant>,
    /// How often the rate has been eased.
    pub times_eased: u32,
}

impl Congestion {
    pub fn new() -> Self {
        Self { slowdown: 1.0, flows: 0, losses: 0, eased_at: None, times_eased: 0 }
    }

    /// Takes note of a flow that began with valid messages, and of whether one of those had to be sent again.
    pub fn note(&mut self, has_lost_one: bool) {
        self.flows += 1;
        self.losses += u32::from(has_lost_one);
        if self.flows < WINDOW {
            return;
        }
        if self.losses < MAX_LOSSES {
            self.slowdown = (self.slowdown * REGAIN).max(1.0);
        } else if self.eased_at.is_none_or(|at| at.elapsed() >= TIME_TO_TAKE_EFFECT) {
            self.slowdown = (self.slowdown * EASE).min(MAX_SLOWDOWN);
            self.eased_at = Some(Instant::now());
            self.times_eased += 1;
        }
        (self.flows, self.losses) = (0, 0);
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    /// Each stretch is a number of inputs, and the milliseconds before each of them.
    #[rstest]
    #[case::no_inputs(&[], 20)]
    #[case::at_the_set_rate(&[(200, 20)], 20)]
    #[case::slower_than_set(&[(200, 40)], 20)]
    #[case::making_up_for_a_pause(&[(100, 20), (1, 500), (100, 10), (100, 20)], 10)]
    fn the_busiest_second_counts(#[case] stretches: &[(usize, u64)], #[case] expected: u64) {
        let (mut now, mut starts) = (std::time::Instant::now(), Vec::new());
        for (inputs, milliseconds) in stretches {
            for _ in 0..*inputs {
                now += Duration::from_millis(*milliseconds);
                starts.push(now);
            }
        }
        let pace = Pace::new(Duration::from_millis(20));
        assert_eq!(pace.busiest_interval(&starts), Duration::from_millis(expected));
    }

    fn note_windows(congestion: &mut Congestion, windows: u32, one_lost_in: u32) {
        for flow in 1..=windows * WINDOW {
            congestion.note(flow % one_lost_in == 0);
        }
    }

    #[test]
    fn heavy_loss_eases_the_rate_until_it_has_passed_and_slight_loss_does_not() {
        let mut congestion = Congestion::new();
        note_windows(&mut congestion, 10, 50);
        assert_eq!((congestion.slowdown, congestion.times_eased), (1.0, 0));
        note_windows(&mut congestion, 1, 10);
        assert_eq!((congestion.slowdown, congestion.times_eased), (EASE, 1));
        note_windows(&mut congestion, 40, 50);
        assert_eq!(congestion.slowdown, 1.0);
    }
}
