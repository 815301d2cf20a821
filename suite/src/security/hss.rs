//! The HSS's part in AKA: it makes the challenges and keeps the SQN (TS 33.102 6.3.2, 6.3.5).

use crate::ims::aka::{self, Challenge, Keys};
use crate::lab::Lab;

/// What a registrar asks of the HSS.
pub trait Hss {
    fn challenge(&mut self, lab: &Lab, keys: &Keys) -> Challenge;
    /// XRES: the response that the UE must give to a challenge.
    fn expected_response(&mut self, keys: &Keys, challenge: &Challenge) -> Vec<u8>;
    /// Takes over the SQN that the UE has reported in an AUTS.
    fn resynchronise(&mut self, sqn: u64);
}

/// An HSS for the lab's one subscriber.
#[derive(Default)]
pub struct SimulatedHss {
    /// The SQN of the latest challenge.
    sqn: Option<u64>,
}

impl SimulatedHss {
    pub fn next_sqn(&mut self, lab: &Lab) -> u64 {
        let sqn = self.sqn.unwrap_or(lab.subscriber.sqn) + aka::SQN_STEP;
        self.sqn = Some(sqn);
        sqn
    }
}

impl Hss for SimulatedHss {
    fn challenge(&mut self, lab: &Lab, keys: &Keys) -> Challenge {
        // Many stacks mishandle a zero byte in RES. It is avoided, so that no verdict depends on luck.
        let rand = draw_rand(keys, |res| !res.contains(&0));
        keys.challenge(rand, self.next_sqn(lab), lab.subscriber.amf.0)
    }

    fn expected_response(&mut self, keys: &Keys, challenge: &Challenge) -> Vec<u8> {
        keys.derive(&challenge.rand).res
    }

    fn resynchronise(&mut self, sqn: u64) {
        self.sqn = Some(sqn);
    }
}

/// Draws random values until one gives a RES that `fits` approves.
pub fn draw_rand(keys: &Keys, fits: impl Fn(&[u8]) -> bool) -> aka::Key {
    loop {
        let rand = fastrand::u128(..).to_be_bytes();
        if fits(&keys.derive(&rand).res) {
            return rand;
        }
    }
}
