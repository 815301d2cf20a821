//! Finds the address for a message whose next hop is a URI. Messages wait, in order, while DNS is asked.

use std::net::SocketAddr;
use std::sync::Arc;

use super::Shared;
use crate::sip::Message;
use crate::stack::resolver::{Found, Target};
use crate::stack::{Destination, Machine, Transmit};
use crate::trace::Transport;

/// The most messages that wait for DNS. Further ones count as lost.
const MAX_WAITING: usize = 10_000;

/// A message that waits for the address of its next hop.
pub(super) struct Waiting {
    target: Target,
    message: Arc<Message>,
    peer: SocketAddr,
}

impl<M: Machine + 'static> Shared<M> {
    pub(super) fn forward(&self, Transmit { message, to }: Transmit) {
        let (uri, peer) = match to {
            Destination::Address(address) => return self.route(message, address),
            Destination::Uri { uri, peer } => (uri, peer),
        };
        // What asks for TLS must not go in clear, to anyone (RFC 3261 26.2.2).
        let target = match Target::of(&uri, peer.ip()) {
            Ok(target) => target,
            Err(obstacle) => return self.obstruct(&message, &obstacle),
        };
        if let Some(found) = self.resolver.known(&target) {
            return self.route_as_found(message, &found, peer);
        }
        let mut waiting = self.waiting.borrow_mut();
        if !waiting.iter().any(|other| other.target == target) {
            let (this, resolver, target) = (self.this.clone(), self.resolver.clone(), target.clone());
            tokio::task::spawn_local(async move {
                let found = resolver.find(&target).await;
                this.upgrade().map(|own| own.release(&target, &found))
            });
        }
        if waiting.len() < MAX_WAITING && !waiting.iter().any(|other| Arc::ptr_eq(&other.message, &message)) {
            waiting.push(Waiting { target, message, peer });
        }
    }

    fn release(&self, target: &Target, found: &Found) {
        let ready = Vec::from_iter(self.waiting.borrow_mut().extract_if(.., |waiting| waiting.target == *target));
        for Waiting { message, peer, .. } in ready {
            self.route_as_found(message, found, peer);
        }
        self.act(|_| {});
    }

    /// With no address, the case has no verdict. The message then goes to the peer, so that the call can still end.
    fn route_as_found(&self, message: Arc<Message>, found: &Found, peer: SocketAddr) {
        match found {
            Ok(hop) => {
                if hop.transport == Transport::Tcp && !crate::stack::transport_layer::asks_for_tcp(&message) {
                    self.transport_layer.borrow_mut().tcp_hops.insert(hop.address);
                }
                self.route(message, hop.address);
            }
            Err(obstacle) => {
                self.obstruct(&message, obstacle);
                self.route(message, peer);
            }
        }
    }

    fn obstruct(&self, message: &Message, obstacle: &str) {
        if let Some(party) = self.party {
            self.recorder
                .obstruct(format!("the {party} cannot route its {}: {obstacle}", message.transaction_method()));
        }
    }
}
