//! A simulated bad network: it loses, repeats, delays and so reorders datagrams.

use std::net::SocketAddr;
use std::time::Duration;

const LONGEST_DELAY: u64 = 12;

pub struct Impairment {
    random: fastrand::Rng,
    spared: Option<SocketAddr>,
}

impl Impairment {
    pub fn new(seed: u64) -> Self {
        Self { random: fastrand::Rng::with_seed(seed), spared: None }
    }

    /// Leaves alone what comes from `peer` or goes to it.
    pub fn sparing(self, peer: SocketAddr) -> Self {
        Self { spared: Some(peer), ..self }
    }

    /// After how long each copy of a datagram arrives. One in ten is lost, one comes twice, and three are late.
    pub(super) fn delays(&mut self, peer: SocketAddr) -> Vec<Duration> {
        let late = Duration::from_millis(self.random.u64(1..=LONGEST_DELAY));
        match self.random.u8(..10) {
            _ if self.spared == Some(peer) => vec![Duration::ZERO],
            0 => vec![],
            1 => vec![Duration::ZERO, late],
            2..5 => vec![late],
            _ => vec![Duration::ZERO],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_datagram_in_ten_is_lost_but_none_of_a_spared_peer() {
        let [spared, other] = [5060, 5062].map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
        let mut impairment = Impairment::new(1).sparing(spared);
        let [none, some] =
            [spared, other].map(|peer| (0..10_000).filter(|_| impairment.delays(peer).is_empty()).count());
        assert!(none == 0 && (900..1100).contains(&some), "{none}, {some}");
    }
}
