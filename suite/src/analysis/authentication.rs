//! The steps of a registration with AKA and IPsec, as the rules for both ends see them.

use super::{CallFlow, Transaction};
use crate::ims::aka::Challenge;
use crate::ims::contact;
use crate::ims::sec_agree::{CLIENT, Entry as Mechanism, Ports, SERVER, VERIFY};
use crate::lab::Lab;
use crate::sip::{Digest, Message};
use crate::trace::{Deviation, Entry, EventKind, Role};

pub fn aka_challenge(response: &Message) -> Option<Digest<'_>> {
    Digest::all(response, "WWW-Authenticate").find(|fields| fields.is_aka())
}

pub fn credentials<'a>(step: &Transaction<'a>) -> Option<Digest<'a>> {
    Digest::all(&step.request.message, "Authorization").next()
}

pub fn has_auts(message: &Message) -> bool {
    Digest::all(message, "Authorization").any(|fields| fields.get("auts").is_some())
}

pub fn ports(message: &Message, header: &str) -> Option<Ports> {
    Mechanism::all(message, header).first()?.ports()
}

/// A REGISTER, the AKA challenge to it, and the UE's next REGISTER for that kind of registration.
pub struct Round<'a> {
    pub first: &'a Entry,
    pub challenge: &'a Entry,
    pub next: Option<&'a Transaction<'a>>,
}

impl<'a> Round<'a> {
    fn nonce(&self) -> Option<&'a str> {
        aka_challenge(&self.challenge.message)?.get("nonce")
    }

    /// The next REGISTER, if it answers this challenge.
    pub fn answer(&self) -> Option<&'a Transaction<'a>> {
        self.next.filter(|next| {
            credentials(next).is_some_and(|fields| fields.is_answer() && fields.get("nonce") == self.nonce())
        })
    }

    /// The SQN that the next REGISTER has in an AUTS whose MAC is right.
    pub fn claimed_sqn(&self, lab: &Lab) -> Option<u64> {
        let auts = credentials(self.next?)?.get("auts")?;
        lab.subscriber.keys()?.resynchronise(&Challenge::from_nonce(self.nonce()?)?.rand, auts)
    }
}

/// The SQN of a challenge whose MAC is right.
pub fn sqn(response: &Message, lab: &Lab) -> Option<u64> {
    lab.subscriber.keys()?.verify(&Challenge::from_nonce(aka_challenge(response)?.get("nonce")?)?)
}

/// The protected ports of both ends in one security agreement.
#[derive(Clone, Copy)]
pub struct AgreedPorts {
    pub ue: Ports,
    pub pcscf: Ports,
}

pub struct Authentication<'a> {
    /// Every REGISTER of the UE in order, with those that were challenged.
    pub steps: Vec<&'a Transaction<'a>>,
    pub rounds: Vec<Round<'a>>,
    trace: &'a crate::trace::Trace,
}

impl<'a> Authentication<'a> {
    pub(super) fn of(flow: &'a CallFlow<'a>) -> Self {
        let all = flow.transactions.iter().chain(&flow.retried);
        let mut steps =
            Vec::from_iter(all.filter(|own| own.request.from == Role::Ue && own.request.message.is("REGISTER")));
        steps.sort_by_key(|step| step.request.index);

        let is_emergency = |step: &Transaction| contact::is_emergency_in(&step.request.message);
        let mut rounds = Vec::new();
        for step in &steps {
            let Some(challenge) = step.outcome().filter(|outcome| aka_challenge(&outcome.message).is_some()) else {
                continue;
            };
            let mut later = steps.iter().copied().filter(|next| next.request.index > challenge.index);
            let next = later.find(|next| is_emergency(next) == is_emergency(step));
            rounds.push(Round { first: step.request, challenge, next });
        }
        Self { steps, rounds, trace: flow.trace }
    }

    /// The rounds since a role of imsos began to deviate in one of these ways.
    pub fn rounds_with(&self, deviations: &[Deviation]) -> impl Iterator<Item = &Round<'a>> + use<'_, 'a> {
        let mut events = self.trace.events.iter();
        let start = events.find(|event| matches!(event.what, EventKind::Provoking(own) if deviations.contains(&own)));
        let since = start.map_or(usize::MAX, |event| event.before);
        self.rounds.iter().filter(move |round| round.first.index >= since)
    }

    /// Each agreement, the latest last. Of one from an earlier case, the trace has only the second REGISTER.
    pub fn agreements(&self) -> Vec<AgreedPorts> {
        let inherited = self.trace.entries[..self.trace.inherited].iter().map(|entry| (entry, entry, VERIFY));
        let own = self.rounds.iter().map(|round| (round.first, round.challenge, SERVER));
        let mut agreements = Vec::new();
        for (offer, reply, header) in inherited.chain(own) {
            if let (Some(ue), Some(pcscf)) = (ports(&offer.message, CLIENT), ports(&reply.message, header)) {
                agreements.push(AgreedPorts { ue, pcscf });
            }
        }
        agreements
    }
}
