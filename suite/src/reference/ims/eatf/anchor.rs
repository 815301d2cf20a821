//! One anchored call: the PSAP's leg, the access leg that has the call, and the one that has lost it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::ims::{Imei, srvcc};
use crate::reference::ims::fault::Fault;
use crate::reference::ims::forward;
use crate::reference::ims::habit::Habit;
use crate::reference::ims::relay::Relay;
use crate::reference::ims::sdp_edits::{also_answers, cut_to, following, misdirected, text_of, without_clashes};
use crate::reference::ims::setting::Setting;
use crate::sip::{Message, MessageBuilder, sdp};
use crate::stack::{Handle, Incoming, Offers, Session, UserAgent};

/// How long the old leg is kept, in case the handover is cancelled.
const SOURCE_KEPT: Duration = Duration::from_millis(150);
const SLOW: Duration = Duration::from_millis(450);
const STATE: &str =
    "<state-and-event-info><state-info>early</state-info><direction>initiator</direction></state-and-event-info>";

/// An offer on its way to the PSAP.
struct Offer {
    from: Handle,
    /// The re-INVITE or UPDATE that brought it. `None` for the first INVITE of a transfer.
    request: Option<Incoming>,
    description: String,
    due: Instant,
    /// Once it is sent: its method, and how many replies the PSAP's leg had by then.
    sent: Option<(&'static str, usize)>,
    /// The Resource-Priority of a transfer.
    priority: Option<String>,
}

/// The two sessions of a new call.
pub struct Legs {
    /// Towards the caller.
    pub access: Handle,
    /// Towards the PSAP.
    pub remote: Handle,
}

pub struct Anchor {
    pub imei: Option<Imei>,
    pub has_subscriber: bool,
    access: Handle,
    remote: Handle,
    /// The first offer that the PSAP got.
    first_offer: String,
    /// The latest offer that the PSAP got.
    offered: String,
    /// The PSAP's latest answer, as it was passed on.
    answered: String,
    relay: Option<Relay>,
    /// The PSAP may ask for an eCall's data, so it must be told of a transfer.
    has_packages: bool,
    has_refused_transfer: bool,
    /// The UE has said that it can have a call moved that is not up yet.
    may_move_early: bool,
    /// How many of the PSAP's responses have been passed on.
    relayed: usize,
    offer: Option<Offer>,
    /// The leg that lost the call, and when it is released.
    source: Option<(Handle, Instant)>,
    /// The MSC is still to be told that the call rings.
    owes_state: bool,
}

fn is_over(agent: &UserAgent, handle: Handle) -> bool {
    agent.session(handle).is_none_or(Session::is_over)
}

fn held_offer(agent: &mut UserAgent, handle: Handle) -> Option<(Handle, Incoming)> {
    agent
        .act(handle, |session, _| if let Offers::Held(held) = &mut session.offers { held.pop() } else { None })?
        .map(|request| (handle, request))
}

impl Anchor {
    /// `invite` is the caller's, and `offered` the description that the PSAP has got for it.
    pub fn new(Legs { access, remote }: Legs, invite: &Message, offered: String, relay: Option<Relay>) -> Self {
        Self {
            imei: Imei::of(invite),
            has_subscriber: invite.has("P-Asserted-Identity"),
            access,
            remote,
            first_offer: offered.clone(),
            offered,
            answered: String::new(),
            relay,
            has_packages: invite.has("Recv-Info"),
            has_refused_transfer: false,
            may_move_early: srvcc::indicates_early_transfer(invite),
            relayed: 0,
            offer: None,
            source: None,
            owes_state: false,
        }
    }

    /// The PSAP's description in a message, as the access side is to get it.
    fn answer_in(&mut self, message: &Message) -> Option<String> {
        let answer = text_of(message)?;
        self.answered = self.relay.as_ref().map_or(answer.clone(), |relay| relay.towards_access(&answer));
        Some(self.answered.clone())
    }

    fn move_to(&mut self, setting: &Setting, leg: Handle, now: Instant) {
        let lost = std::mem::replace(&mut self.access, leg);
        self.source = if setting.has(Fault::KeepsSource) { None } else { Some((lost, now + SOURCE_KEPT)) };
    }

    /// Completes a transfer without telling the PSAP, if the media relay makes that possible.
    fn absorb_transfer(&mut self, setting: &Setting, agent: &mut UserAgent, now: Instant) {
        let is_up = agent.session(self.remote).is_some_and(|remote| remote.outcome().is_some());
        let may_absorb = (self.relay.is_some() && !self.has_packages) || setting.has(Fault::NoRemoteUpdate);
        let fits = |offer: &mut Offer| {
            offer.request.is_none() && offer.sent.is_none() && also_answers(&self.answered, &offer.description)
        };
        let Some(offer) = self.offer.take_if(|offer| may_absorb && is_up && fits(offer)) else { return };
        if let Some(relay) = &self.relay {
            relay.towards_psap(&offer.description);
        }
        agent.act(offer.from, |session, ua| {
            session.respond(ua, 200, |ok| ok.set_body(sdp::MEDIA_TYPE, self.answered.clone()))
        });
        self.move_to(setting, offer.from, now);
    }

    /// Whether the call is up, or all parties can move one that is not (TS 23.216 8.1.4).
    pub fn can_move(&self, setting: &Setting, agent: &UserAgent, invite: &Message) -> bool {
        let responses = agent.session(self.remote).map_or(&[][..], |remote| &remote.responses);
        let has = |statuses: std::ops::Range<u16>| {
            responses.iter().any(|own| own.status().is_some_and(|status| statuses.contains(&status)))
        };
        let are_able = self.may_move_early && srvcc::indicates_early_transfer(invite);
        has(200..300)
            || setting.has(Fault::MovesTooEarly)
            || (are_able && (has(180..181) || !setting.has(Fault::NoPreAlerting)))
    }

    /// Returns false if the INVITE has no offer, or while another offer is open.
    pub fn begin_transfer(&mut self, setting: &Setting, leg: Handle, invite: &Message, now: Instant) -> bool {
        if self.offer.is_some() {
            return false;
        }
        let Some(description) = text_of(invite) else { return false };
        let due = if setting.has(Fault::SlowTransfer) { now + SLOW } else { now };
        self.offer = Some(Offer {
            from: leg,
            request: None,
            description,
            due,
            sent: None,
            priority: invite.header("Resource-Priority").map(str::to_owned),
        });
        true
    }

    pub fn deadline(&self) -> Option<Instant> {
        let unsent = self.offer.as_ref().filter(|offer| offer.sent.is_none()).map(|offer| offer.due);
        unsent.into_iter().chain(self.source.map(|(_, until)| until)).min()
    }

    fn legs(&self) -> impl Iterator<Item = Handle> + use<> {
        let others = [self.source.map(|(source, _)| source), self.offer.as_ref().map(|offer| offer.from)];
        [self.access, self.remote].into_iter().chain(others.into_iter().flatten())
    }

    pub fn has_news(&self, changed: &[Handle], now: Instant) -> bool {
        self.deadline().is_some_and(|due| due <= now) || self.legs().any(|leg| changed.contains(&leg))
    }

    /// Passes on whatever is new on any leg. Says whether the call goes on.
    pub fn step(&mut self, setting: &Setting, agent: &mut UserAgent, now: Instant) -> bool {
        self.relay_responses(setting, agent);
        // An UPDATE that overtook our PRACK would have the PSAP refuse that as out of order (RFC 3261 12.2.2).
        if self.offer.is_none() && !agent.awaits_reply(self.remote) {
            let held = held_offer(agent, self.access).or_else(|| held_offer(agent, self.source?.0));
            self.offer = held.map(|(from, request)| {
                let description = text_of(&request.message).unwrap_or_else(|| self.offered.clone());
                Offer { from, request: Some(request), description, due: now, sent: None, priority: None }
            });
        }
        self.absorb_transfer(setting, agent, now);
        self.send_offer(setting, agent, now);
        self.relay_answer(setting, agent, now);
        if self.owes_state && agent.session(self.access).is_some_and(|session| !session.awaits_acknowledgement()) {
            self.owes_state = false;
            let state = |info: &mut MessageBuilder| {
                info.add("Info-Package", srvcc::STATE_PACKAGE);
                info.set_body(srvcc::STATE_TYPE, STATE);
            };
            agent.act(self.access, |session, ua| session.send(ua, "INFO", state));
        }
        if let Some((source, _)) = self.source.take_if(|(source, until)| *until <= now || is_over(agent, *source)) {
            let has_hung_up = is_over(agent, source);
            agent.dismiss(source);
            if setting.has(Fault::ReleasesPsap) || (has_hung_up && setting.has(Fault::FollowsOldLeg)) {
                agent.act(self.remote, Session::end);
            }
        }
        self.release(setting, agent)
    }

    fn release(&mut self, setting: &Setting, agent: &mut UserAgent) -> bool {
        if !is_over(agent, self.access) && !is_over(agent, self.remote) {
            return true;
        }
        let was_moved = agent.session(self.access).is_some_and(|session| setting.is_e_stn_sr(session.invite.uri()));
        let is_deaf = self.has_refused_transfer && setting.has(Fault::DeafAfterRefusal);
        if !(is_deaf || was_moved && setting.has(Fault::NoReleaseAfterTransfer)) {
            for leg in self.legs() {
                agent.dismiss(leg);
            }
        }
        false
    }

    fn relay_responses(&mut self, setting: &Setting, agent: &mut UserAgent) {
        let responses: Vec<Arc<Message>> =
            agent.session(self.remote).map(|remote| remote.responses[self.relayed..].to_vec()).unwrap_or_default();
        self.relayed += responses.len();
        for response in &responses {
            let Some(status @ 101..) = response.status() else { continue };
            let (answer, may_move_early) = (self.answer_in(response), self.may_move_early);
            let edit = |builder: &mut MessageBuilder| {
                forward::name_the_service(setting, builder);
                if may_move_early && !setting.has(Fault::NoEarlyIndication) {
                    builder.add("Feature-Caps", format!("*{}", srvcc::ALERTING));
                }
                if let Some(answer) = answer {
                    builder.set_body(sdp::MEDIA_TYPE, answer);
                }
            };
            agent.act(self.access, |session, ua| session.respond(ua, status, edit));
        }
    }

    fn send_offer(&mut self, setting: &Setting, agent: &mut UserAgent, now: Instant) {
        let Some(offer) = self.offer.as_mut().filter(|offer| offer.sent.is_none() && offer.due <= now) else { return };
        let is_recall = offer.request.is_some() && offer.from != self.access;
        if is_recall
            && setting.has(Fault::NoRecall)
            && let Some(recall) = &offer.request
        {
            agent.act(offer.from, |session, ua| session.answer(ua, recall, 488, |_| {}));
            self.offer = None;
            return;
        }
        if is_recall {
            self.source = None;
        }
        let is_stale = offer.request.is_none() && setting.has(Fault::StaleMedia);
        let mut description = if is_stale { self.offered.clone() } else { offer.description.clone() };
        if let Some(relay) = &self.relay {
            description = relay.towards_psap(&description);
        }
        if !setting.has(Fault::ClashingFormats) {
            description = without_clashes(&self.first_offer, &description);
        }
        self.offered = match offer.request {
            None if setting.has(Fault::NewOrigin) => description,
            None if setting.has(Fault::SkipsVersion) => {
                following(&following(&self.offered, &description, false), &description, false)
            }
            _ => following(&self.offered, &description, setting.has(Fault::KeepsVideo)),
        };
        if setting.has(Fault::ClosesVoice) {
            self.offered = misdirected(&self.offered, 0);
        }
        let withdraws_packages = offer.request.is_none() && !setting.has(Fault::KeepsEcallInfo);
        offer.sent = agent.act(self.remote, |session, ua| {
            let method = if session.outcome().is_some() { "INVITE" } else { "UPDATE" };
            session.send(ua, method, |request| {
                request.set_body(sdp::MEDIA_TYPE, self.offered.clone());
                if let Some(priority) = offer.priority.as_ref().filter(|_| setting.has(Fault::PassesMscPriority)) {
                    request.set("Resource-Priority", priority);
                }
                if withdraws_packages {
                    request.add("Recv-Info", "");
                }
            });
            (method, session.replies.len())
        });
    }

    fn relay_answer(&mut self, setting: &Setting, agent: &mut UserAgent, now: Instant) {
        let Some((method, before)) = self.offer.as_ref().and_then(|offer| offer.sent) else { return };
        let reply = agent.session(self.remote).and_then(|remote| {
            remote.replies[before..].iter().find(|reply| reply.transaction_method() == method).cloned()
        });
        let Some(reply) = reply else { return };
        let Some(offer) = self.offer.take() else { return };
        let (is_early, is_transfer) = (method == "UPDATE", offer.request.is_none());
        let is_accepted = reply.is_success() || (is_transfer && setting.has(Fault::IgnoresRefusal));
        let answer = self.answer_in(&reply).map(|answer| cut_to(&answer, &offer.description)).and_then(|answer| {
            match setting.fault {
                Some(Fault::OneWayVoice) if is_transfer => Some(misdirected(&answer, setting.eatf.port())),
                Some(Fault::NoAnswerToMsc) if is_transfer => None,
                _ => Some(answer),
            }
        });
        let edit = |response: &mut MessageBuilder| {
            if let Some(answer) = answer {
                response.set_body(sdp::MEDIA_TYPE, answer);
            }
        };
        let status = if is_accepted { 200 } else { reply.status().unwrap_or(500) };
        agent.act(offer.from, |session, ua| match &offer.request {
            Some(request) => session.answer(ua, request, status, edit),
            None => session.respond(ua, if is_accepted && is_early { 183 } else { status }, edit),
        });
        if is_accepted && offer.from != self.access {
            self.move_to(setting, offer.from, now);
            self.owes_state = is_early && !setting.has(Fault::NoState);
        }
        self.has_refused_transfer |= is_transfer && !is_accepted;
        if self.has_refused_transfer && setting.does(Habit::EndsAllOnRefusal) {
            agent.act(self.remote, Session::end);
        }
    }
}
