//! Hands each message to the UE's procedures or to the P-CSCF's.

use std::net::SocketAddr;
use std::sync::Arc;

use super::server::Admission;
use super::state::{Sa, SecAgree, SecAgreeRole, Secured, SetId};
use crate::security::esp::Ends;
use crate::sip::Message;

impl SecAgree {
    /// Prepares a message for `to`. For a response, `request_set` is the set that its request came over.
    pub fn send(&mut self, message: &Arc<Message>, to: SocketAddr, request_set: Option<SetId>) -> Secured {
        match self.role.clone() {
            SecAgreeRole::Ue(keys) => self.send_as_ue(&keys, message, to, request_set),
            SecAgreeRole::Pcscf { .. } => self.send_as_pcscf(message, to, request_set),
        }
    }

    /// Decides whether a message may pass that came between `ends`, in ESP or without it.
    pub fn check(&self, message: &Message, ends: Ends, sa: Option<Sa>) -> Admission {
        match self.role {
            SecAgreeRole::Pcscf { is_strict: true } => self.check_as_pcscf(message, ends, sa),
            SecAgreeRole::Pcscf { is_strict: false } | SecAgreeRole::Ue(_) => Admission::Pass,
        }
    }

    /// Takes note of a message that has passed.
    pub fn receive(&mut self, message: &Arc<Message>, ends: Ends, sa: Option<Sa>) {
        match self.role {
            SecAgreeRole::Ue(_) => self.receive_as_ue(message, ends, sa),
            SecAgreeRole::Pcscf { .. } => self.receive_as_pcscf(message, ends.remote.ip()),
        }
    }
}
