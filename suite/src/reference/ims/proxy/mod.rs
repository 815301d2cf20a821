//! The stateful proxy that carries the core's decisions out (RFC 3261 clause 16).

mod responses;

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use super::fault::Fault;
use super::forward;
use super::habit::Habit;
use super::mid_call::{self, Sender, Treatment};
use super::notifier::Notifier;
use super::policy::{self, Decision, Emergency};
use super::protection::Protection;
use super::registrar::Registrar;
use super::setting::Setting;
use super::shedding::Shedding;
use super::transcoder::Transcoder;
use super::weakness::{self, Damage};
use crate::ims::{location, sec_agree, srvcc};
use crate::sip::{Address, Message, MessageBuilder, Uri};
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
    notifier: Notifier,
    /// By Call-ID, the latest last.
    transcoders: VecDeque<(String, Transcoder)>,
    /// For the faults that count calls: the addresses that have called, and the Call-ID of the call-back that is up.
    callers: Vec<SocketAddr>,
    call_back: Option<String>,
    damage: Option<Damage>,
    shedding: Shedding,
    protection: Protection,
    /// An UPDATE has had its 491.
    has_had_glare: bool,
    /// By the key of the forwarded request.
    relays: BTreeMap<Key, Relay>,
}

fn socket_of(uri: &str) -> Option<SocketAddr> {
    Uri::parse(uri).ok()?.sip()?.host.socket()
}

/// Policy anchors the calls of the handsets that say that they can be transferred.
fn is_anchored(invite: &Message) -> bool {
    invite.header("Contact").is_some_and(|contact| contact.contains(srvcc::ALERTING))
}

impl Proxy {
    pub(super) fn new(setting: Rc<Setting>, now: Instant) -> Self {
        let transactions = Transactions::new(setting.timers(), now);
        Self {
            protection: Protection::new(&setting, now),
            has_had_glare: false,
            setting,
            transactions,
            registrar: Registrar::default(),
            notifier: Notifier::default(),
            transcoders: VecDeque::new(),
            callers: Vec::new(),
            call_back: None,
            damage: None,
            shedding: Shedding::default(),
            relays: BTreeMap::new(),
        }
    }

    fn respond(&mut self, request: &Incoming, response: &MessageBuilder) {
        self.transactions.respond(&request.key, Arc::new(response.build()));
    }

    fn send(&mut self, (request, to): (MessageBuilder, SocketAddr)) {
        self.transactions.request(Arc::new(request.build()), to.into());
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
            self.transcoders.retain(|(call_id, _)| call_id != message.call_id());
            self.call_back.take_if(|call_id| call_id == message.call_id());
        }
        match message.method().unwrap_or("") {
            "CANCEL" => self.cancel(&request),
            _ if message.tag_of_to().is_some() => self.within_dialog(request),
            "ACK" => {}
            "INVITE" if self.damage.is_some() => self.reply(&request, 500),
            "INVITE" => self.invite(request),
            "REGISTER" if self.protection.puts_off(&self.setting) => {
                self.respond(&request, &request.response(503, &unique()).with("Retry-After", 1))
            }
            "REGISTER" => {
                if self.setting.has(Fault::Garbage) {
                    let message = Arc::new(Message::parse(*b"\x00\x1b[31m]]><\xff not SIP"));
                    self.transactions.send(Transmit { message, to: request.source.into() });
                }
                let response = self.registrar.register(&self.setting, &request, self.transactions.now);
                let is_granted = response.build().is_success();
                self.suffer(&message, is_granted);
                self.respond(&request, &response);
                self.callers.retain(|caller| *caller != request.source);
                if is_granted {
                    for caused in self.notifier.after(&self.setting, &self.registrar, &request) {
                        self.send(caused);
                    }
                }
            }
            "SUBSCRIBE" if self.registrar.binding_at(request.source).is_none_or(|binding| !binding.is_emergency) => {
                let (ok, notify) = self.notifier.subscribe(&self.setting, &self.registrar, request.clone());
                self.respond(&request, &ok);
                self.send(notify);
            }
            "MESSAGE" if message.uri() == self.setting.sti_rsr() => self.reply(&request, 200),
            "SUBSCRIBE" if !self.setting.has(Fault::AllowsSubscription) => self.reply(&request, 489),
            "OPTIONS" | "SUBSCRIBE" => self.reply(&request, 200),
            _ if self.setting.lab.declared.identifier(message.uri()).is_some() => self.initial_request(request),
            _ => self.reply(&request, 501),
        }
    }

    fn invite(&mut self, request: Incoming) {
        if request.source == self.setting.psap {
            return self.call_back(request);
        }
        if self.setting.is_e_stn_sr(request.message.uri()) || request.message.uri() == self.setting.sti_rsr() {
            let mut invite = MessageBuilder::from_message(&request.message);
            invite.remove("Route");
            if self.registrar.binding_at(request.source).is_some() {
                invite.prepend("Record-Route", self.setting.record_route(""));
            }
            return self.relay(request, invite, self.setting.eatf, None);
        }
        self.protection.count_call(&self.setting, self.transactions.now);
        if self.setting.has(Fault::BusyInCall) && self.call_back.is_some() {
            return self.reply(&request, 486);
        }
        if self.setting.has(Fault::OneCallEach) {
            if self.callers.contains(&request.source) {
                return self.reply(&request, 403);
            }
            self.callers.push(request.source);
        }
        self.initial_request(request);
    }

    /// A UE's INVITE, or another request outside any dialog.
    fn initial_request(&mut self, request: Incoming) {
        let call =
            match policy::decide(&self.setting, &request.message, self.registrar.caller(&self.setting, request.source))
            {
                Decision::Forward(_) if self.protection.is_psap_down => return self.reply(&request, 503),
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
        if !request.message.is("INVITE") {
            return self.offer(request, call);
        }
        match self.setting.habit {
            Some(Habit::OwnRingback) => self.reply(&request, 180),
            Some(Habit::Announcement) => self.reply(&request, 183),
            _ => {}
        }
        match self.setting.habit {
            Some(Habit::ForksTwice) => self.offer(request.clone(), call.clone()),
            // The other centre's INVITE goes first, which must not be taken for the core's choice.
            Some(Habit::ForksToCentres) if !is_anchored(&request.message) => {
                self.offer(request.clone(), call.for_centre(call.centre.partner()))
            }
            _ => {}
        }
        self.offer(request, call);
    }

    /// Sends an emergency call to its centre, or to the EATF on the way there.
    fn offer(&mut self, request: Incoming, call: Emergency) {
        let mut invite = MessageBuilder::from_message(&request.message);
        call.towards_psap(&self.setting, &request.message, &mut invite);
        if self.shedding.sheds(self.setting.fault, request.message.call_id(), self.transactions.now) {
            invite.remove(location::HEADER);
        }
        if let Some(transcoder) = self.transcoder_of(&request.message) {
            transcoder.edit_offer(&request.message, &mut invite);
        }
        if is_anchored(&request.message) {
            return self.relay(request, invite, self.setting.eatf, Some(call));
        }
        // The EATF needs the IMEI to match a transfer, and removes it itself.
        if self.setting.does(Habit::HidesImei) {
            forward::remove_imei(&request.message, &mut invite);
        }
        self.relay(request, invite, call.centre.address(&self.setting), Some(call));
    }

    fn transcoder_of(&self, message: &Message) -> Option<&Transcoder> {
        self.transcoders.iter().find(|(call_id, _)| call_id == message.call_id()).map(|(_, transcoder)| transcoder)
    }

    /// Cancels the forks of a request, but for the one that has won. Says whether it has any.
    fn cancel_forks(&mut self, request: &Key, winner: Option<&Key>) -> bool {
        let mut has_forks = false;
        for (key, relay) in self.relays.iter_mut().filter(|(_, relay)| relay.request.key == *request) {
            has_forks = true;
            if Some(key) != winner && !self.setting.has(Fault::IgnoresCancel) {
                relay.cancel_due = self.transactions.cancel(key).is_none();
            }
        }
        has_forks
    }

    fn call_back(&mut self, request: Incoming) {
        let number = Uri::parse(request.message.uri()).ok().and_then(Uri::number);
        let is_subscriber = number.as_deref() == Some(self.setting.lab.subscriber.msisdn.as_str());
        if !is_subscriber || self.setting.has(Fault::NoCallback) {
            return self.reply(&request, 404);
        }
        let Some(binding) = self.registrar.normal().next() else { return self.reply(&request, 404) };
        let mut invite = MessageBuilder::from_message(&request.message);
        invite.set_uri(&binding.uri);
        invite.prepend("Record-Route", self.setting.record_route(""));
        if self.setting.has(Fault::StripsCallbackPriority) {
            invite.remove("Priority");
        }
        self.call_back = Some(request.message.call_id().to_owned());
        self.relay(request, invite, binding.source, None);
    }

    fn within_dialog(&mut self, request: Incoming) {
        let mut builder = MessageBuilder::from_message(&request.message);
        let own = builder.pop("Route").filter(|route| self.setting.is_own_route(route));
        let mut next = socket_of(builder.get("Route").map_or(builder.uri(), |route| Address::parse(route).uri));
        if let Some(binding) = self.registrar.behind_gruu(builder.uri()) {
            builder.set_uri(&binding.uri);
            next = Some(binding.source);
        }
        let Some((own, next)) = own.zip(next) else { return self.reply(&request, 481) };
        if Address::parse(&own).has_uri_param("emergency") {
            forward::prioritise(&self.setting, &mut builder);
        }
        mid_call::edit_request(&self.setting, &request.message, &mut builder);
        if builder.method() == "UPDATE" && self.setting.does(Habit::Glare) && !self.has_had_glare {
            self.has_had_glare = true;
            return self.reply(&request, 491);
        }
        let sender = Sender {
            is_psap: [self.setting.psap, self.setting.north].contains(&request.source),
            binding: self.registrar.binding_at(request.source).or(self.registrar.binding_at(next)),
        };
        match mid_call::treatment(&self.setting, &request.message, &sender, self.transactions.now) {
            Treatment::Relay => self.relay(request, builder, next, None),
            Treatment::Drop => {}
            Treatment::Reply(status) => self.reply(&request, status),
            Treatment::Release => {
                self.send((mid_call::bye_for(&self.setting, &request.message), next));
                self.reply(&request, 481);
            }
        }
    }

    fn relay(&mut self, request: Incoming, builder: MessageBuilder, to: SocketAddr, emergency: Option<Emergency>) {
        let Some(hops) = request.message.number::<u8>("Max-Forwards").unwrap_or(70).checked_sub(1) else {
            return self.reply(&request, 483);
        };
        let mut builder = request.stamp(builder);
        builder.set("Max-Forwards", hops);
        builder.remove(sec_agree::VERIFY);
        for name in ["Require", "Proxy-Require"] {
            builder.retain(name, |tag| tag != "sec-agree");
        }
        if emergency.is_some() && self.setting.has(Fault::RequiresSecAgree) {
            builder.add("Require", "sec-agree");
        }
        builder.prepend("Via", format!("SIP/2.0/UDP {};branch=z9hG4bK{}", self.setting.address, unique()));
        let message = Arc::new(builder.build());
        match message.method() {
            Some("ACK") => return self.transactions.send(Transmit { message, to: to.into() }),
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
        let key = self.transactions.request(message, to.into());
        self.relays.insert(key, Relay { request, emergency, cancel_due: false, began: self.transactions.now });
    }

    fn cancel(&mut self, cancel: &Incoming) {
        let is_known = self.cancel_forks(&cancel.key.invite(), None);
        self.reply(cancel, if is_known { 200 } else { 481 });
    }

    fn dispatch(&mut self) {
        while let Some(event) = self.transactions.poll_event() {
            match event {
                Event::Request(request) => self.on_request(request),
                Event::Response { key, message, .. } => self.on_response(&key, &message),
                Event::Timeout(key) => self.on_timeout(&key),
            }
        }
    }
}

impl Machine for Proxy {
    fn advance(&mut self, now: Instant) {
        self.transactions.advance(now);
        if let Some(ping) = self.protection.ping(&self.setting, now) {
            self.send((ping, self.setting.psap));
        }
        self.dispatch();
    }

    fn receive(&mut self, message: Arc<Message>, source: SocketAddr) {
        if self.damage != Some(Damage::Deaf) && !self.protection.is_deaf(self.transactions.now) {
            // A core drops what it cannot use without a word.
            let _ = self.transactions.receive(message, source);
            self.dispatch();
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.transactions.deadline().into_iter().chain(self.protection.next_ping).min()
    }

    fn on_transport_error(&mut self, request: &Message, _: &str) {
        self.transactions.fail(request);
        self.dispatch();
    }

    fn transactions(&mut self) -> &mut Transactions {
        &mut self.transactions
    }
}
