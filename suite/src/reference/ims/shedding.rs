//! The faults that show only under load: when the core is too busy to pass a location on.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::fault::Fault;

const MAX_RATE: usize = 100;
const MAX_CALLS: usize = 20;

#[derive(Default)]
pub struct Shedding {
    recent: Vec<Instant>,
    /// The Call-IDs of the calls that have found room, until their BYE or CANCEL.
    up: BTreeSet<String>,
}

impl Shedding {
    /// Counts a new call, and says whether it loses its location.
    pub fn sheds(&mut self, fault: Option<Fault>, call: &str, now: Instant) -> bool {
        match fault {
            Some(Fault::SheddingLoad) => {
                self.recent.retain(|then| now - *then < Duration::from_secs(1));
                self.recent.push(now);
                self.recent.len() > MAX_RATE
            }
            Some(Fault::SheddingWhenFull) if self.up.len() < MAX_CALLS => {
                self.up.insert(call.to_owned());
                false
            }
            Some(Fault::SheddingWhenFull) => true,
            _ => false,
        }
    }

    pub fn release(&mut self, call: &str) {
        self.up.remove(call);
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    #[rstest]
    #[case::sound(None, 1, false, 0)]
    #[case::at_the_rate(Some(Fault::SheddingLoad), 10, false, 0)]
    #[case::above_it(Some(Fault::SheddingLoad), 9, true, 200)]
    #[case::short_calls(Some(Fault::SheddingWhenFull), 1, true, 0)]
    #[case::held_calls(Some(Fault::SheddingWhenFull), 1000, false, 280)]
    fn of_300_calls_only_those_past_the_limit_are_shed(
        #[case] fault: Option<Fault>,
        #[case] millis_apart: u64,
        #[case] are_released: bool,
        #[case] expected: usize,
    ) {
        let (mut shedding, start) = (Shedding::default(), Instant::now());
        let is_shed = |call: &u64| {
            let is_shed = shedding.sheds(fault, &call.to_string(), start + Duration::from_millis(call * millis_apart));
            if are_released {
                shedding.release(&call.to_string());
            }
            is_shed
        };
        assert_eq!((0..300).filter(is_shed).count(), expected);
    }
}
