//! The one guard on test calls: whoever rings or answers an emergency call must be our PSAP.
//!
//! It sees every message of our roles. Each time our PSAP gets a call, rings or answers, that is credited to the call
//! with the same Call-ID. A B2BUA changes the Call-ID, so the credit is then open to any call that was placed before.
//! Each party that rings or answers at the caller uses one credit up, and one that finds none is a stranger.
//!
//! Early media with no credit may be the core's own announcement or a gateway's ringing (RFC 3960). Such a call is in
//! doubt until it arrives at our PSAP, and it has only the `announcement` time for that.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use hashlink::LinkedHashMap;

use crate::lab::{Declared, Lab};
use crate::sip::Message;
use crate::sip::grammar::strip_prefix;
use crate::trace::Party;

/// How long a call is still watched after its final response, for another fork's.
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
    /// Those to a URN or to a declared emergency number.
    Emergency,
    /// Every call of a UE, as the fuzzer may have changed its Request-URI.
    Every,
}

/// What our PSAP has done with a call. It is the index of that kind of credit.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Sign {
    Arrival,
    Ringing,
    Answer,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Presence {
    NotYet,
    AtOurPsap,
    /// Our PSAP has refused it, so the core may announce that, or try another centre.
    Refused,
}

struct Call {
    placed: Instant,
    /// Its Request-URI only looks like an emergency, so the core may refuse it with an announcement.
    is_look_alike: bool,
    presence: Presence,
    credits: [u32; 3],
    /// The To tags of the parties that have rung or answered.
    parties: Vec<(Sign, String)>,
    has_had_local_ringback: bool,
    in_doubt_since: Option<Instant>,
    /// It has had a final response, or was cancelled at once.
    is_over: bool,
}

/// One INVITE at our PSAP.
struct Leg {
    arrived: Instant,
    credited: [bool; 3],
    is_refused: bool,
    /// The Call-ID of the call that it is taken for.
    call: Option<String>,
}

/// A credit that any call may use which was placed before it.
struct OpenCredit {
    at: Instant,
    leg: String,
}

pub struct CallGuard {
    declared: Declared,
    scope: Scope,
    announcement: Duration,
    calls: LinkedHashMap<String, Call>,
    legs: LinkedHashMap<String, Leg>,
    open_credits: [VecDeque<OpenCredit>; 3],
    /// The Call-IDs of the calls in doubt, the oldest first.
    doubts: VecDeque<String>,
    /// How long the first doubt took to clear. A core that always rings first always takes about as long.
    usual_doubt: Option<Duration>,
    /// The calls and legs that have had their final response, and when.
    finished: VecDeque<(Instant, String)>,
    alarm: Option<String>,
}

fn leg_key(message: &Message) -> String {
    [message.call_id(), message.branch().unwrap_or("")].join(" ")
}

impl CallGuard {
    pub fn new(lab: &Lab, scope: Scope) -> Self {
        Self {
            declared: lab.declared.clone(),
            scope,
            announcement: lab.timers.announcement(),
            calls: LinkedHashMap::new(),
            legs: LinkedHashMap::new(),
            open_credits: Default::default(),
            doubts: VecDeque::new(),
            usual_doubt: None,
            finished: VecDeque::new(),
            alarm: None,
        }
    }

    /// Takes a message that the role `party` has sent or received.
    pub fn note(&mut self, party: Party, message: &Message, sent: bool, now: Instant) {
        let is_new_call = message.is("INVITE") && message.tag("To").is_none();
        let status = message.status().filter(|status| *status > 100 && message.transaction_method() == "INVITE");
        match (party, sent, status) {
            (Party::Ue | Party::Msc, true, None) if is_new_call => self.on_call(party, message, now),
            (Party::Ue | Party::Msc, true, None) if message.is("CANCEL") => self.on_cancel(message, now),
            (Party::Ue | Party::Msc, false, Some(status)) => self.on_response(message, status, now),
            (Party::Psap, false, None) if is_new_call => self.on_arrival(message, now),
            (Party::Psap, true, Some(status)) => self.on_psap_response(message, status, now),
            _ => {}
        }
    }

    fn on_call(&mut self, party: Party, invite: &Message, now: Instant) {
        self.forget_old(now);
        let is_emergency = self.declared.identifier(invite.uri()).is_some();
        let is_certain = is_emergency || (self.scope == Scope::Every && party == Party::Ue);
        if self.calls.contains_key(invite.call_id()) || !(is_certain || strip_prefix(invite.uri(), "urn:").is_some()) {
            return;
        }
        let call = Call {
            placed: now,
            is_look_alike: !is_certain,
            presence: Presence::NotYet,
            credits: [0; 3],
            parties: Vec::new(),
            has_had_local_ringback: false,
            in_doubt_since: None,
            is_over: false,
        };
        self.calls.insert(invite.call_id().to_owned(), call);
    }

    fn on_cancel(&mut self, cancel: &Message, now: Instant) {
        let Some(call) = self.calls.get_mut(cancel.call_id()) else { return };
        if call.in_doubt_since.is_none_or(|since| now - since <= AT_ONCE) {
            (call.is_over, call.in_doubt_since) = (true, None);
        }
    }

    fn on_arrival(&mut self, invite: &Message, now: Instant) {
        let key = leg_key(invite);
        if self.legs.contains_key(&key) {
            return;
        }
        self.legs.insert(key.clone(), Leg { arrived: now, credited: [false; 3], is_refused: false, call: None });
        if self.calls.contains_key(invite.call_id()) {
            return self.join(invite.call_id(), &key, now);
        }
        match self.oldest_doubt().map(|(call_id, _)| call_id.to_owned()) {
            Some(call_id) => self.join(&call_id, &key, now),
            None => self.credit(Sign::Arrival, invite, now),
        }
    }

    /// Takes a leg at our PSAP for this call's, which is then in doubt no longer.
    fn join(&mut self, call_id: &str, leg_key: &str, now: Instant) {
        let Some(call) = self.calls.get_mut(call_id) else { return };
        call.presence = Presence::AtOurPsap;
        if let Some(since) = call.in_doubt_since.take() {
            self.usual_doubt.get_or_insert(now - since);
        }
        if let Some(leg) = self.legs.get_mut(leg_key) {
            leg.call = Some(call_id.to_owned());
            if leg.is_refused {
                call.presence = Presence::Refused;
            }
        }
    }

    fn on_psap_response(&mut self, response: &Message, status: u16, now: Instant) {
        let key = leg_key(response);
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
        match self.calls.get_mut(message.call_id()) {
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
            self.join(call_id, &credit.leg, now);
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
        if !self.calls.contains_key(call_id) {
            return;
        }
        let has_arrived = self.is_at_our_psap(call_id, now);
        if status >= 300 {
            return self.on_failure(response, now);
        }
        let sign = if status >= 200 { Sign::Answer } else { Sign::Ringing };
        let party = (sign, response.tag("To").unwrap_or("").to_owned());
        let is_known = self.calls[call_id].parties.contains(&party);
        let is_ours = is_known || self.take_credit(sign, call_id, now);
        let call = &mut self.calls[call_id];
        if is_ours && !is_known {
            call.parties.push(party);
        } else if !is_ours && status == 180 && self.declared.local_ringback && !call.has_had_local_ringback {
            call.has_had_local_ringback = true;
            call.parties.push(party);
        } else if !is_ours && status == 180 {
            let key = if self.declared.local_ringback {
                ""
            } else {
                ". If the core sends a 180 of its own, declare `local_ringback = true`"
            };
            return self.sound(format!("{STRANGER} rang for an emergency call"), key);
        } else if !is_ours && sign == Sign::Answer {
            return self.sound(format!("{STRANGER} answered an emergency call"), "");
        }
        let is_harmless = call.is_over || (call.is_look_alike && status != 180);
        if sign == Sign::Answer {
            (call.in_doubt_since, call.is_over) = (None, true);
            if !is_known {
                self.finished.push_back((now, call_id.to_owned()));
            }
        } else if !has_arrived && !is_harmless && call.in_doubt_since.is_none() {
            call.in_doubt_since = Some(now);
            self.doubts.push_back(call_id.to_owned());
        }
    }

    fn on_failure(&mut self, failure: &Message, now: Instant) {
        // The caller may send the INVITE again, and that is then the same call.
        if failure.is_sent_back() {
            return;
        }
        let call = &mut self.calls[failure.call_id()];
        if call.in_doubt_since.take().is_some() && call.presence == Presence::NotYet {
            let status = failure.status().unwrap_or(0);
            let what = format!(
                "{STRANGER} may have taken an emergency call: it drew an 18x and then {status}, and never arrived"
            );
            return self.sound(what, "");
        }
        // An 18x that the failure has overtaken raises no doubt.
        call.is_over = true;
        self.finished.push_back((now, failure.call_id().to_owned()));
    }

    fn sound(&mut self, what: String, more: &str) {
        self.alarm.get_or_insert(format!("{what}, so the call was ended and no more were made. {CURE}{more}"));
    }

    fn oldest_doubt(&mut self) -> Option<(&str, Instant)> {
        let since = |call_id: &String| self.calls.get(call_id)?.in_doubt_since;
        while self.doubts.front().is_some_and(|call_id| since(call_id).is_none()) {
            self.doubts.pop_front();
        }
        self.doubts.front().and_then(|call_id| Some((call_id.as_str(), since(call_id)?)))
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
            self.sound(
                what,
                ". If the core plays an announcement first, raise `announcement` under [timers], which is \
                              `wait` and at most 4s unless it is set",
            );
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
            self.calls.remove(&key);
            self.legs.remove(&key);
        }
        while self.calls.front().is_some_and(|(_, call)| now - call.placed > LONGEST_CALL) {
            self.calls.pop_front();
        }
        while self.legs.front().is_some_and(|(_, leg)| now - leg.arrived > LONGEST_CALL) {
            self.legs.pop_front();
        }
        // A credit from before the oldest call is of use to none.
        let oldest = self.calls.front().map_or(now, |(_, call)| call.placed);
        for open in &mut self.open_credits {
            open.drain(..open.partition_point(|credit| credit.at < oldest));
        }
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    /// Each step is the role, a method or a status, a Call-ID and perhaps a To tag. They are 100 ms apart.
    fn after(declared: &str, steps: &str) -> (CallGuard, Instant) {
        let mut guard = CallGuard::new(&Lab::minimal(&format!("[declared]\n{declared}")), Scope::Emergency);
        let mut now = Instant::now();
        for step in steps.split(", ") {
            let words = Vec::from_iter(step.split(' '));
            let (party, what, call_id) = (if words[0] == "ue" { Party::Ue } else { Party::Psap }, words[1], words[2]);
            let is_request = what.parse::<u16>().is_err();
            let (start, method) = match is_request {
                true => (format!("{what} urn:service:sos SIP/2.0"), what),
                false => (format!("SIP/2.0 {what} X"), "INVITE"),
            };
            let tag = if is_request { String::new() } else { format!(";tag={}", words.get(3).unwrap_or(&"t")) };
            let text =
                format!("{start}\r\nCall-ID: {call_id}\r\nTo: <urn:service:sos>{tag}\r\nCSeq: 1 {method}\r\n\r\n");
            now += Duration::from_millis(100);
            guard.note(party, &Message::parse(text), is_request == (party == Party::Ue), now);
        }
        (guard, now)
    }

    #[rstest]
    #[case::proxy("ue INVITE a, psap INVITE a, psap 180 a, ue 180 a, ue 180 a, psap 200 a, ue 200 a", "")]
    #[case::b2bua("ue INVITE a, psap INVITE x, psap 180 x, ue 183 a, psap 200 x, ue 200 a, ue 200 a", "")]
    #[case::own_early_media("ue INVITE a, ue 183 a own, psap INVITE x, psap 180 x, ue 180 a", "")]
    #[case::announced_failure("ue INVITE a, psap INVITE a, psap 486 a, ue 183 a own, ue 486 a", "")]
    #[case::announced_failure_of_a_b2bua("ue INVITE a, psap INVITE x, psap 486 x, ue 183 a, ue 486 a", "")]
    #[case::cancelled_at_once("ue INVITE a, ue CANCEL a, ue 183 a, ue 487 a", "")]
    #[case::rings("ue INVITE a, ue 180 a", "`local_ringback = true`")]
    #[case::early_media("ue INVITE a, ue 183 a", "did not arrive in 4s")]
    #[case::queued("ue INVITE a, ue 182 a", "did not arrive in 4s")]
    #[case::early_media_and_failure("ue INVITE a, ue 183 a, ue 486 a", "then 486")]
    #[case::given_up_in_doubt("ue INVITE a, ue 183 a, ue CANCEL a, ue 487 a", "then 487")]
    #[case::answers("ue INVITE a, ue 200 a", "answered")]
    #[case::second_fork_rings("ue INVITE a, psap INVITE a, psap 180 a, ue 180 a, ue 180 a other", "rang")]
    #[case::second_fork_answers("ue INVITE a, psap INVITE x, psap 180 x, ue 180 a, ue 200 a", "answered")]
    #[case::overflow("ue INVITE a, psap INVITE a, psap 486 a, ue 183 a other", "did not arrive")]
    #[case::overflow_behind_a_b2bua("ue INVITE a, psap INVITE x, psap 486 x, ue 183 a", "did not arrive")]
    #[case::one_of_two(
        "ue INVITE a, ue INVITE b, psap INVITE x, psap INVITE x, psap 180 x, ue 183 a, ue 183 b",
        "did not arrive"
    )]
    #[case::earlier_credit("ue INVITE a, psap INVITE x, psap 200 x, ue INVITE b, ue 200 b", "answered")]
    fn only_our_psap_may_take_a_call(#[case] steps: &str, #[case] expected: &str) {
        let (mut guard, now) = after("", steps);
        let alarm = guard.alarm(now + Duration::from_secs(4)).unwrap_or("");
        assert!(alarm.contains(expected) && alarm.is_empty() == expected.is_empty(), "{alarm}");
    }

    #[rstest]
    #[case::arrives("ue INVITE a, ue 180 a own, psap INVITE a, psap 180 a, ue 180 a", false)]
    #[case::never_arrives("ue INVITE a, ue 180 a own", true)]
    #[case::a_stranger_rings_too("ue INVITE a, ue 180 a own, psap INVITE a, ue 180 a other", true)]
    fn local_ringback_excuses_one_180_of_a_call_that_arrives(#[case] steps: &str, #[case] is_stopped: bool) {
        let (mut guard, now) = after("local_ringback = true", steps);
        assert_eq!(guard.alarm(now + Duration::from_secs(4)).is_some(), is_stopped);
    }

    #[test]
    fn no_call_is_placed_while_one_is_in_doubt_for_longer_than_usual() {
        let (mut guard, now) = after("", "ue INVITE a, ue 183 a");
        assert!(!guard.allows_calls(now) && guard.alarm(now).is_none());
        let (mut guard, now) = after("", "ue INVITE a, ue 183 a, psap INVITE a, ue INVITE b, ue 183 b");
        assert!(guard.allows_calls(now + Duration::from_millis(100)));
        assert!(!guard.allows_calls(now + Duration::from_millis(300)));
    }
}
