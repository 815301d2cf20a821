//! The P-CSCF's end.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use super::{SaChoice, SecAgree, is_grant};
use crate::ims::sec_agree::{CLIENT, Entry, SERVER, VERIFY, gist};
use crate::sip::{Digest, Message, MessageBuilder};
use crate::stack::esp::{Protection, Side};
use crate::trace::Deviation;

impl SecAgree {
    /// Takes the keys out of a challenge, and sets up temporary associations with them.
    fn challenge(&mut self, message: &Message) -> Option<Arc<Message>> {
        let fields = Digest::all(message, "WWW-Authenticate").next()?;
        let [ck, ik] = ["ck", "ik"].map(|name| hex::decode(fields.get(name)?).ok()?.try_into().ok());
        let (ck, ik, mut builder) = (ck?, ik?, MessageBuilder::from_message(message));
        if self.deviation != Some(Deviation::LeaksKeys) {
            builder.retain("WWW-Authenticate", |param| !param.starts_with("ck=") && !param.starts_with("ik="));
        }
        let is_withheld = self.deviation.take_if(|deviation| *deviation == Deviation::NoServer).is_some();
        let Some(offer) = self.offers.iter().find(|offer| message.answers(&offer.request) && !is_withheld) else {
            return Some(Arc::new(builder.build()));
        };
        let (own, peer, request) = (self.fresh_ports(), offer.peer, offer.request.clone());
        let challenge = Arc::new(builder.with(SERVER, own.offer(&self.suites, true)).build());
        let entries = Entry::all(&request, CLIENT);
        let common = |suite: &_| Some((*suite, entries.iter().find(|entry| entry.suite() == Some(*suite))?.ports()?));
        if let Some((suite, theirs)) = self.suites.iter().find_map(common) {
            self.install(peer, [own, theirs], Protection { suite, ck, ik }, [request.clone(), challenge.clone()]);
        }
        Some(challenge)
    }

    pub(super) fn send_as_pcscf(
        &mut self,
        message: &Arc<Message>,
        to: SocketAddr,
        came: Option<u64>,
    ) -> (Arc<Message>, SaChoice) {
        let message = self.challenge(message).unwrap_or_else(|| message.clone());
        let is_for = |set: &&mut super::SaSet| match message.method() {
            Some(_) => set.is_established && set.associations.ends(Side::Client)[1] == to,
            None => Some(set.id) == came,
        };
        let Some(set) = self.sets.iter_mut().find(is_for) else { return (message, SaChoice::None) };
        let (id, [_, ue]) = (set.id, set.associations.ends(Side::Client));
        if is_grant(&message) {
            self.establish(id, &message);
        }
        if self.deviation == Some(Deviation::OneAssociation) && is_grant(&message) {
            self.sets.retain(|set| set.id == id || set.associations.hosts[1] != ue.ip());
        }
        let mut builder = MessageBuilder::from_message(&message);
        self.name_protected_port(
            &mut builder,
            if message.method().is_some() { &["Via", "Contact"] } else { &["Contact", "Record-Route"] },
        );
        let is_clear = self.deviation == Some(Deviation::ClearResponses) && message.transaction_method() == "INVITE";
        (Arc::new(builder.build()), if is_clear { SaChoice::Bare(ue) } else { SaChoice::Set(id) })
    }

    pub(super) fn receive_as_pcscf(
        &mut self,
        message: &Arc<Message>,
        from: IpAddr,
        sa_choice: SaChoice,
        is_strict: bool,
    ) -> Result<(), Option<u16>> {
        let is_strict = is_strict && self.deviation != Some(Deviation::Trusting);
        let is_answer = message.is("REGISTER") && Digest::all(message, "Authorization").any(Digest::is_answer);
        match sa_choice {
            _ if !is_strict => {}
            SaChoice::Bare(_) | SaChoice::Astray(_) => return Err(None),
            SaChoice::None if is_answer || (message.is("REGISTER") && message.header(CLIENT).is_none()) => {
                return Err(Some(494));
            }
            SaChoice::None => {}
            SaChoice::Set(id) => {
                let set = self.set(id).ok_or(None)?;
                let is_same = || {
                    gist(message, VERIFY) == gist(&set.challenge, SERVER)
                        && gist(message, CLIENT) == gist(&set.offer, CLIENT)
                };
                let is_due = set.is_established || (message.is("REGISTER") && is_same());
                if !is_due {
                    return Err(message.is("REGISTER").then_some(494));
                }
            }
        }
        if message.is("REGISTER") && message.header(CLIENT).is_some() {
            self.note_offer(message.clone(), from);
        }
        Ok(())
    }
}
