//! The router's way into ESP and out of it.

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use super::agreement::{SaChoice, SaSet};
use super::keep_alive;
use super::transport_layer::{Path, TransportLayer};
use crate::sip::Message;
use crate::trace::Transport;

/// How a message has really gone.
#[derive(Clone, Copy, Debug)]
pub struct WireInfo {
    /// Our end, and the peer's.
    pub ends: [SocketAddr; 2],
    pub transport: Transport,
    pub spi: Option<u32>,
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

    /// `None` if the associations are gone.
    pub fn seal(&mut self, message: &Message, path: Path, now: Instant) -> Option<WireInfo> {
        let (pieces, SaChoice::Set(id) | SaChoice::Astray(id)) = (self.pieces(message.bytes()), path.sa_choice) else {
            return None;
        };
        let associations = &mut self.agreement.as_mut()?.set(id)?.associations;
        let mut ends = associations.ends(path.side);
        if let SaChoice::Astray(_) = path.sa_choice {
            ends[1] = path.remote;
        }
        match path.transport {
            Transport::Udp => associations.send_datagram(path.side, ends, message.bytes()),
            Transport::Tcp => associations.send_stream(path.side, pieces, now),
        }
        Some(WireInfo { ends, transport: path.transport, spi: Some(associations.spis(path.side)[1]) })
    }

    /// The messages that a packet completes. `None` for one that is not for us, is forged, or has come before.
    pub fn unseal(&mut self, source: IpAddr, packet: &[u8], now: Instant) -> Option<Vec<(Message, WireInfo, Path)>> {
        self.age(now);
        let SaSet { id, associations, .. } =
            self.sets().find_map(|set| set.associations.receive(source, packet, now).then_some(set))?;
        let inbox = std::mem::take(&mut associations.inbox).into_iter();
        let messages = inbox.filter(|own| keep_alive::answer(&own.bytes, own.ends[1]).is_none()).map(|own| {
            let sa_choice =
                if own.ends == associations.ends(own.side) { SaChoice::Set(*id) } else { SaChoice::Astray(*id) };
            let path = Path { transport: own.transport, remote: own.ends[1], sa_choice, side: own.side };
            (Message::parse(own.bytes), WireInfo { ends: own.ends, transport: own.transport, spi: Some(own.spi) }, path)
        });
        Some(messages.collect())
    }

    pub fn take_packets(&mut self, mut send: impl FnMut(&[u8], IpAddr)) {
        for SaSet { associations, .. } in self.sets() {
            associations.outbox.drain(..).for_each(|packet| send(&packet, associations.hosts[1]));
        }
    }

    pub fn reset_connections(&mut self, now: Instant) {
        self.sets().for_each(|set| set.associations.reset_connections(now));
    }

    pub fn advance(&mut self, now: Instant) {
        self.sets()
            .filter(|set| set.associations.deadline().is_some_and(|due| due <= now))
            .for_each(|set| set.associations.advance(now));
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.agreement.iter().flat_map(|agreement| &agreement.sets).filter_map(|set| set.associations.deadline()).min()
    }
}
