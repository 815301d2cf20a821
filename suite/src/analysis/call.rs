//! Call legs, and the calls that they make up.

use super::Transaction;
use crate::sip::Message;
use crate::trace::{Role, Trace};

/// A call between two participants.
#[derive(Clone, Debug)]
pub struct Leg<'a> {
    pub invite: Transaction<'a>,
    /// All later requests in either direction, ACK and CANCEL included.
    pub later: Vec<Transaction<'a>>,
    /// The network has sent its INVITE on behalf of a caller.
    is_onward: bool,
}

impl<'a> Leg<'a> {
    pub fn message(&self) -> &'a Message {
        &self.invite.request.message
    }

    /// The end that faces away from the network: the caller, or whoever the network has passed the call to.
    pub fn outer_end(&self) -> Role {
        if self.is_onward { self.invite.request.to.role } else { self.invite.request.from.role }
    }

    /// Whether the core has forked one INVITE to the PSAP twice, and this is the copy that was refused for that.
    fn is_merged(&self) -> bool {
        self.invite.request.to == Role::Psap && self.invite.status() == Some(482)
    }

    /// The later requests with this method from this party.
    pub fn requests(&self, from: Role, method: &str) -> impl Iterator<Item = &Transaction<'a>> {
        self.later
            .iter()
            .filter(move |transaction| transaction.request.from == from && transaction.request.message.is(method))
    }

    pub fn request(&self, from: Role, method: &str) -> Option<&Transaction<'a>> {
        self.requests(from, method).next()
    }

    /// The ACK with this INVITE's sequence number.
    pub fn ack_of(&self, invite: &Transaction) -> Option<&Transaction<'a>> {
        let sequence = |transaction: &Transaction| transaction.request.message.cseq().map(|(sequence, _)| sequence);
        self.requests(invite.request.from.role, "ACK").find(|ack| sequence(ack) == sequence(invite))
    }
}

/// An INVITE into the network, and the INVITEs that came out of it.
#[derive(Clone, Debug)]
pub struct Call<'a> {
    pub caller: Leg<'a>,
    pub deliveries: Vec<Leg<'a>>,
}

impl<'a> Call<'a> {
    pub fn at_psap(&self) -> impl Iterator<Item = &Leg<'a>> {
        self.deliveries.iter().filter(|leg| leg.invite.request.to == Role::Psap)
    }

    /// The legs that the core has chosen first: the one at a PSAP, or all forks that went before any had an outcome.
    pub fn first_choice(&self) -> impl Iterator<Item = &Leg<'a>> {
        let first_failure =
            self.at_psap().filter_map(|leg| leg.invite.outcome()).filter(|own| !own.message.is_success());
        let end = first_failure.map(|failure| failure.index).min().unwrap_or(usize::MAX);
        self.at_psap().filter(move |leg| leg.invite.request.index < end)
    }
}

/// Whether the core has offered this call to further centres under the same Call-ID, at once or in turn.
fn is_one_of_several_at_psap(invite: &Transaction, all: &[Transaction]) -> bool {
    let is_offer =
        |other: &&Transaction| other.is_initial_invite() && other.shares_call(invite) && other.status() != Some(482);
    invite.request.to == Role::Psap && all.iter().filter(is_offer).count() > 1
}

/// Whether a request cancels or acknowledges `invite`, or is within a dialog that it has made.
fn follows_from(later: &Transaction, invite: &Transaction) -> bool {
    let request = &later.request.message;
    if request.tag_of_to().is_none() {
        return request.is("CANCEL") && request.branch() == invite.request.message.branch();
    }
    let callees_tag =
        if later.request.from == invite.request.from { request.tag_of_to() } else { request.tag_of_from() };
    invite.responses.iter().any(|response| response.message.tag_of_to() == callees_tag)
}

/// The leg that the INVITE at this place in `all` begins. It lasts until the next initial INVITE with its Call-ID on
/// its hop, unless that is for another centre.
fn leg<'a>(trace: &Trace, all: &[Transaction<'a>], at: usize) -> Leg<'a> {
    let invite = &all[at];
    let related = all[at + 1..].iter().filter(|transaction| transaction.shares_call(invite));
    // A merged copy of the INVITE, and the ACK for its refusal, do not end the leg.
    let merged = related.clone().filter(|copy| copy.is_initial_invite() && copy.status() == Some(482));
    let merged_branches = Vec::from_iter(merged.map(|copy| copy.request.message.branch()));
    let own = related.filter(|transaction| !merged_branches.contains(&transaction.request.message.branch()));
    let later = if is_one_of_several_at_psap(invite, all) {
        own.filter(|transaction| follows_from(transaction, invite)).cloned().collect()
    } else {
        own.take_while(|transaction| !transaction.is_initial_invite()).cloned().collect()
    };

    // A neighbour that calls a node under test is that node's caller, even if it is a part of the network itself.
    let (from, to) = (&invite.request.from, &invite.request.to);
    let enters_target = to.role.is_in_network() && trace.under_test.contains(to);
    Leg { invite: invite.clone(), later, is_onward: from.role.is_in_network() && !enters_target }
}

pub(super) fn calls<'a>(trace: &Trace, transactions: &[Transaction<'a>]) -> Vec<Call<'a>> {
    let mut calls = Vec::new();
    let mut onward = Vec::new();
    for (at, _) in transactions.iter().enumerate().filter(|(_, own)| own.is_initial_invite()) {
        match leg(trace, transactions, at) {
            leg if leg.is_merged() => {}
            leg if leg.is_onward => onward.push(leg),
            caller => calls.push(Call { caller, deliveries: Vec::new() }),
        }
    }

    // A proxy keeps the Call-ID. Behind a B2BUA only the order is left, so cases start one call at a time.
    let keeps_call_id = |call: &Call, leg: &Leg| call.caller.message().call_id() == leg.message().call_id();
    onward.sort_by_key(|leg| !calls.iter().any(|call| keeps_call_id(call, leg)));
    for leg in onward {
        let is_earlier = |call: &Call| call.caller.invite.request.index < leg.invite.request.index;
        if let Some(call) = calls.iter_mut().rfind(|call| is_earlier(call) && keeps_call_id(call, &leg)) {
            call.deliveries.push(leg);
        } else if let Some(call) = calls.iter_mut().rfind(|call| is_earlier(call))
            && !call.deliveries.iter().any(|other| keeps_call_id(call, other))
        {
            call.deliveries.push(leg);
        }
    }
    calls
}
