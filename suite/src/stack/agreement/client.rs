//! The UE's end.

use std::net::SocketAddr;
use std::sync::Arc;

use super::{SaChoice, SecAgree, is_grant, move_port};
use crate::ims::aka::{Challenge, Keys};
use crate::ims::sec_agree::{CLIENT, Entry, SERVER, VERIFY};
use crate::sip::{Digest, Message, MessageBuilder};
use crate::stack::esp::{Protection, Side};
use crate::trace::Deviation;

/// The entry with the last bit of an SPI changed. It stays valid, so only a comparison can find that.
fn altered(entry: &str) -> String {
    let mut bytes = entry.as_bytes().to_vec();
    let name = entry.to_ascii_lowercase().find("spi-c").unwrap_or(0);
    let digits = bytes[name..].iter_mut().skip_while(|byte| !byte.is_ascii_digit());
    digits.take_while(|byte| byte.is_ascii_digit()).last().into_iter().for_each(|digit| *digit ^= 1);
    String::from_utf8_lossy(&bytes).into_owned()
}

impl SecAgree {
    /// Sets up the temporary associations for the answer to a challenge.
    fn take_up(&mut self, keys: &Keys, request: &Message) -> Option<u64> {
        let answer = Digest::all(request, "Authorization").find(|fields| fields.is_answer())?;
        // A later REGISTER repeats the last answer (TS 24.229 5.1.1.4.2), and that is no new one.
        let is_answered = |set: &&super::SaSet| {
            Digest::all(&set.challenge, "WWW-Authenticate")
                .any(|challenge| challenge.get("nonce") == answer.get("nonce"))
        };
        if let Some(set) = self.sets.iter().find(is_answered) {
            return (!set.is_established).then_some(set.id);
        }
        let derived = keys.derive(&Challenge::from_nonce(answer.get("nonce")?)?.rand);
        let offer = self.offers.iter().find(|offer| offer.request.call_id() == request.call_id())?;
        let (peer, transaction) = (offer.peer, [offer.request.clone(), offer.challenge.clone()?]);
        let usable = |entry: &Entry| Some((entry.suite().filter(|suite| self.suites.contains(suite))?, entry.ports()?));
        let (suite, theirs) = Entry::all(&transaction[1], SERVER).iter().find_map(usable)?;
        let own = Entry::all(&transaction[0], CLIENT).first()?.ports()?;
        Some(self.install(peer, [own, theirs], Protection { suite, ck: derived.ck, ik: derived.ik }, transaction))
    }

    pub(super) fn send_as_ue(
        &mut self,
        keys: &Keys,
        message: &Arc<Message>,
        to: SocketAddr,
        came: Option<u64>,
    ) -> (Arc<Message>, SaChoice) {
        // A REGISTER with no Authorization asks for GIBA.
        let is_register = message.is("REGISTER") && message.header("Authorization").is_some();
        let temporary = is_register.then(|| self.take_up(keys, message)).flatten();
        let current = self.sets.iter().find(|set| set.is_established).map(|set| set.id);
        let id = if message.method().is_some() { temporary.or(current) } else { came };
        if id.is_none() && !is_register {
            return (message.clone(), SaChoice::None);
        }
        let mut builder = MessageBuilder::from_message(message);
        let is_own_request = message.method().is_some_and(|method| !matches!(method, "ACK" | "CANCEL"));
        if is_own_request {
            ["Require", "Proxy-Require"].iter().for_each(|name| builder.add(name, "sec-agree"));
        }
        if is_register && temporary.is_none() {
            builder.set(CLIENT, self.fresh_ports().offer(&self.suites, false));
            self.note_offer(Arc::new(builder.build()), to.ip());
        }
        let Some(set) = self.sets.iter().find(|set| Some(set.id) == id) else {
            return (Arc::new(builder.build()), SaChoice::None);
        };

        if temporary.is_some() {
            builder.copy(&set.offer, CLIENT);
        }
        let deviation = self
            .deviation
            .filter(|deviation| if *deviation == Deviation::ClearCall { !is_register } else { temporary.is_some() });
        for entry in set.challenge.values(SERVER).filter(|_| is_own_request && deviation != Some(Deviation::NoVerify)) {
            builder.add(
                VERIFY,
                if deviation == Some(Deviation::AlteredVerify) { altered(entry) } else { entry.to_owned() },
            );
        }
        let [_, server] = set.associations.ends(Side::Client);
        self.name_protected_port(
            &mut builder,
            if message.method().is_some() { &["Via", "Contact"] } else { &["Contact"] },
        );
        if message.tag_of_to().is_none() || message.is("ACK") {
            move_port(&mut builder, "Route", to, server.port());
        }
        let sa_choice = match deviation {
            Some(Deviation::ClearAnswer | Deviation::ClearCall) => SaChoice::Bare(server),
            Some(Deviation::WrongPort) => SaChoice::Astray(set.id),
            _ => SaChoice::Set(set.id),
        };
        (Arc::new(builder.build()), sa_choice)
    }

    pub(super) fn receive_as_ue(&mut self, message: &Arc<Message>, sa_choice: SaChoice) {
        if let Some(offer) =
            self.offers.iter_mut().find(|offer| message.status() == Some(401) && message.answers(&offer.request))
        {
            offer.challenge = Some(message.clone());
        }
        // A 200 that comes with no ESP is for the rules to judge.
        let is_meant =
            |set: &&super::SaSet| sa_choice == SaChoice::Set(set.id) || set.offer.call_id() == message.call_id();
        if let Some(set) = self.sets.iter().find(is_meant).filter(|_| is_grant(message)) {
            self.establish(set.id, message);
        }
    }
}
