//! The transport layer's way into ESP and out of it.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use super::keep_alive;
use super::path::{Arrival, Outgoing, Path, Writing};
use super::transport_layer::TransportLayer;
use crate::security::{Ends, Sa, SaSet};
use crate::sip::Message;
use crate::trace::Transport;

/// How a message has travelled, as the trace records it.
#[derive(Clone, Copy, Debug)]
pub struct WireInfo {
    /// Our end, and the peer's.
    pub ends: [SocketAddr; 2],
    pub transport: Transport,
    pub spi: Option<u32>,
}

impl WireInfo {
    pub(super) fn new(local: SocketAddr, path: Path, spi: Option<u32>) -> Self {
        Self { ends: [local, path.remote], transport: path.transport, spi }
    }
}

impl TransportLayer {
    fn sets(&mut self) -> impl Iterator<Item = &mut SaSet> {
        self.agreement.iter_mut().flat_map(|agreement| &mut agreement.sets)
    }

    /// Drops the associations whose lifetime is over.
    pub fn age(&mut self, now: Instant) {
        if let Some(agreement) = &mut self.agreement {
            agreement.age(now);
        }
    }

    /// Makes the ESP packets for a message. `None` if its associations are gone.
    pub fn seal(&mut self, outgoing: &Outgoing, now: Instant) -> Option<WireInfo> {
        let Outgoing { message, path, writing } = outgoing;
        let Sa { set, side } = path.sa?;
        let segments = self.segments(outgoing);
        let associations = &mut self.agreement.as_mut()?.set_mut(set)?.associations;
        let local = associations.ends(side).local;
        let ends = Ends { local, remote: path.remote };
        match (writing, path.transport) {
            (Writing::Esp(write), _) => write(associations, side, ends, message.bytes()),
            (_, Transport::Udp) => associations.send_datagram(side, ends, message.bytes()),
            _ => associations.send_stream(side, segments, now),
        }
        Some(WireInfo::new(local, *path, Some(associations.outbound_spi(side))))
    }

    /// The messages that a packet completes. `None` for a packet that is not for us, is forged, or has come before.
    pub fn unseal(&mut self, source: IpAddr, packet: &[u8], now: Instant) -> Option<Vec<(Arrival, WireInfo)>> {
        self.age(now);
        for SaSet { id, associations, .. } in self.sets() {
            if !associations.receive(source, packet, now) {
                continue;
            }
            let mut arrivals = Vec::new();
            for unsealed in associations.inbox.drain(..) {
                let Ends { local, remote } = unsealed.ends;
                if keep_alive::answer(&unsealed.bytes, remote).is_some() {
                    continue;
                }
                let path =
                    Path { transport: unsealed.transport, remote, sa: Some(Sa { set: *id, side: unsealed.side }) };
                let arrival = Arrival::new(Arc::new(Message::parse(unsealed.bytes)), path, local);
                arrivals.push((arrival, WireInfo::new(local, path, Some(unsealed.spi))));
            }
            return Some(arrivals);
        }
        None
    }

    /// Hands each ESP packet that waits to `send`, with the host that it is for.
    pub fn take_packets(&mut self, mut send: impl FnMut(&[u8], IpAddr)) {
        for SaSet { associations, .. } in self.sets() {
            for packet in associations.outbox.drain(..) {
                send(&packet, associations.hosts.remote);
            }
        }
    }

    /// Resets the TCP connections inside ESP.
    pub fn reset_connections(&mut self, now: Instant) {
        for set in self.sets() {
            set.associations.reset_connections(now);
        }
    }

    /// Acts on the timers of the TCP connections inside ESP.
    pub fn advance(&mut self, now: Instant) {
        for set in self.sets() {
            if set.associations.deadline().is_some_and(|due| due <= now) {
                set.associations.advance(now);
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.agreement.as_ref()?.sets.iter().filter_map(|set| set.associations.deadline()).min()
    }
}
