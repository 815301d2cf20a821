//! The UE's end (TS 24.229 5.1.1.5.1).

use std::net::SocketAddr;
use std::sync::Arc;

use super::state::{Sa, SaSet, SecAgree, Secured, SetId, Terms, is_grant, move_port};
use crate::ims::aka::{Challenge, Keys};
use crate::ims::sec_agree::{CLIENT, Entry, SERVER, VERIFY};
use crate::security::esp::{Ends, Protection, Side};
use crate::sip::{Digest, Message, MessageBuilder};

impl SecAgree {
    /// The temporary associations for a REGISTER that answers a challenge. They are set up at the first such request.
    fn temporary_set(&mut self, keys: &Keys, register: &Message) -> Option<SetId> {
        let answer = Digest::all(register, "Authorization").find(|fields| fields.is_answer())?;
        let nonce = answer.get("nonce");
        // A refresh repeats the last answer (TS 24.229 5.1.1.4.2), and needs no new associations.
        let has_nonce =
            |set: &&SaSet| Digest::all(&set.challenge, "WWW-Authenticate").any(|fields| fields.get("nonce") == nonce);
        if let Some(set) = self.sets.iter().find(has_nonce) {
            return (!set.is_established).then_some(set.id);
        }
        let derived = keys.derive(&Challenge::from_nonce(nonce?)?.rand);
        let offer = self.offers.iter().find(|offer| offer.request.call_id() == register.call_id())?;
        let challenge = offer.challenge.clone()?;
        let usable = |entry: &Entry| Some((entry.suite().filter(|suite| self.suites.contains(suite))?, entry.ports()?));
        let (suite, remote) = Entry::all(&challenge, SERVER).iter().find_map(usable)?;
        let local = Entry::all(&offer.request, CLIENT).first()?.ports()?;
        let terms = Terms {
            peer: offer.peer,
            ports: Ends { local, remote },
            protection: Protection { suite, ck: derived.ck, ik: derived.ik },
            offer: offer.request.clone(),
            challenge,
        };
        Some(self.install(terms))
    }

    pub(super) fn send_as_ue(
        &mut self,
        keys: &Keys,
        message: &Arc<Message>,
        to: SocketAddr,
        request_set: Option<SetId>,
    ) -> Secured {
        // A REGISTER with no Authorization asks for GIBA, which has no agreement.
        let is_register = message.is("REGISTER") && message.has("Authorization");
        let is_request = message.method().is_some();
        let temporary = if is_register { self.temporary_set(keys, message) } else { None };
        let current = self.sets.iter().find(|set| set.is_established).map(|set| set.id);
        let id = if is_request { temporary.or(current) } else { request_set };
        if id.is_none() && !is_register {
            return Secured::clear(message.clone());
        }
        let mut builder = MessageBuilder::from_message(message);
        let takes_fields = is_request && !message.is("ACK") && !message.is("CANCEL");
        if takes_fields {
            builder.add("Require", "sec-agree");
            builder.add("Proxy-Require", "sec-agree");
        }
        if is_register && temporary.is_none() {
            builder.set(CLIENT, self.fresh_ports().offer(&self.suites, false));
            self.note_offer(Arc::new(builder.build()), to.ip());
        }
        let Some(set) = id.and_then(|id| self.set(id)) else { return Secured::clear(Arc::new(builder.build())) };

        if temporary.is_some() {
            builder.copy(&set.offer, CLIENT);
        }
        if takes_fields {
            for entry in set.challenge.values(SERVER) {
                builder.add(VERIFY, entry);
            }
        }
        self.name_protected_port(&mut builder, if is_request { &["Via", "Contact"] } else { &["Contact"] });
        if message.tag_of_to().is_none() || message.is("ACK") {
            move_port(&mut builder, "Route", to, set.associations.ends(Side::Client).remote.port());
        }
        Secured { message: Arc::new(builder.build()), set: Some(set.id) }
    }

    pub(super) fn receive_as_ue(&mut self, message: &Arc<Message>, ends: Ends, sa: Option<Sa>) {
        if message.status() == Some(401)
            && let Some(offer) = self.offers.iter_mut().find(|offer| message.answers(&offer.request))
        {
            offer.challenge = Some(message.clone());
        }
        if !is_grant(message) {
            return;
        }
        // A 200 that comes without ESP counts too, by its Call-ID. The rules judge that.
        let came_over = sa.filter(|sa| self.has_agreed_ports(*sa, ends)).map(|sa| sa.set);
        let is_meant = |set: &&SaSet| came_over == Some(set.id) || set.offer.call_id() == message.call_id();
        if let Some(set) = self.sets.iter().find(is_meant) {
            self.establish(set.id, message);
        }
    }
}
