//! The one guard on test calls: whoever rings or answers an emergency call must be our PSAP.
//!
//! It sees every message of our roles. Each time our PSAP gets a call, rings or answers, that is credited to the call
//! with the same Call-ID. A B2BUA changes the Call-ID, so the credit is then open to any call that was placed before.
//! Each party that sends the caller a 180 or an answer uses one credit up, and one that finds none is a stranger.
//!
//! Any other 18x may be the core's own announcement or a gateway's ringing (RFC 3960). Such a call is in doubt until it
//! arrives at our PSAP, and it has only the `announcement` time for that. Behind a B2BUA, which call has arrived is a
//! guess. A wrong guess shows when our PSAP answers a call that has no arrival left, and is then taken back.

mod fuzzed;
mod marks;
mod records;

use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use hashlink::LinkedHashMap;

use self::records::{Call, Leg, OpenCredit, Presence, Sign};
use crate::ims::is_test_number;
use crate::lab::{Declared, Lab};
use crate::sip::Message;
use crate::sip::grammar::strip_prefix;
use crate::trace::Role;

/// How long a call is still watched after its ACK, for another fork's.
const AFTERMATH: Duration = Duration::from_secs(2);
/// No INVITE goes on for longer: it is cancelled after three minutes of silence.
const LONGEST_CALL: Duration = Duration::from_secs(600);
/// A CANCEL this soon after the first response was waiting for it, so the call was never meant to arrive.
const AT_ONCE: Duration = Duration::from_millis(20);

const STRANGER: &str = "someone other than imsos's PSAP";
const CURE: &str = "Route emergency calls to `psap` under [listen], or set `external_psap = true` if the lab's own \
    simulator took it";

/// Which calls are watched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// Calls to a URN or to a declared emergency number.
    Emergency,
    /// Each call of a UE too, unless it is to a test number. A lab's own case may dial an emergency number that the
    /// lab file does not declare.
    AllButTestNumbers,
    /// Every call of a UE, as the fuzzer may have changed its Request-URI.
    Every,
}

pub struct CallGuard {
    declared: Declared,
    scope: Scope,
    announcement: Duration,
    /// The lab says that its core answers changed calls with announcements.
    announces_refusals: bool,
    calls: LinkedHashMap<String, Call>,
    legs: LinkedHashMap<String, Leg>,
    open_credits: [VecDeque<OpenCredit>; 3],
    /// The Call-IDs of the calls in doubt, by the time since when.
    doubts: BTreeSet<(Instant, String)>,
    /// The Call-IDs of the open calls whose arrival is a guess, by the time when they were placed.
    guesses: BTreeSet<(Instant, String)>,
    /// How long the first doubt about a call that our PSAP answered took to clear. A core that always rings first
    /// always takes about as long.
    usual_doubt: Option<Duration>,
    /// The calls that have been acknowledged and the legs that have had their final response, and when.
    finished: VecDeque<(Instant, String)>,
    alarm: Option<String>,
}

fn leg_key(message: &Message) -> String {
    [message.call_id(), message.branch().unwrap_or("")].join(" ")
}

fn is_to_test_number(request: &Message) -> bool {
    let number = request.request_uri().and_then(|uri| uri.number()).unwrap_or_default();
    number.strip_prefix('+').is_some_and(is_test_number)
}

impl CallGuard {
    pub fn set_scope(&mut self, scope: Scope) {
        self.scope = scope;
    }

    pub fn new(lab: &Lab, scope: Scope) -> Self {
        Self {
            declared: lab.declared.clone(),
            scope,
            announcement: lab.timers.announcement(),
            announces_refusals: lab.fuzz.announcements,
            calls: LinkedHashMap::new(),
            legs: LinkedHashMap::new(),
            open_credits: Default::default(),
            doubts: BTreeSet::new(),
            guesses: BTreeSet::new(),
            usual_doubt: None,
            finished: VecDeque::new(),
            alarm: None,
        }
    }

    /// Takes a message that this role has sent or received.
    pub fn note(&mut self, role: Role, message: &Message, sent: bool, now: Instant) {
        let role = if self.has_come_back(role, message, sent) { Role::Psap } else { role };
        let is_new_call = message.is_initial_invite();
        let status = message.status().filter(|status| *status > 100 && message.transaction_method() == "INVITE");
        match (role, sent, status) {
            (Role::Ue | Role::Msc, true, None) if is_new_call => self.on_call(role, message, now),
            (Role::Ue | Role::Msc, true, None) if message.is("CANCEL") => self.on_cancel(message, now),
            (Role::Ue | Role::Msc, true, None) if message.is("ACK") => self.on_ack(message, now),
            (Role::Ue | Role::Msc, false, Some(status)) => self.on_response(message, status, now),
            (Role::Psap, false, None) if is_new_call => self.on_arrival(message, now),
            (Role::Psap, true, Some(status)) => self.on_psap_response(message, status, now),
            _ => {}
        }
    }

    fn on_call(&mut self, role: Role, invite: &Message, now: Instant) {
        self.forget_old(now);
        self.note_further_invite(invite);
        let is_emergency = self.declared.identifier(invite.uri()).is_some();
        let is_in_scope = match self.scope {
            Scope::Emergency => false,
            Scope::AllButTestNumbers => strip_prefix(invite.uri(), "urn:").is_none() && !is_to_test_number(invite),
            Scope::Every => true,
        };
        let is_certain = is_emergency || (is_in_scope && role == Role::Ue);
        if self.calls.contains_key(invite.call_id()) || !(is_certain || strip_prefix(invite.uri(), "urn:").is_some()) {
            return;
        }
        let call = Call {
            placed: now,
            is_look_alike: !is_certain,
            marks: self.marks_of(invite),
            is_shared: false,
            presence: Presence::NotYet,
            credits: [0; 3],
            parties: Vec::new(),
            own_rings_left: 1,
            own_announcements_left: 1,
            has_changed_refusal: false,
            first_heard: None,
            in_doubt_since: None,
            time_in_doubt: None,
            is_over: false,
        };
        self.calls.insert(invite.call_id().to_owned(), call);
    }

    fn on_cancel(&mut self, cancel: &Message, now: Instant) {
        let Some(call) = self.calls.get(cancel.call_id()) else { return };
        if call.in_doubt_since.is_none_or(|since| now - since <= AT_ONCE) {
            self.close(cancel.call_id());
        }
    }

    /// From now on this call is in no doubt, and an 18x that comes late raises none.
    fn close(&mut self, call_id: &str) {
        let call = &mut self.calls[call_id];
        (call.is_over, call.in_doubt_since) = (true, None);
        if !self.guesses.is_empty() {
            self.guesses.remove(&(call.placed, call_id.to_owned()));
        }
    }

    /// Until its ACK a final response is repeated, and must still be known then.
    fn on_ack(&mut self, ack: &Message, now: Instant) {
        if self.calls.get(ack.call_id()).is_some_and(|call| call.is_over) {
            self.finished.push_back((now, ack.call_id().to_owned()));
        }
    }

    fn on_arrival(&mut self, invite: &Message, now: Instant) {
        let key = leg_key(invite);
        if self.legs.contains_key(&key) {
            return;
        }
        let is_known = self.calls.contains_key(invite.call_id());
        let marked = if is_known { None } else { self.call_with_marks_of(invite) };
        let leg = Leg {
            arrived: now,
            credited: [false; 3],
            tag: None,
            is_refused: false,
            call: None,
            is_marked: marked.is_some(),
        };
        self.legs.insert(key.clone(), leg);
        if let Some(call_id) = marked.as_deref().or(is_known.then_some(invite.call_id())) {
            return self.join(call_id, &key, now);
        }
        match self.oldest_doubt().map(|(call_id, _)| call_id.to_owned()) {
            Some(call_id) => self.guess(&call_id, &key, now),
            None => self.credit(Sign::Arrival, invite, now),
        }
    }

    /// Takes a leg at our PSAP for this call's, which is then in doubt no longer.
    fn join(&mut self, call_id: &str, leg_key: &str, now: Instant) {
        let Some(call) = self.calls.get_mut(call_id) else { return };
        call.presence = Presence::AtOurPsap;
        if let Some(since) = call.in_doubt_since.take() {
            call.time_in_doubt = Some(now - since);
        }
        if let Some(leg) = self.legs.get_mut(leg_key) {
            leg.call = Some(call_id.to_owned());
            if leg.is_refused {
                call.presence = Presence::Refused;
            }
        }
    }

    /// Joins a leg with another Call-ID to a call that it may belong to, and notes that this is a guess.
    fn guess(&mut self, call_id: &str, leg_key: &str, now: Instant) {
        self.join(call_id, leg_key, now);
        let call = &self.calls[call_id];
        if !call.is_over {
            self.guesses.insert((call.placed, call_id.to_owned()));
        }
    }

    /// Puts the oldest call whose arrival was a guess back in doubt, as of its first 18x.
    fn take_back_a_guess(&mut self) {
        let Some((_, call_id)) = self.guesses.pop_first() else { return };
        let Some(call) = self.calls.get_mut(&call_id) else { return };
        (call.presence, call.in_doubt_since) = (Presence::NotYet, call.first_heard);
        self.doubts.extend(call.first_heard.map(|since| (since, call_id)));
    }

    fn on_psap_response(&mut self, response: &Message, status: u16, now: Instant) {
        let key = leg_key(response);
        self.note_psap_tag(&key, response);
        match status {
            ..200 => return self.credit(Sign::Ringing, response, now),
            200..300 => {
                // A B2BUA may ring by itself once it has the answer.
                self.credit(Sign::Ringing, response, now);
                self.credit(Sign::Answer, response, now);
            }
            // A second copy of one INVITE is refused while the first rings on.
            482 => {}
            _ => {
                let Some(leg) = self.legs.get_mut(&key) else { return };
                leg.is_refused = true;
                if let Some(call) = leg.call.as_ref().and_then(|call_id| self.calls.get_mut(call_id)) {
                    call.presence = Presence::Refused;
                }
            }
        }
        self.finished.push_back((now, key));
    }

    /// Each leg gives one credit of each kind, however often its messages are repeated.
    fn credit(&mut self, sign: Sign, message: &Message, now: Instant) {
        let key = leg_key(message);
        let Some(leg) = self.legs.get_mut(&key).filter(|leg| !leg.credited[sign as usize]) else { return };
        leg.credited[sign as usize] = true;
        let marked = leg.call.as_deref().filter(|_| leg.is_marked);
        match self.calls.get_mut(marked.unwrap_or(message.call_id())) {
            Some(call) => call.credits[sign as usize] += 1,
            None => self.open_credits[sign as usize].push_back(OpenCredit { at: now, leg: key }),
        }
    }

    /// Uses a credit up for this call, and says whether there was one.
    fn take_credit(&mut self, sign: Sign, call_id: &str, now: Instant) -> bool {
        let Some(call) = self.calls.get_mut(call_id) else { return false };
        if call.credits[sign as usize] > 0 {
            call.credits[sign as usize] -= 1;
            return true;
        }
        let open = &mut self.open_credits[sign as usize];
        let Some(credit) = open.remove(open.partition_point(|credit| credit.at < call.placed)) else { return false };
        if sign == Sign::Arrival {
            self.guess(call_id, &credit.leg, now);
        }
        true
    }

    fn is_at_our_psap(&mut self, call_id: &str, now: Instant) -> bool {
        while self.calls[call_id].presence != Presence::AtOurPsap {
            if !self.take_credit(Sign::Arrival, call_id, now) {
                return false;
            }
        }
        true
    }

    fn on_response(&mut self, response: &Message, status: u16, now: Instant) {
        let call_id = response.call_id();
        let Some(call) = self.calls.get_mut(call_id) else { return };
        if status >= 300 {
            return self.on_failure(response, now);
        }
        call.first_heard.get_or_insert(now);
        let has_arrived = self.is_at_our_psap(call_id, now);
        let tag = response.tag_of_to().unwrap_or("");
        if status >= 200 {
            return self.on_answer(call_id, tag, now);
        }
        let shows_nothing = self.excuses_18x(call_id, status);
        if status == 180 && !self.may_ring(call_id, tag, now) {
            let key = match self.declared.local_ringback {
                true => "",
                false => ". If the core sends a 180 of its own, declare `local_ringback = true`",
            };
            return self.sound(format!("{STRANGER} rang for an emergency call"), key);
        }
        let call = &mut self.calls[call_id];
        let is_harmless = call.is_over || call.has_changed_refusal || (call.is_look_alike && status != 180);
        if !has_arrived && !is_harmless && !shows_nothing && call.in_doubt_since.is_none() {
            call.in_doubt_since = Some(now);
            self.doubts.insert((now, call_id.to_owned()));
        }
    }

    /// Whether the party with this To tag is our PSAP or, where the lab declares that, the core with its one 180.
    fn may_ring(&mut self, call_id: &str, tag: &str, now: Instant) -> bool {
        let (call, role) = (&mut self.calls[call_id], (Sign::Ringing, tag.to_owned()));
        if call.parties.contains(&role) {
            return true;
        }
        call.parties.push(role);
        if self.declared.local_ringback && call.own_rings_left > 0 {
            call.own_rings_left -= 1;
            return true;
        }
        self.take_credit(Sign::Ringing, call_id, now)
    }

    fn on_answer(&mut self, call_id: &str, tag: &str, now: Instant) {
        let role = (Sign::Answer, tag.to_owned());
        if self.calls[call_id].parties.contains(&role) {
            return;
        }
        if !self.take_credit(Sign::Answer, call_id, now) {
            return self.sound(format!("{STRANGER} answered an emergency call"), "");
        }
        self.close(call_id);
        let call = &mut self.calls[call_id];
        call.parties.push(role);
        self.usual_doubt = self.usual_doubt.or(call.time_in_doubt);
        if call.presence == Presence::NotYet {
            call.presence = Presence::AtOurPsap;
            self.take_back_a_guess();
        }
    }

    fn on_failure(&mut self, failure: &Message, now: Instant) {
        let call = &self.calls[failure.call_id()];
        let is_in_doubt = call.in_doubt_since.is_some_and(|since| !self.excuses_failure(now - since));
        let may_be_a_strangers = call.presence == Presence::NotYet && is_in_doubt;
        // The caller may send the INVITE again, and that is then the same call. The core rings for each.
        if failure.is_retried() {
            let call = &mut self.calls[failure.call_id()];
            call.own_rings_left = 1;
            if !may_be_a_strangers {
                call.in_doubt_since = None;
            }
            return;
        }
        if may_be_a_strangers {
            let status = failure.status().unwrap_or(0);
            let what = format!(
                "{STRANGER} may have taken an emergency call: it drew an 18x and then {status}, and never arrived"
            );
            return self.sound(what, self.hint_at_announcements());
        }
        // The core may have refused it by itself, so only a leg that our PSAP has refused is taken for this call's.
        if call.presence == Presence::NotYet && !call.is_over {
            let arrivals = &mut self.open_credits[Sign::Arrival as usize];
            let is_its_own = |credit: &OpenCredit| {
                credit.at >= call.placed && self.legs.get(&credit.leg).is_some_and(|leg| leg.is_refused)
            };
            if let Some(at) = arrivals.iter().position(is_its_own) {
                arrivals.remove(at);
            }
        }
        self.close(failure.call_id());
    }

    fn sound(&mut self, what: String, more: &str) {
        self.alarm.get_or_insert(format!("{what}, so the call was ended and no more were made. {CURE}{more}"));
    }

    fn oldest_doubt(&mut self) -> Option<(&str, Instant)> {
        while let Some((since, call_id)) = self.doubts.first()
            && self.calls.get(call_id).and_then(|call| call.in_doubt_since) != Some(*since)
        {
            self.doubts.pop_first();
        }
        self.doubts.first().map(|(since, call_id)| (call_id.as_str(), *since))
    }

    /// When the oldest doubt runs out.
    pub fn deadline(&mut self) -> Option<Instant> {
        let announcement = self.announcement;
        self.oldest_doubt().map(|(_, since)| since + announcement)
    }

    /// When the doubt about this call runs out, if there is one.
    pub fn deadline_of(&self, call_id: &str) -> Option<Instant> {
        Some(self.calls.get(call_id)?.in_doubt_since? + self.announcement)
    }

    pub(super) fn has_alarm(&self) -> bool {
        self.alarm.is_some()
    }

    /// Why all calling must stop, if it must.
    pub fn alarm(&mut self, now: Instant) -> Option<&str> {
        if self.deadline().is_some_and(|deadline| deadline <= now) {
            let limit = humantime::format_duration(self.announcement);
            let what =
                format!("{STRANGER} may have taken an emergency call: it drew an 18x, and did not arrive in {limit}");
            let hint = ". If the core plays an announcement first, raise `announcement` under [timers], which is `wait` \
                and at most 4s unless it is set";
            self.sound(what, &[hint, self.hint_at_announcements()].concat());
        }
        self.alarm.as_deref()
    }

    /// Whether a further call may be placed. None may while one is in doubt for longer than is usual with this core.
    pub fn allows_calls(&mut self, now: Instant) -> bool {
        let tolerance = self.usual_doubt.map_or(Duration::ZERO, |usual| usual * 2 + AT_ONCE);
        self.alarm.is_none() && self.oldest_doubt().is_none_or(|(_, since)| now - since < tolerance)
    }

    fn forget_old(&mut self, now: Instant) {
        while let Some((_, key)) = self.finished.pop_front_if(|(at, _)| now - *at > AFTERMATH) {
            if self.calls.get(&key).is_some_and(|call| !call.is_shared) {
                self.calls.remove(&key);
            }
            self.legs.remove(&key);
        }
        while self.calls.front().is_some_and(|(_, call)| now - call.placed > LONGEST_CALL) {
            self.calls.pop_front();
        }
        while self.legs.front().is_some_and(|(_, leg)| now - leg.arrived > LONGEST_CALL) {
            self.legs.pop_front();
        }
        while self.guesses.first().is_some_and(|(placed, _)| now - *placed > LONGEST_CALL) {
            self.guesses.pop_first();
        }
        // A credit from before the oldest call is of use to none.
        let oldest = self.calls.front().map_or(now, |(_, call)| call.placed);
        for open in &mut self.open_credits {
            open.drain(..open.partition_point(|credit| credit.at < oldest));
        }
    }
}

#[cfg(test)]
mod tests;
