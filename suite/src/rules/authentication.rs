//! The steps of a registration with AKA and IPsec, as the rules for both ends see them.

use super::{Checker, RuleContext};
use crate::ims::aka::Challenge;
use crate::ims::sec_agree::{CLIENT, Entry as Mechanism, Ports, SERVER, VERIFY};
use crate::lab::Lab;
use crate::sip::{Digest, Message};
use crate::trace::{Deviation, Entry, EventKind, Party, Transaction, Transport};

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

impl RuleContext<'_> {
    /// Every REGISTER, those that were challenged too.
    pub(super) fn steps(&self) -> Vec<&Transaction<'_>> {
        let all = self.analysis.transactions.iter().chain(&self.analysis.retried);
        let mut steps =
            Vec::from_iter(all.filter(|step| step.request.from == Party::Ue && step.request.message.is("REGISTER")));
        steps.sort_by_key(|step| step.request.index);
        steps
    }

    pub(super) fn rounds(&self) -> Vec<Round<'_>> {
        let steps = self.steps();
        let is_emergency =
            |entry: &Entry| entry.message.address("Contact").is_some_and(|contact| contact.has_uri_param("sos"));
        let round = |step: &&'_ Transaction| {
            let challenge = step.outcome().filter(|outcome| aka_challenge(&outcome.message).is_some())?;
            let follows = |next: &&&Transaction| {
                next.request.index > challenge.index && is_emergency(next.request) == is_emergency(step.request)
            };
            Some((step.request.index, challenge.index, steps.iter().find(follows).copied()))
        };
        let entries = &self.trace.entries;
        steps
            .iter()
            .filter_map(round)
            .map(|(first, challenge, next)| Round { first: &entries[first], challenge: &entries[challenge], next })
            .collect()
    }

    /// The rounds from the moment on when a role of ours began to do this.
    pub(super) fn rounds_with(&self, deviations: &[Deviation]) -> impl Iterator<Item = Round<'_>> + use<'_> {
        let since = self
            .trace
            .events
            .iter()
            .find(|event| matches!(event.what, EventKind::Provoking(own) if deviations.contains(&own)));
        let since = since.map_or(usize::MAX, |event| event.before);
        self.rounds().into_iter().filter(move |round| round.first.index >= since)
    }

    /// The UE's ports and the P-CSCF's, for each agreement. An earlier case has left only its second REGISTER.
    pub(super) fn agreements(&self) -> Vec<[Ports; 2]> {
        let inherited = self.trace.entries[..self.trace.inherited].iter().map(|entry| (entry, entry, VERIFY));
        let own = self.rounds().into_iter().map(|round| (round.first, round.challenge, SERVER));
        inherited
            .chain(own)
            .filter_map(|(offer, reply, name)| Some([ports(&offer.message, CLIENT)?, ports(&reply.message, name)?]))
            .collect()
    }

    /// Each protected message of the target keeps to the ports of its association (TS 33.203 7.1).
    pub(super) fn keeps_to_ports(&self, judge: &mut Checker) {
        let agreements = self.agreements();
        for entry in self.sent().filter(|entry| entry.spi.is_some()) {
            let ends =
                agreements.iter().map(|&[ue, pcscf]| if entry.from == Party::Ue { (ue, pcscf) } else { (pcscf, ue) });
            let Some((own, peer)) =
                ends.rev().find(|(_, peer)| [peer.spi_c, peer.spi_s].map(Some).contains(&entry.spi))
            else {
                continue;
            };
            // Only a connection that the peer has made goes from the server port.
            let is_reversed = entry.transport == Transport::Tcp && entry.spi == Some(peer.spi_c);
            let due = if is_reversed { (own.port_s, peer.port_c) } else { (own.port_c, peer.port_s) };
            let seen = (entry.source.port(), entry.destination.port());
            let (expected, actual) = (
                format_args!("this from port {} to {}", due.0, due.1),
                format_args!("it from {} to {}", seen.0, seen.1),
            );
            judge.that(seen == due, entry, "", expected, actual);
            if let Some(via) =
                entry.message.via().filter(|_| entry.from == Party::Ue && entry.message.method().is_some())
            {
                let holds = entry.transport == Transport::Tcp || via.sent_by.port == Some(own.port_s);
                judge.text(holds, entry, via.text, format_args!("the protected server port, {}", own.port_s));
            }
        }
    }
}

/// Requires a set-up that can be used, in each entry of the field.
pub fn is_complete(judge: &mut Checker, entry: &Entry, header: &str) {
    let mechanisms = Mechanism::all(&entry.message, header);
    judge.field(!mechanisms.is_empty(), entry, header, "ipsec-3gpp");
    if let Some((text, error)) = mechanisms.iter().find_map(|own| Some((own.text, own.error(header == CLIENT)?))) {
        judge.that(false, entry, text, "an algorithm, two SPIs and two protected ports", error);
    }
}
