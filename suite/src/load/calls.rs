//! The calls that are up. Each message moves its own call on, so the work does not grow with their number.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::time::{Duration, Instant};

use super::callers::Callers;
use super::judge::Ending;
use super::legs::{Arrivals, Expected, Leg, Legs};
use super::matching::{Certainty, Matcher};
use crate::media::Media;
use crate::sip::MessageBuilder;
use crate::stack::{Handle, Session};
use crate::trace::{Entry, Role, Trace};

/// The most calls at a time, and the most messages of one call.
const MAX_OPEN: usize = 50_000;
const MAX_ENTRIES: usize = 200;

pub struct NewCall {
    /// The index of its caller.
    pub caller: usize,
    pub invite: MessageBuilder,
    pub media: Media,
    /// With none, the first centre that it comes to answers.
    pub expected: Option<Expected>,
    /// Its cell as on the wire, if that may tell it from other calls.
    pub cell: Option<String>,
}

pub struct EndedCall {
    pub number: u64,
    pub trace: Trace,
    pub ending: Ending,
    pub arrivals: Arrivals,
    /// That its trace has its own legs, and no others.
    pub certainty: Certainty,
}

struct Call {
    caller: usize,
    cell: Option<String>,
    at_ue: Handle,
    legs: Legs,
    /// The Call-IDs that a B2BUA has given it.
    other_call_ids: Vec<String>,
    certainty: Certainty,
    /// How many guesses had been made when it was placed. Any further one may be about a leg of its own.
    guesses_before: u64,
    trace: Trace,
    /// The tap's time at which it was placed.
    since: Duration,
    /// From the INVITE to its 2xx.
    setup: Option<Duration>,
    hang_up_at: Option<Instant>,
    has_hung_up: bool,
    /// It is given up if nothing new has come by then.
    deadline: Instant,
    alarm: Option<Instant>,
}

pub struct Calls<'a> {
    pub callers: &'a Callers,
    /// How long each call lasts.
    hold: Duration,
    open: HashMap<u64, Call>,
    matcher: Matcher,
    guesses: u64,
    alarms: BinaryHeap<Reverse<(Instant, u64)>>,
    /// Legs at a PSAP that could not be told to be any open call's.
    unmatched: Vec<Leg>,
    ended: Vec<EndedCall>,
}

impl<'a> Calls<'a> {
    pub fn new(callers: &'a Callers, hold: Duration) -> Self {
        Self {
            callers,
            hold,
            open: HashMap::new(),
            matcher: Matcher::new(callers.all.len()),
            guesses: 0,
            alarms: BinaryHeap::new(),
            unmatched: Vec::new(),
            ended: Vec::new(),
        }
    }

    pub fn is_busy(&self) -> bool {
        !self.open.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.open.len() >= MAX_OPEN
    }

    pub fn has_open_call_from(&self, cell: &str) -> bool {
        self.matcher.has_open_call_from(cell)
    }

    /// How many open calls have come to no PSAP of ours.
    pub fn undelivered(&self) -> usize {
        self.matcher.undelivered()
    }

    /// Whether a call is open, and has come to no PSAP of ours.
    pub fn is_undelivered(&self, number: u64) -> bool {
        self.open.get(&number).is_some_and(|call| call.legs.arrivals.offered.is_empty())
    }

    /// Returns the call's number. They count from 1.
    pub fn place(&mut self, new: NewCall) -> u64 {
        let NewCall { caller, mut invite, media, expected, cell } = new;
        let (ue, context) = (&self.callers.all[caller].ue, &self.callers.testbed.context);
        let number = self.matcher.admit(caller, cell.as_deref(), &mut invite);
        let (mut trace, since) = (Trace::new(Role::Core), context.recorder.elapsed());
        if let Some(registration) = self.callers.inbox.registrations.borrow().get(ue.call_id()) {
            for entry in registration.iter().take(2) {
                trace.add(Entry { at: Duration::ZERO, ..entry.clone() });
            }
            trace.inherited = trace.entries.len();
        }
        let call = Call {
            caller,
            cell,
            at_ue: ue.endpoint.driver.act(|agent| agent.call(invite, self.callers.pcscf, Some(media))),
            legs: Legs::new(expected),
            other_call_ids: Vec::new(),
            certainty: Certainty::Marked,
            guesses_before: self.guesses,
            trace,
            since,
            setup: None,
            hang_up_at: None,
            has_hung_up: false,
            deadline: Instant::now() + context.lab.timers.wait,
            alarm: None,
        };
        self.open.insert(number, call);
        self.step(number);
        number
    }

    /// Waits for a message, an alarm or `limit`. Returns how much later than asked for it has woken.
    pub async fn wait(&self, limit: Instant) -> Duration {
        let limit = self.alarms.peek().map_or(limit, |Reverse((alarm, _))| limit.min(*alarm)).max(Instant::now());
        let _ = tokio::time::timeout_at(limit.into(), self.callers.inbox.filled.notified()).await;
        // The sockets are read even when there is always more to do.
        if limit <= Instant::now() {
            tokio::task::yield_now().await;
        }
        limit.elapsed()
    }

    /// The session that a message has begun at one of our PSAPs.
    fn leg_begun_by(&self, entry: &Entry) -> Option<Leg> {
        if entry.to != Role::Psap || !entry.message.is_initial_invite() {
            return None;
        }
        let mut psaps = self.callers.psaps.iter().enumerate();
        psaps.find_map(|(psap, own)| Some(Leg { psap, handle: own.endpoint.driver.get().invited_by(&entry.message)? }))
    }

    fn note(&mut self, entry: Entry) -> Option<u64> {
        let (message, leg, lab) = (&entry.message, self.leg_begun_by(&entry), self.callers.lab());
        let known = self.matcher.by_call_id(message.call_id());
        let (mut number, mut certainty) = (known, Certainty::Marked);
        if known.is_none() && leg.is_some() {
            let sole = if self.open.len() == 1 { self.open.keys().next().copied() } else { None };
            (number, certainty) = self.matcher.identify(message, &self.callers.all, sole);
            self.guesses += u64::from(certainty == Certainty::Guessed);
        }
        let Some((number, call)) = number.and_then(|number| Some((number, self.open.get_mut(&number)?))) else {
            self.unmatched.extend(leg);
            return None;
        };
        if known.is_none() {
            call.other_call_ids.push(message.call_id().to_owned());
            call.certainty = call.certainty.max(certainty);
            self.matcher.note_other_call_id(number, message.call_id());
        }
        if leg.is_some() {
            self.matcher.note_delivery(number, call.caller);
        }
        if entry.to == Role::Ue && message.is_success() && message.transaction_method() == "INVITE" {
            call.setup.get_or_insert(entry.at - call.since);
        }
        if call.trace.entries.len() == MAX_ENTRIES {
            self.unmatched.extend(leg);
            return Some(number);
        }
        call.trace.add(Entry { at: entry.at.saturating_sub(call.since), ..entry });
        if let Some(added) = call.trace.entries.last().filter(|added| !added.repeat || leg.is_some()) {
            call.legs.note(added, leg, lab);
            call.deadline = call.deadline.max(Instant::now() + lab.timers.wait);
        }
        Some(number)
    }

    /// Deals with all that has come, and with the alarms that are due. Returns the calls that have ended.
    pub fn work(&mut self) -> Vec<EndedCall> {
        loop {
            let mut numbers = self.take_inbox();
            while self.alarms.peek().is_some_and(|Reverse((alarm, _))| *alarm <= Instant::now()) {
                let Some(Reverse((alarm, number))) = self.alarms.pop() else { break };
                numbers.extend(
                    self.open.get_mut(&number).and_then(|call| call.alarm.take_if(|own| *own == alarm)).map(|_| number),
                );
            }
            if numbers.is_empty() {
                break;
            }
            for number in numbers {
                self.step(number);
            }
        }
        // An INVITE is left over if its call was given up before it came, or if someone else sent it.
        for leg in self.unmatched.drain(..) {
            leg.dismiss(&self.callers.psaps);
        }
        std::mem::take(&mut self.ended)
    }

    fn take_inbox(&mut self) -> Vec<u64> {
        let mut numbers =
            Vec::from_iter(self.callers.inbox.entries.take().into_iter().filter_map(|entry| self.note(entry)));
        numbers.dedup();
        numbers
    }

    fn step(&mut self, number: u64) {
        let Some(call) = self.open.get_mut(&number) else { return };
        let (ue, psaps) = (&self.callers.all[call.caller].ue.endpoint.driver, &self.callers.psaps);
        let (now, wait) = (Instant::now(), self.callers.lab().timers.wait);
        let answer_at = call.legs.serve(psaps, now);
        if let Some(due) = answer_at {
            call.deadline = call.deadline.max(due + wait);
        }
        let is_acknowledged = psaps.is_empty() || call.legs.is_acknowledged(psaps);
        let (is_over, is_answered) = ue
            .get()
            .session(call.at_ue)
            .map_or((true, true), |session| (session.is_over(), session.reply_to("BYE").is_some()));
        if call.setup.is_some() && is_acknowledged && !is_over {
            let due = *call.hang_up_at.get_or_insert(now + self.hold);
            call.deadline = call.deadline.max(due + wait);
            if due <= now {
                call.has_hung_up = true;
                ue.act(|agent| agent.act(call.at_ue, Session::end));
            }
        }
        let is_done = is_over && call.legs.are_released(psaps) && (is_answered || !call.has_hung_up);
        // Whether a call in doubt has gone astray is for the guard to say.
        if call.deadline <= now {
            let (recorder, call_id) = (&self.callers.testbed.context.recorder, self.matcher.mark_of(number));
            if let Some(deadline) = recorder.with_guard(|guard| guard.deadline_of(&call_id)).flatten() {
                call.deadline = deadline + wait;
            }
        }
        if is_done || call.deadline <= now {
            return self.close(number, is_done);
        }
        let due = match call.hang_up_at {
            Some(at) if !call.has_hung_up && !is_over => at,
            _ => answer_at.unwrap_or(call.deadline),
        };
        if call.alarm.is_none_or(|alarm| due < alarm) {
            call.alarm = Some(due);
            self.alarms.push(Reverse((due, number)));
        }
    }

    fn close(&mut self, number: u64, is_done: bool) {
        // The last of its messages may not have been taken yet.
        let others = self.take_inbox();
        if let Some(mut call) = self.open.remove(&number) {
            self.callers.all[call.caller].ue.endpoint.driver.act(|agent| agent.dismiss(call.at_ue));
            call.legs.dismiss(&self.callers.psaps);
            self.matcher.forget(number, call.caller, call.cell.as_deref(), &call.other_call_ids);
            call.trace.end = self.callers.testbed.context.recorder.elapsed() - call.since;
            self.ended.push(EndedCall {
                number,
                trace: call.trace,
                ending: Ending { setup: call.setup, is_done },
                arrivals: call.legs.arrivals,
                certainty: if self.guesses > call.guesses_before { Certainty::Guessed } else { call.certainty },
            });
        }
        let now = Instant::now();
        for other in others {
            if let Some(call) = self.open.get_mut(&other) {
                call.alarm = Some(now);
                self.alarms.push(Reverse((now, other)));
            }
        }
    }
}
