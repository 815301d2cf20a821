//! The USIM's part in AKA (TS 33.102 6.3.3).

use std::fmt::Debug;

use crate::ims::aka::{self, Challenge, Keys};

/// What a USIM makes of a challenge.
pub enum UsimResult {
    /// RES. Its bytes are the digest password, whatever their values (RFC 3310 3.3).
    Response(Vec<u8>),
    BadMac,
    /// The SQN is too old. This AUTS tells the network the USIM's own.
    Auts(String),
}

#[derive(Clone, Debug)]
pub struct Usim {
    pub keys: Keys,
    /// The highest SQN that it has accepted.
    pub sqn: u64,
}

impl Usim {
    /// The result for a challenge, without accepting its SQN.
    pub fn examine(&self, challenge: &Challenge) -> UsimResult {
        let Some(sqn) = self.keys.verify(challenge) else { return UsimResult::BadMac };
        // A test USIM ignores the SQN, and resynchronises when the AMF asks for that (TS 34.108 8.1.2).
        let is_stale = if self.keys.is_xor() { challenge.amf() == aka::AMF_RESYNC } else { sqn <= self.sqn };
        if is_stale {
            UsimResult::Auts(self.keys.auts(&challenge.rand, self.sqn))
        } else {
            UsimResult::Response(self.keys.derive(&challenge.rand).res)
        }
    }

    /// Answers a challenge, and accepts its SQN if the challenge is good.
    pub fn authenticate(&mut self, challenge: &Challenge) -> UsimResult {
        let result = self.examine(challenge);
        if let (UsimResult::Response(_), Some(sqn)) = (&result, self.keys.verify(challenge)) {
            self.sqn = sqn;
        }
        result
    }
}

/// Stands between a UE and its USIM.
pub trait UsimWrapper: Debug {
    /// Is called in place of [`Usim::authenticate`]. With `None`, the UE leaves the challenge unanswered.
    fn authenticate(&self, usim: &mut Usim, challenge: &Challenge) -> Option<UsimResult>;
}
