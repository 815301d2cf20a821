//! A registrar's side of authentication, by password or by AKA.

use std::collections::VecDeque;

use super::digest::response;
use super::hss::Hss;
use crate::ims::aka::{self, Challenge, Keys};
use crate::lab::Lab;
use crate::sip::{Digest, Message, unique};

/// The most challenges that are open.
const MAX_NONCES: usize = 1000;

#[derive(Debug, PartialEq, Eq)]
pub enum AuthResult {
    Right,
    Wrong,
    /// The UE says that the challenge had a bad MAC.
    Doubted,
    /// The request must be challenged, with this WWW-Authenticate value.
    Due(String),
}

#[derive(Default)]
pub struct Authenticator<H> {
    pub hss: H,
    /// The open challenges, the latest first.
    nonces: VecDeque<String>,
}

/// The parameters in which the S-CSCF hands CK and IK to the P-CSCF, which removes them (TS 24.229 7.2A.1).
pub fn key_parameters(keys: &Keys, challenge: &Challenge) -> String {
    let derived = keys.derive(&challenge.rand);
    format!(",ck=\"{}\",ik=\"{}\"", hex::encode(derived.ck), hex::encode(derived.ik))
}

impl<H: Hss> Authenticator<H> {
    /// A new challenge: AKA if the subscriber has keys, or else `algorithm`.
    pub fn challenge(&mut self, lab: &Lab, algorithm: &str) -> String {
        let (nonce, algorithm, more) = match lab.subscriber.keys() {
            Some(keys) => {
                let challenge = self.hss.challenge(lab, &keys);
                let more = if lab.signalling.ipsec { key_parameters(&keys, &challenge) } else { String::new() };
                (challenge.nonce(), aka::ALGORITHM, more)
            }
            None => (unique(), algorithm, String::new()),
        };
        let challenge =
            format!("Digest realm=\"{}\",nonce=\"{nonce}\",algorithm={algorithm},qop=\"auth\"{more}", lab.domain);
        self.nonces.push_front(nonce);
        self.nonces.truncate(MAX_NONCES);
        challenge
    }

    pub fn check(&mut self, lab: &Lab, request: &Message, algorithm: &str) -> AuthResult {
        let position = |fields: Digest| self.nonces.iter().position(|nonce| fields.get("nonce") == Some(nonce));
        let answer = Digest::all(request, "Authorization").find_map(|fields| Some((fields, position(fields)?)));
        let Some((fields, at)) = answer else { return AuthResult::Due(self.challenge(lab, algorithm)) };
        let fits = |password: &[u8]| {
            let due = response(fields, password, "REGISTER", request.body());
            due.zip(fields.get("response")).is_some_and(|(due, given)| due.eq_ignore_ascii_case(given))
        };
        let (Some(keys), Some(challenge)) = (lab.subscriber.keys(), Challenge::from_nonce(&self.nonces[at])) else {
            let is_right = lab.subscriber.password.as_ref().is_some_and(|password| fits(password.reveal().as_bytes()));
            return if is_right { AuthResult::Right } else { AuthResult::Wrong };
        };

        // An AKA challenge may be answered only once.
        self.nonces.remove(at);
        if let Some(auts) = fields.get("auts") {
            let Some(sqn) = keys.resynchronise(&challenge.rand, auts) else { return AuthResult::Wrong };
            self.hss.resynchronise(sqn);
            return AuthResult::Due(self.challenge(lab, algorithm));
        }
        if fields.is_objection() {
            return AuthResult::Doubted;
        }
        let res = self.hss.expected_response(&keys, &challenge);
        // A test USIM may be set to give only the first half of RES.
        let is_right = fits(&res) || (keys.is_xor() && res.get(..8).is_some_and(fits));
        if is_right { AuthResult::Right } else { AuthResult::Wrong }
    }
}
