//! The places where code outside the stack may change what the transport layer does.

use std::net::SocketAddr;

use super::path::{Arrival, Outgoing};
use crate::security::{Admission, SecAgree, Secured};
use crate::sip::Message;

/// The methods are in the order in which a message meets them.
pub trait TransportHooks {
    /// The security agreement has made `secured` of `original`, and no transport has been chosen yet.
    fn before_routing(&mut self, original: &Message, secured: &mut Secured, agreement: &mut SecAgree);

    /// The path has been chosen for a message that was addressed to `to`. The transaction is told the transport that
    /// this method leaves.
    fn after_routing(&mut self, outgoing: &mut Outgoing, to: SocketAddr, agreement: Option<&SecAgree>);

    /// The segments in which a message is written to a stream.
    fn segments(&self, bytes: &[u8]) -> Vec<Vec<u8>>;

    /// Has the last word on a message that has arrived. `admission` is the security agreement's decision.
    fn on_arrival(&mut self, arrival: &Arrival, admission: Admission) -> Admission;
}
