//! A registrar's side of authentication, with the HSS's part in AKA.

use std::collections::VecDeque;

use super::digest::{password, response};
use super::unique;
use crate::ims::aka::{self, Challenge, Keys};
use crate::lab::Lab;
use crate::sip::{Digest, Message};
use crate::trace::Deviation;

/// The most challenges that are open.
const MAX_NONCES: usize = 1000;

#[derive(Debug, PartialEq, Eq)]
pub enum AuthResult {
    Right,
    Wrong,
    /// The UE says that the challenge had a bad MAC.
    Doubted,
    /// The request needs a challenge, and this is one.
    Due(String),
}

#[derive(Default)]
pub struct Authenticator {
    nonces: VecDeque<String>,
    /// The last one that was used.
    sqn: Option<u64>,
    /// One that bears on a challenge holds for the next alone, and a zero in RES until it has been answered.
    pub deviation: Option<Deviation>,
}

impl Authenticator {
    /// A new challenge: AKA if the subscriber has keys, or else `algorithm`.
    pub fn challenge(&mut self, lab: &Lab, algorithm: &str) -> String {
        let (nonce, algorithm, more) = match lab.subscriber.keys() {
            Some(keys) => {
                let is_leaked = self.deviation == Some(Deviation::LeaksKeys);
                let challenge = self.vector(lab, &keys);
                // The P-CSCF takes the keys out again.
                let derived = Some(keys.derive(&challenge.rand)).filter(|_| lab.signalling.ipsec || is_leaked);
                let more = derived.map(|own| format!(",ck=\"{}\",ik=\"{}\"", hex::encode(own.ck), hex::encode(own.ik)));
                (challenge.nonce(), aka::ALGORITHM, more.unwrap_or_default())
            }
            None => (unique(), algorithm, String::new()),
        };
        let challenge =
            format!("Digest realm=\"{}\",nonce=\"{nonce}\",algorithm={algorithm},qop=\"auth\"{more}", lab.domain);
        self.nonces.push_front(nonce);
        self.nonces.truncate(MAX_NONCES);
        challenge
    }

    fn vector(&mut self, lab: &Lab, keys: &Keys) -> Challenge {
        let deviation = self
            .deviation
            .take_if(|deviation| matches!(deviation, Deviation::BadMac | Deviation::StaleSqn))
            .or(self.deviation);
        // A zero byte trips many a stack. It comes only where a case is about it, so that no other case depends on luck.
        let fits =
            |rand: &aka::Key| keys.derive(rand).res[..8].contains(&0) == (deviation == Some(Deviation::ZeroInRes));
        let is_plain = |rand: &aka::Key| !keys.derive(rand).res.iter().skip(8).any(|byte| *byte == 0);
        let rand =
            std::iter::repeat_with(|| fastrand::u128(..).to_be_bytes()).find(|rand| fits(rand) && is_plain(rand));
        let sqn = *self.sqn.insert(self.sqn.unwrap_or(lab.subscriber.sqn) + aka::SQN_STEP);
        let (sqn, amf) = match deviation {
            Some(Deviation::StaleSqn) if keys.is_xor() => (sqn, aka::AMF_RESYNC),
            Some(Deviation::StaleSqn) => (0, lab.subscriber.amf.0),
            _ => (sqn, lab.subscriber.amf.0),
        };
        let mut challenge = keys.challenge(rand.unwrap_or_default(), sqn, amf);
        challenge.autn[15] ^= u8::from(deviation == Some(Deviation::BadMac));
        challenge
    }

    pub fn check(&mut self, lab: &Lab, request: &Message, algorithm: &str) -> AuthResult {
        let place = |fields: Digest| self.nonces.iter().position(|nonce| fields.get("nonce") == Some(nonce));
        let Some((fields, at)) =
            Digest::all(request, "Authorization").find_map(|fields| Some((fields, place(fields)?)))
        else {
            return AuthResult::Due(self.challenge(lab, algorithm));
        };
        let fits = |password: &[u8]| {
            let due = response(fields, password, "REGISTER", request.body());
            due.zip(fields.get("response")).is_some_and(|(due, given)| due.eq_ignore_ascii_case(given))
        };
        let is_right = match lab.subscriber.keys().zip(Challenge::from_nonce(&self.nonces[at])) {
            None => lab.subscriber.password.as_ref().is_some_and(|password| fits(password.reveal().as_bytes())),
            Some((keys, challenge)) => {
                // A vector serves once.
                self.nonces.remove(at);
                match fields.get("auts").map(|auts| keys.resynchronise(&challenge.rand, auts)) {
                    Some(Some(sqn)) => {
                        self.sqn = if self.deviation == Some(Deviation::IgnoresAuts) { self.sqn } else { Some(sqn) };
                        return AuthResult::Due(self.challenge(lab, algorithm));
                    }
                    Some(None) => false,
                    None if self.deviation == Some(Deviation::TakesAnyAnswer) => true,
                    None if fields.is_objection() => return AuthResult::Doubted,
                    // A test USIM may be set to give the first half of RES.
                    None => {
                        self.deviation.take_if(|deviation| *deviation == Deviation::ZeroInRes);
                        let res = password(keys.derive(&challenge.rand).res, self.deviation);
                        fits(&res) || (keys.is_xor() && res.get(..8).is_some_and(fits))
                    }
                }
            }
        };
        if is_right { AuthResult::Right } else { AuthResult::Wrong }
    }
}
