//! The messages that wait, in order, while DNS is asked for their next hop.

use crate::stack::destination::Transmit;
use crate::stack::resolver::Target;

/// The most messages that wait. Further ones count as lost.
const MAX_WAITING: usize = 10_000;

#[derive(Default)]
pub(super) struct DnsQueue(Vec<(Target, Transmit)>);

impl DnsQueue {
    /// Whether a query for this target is under way.
    pub fn awaits(&self, target: &Target) -> bool {
        self.0.iter().any(|(other, _)| other == target)
    }

    /// Adds a message, unless it repeats one that is still waiting.
    pub fn push(&mut self, target: Target, transmit: Transmit) {
        let is_repeat = self.0.iter().any(|(_, other)| other.message.bytes() == transmit.message.bytes());
        if self.0.len() < MAX_WAITING && !is_repeat {
            self.0.push((target, transmit));
        }
    }

    pub fn take(&mut self, target: &Target) -> Vec<Transmit> {
        self.0.extract_if(.., |(other, _)| other == target).map(|(_, transmit)| transmit).collect()
    }
}
