//! The P-CSCF's end (TS 24.229 5.2.2.2).

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use super::state::{Sa, SaSet, SecAgree, Secured, SetId, Terms, is_grant};
use crate::ims::aka::Key;
use crate::ims::contact;
use crate::ims::sec_agree::{CLIENT, Entry, SERVER, VERIFY, gist};
use crate::security::esp::{Ends, Protection, Side};
use crate::sip::{Digest, Message, MessageBuilder};

/// What becomes of a message that has arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    Pass,
    /// It is dropped with no response.
    Drop,
    /// It gets a response with this status.
    Refuse(u16),
}

/// Security Agreement Required (RFC 3329 2.3.1).
const AGREEMENT_REQUIRED: Admission = Admission::Refuse(494);

impl SecAgree {
    /// Takes CK and IK out of a challenge, and sets up temporary associations with them. `None` if it has no keys.
    fn challenge(&mut self, message: &Message) -> Option<Arc<Message>> {
        let fields = Digest::all(message, "WWW-Authenticate").next()?;
        let key = |name| Key::try_from(hex::decode(fields.get(name)?).ok()?).ok();
        let (ck, ik) = (key("ck")?, key("ik")?);
        let mut builder = MessageBuilder::from_message(message);
        builder.retain("WWW-Authenticate", |param| !param.starts_with("ck=") && !param.starts_with("ik="));
        let Some(offer) = self.offers.iter().find(|offer| message.answers(&offer.request)) else {
            return Some(Arc::new(builder.build()));
        };
        let (peer, offer) = (offer.peer, offer.request.clone());
        let local = self.fresh_ports();
        let challenge = Arc::new(builder.with(SERVER, local.offer(&self.suites, true)).build());
        let entries = Entry::all(&offer, CLIENT);
        let common = |suite: &_| Some((*suite, entries.iter().find(|entry| entry.suite() == Some(*suite))?.ports()?));
        if let Some((suite, remote)) = self.suites.iter().find_map(common) {
            let (ports, protection) = (Ends { local, remote }, Protection { suite, ck, ik });
            self.install(Terms { peer, ports, protection, offer: offer.clone(), challenge: challenge.clone() });
        }
        Some(challenge)
    }

    pub(super) fn send_as_pcscf(
        &mut self,
        message: &Arc<Message>,
        to: SocketAddr,
        request_set: Option<SetId>,
    ) -> Secured {
        let message = self.challenge(message).unwrap_or_else(|| message.clone());
        let is_request = message.method().is_some();
        let leads_there = |set: &&SaSet| set.is_established && set.associations.ends(Side::Client).remote == to;
        let set = if is_request { self.sets.iter().find(leads_there) } else { request_set.and_then(|id| self.set(id)) };
        let Some(id) = set.map(|set| set.id) else { return Secured::clear(message) };
        if is_grant(&message) {
            self.establish(id, &message);
        }
        let mut builder = MessageBuilder::from_message(&message);
        self.name_protected_port(
            &mut builder,
            if is_request { &["Via", "Contact"] } else { &["Contact", "Record-Route"] },
        );
        Secured { message: Arc::new(builder.build()), set: Some(id) }
    }

    pub(super) fn check_as_pcscf(&self, message: &Message, ends: Ends, sa: Option<Sa>) -> Admission {
        let Some(sa) = sa else { return self.check_unprotected(message, ends) };
        let Some(set) = self.set(sa.set) else { return Admission::Drop };
        if !self.has_agreed_ports(sa, ends) {
            return Admission::Drop;
        }
        if set.is_established {
            return Admission::Pass;
        }
        // Temporary associations carry only the REGISTER that repeats what both sides have offered.
        if !message.is("REGISTER") {
            return Admission::Drop;
        }
        let repeats_both =
            gist(message, VERIFY) == gist(&set.challenge, SERVER) && gist(message, CLIENT) == gist(&set.offer, CLIENT);
        if repeats_both { Admission::Pass } else { AGREEMENT_REQUIRED }
    }

    fn check_unprotected(&self, message: &Message, ends: Ends) -> Admission {
        if ends.local.port() == self.port_s {
            return Admission::Drop;
        }
        // An emergency REGISTER with no Authorization asks for GIBA, which has no agreement.
        if !message.is("REGISTER") || (!message.has("Authorization") && contact::is_emergency_in(message)) {
            return Admission::Pass;
        }
        let answers_challenge = Digest::all(message, "Authorization").any(Digest::is_answer);
        if answers_challenge || message.header(CLIENT).is_none() { AGREEMENT_REQUIRED } else { Admission::Pass }
    }

    pub(super) fn receive_as_pcscf(&mut self, message: &Arc<Message>, from: IpAddr) {
        if message.is("REGISTER") && message.has(CLIENT) {
            self.note_offer(message.clone(), from);
        }
    }
}
