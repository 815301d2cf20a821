//! Why a UE's registration was refused, as far as the evidence tells, and what may cure it.

use super::{Abort, Ue};
use crate::sip::{Digest, Message};

impl Ue {
    /// Counts a refusal, and says what is likely to be behind it.
    pub fn refused(&self, response: &Message) -> Abort {
        let refusals = &self.endpoint.context.history.refusals_in_a_row;
        refusals.set(refusals.get() + 1);
        Abort::Unexpected(format!("the registration was refused with {}: {}", response.summary(), self.cause(response)))
    }

    fn cause(&self, response: &Message) -> String {
        let history = &self.endpoint.context.history;
        let has_worked = if self.is_emergency.get() { &history.has_emergency_grant } else { &history.has_normal_grant };
        if response.has("Retry-After") {
            return "the core asks to be tried later, more often or for longer than imsos waits. If that is flood \
                    protection, set `pause` under [timers]"
                .to_owned();
        }
        if has_worked.get() {
            return "the same settings worked earlier in this run, so the core has changed its mind. It may limit the \
                    rate of requests (set `pause` under [timers]) or a subscriber's contacts, or a node may be down"
                .to_owned();
        }
        if history.has_grant() {
            let other = if self.is_emergency.get() { "a normal" } else { "an emergency" };
            return format!(
                "{other} registration worked with the same credentials. If each kind has its own addresses, set `ue` \
                 and `ue_emergency` under [listen], and `pcscf` and `emergency_pcscf` under [ims]. Or the core may allow \
                 a subscriber only one contact"
            );
        }
        self.first_cause(response)
    }

    /// For a run in which no registration has worked yet.
    fn first_cause(&self, response: &Message) -> String {
        let is_aka = Digest::all(response, "WWW-Authenticate").any(Digest::is_aka);
        let (lab, agent) = (self.lab(), self.endpoint.driver.get());
        match response.status() {
            _ if agent.ua.profile.credentials.as_ref().is_some_and(|own| own.has_seen_bad_mac) => {
                "the MAC of the core's challenge does not fit: check `k`, and `op` or `opc`".to_owned()
            }
            Some(401) if is_aka && lab.subscriber.keys().is_none() => {
                "the core asks for IMS AKA: give `k`, and `op` or `opc`".to_owned()
            }
            Some(401) if !is_aka && lab.subscriber.password.is_none() => {
                "the core asks for a `password`, not for IMS AKA".to_owned()
            }
            Some(401 | 420) if lab.signalling.ipsec => {
                "the core offers no IPsec with the lab's algorithms, or no AKAv1-MD5".to_owned()
            }
            Some(401 | 403 | 407) => format!("check the password or the keys, and that the core knows {}", lab.impi()),
            Some(421 | 494) => "the core insists on IPsec: set `ipsec = true` under [signalling]".to_owned(),
            Some(408 | 480 | 500 | 503) => "the core is overloaded, or a node behind the P-CSCF is down".to_owned(),
            Some(504) => "the P-CSCF gets no answer from the next node: check that it is up, and `domain`".to_owned(),
            _ => format!("check `domain`, and that the core serves {}", lab.impu()),
        }
    }
}
