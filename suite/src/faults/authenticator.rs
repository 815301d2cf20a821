//! A network's deviations in AKA.

use super::usim::cut_at_zero;
use crate::ims::aka::{self, Challenge, Keys};
use crate::lab::Lab;
use crate::security::{AuthResult, Authenticator, Hss, SimulatedHss, draw_rand, key_parameters};
use crate::sip::{Digest, Message};
use crate::trace::Deviation;

#[derive(Default)]
struct DeviantHss {
    inner: SimulatedHss,
    /// `BadMac` and `StaleSqn` apply to the next challenge only. `ZeroInRes` lasts until the UE answers.
    deviation: Option<Deviation>,
}

impl Hss for DeviantHss {
    fn challenge(&mut self, lab: &Lab, keys: &Keys) -> Challenge {
        let amf = lab.subscriber.amf.0;
        match self.deviation {
            Some(Deviation::BadMac) => {
                self.deviation = None;
                let mut challenge = self.inner.challenge(lab, keys);
                challenge.autn[15] ^= 1;
                challenge
            }
            Some(Deviation::StaleSqn) => {
                self.deviation = None;
                let rand = draw_rand(keys, |res| !res.contains(&0));
                let sqn = self.inner.next_sqn(lab);
                // A test USIM ignores the SQN, and resynchronises when the AMF asks for that.
                if keys.is_xor() { keys.challenge(rand, sqn, aka::AMF_RESYNC) } else { keys.challenge(rand, 0, amf) }
            }
            Some(Deviation::ZeroInRes) => {
                // The zero is in the first eight bytes, which even a USIM with a short RES gives.
                let rand = draw_rand(keys, |res| res[..8].contains(&0) && !res[8..].contains(&0));
                keys.challenge(rand, self.inner.next_sqn(lab), amf)
            }
            _ => self.inner.challenge(lab, keys),
        }
    }

    fn expected_response(&mut self, keys: &Keys, challenge: &Challenge) -> Vec<u8> {
        if self.deviation == Some(Deviation::ZeroInRes) {
            self.deviation = None;
        }
        let res = self.inner.expected_response(keys, challenge);
        if self.deviation == Some(Deviation::CutsRes) { cut_at_zero(res) } else { res }
    }

    fn resynchronise(&mut self, sqn: u64) {
        if self.deviation != Some(Deviation::IgnoresAuts) {
            self.inner.resynchronise(sqn);
        }
    }
}

/// An [`Authenticator`] that conforms until it is given a deviation.
#[derive(Default)]
pub struct DeviantAuthenticator {
    inner: Authenticator<DeviantHss>,
}

impl DeviantAuthenticator {
    pub fn set_deviation(&mut self, deviation: Option<Deviation>) {
        self.inner.hss.deviation = deviation;
    }

    pub fn challenge(&mut self, lab: &Lab, algorithm: &str) -> String {
        let challenge = self.inner.challenge(lab, algorithm);
        self.edit_challenge(lab, challenge)
    }

    pub fn check(&mut self, lab: &Lab, request: &Message, algorithm: &str) -> AuthResult {
        match self.inner.check(lab, request, algorithm) {
            AuthResult::Due(challenge) => AuthResult::Due(self.edit_challenge(lab, challenge)),
            _ if self.inner.hss.deviation == Some(Deviation::TakesAnyAnswer) && is_aka_answer(lab, request) => {
                AuthResult::Right
            }
            result => result,
        }
    }

    fn edit_challenge(&self, lab: &Lab, challenge: String) -> String {
        // With IPsec the keys are in the challenge already, and it is the P-CSCF that fails to remove them.
        if self.inner.hss.deviation == Some(Deviation::LeaksKeys)
            && !lab.signalling.ipsec
            && let Some(keys) = lab.subscriber.keys()
            && let Some(vector) =
                Digest::parse(&challenge).and_then(|fields| Challenge::from_nonce(fields.get("nonce")?))
        {
            return challenge + &key_parameters(&keys, &vector);
        }
        challenge
    }
}

/// Whether a request answers an AKA challenge, and does not ask to resynchronise.
fn is_aka_answer(lab: &Lab, request: &Message) -> bool {
    lab.subscriber.keys().is_some() && Digest::all(request, "Authorization").all(|fields| fields.get("auts").is_none())
}
