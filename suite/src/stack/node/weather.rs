//! A bad network around a node: it loses, repeats, delays and so reorders datagrams.

use std::time::Duration;

const LONGEST_DELAY: u64 = 12;

pub struct Weather(fastrand::Rng);

impl Weather {
    pub fn new(seed: u64) -> Self {
        Self(fastrand::Rng::with_seed(seed))
    }

    /// After how long each copy of a datagram arrives. One in ten is lost, one comes twice, and three are late.
    pub fn delays(&mut self) -> Vec<Duration> {
        let late = Duration::from_millis(self.0.u64(1..=LONGEST_DELAY));
        match self.0.u8(..10) {
            0 => vec![],
            1 => vec![Duration::ZERO, late],
            2..5 => vec![late],
            _ => vec![Duration::ZERO],
        }
    }
}
