//! The calls that are up. Each message moves its own call on, so the work does not grow with their number.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::callers::{Callers, mark};
use super::tally::{Ending, Tally};
use crate::ims::{Imei, location};
use crate::sip::Uri;
use crate::stack::{Handle, Session};
use crate::trace::{Entry, Role, Trace};

/// The most calls at a time, and the most messages of one call.
const MAX_OPEN: usize = 50_000;
const MAX_ENTRIES: usize = 200;

struct Call {
    caller: usize,
    at_ue: Handle,
    at_psap: Vec<Handle>,
    call_id: String,
    /// The Call-IDs that a B2BUA has given it.
    other_call_ids: Vec<String>,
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
    callers: &'a Callers,
    open: HashMap<u64, Call>,
    /// A call's Call-ID is this plus its number, in hex. So a message that comes after its call was given up is
    /// still known for what it is, and is never taken for another call's.
    call_id_base: u64,
    by_other_call_id: HashMap<String, u64>,
    /// For each caller, its calls that have not come to the PSAP yet.
    undelivered: Vec<VecDeque<u64>>,
    alarms: BinaryHeap<Reverse<(Instant, u64)>>,
    /// Calls at the PSAP that could not be told to be any of ours.
    unmatched: Vec<Handle>,
    placed: u64,
    pub tally: Tally<'a>,
}

/// What the PSAP does next: it rings, and answers as soon as it may.
fn take(session: &mut Session, ua: &mut crate::stack::UaCore, media: &crate::media::Media) {
    if session.responses.is_empty() {
        session.set_media(media.clone());
        session.respond(ua, 180, |_| {});
    }
    if !session.awaits_acknowledgement() {
        session.respond(ua, 200, |_| {});
    }
}

impl<'a> Calls<'a> {
    pub fn new(callers: &'a Callers, tally: Tally<'a>) -> Self {
        Self {
            callers,
            open: Default::default(),
            call_id_base: fastrand::u64(..),
            by_other_call_id: Default::default(),
            undelivered: vec![VecDeque::new(); callers.all.len()],
            alarms: Default::default(),
            unmatched: Default::default(),
            placed: 0,
            tally,
        }
    }

    pub fn is_busy(&self) -> bool {
        !self.open.is_empty()
    }

    pub fn may_call(&self) -> bool {
        self.callers.testbed.context.may_call()
    }

    /// How many calls may be placed now.
    pub fn room(&self) -> u64 {
        if self.may_call() { (MAX_OPEN - self.open.len()) as u64 } else { 0 }
    }

    pub fn sockets(&self) -> Vec<SocketAddr> {
        self.callers.endpoints().map(|endpoint| endpoint.driver.local()).collect()
    }

    /// From now on, a call that the core puts off has failed under this load.
    pub fn stop_postponing(&self) {
        for endpoint in self.callers.endpoints() {
            endpoint.driver.act(|agent| agent.ua.profile.postpones = false);
        }
    }

    pub fn place(&mut self) {
        let (number, at) = (self.placed + 1, (self.placed % self.callers.all.len() as u64) as usize);
        let (caller, context) = (&self.callers.all[at], &self.callers.testbed.context);
        let call_id = format!("{:016x}", self.call_id_base.wrapping_add(number));
        let invite = caller.invite(&call_id);
        let (mut trace, since) = (Trace::new(Role::Core), context.recorder.elapsed());
        if let Some(registration) = self.callers.inbox.registrations.borrow().get(caller.ue.call_id()) {
            for entry in registration.iter().take(2) {
                trace.add(Entry { at: Duration::ZERO, ..entry.clone() });
            }
            trace.inherited = trace.entries.len();
        }
        let at_ue =
            caller.ue.endpoint.driver.act(|agent| agent.call(invite, self.callers.pcscf, Some(caller.media.clone())));
        self.undelivered[at].push_back(number);
        let deadline = Instant::now() + context.lab.timers.wait;
        self.open.insert(
            number,
            Call {
                caller: at,
                at_ue,
                at_psap: Default::default(),
                call_id,
                other_call_ids: Vec::new(),
                trace,
                since,
                setup: None,
                hang_up_at: None,
                has_hung_up: false,
                deadline,
                alarm: None,
            },
        );
        (self.placed, self.tally.placed) = (number, number);
        self.step(number);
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

    /// The number of the call that we gave this Call-ID, whether it is still open or not.
    fn number_of(&self, call_id: &str) -> Option<u64> {
        let number = u64::from_str_radix(call_id, 16).ok()?.wrapping_sub(self.call_id_base);
        (1..=self.placed).contains(&number).then_some(number)
    }

    /// The call that an INVITE at the PSAP belongs to, where neither Call-ID nor mark tells: the caller's oldest.
    fn guess(&self, entry: &Entry) -> Option<u64> {
        let (message, all) = (&entry.message, &self.callers.all);
        let numbers = || ["P-Asserted-Identity", "From"].into_iter().flat_map(|name| message.addresses(name));
        let by_number = || {
            let mut numbers = numbers().filter_map(|address| Uri::parse(address.uri).ok()?.number());
            numbers.find_map(|number| {
                all.iter().position(|caller| caller.ue.endpoint.context.lab.subscriber.msisdn.as_str() == number)
            })
        };
        let by_imei = Imei::of(message).and_then(|imei| all.iter().position(|caller| caller.ue.imei == imei));
        match by_imei.or_else(by_number) {
            Some(caller) => self.undelivered[caller].front().copied(),
            // With nothing to tell them apart, all callers send the same.
            None => self.undelivered.iter().filter_map(VecDeque::front).min().copied(),
        }
    }

    fn note(&mut self, entry: Entry) -> Option<u64> {
        let message = &entry.message;
        let is_delivery = entry.to == Role::Psap && message.is_initial_invite();
        let session = match &self.callers.psap {
            Some((psap, _)) if is_delivery => psap.driver.get().invited_by(message),
            _ => None,
        };
        let known = self.number_of(message.call_id()).or_else(|| self.by_other_call_id.get(message.call_id()).copied());
        let mut number = known;
        if number.is_none() && session.is_some() {
            let marked = message.header(location::HEADER).and_then(mark).and_then(|mark| self.number_of(mark));
            number = marked.or_else(|| self.guess(&entry));
        }
        let Some((number, call)) = number.and_then(|number| Some((number, self.open.get_mut(&number)?))) else {
            self.unmatched.extend(session);
            return None;
        };
        if known.is_none() {
            call.other_call_ids.push(message.call_id().to_owned());
            self.by_other_call_id.insert(message.call_id().to_owned(), number);
        }
        if let Some(session) = session {
            call.at_psap.push(session);
            self.undelivered[call.caller].retain(|own| *own != number);
        }
        if entry.to == Role::Ue && message.is_success() && message.transaction_method() == "INVITE" {
            call.setup.get_or_insert(entry.at - call.since);
        }
        if call.trace.entries.len() < MAX_ENTRIES {
            call.trace.add(Entry { at: entry.at.saturating_sub(call.since), ..entry });
            if call.trace.entries.last().is_some_and(|last| !last.repeat) {
                call.deadline = call.deadline.max(Instant::now() + self.callers.testbed.context.lab.timers.wait);
            }
        }
        Some(number)
    }

    /// Deals with all that has come, and with the alarms that are due.
    pub fn work(&mut self) {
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
        for (session, (psap, _)) in self.unmatched.drain(..).zip(self.callers.psap.iter().cycle()) {
            psap.driver.act(|agent| agent.dismiss(session));
        }
    }

    fn take_inbox(&mut self) -> Vec<u64> {
        let mut numbers =
            Vec::from_iter(self.callers.inbox.entries.take().into_iter().filter_map(|entry| self.note(entry)));
        numbers.dedup();
        numbers
    }

    fn step(&mut self, number: u64) {
        let Some(call) = self.open.get_mut(&number) else { return };
        let (ue, now, timers) = (
            &self.callers.all[call.caller].ue.endpoint.driver,
            Instant::now(),
            &self.callers.testbed.context.lab.timers,
        );
        let (mut is_acknowledged, mut is_released) = (true, true);
        if let Some((psap, media)) = &self.callers.psap {
            let has = |handle: &Handle, test: fn(&Session) -> bool| psap.driver.get().session(*handle).is_none_or(test);
            for handle in call
                .at_psap
                .iter()
                .filter(|own| !has(own, |session| session.outcome().is_some() || session.awaits_acknowledgement()))
            {
                psap.driver.act(|agent| agent.act(*handle, |session, ua| take(session, ua, media)));
            }
            is_acknowledged = call.at_psap.iter().any(|own| has(own, |session| session.has_received("ACK")));
            is_released = call.at_psap.iter().all(|own| has(own, Session::is_over));
        }
        let (is_over, is_answered) = ue
            .get()
            .session(call.at_ue)
            .map_or((true, true), |session| (session.is_over(), session.reply_to("BYE").is_some()));
        if call.setup.is_some() && is_acknowledged && !is_over {
            let due = *call.hang_up_at.get_or_insert(now + self.tally.options.hold);
            call.deadline = call.deadline.max(due + timers.wait);
            if due <= now {
                call.has_hung_up = true;
                ue.act(|agent| agent.act(call.at_ue, Session::end));
            }
        }
        let is_done = is_over && is_released && (is_answered || !call.has_hung_up);
        // Whether a call in doubt has gone astray is for the guard to say.
        if call.deadline <= now
            && let Some(deadline) =
                self.callers.testbed.context.recorder.with_guard(|guard| guard.deadline_of(&call.call_id)).flatten()
        {
            call.deadline = deadline + timers.wait;
        }
        if is_done || call.deadline <= now {
            return self.close(number, is_done);
        }
        let due = match call.hang_up_at {
            Some(at) if !call.has_hung_up && !is_over => at,
            _ => call.deadline,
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
            for (session, (psap, _)) in call.at_psap.iter().zip(self.callers.psap.iter().cycle()) {
                psap.driver.act(|agent| agent.dismiss(*session));
            }
            for call_id in &call.other_call_ids {
                self.by_other_call_id.remove(call_id);
            }
            self.undelivered[call.caller].retain(|own| *own != number);
            call.trace.end = self.callers.testbed.context.recorder.elapsed() - call.since;
            self.tally.judge(number, call.trace, Ending { setup: call.setup, is_done });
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
