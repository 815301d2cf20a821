//! The deviations that act on messages as they pass the transport layer.

use std::net::SocketAddr;

use super::agreement;
use crate::security::{Admission, SecAgree, Secured, SetId, Side};
use crate::sip::Message;
use crate::stack::{Arrival, Outgoing, Path, TransportHooks};
use crate::trace::{Deviation, Transport};

pub(super) struct DeviantTransport {
    deviation: Deviation,
    /// `NoServer` applies to one challenge only, so that the UE can then register.
    has_withdrawn_offer: bool,
}

impl DeviantTransport {
    pub fn new(deviation: Deviation) -> Self {
        Self { deviation, has_withdrawn_offer: false }
    }
}

/// Whether a UE's message is the REGISTER that answers a challenge. No other request uses temporary associations.
fn answers_challenge(message: &Message, set: Option<SetId>, agreement: Option<&SecAgree>) -> bool {
    message.is("REGISTER") && set.and_then(|id| agreement?.set(id)).is_some_and(|set| !set.is_established)
}

impl TransportHooks for DeviantTransport {
    fn before_routing(&mut self, original: &Message, secured: &mut Secured, agreement: &mut SecAgree) {
        let is_answer = answers_challenge(original, secured.set, Some(agreement));
        let is_grant = original.is_success() && original.transaction_method() == "REGISTER";
        match self.deviation {
            Deviation::NoVerify if is_answer => agreement::remove_verify(secured),
            Deviation::AlteredVerify if is_answer => agreement::alter_verify(secured),
            Deviation::LeaksKeys => agreement::restore_keys(original, secured),
            Deviation::NoServer if original.has("WWW-Authenticate") && !self.has_withdrawn_offer => {
                self.has_withdrawn_offer = true;
                agreement::withdraw_server_offer(secured, agreement);
            }
            Deviation::OneAssociation if is_grant => agreement::drop_other_sets(secured, agreement),
            _ => {}
        }
    }

    fn after_routing(&mut self, outgoing: &mut Outgoing, to: SocketAddr, agreement: Option<&SecAgree>) {
        let (message, id) = (&outgoing.message, outgoing.path.sa.map(|sa| sa.set));
        let is_answer = answers_challenge(message, id, agreement);
        let is_register = message.is("REGISTER") && message.has("Authorization");
        let set = id.and_then(|id| agreement?.set(id));
        // The path that the message would take over UDP.
        let udp = set.map_or(Path::plain(Transport::Udp, to), |set| Path::protected(Transport::Udp, set, Side::Client));
        let without_esp = Path { sa: None, ..udp };
        let path = match (self.deviation, set) {
            (Deviation::AlwaysUdp, _) if message.method().is_some() => udp,
            (Deviation::AnswersOverUdp, _) if message.status().is_some() => udp,
            (Deviation::ClearAnswer, _) if is_answer => without_esp,
            (Deviation::WrongPort, _) if is_answer => Path { remote: to, ..udp },
            (Deviation::ClearCall, Some(_)) if !is_register => without_esp,
            (Deviation::ClearResponses, Some(_)) if message.transaction_method() == "INVITE" => without_esp,
            (Deviation::WrongSide, Some(set)) if message.is("INVITE") && !outgoing.path.transport.is_reliable() => {
                Path::protected(Transport::Udp, set, Side::Server)
            }
            _ => return,
        };
        outgoing.reroute(path);
    }

    fn segments(&self, bytes: &[u8]) -> Vec<Vec<u8>> {
        match self.deviation {
            Deviation::Splits => {
                // One cut is inside the start line, and one inside the empty line.
                let second = memchr::memmem::find(bytes, b"\r\n\r\n").map_or(bytes.len(), |at| at + 3);
                let first = second.min(5);
                vec![bytes[..first].to_vec(), bytes[first..second].to_vec(), bytes[second..].to_vec()]
            }
            Deviation::Pings => vec![b"\r\n\r\n".to_vec(), bytes.to_vec()],
            _ => vec![bytes.to_vec()],
        }
    }

    fn on_arrival(&mut self, arrival: &Arrival, admission: Admission) -> Admission {
        match self.deviation {
            Deviation::Trusting => Admission::Pass,
            Deviation::NoReassembly if arrival.was_reassembled => Admission::Drop,
            _ => admission,
        }
    }
}
