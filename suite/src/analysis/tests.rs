//! A call through one node under test, whose neighbours are played.

use std::sync::Arc;

use super::CallFlow;
use crate::sip::MessageBuilder;
use crate::trace::{Entry, Participant, Role, Trace};

#[test]
fn a_node_under_test_has_its_neighbours_as_caller_and_callees() {
    let psap = |name: &str| Participant { role: Role::Psap, name: Some(name.into()) };
    let hops = [
        (Role::Pcscf, Role::Ecscf.into(), 200),
        (Role::Ecscf, Role::Lrf.into(), 300),
        (Role::Ecscf, psap("north"), 486),
        (Role::Ecscf, psap("south"), 200),
    ];
    let mut trace = Trace::new(Role::Ecscf);
    for (from, to, status) in hops {
        let invite = MessageBuilder::request("INVITE", "urn:service:sos").with("Call-ID", "1").with("CSeq", "1 INVITE");
        let invite = invite.with("Via", format!("SIP/2.0/UDP ims.test;branch={}", trace.entries.len())).build();
        let response = Arc::new(MessageBuilder::response(&invite, status, "x").build());
        trace.add(Entry::new((from, Entry::NOWHERE), (to.clone(), Entry::NOWHERE), Arc::new(invite)));
        trace.add(Entry::new((to, Entry::NOWHERE), (from, Entry::NOWHERE), response));
    }

    let flow = CallFlow::of(&trace);
    let [call] = &flow.calls[..] else { panic!("{} calls", flow.calls.len()) };
    let onward = call.deliveries.iter().map(|leg| format!("{} {:?}", leg.invite.request.to, leg.invite.status()));
    assert_eq!(call.caller.outer_end(), Role::Pcscf);
    assert_eq!(Vec::from_iter(onward), ["LRF Some(300)", "PSAP north Some(486)", "PSAP south Some(200)"]);
    assert_eq!(call.at_psap().count(), 2);
}
