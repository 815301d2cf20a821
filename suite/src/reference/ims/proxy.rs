//! The stateful proxy that carries the core's decisions out (RFC 3261 clause 16).

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Instant;

use super::policy::{self, Decision, Emergency};
use super::registrar::Registrar;
use super::shedding::Shedding;
use super::watcher::Watcher;
use super::weakness::{self, Damage};
use super::{Fault, Setting, forward};
use crate::ims::{location, sec_agree, srvcc};
use crate::sip::{Address, Draft, Message, Uri};
use crate::stack::{Event, Incoming, Key, Machine, Transactions, Transmit, unique};

/// The most relayed requests that are remembered.
const MAX_RELAYS: usize = 5000;

struct Relay {
    request: Incoming,
    emergency: Option<Emergency>,
    /// A CANCEL waits for the first provisional response.
    cancel_due: bool,
    began: Instant,
}

pub struct Proxy {
    setting: Rc<Setting>,
    transactions: Transactions,
    registrar: Registrar,
    watcher: Option<Watcher>,
    damage: Option<Damage>,
    shedding: Shedding,
    /// By the key of the forwarded request.
    relays: BTreeMap<Key, Relay>,
}

fn socket_of(uri: &str) -> Option<SocketAddr> {
    Uri::parse(uri).ok()?.sip()?.host.socket()
}

impl Proxy {
    pub(super) fn new(setting: Rc<Setting>, now: Instant) -> Self {
        let transactions = Transactions::new(setting.timers(), now);
        Self {
            setting,
            transactions,
            registrar: Registrar::default(),
            watcher: None,
            damage: None,
            shedding: Shedding::default(),
            relays: BTreeMap::new(),
        }
    }

    fn respond(&mut self, request: &Incoming, response: &Draft) {
        self.transactions.respond(&request.key, Rc::new(response.build()));
    }

    fn send(&mut self, (request, to): (Draft, SocketAddr)) {
        self.transactions.request(Rc::new(request.build()), to);
    }

    fn reply(&mut self, request: &Incoming, status: u16) {
        self.respond(request, &request.response(status, &unique()));
    }

    fn suffer(&mut self, request: &Message, is_registered: bool) {
        self.damage = self.damage.or_else(|| weakness::damage(self.setting.fault?, request, is_registered));
    }

    fn on_request(&mut self, request: Incoming) {
        let message = request.message.clone();
        self.suffer(&message, !message.is("REGISTER") && self.registrar.binding_at(request.source).is_some());
        if message.is("BYE") || message.is("CANCEL") {
            self.shedding.release(message.call_id());
        }
        match message.method().unwrap_or("") {
            "CANCEL" => self.cancel(&request),
            _ if message.tag("To").is_some() => self.within_dialog(request),
            "ACK" => {}
            "INVITE" if self.damage.is_some() => self.reply(&request, 500),
            "INVITE" => self.invite(request),
            "REGISTER" => {
                if self.setting.has(Fault::Garbage) {
                    let message = Rc::new(Message::parse(*b"\x00\x1b[31m]]><\xff not SIP"));
                    self.transactions.send(Transmit { message, to: request.source });
                }
                let response = self.registrar.register(&self.setting, &request);
                let is_granted = response.build().is_success();
                self.suffer(&message, is_granted);
                self.respond(&request, &response);
                let is_normal = message.address("Contact").is_some_and(|contact| !contact.has_uri_param("sos"));
                if let Some(mut watcher) =
                    self.watcher.take_if(|_| is_granted && is_normal && !self.setting.has(Fault::MscUninformed))
                {
                    self.send(watcher.notify(&self.setting, true));
                }
            }
            "SUBSCRIBE" if self.registrar.binding_at(request.source).is_none() => {
                let (mut watcher, ok) = Watcher::accept(&self.setting, request.clone());
                self.respond(&request, &ok);
                self.send(watcher.notify(&self.setting, false));
                self.watcher = Some(watcher);
            }
            "MESSAGE" if message.uri() == self.setting.sti_rsr() => self.reply(&request, 200),
            "SUBSCRIBE" if !self.setting.has(Fault::AllowsSubscription) => self.reply(&request, 489),
            "OPTIONS" | "SUBSCRIBE" => self.reply(&request, 200),
            _ => self.reply(&request, 501),
        }
    }

    fn invite(&mut self, request: Incoming) {
        if request.source == self.setting.psap {
            return self.call_back(request);
        }
        if self.setting.is_e_stn_sr(request.message.uri()) || request.message.uri() == self.setting.sti_rsr() {
            let mut invite = Draft::from_message(&request.message);
            invite.remove("Route");
            if self.registrar.binding_at(request.source).is_some() {
                invite.prepend("Record-Route", format!("<sip:{};lr>", self.setting.address));
            }
            return self.relay(request, invite, self.setting.eatf, None);
        }
        let call = match policy::decide(&self.setting, &request.message, self.registrar.binding_at(request.source)) {
            Decision::Forward(call) => call,
            Decision::Redirect(call) => {
                self.respond(&request, &call.redirection(&self.setting, &request));
                if !self.setting.has(Fault::RedirectAndForward) {
                    return;
                }
                call
            }
            Decision::Refuse(status) => return self.reply(&request, status),
            Decision::Ignore => return,
        };
        let mut invite = Draft::from_message(&request.message);
        call.towards_psap(&self.setting, &request.message, &mut invite);
        if self.shedding.sheds(self.setting.fault, request.message.call_id(), self.transactions.now) {
            invite.remove(location::HEADER);
        }
        // Policy anchors the calls of the handsets that say that they can be transferred.
        let is_anchored = request.message.header("Contact").is_some_and(|contact| contact.contains(srvcc::ALERTING));
        self.relay(request, invite, if is_anchored { self.setting.eatf } else { self.setting.psap }, Some(call));
    }

    fn call_back(&mut self, request: Incoming) {
        let number = Uri::parse(request.message.uri()).ok().and_then(Uri::number);
        let is_subscriber = number.as_deref() == Some(self.setting.lab.subscriber.msisdn.as_str());
        let binding = self.registrar.normal().next().filter(|_| is_subscriber && !self.setting.has(Fault::NoCallback));
        let Some(binding) = binding else { return self.reply(&request, 404) };
        let mut invite = Draft::from_message(&request.message);
        invite.set_uri(&binding.uri);
        invite.prepend("Record-Route", format!("<sip:{};lr>", self.setting.address));
        self.relay(request, invite, binding.source, None);
    }

    fn within_dialog(&mut self, request: Incoming) {
        let mut draft = Draft::from_message(&request.message);
        let own = draft
            .pop("Route")
            .filter(|route| socket_of(Address::parse(route).uri).is_some_and(|node| self.setting.is_own(node)));
        let next = socket_of(draft.get("Route").map_or(draft.uri(), |route| Address::parse(route).uri));
        let Some((own, next)) = own.zip(next) else { return self.reply(&request, 481) };
        if Address::parse(&own).has_uri_param("emergency") {
            forward::prioritise(&self.setting, &mut draft);
        }
        if self.setting.has(Fault::StripsInfoPackage) {
            draft.remove("Info-Package");
        }
        if self.setting.has(Fault::AckSequence) && draft.method() == "ACK" {
            draft.set("CSeq", "99 ACK");
        }
        match (self.setting.fault, draft.method()) {
            (Some(Fault::DropsAck), "ACK")
            | (Some(Fault::DropsUpdate), "UPDATE")
            | (Some(Fault::DropsInfo), "INFO") => {}
            (Some(Fault::AbsorbsBye), "BYE") => self.reply(&request, 200),
            _ => self.relay(request, draft, next, None),
        }
    }

    fn relay(&mut self, request: Incoming, draft: Draft, to: SocketAddr, emergency: Option<Emergency>) {
        let Some(hops) = request.message.number::<u8>("Max-Forwards").unwrap_or(70).checked_sub(1) else {
            return self.reply(&request, 483);
        };
        let mut draft = request.stamp(draft);
        draft.set("Max-Forwards", hops);
        draft.remove(sec_agree::VERIFY);
        ["Require", "Proxy-Require"].iter().for_each(|name| draft.retain(name, |tag| tag != "sec-agree"));
        draft.prepend("Via", format!("SIP/2.0/UDP {};branch=z9hG4bK{}", self.setting.address, unique()));
        let message = Rc::new(draft.build());
        match message.method() {
            Some("ACK") => return self.transactions.send(Transmit { message, to }),
            // What came in may be too broken to go out again.
            _ if message.via().is_none() => return self.reply(&request, 400),
            Some("INVITE") => self.reply(&request, 100),
            _ => {}
        }
        if self.relays.len() == MAX_RELAYS {
            let mut times: Vec<_> = self.relays.values().map(|relay| relay.began).collect();
            let median = *times.select_nth_unstable(MAX_RELAYS / 2).1;
            self.relays.retain(|_, relay| relay.began > median);
        }
        let key = self.transactions.request(message, to);
        self.relays.insert(key, Relay { request, emergency, cancel_due: false, began: self.transactions.now });
    }

    fn cancel(&mut self, cancel: &Incoming) {
        let invite = cancel.key.invite();
        let found = self.relays.iter_mut().find(|(_, relay)| relay.request.key == invite);
        let status = if found.is_some() { 200 } else { 481 };
        if let Some((key, relay)) = found.filter(|_| !self.setting.has(Fault::IgnoresCancel)) {
            relay.cancel_due = self.transactions.cancel(key).is_none();
        }
        self.reply(cancel, status);
    }

    fn on_response(&mut self, key: &Key, response: &Message) {
        let (Some(relay), Some(status)) = (self.relays.get_mut(key), response.status()) else { return };
        if std::mem::take(&mut relay.cancel_due) {
            self.transactions.cancel(key);
        }
        let mut draft = Draft::from_message(response);
        draft.pop("Via");
        match (&relay.emergency, self.setting.fault, status) {
            (.., 100) => return,
            (Some(_), Some(Fault::DropsRinging), 180) | (Some(_), Some(Fault::DropsAnswer), 200) => return,
            (Some(_), Some(Fault::DropsFailure), 486) => return,
            (Some(_), Some(Fault::StripsReceipt), 486 | 600..) => draft.body.clear(),
            (Some(_), _, ..300) => forward::towards_ue(&self.setting, &mut draft),
            (Some(call), ..) if call.is_redirected_after(&self.setting, status) => {
                draft = call.redirection(&self.setting, &relay.request)
            }
            _ => {}
        }
        self.transactions.respond(&relay.request.key, Rc::new(draft.build()));
        // A 2xx to an INVITE is repeated from end to end.
        if response.is_final() && !(response.is_success() && relay.request.message.is("INVITE")) {
            self.relays.remove(key);
        }
    }

    fn on_timeout(&mut self, key: &Key) {
        let Some(Relay { request, emergency, .. }) = self.relays.remove(key) else { return };
        match emergency.filter(|call| call.is_redirected_after(&self.setting, 408)) {
            _ if self.setting.has(Fault::NeverTimesOut) => {}
            Some(call) => self.respond(&request, &call.redirection(&self.setting, &request)),
            None => self.reply(&request, 408),
        }
    }

    fn dispatch(&mut self) {
        while let Some(event) = self.transactions.poll_event() {
            match event {
                Event::Request(request) => self.on_request(request),
                Event::Response(key, response) => self.on_response(&key, &response),
                Event::Timeout(key) => self.on_timeout(&key),
            }
        }
    }
}

impl Machine for Proxy {
    fn advance(&mut self, now: Instant) {
        self.transactions.advance(now);
        self.dispatch();
    }

    fn receive(&mut self, message: Rc<Message>, source: SocketAddr) {
        if self.damage != Some(Damage::Deaf) {
            self.transactions.receive(message, source);
            self.dispatch();
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.transactions.deadline()
    }

    fn poll_transmit(&mut self) -> Option<Transmit> {
        self.transactions.poll_transmit()
    }
}
