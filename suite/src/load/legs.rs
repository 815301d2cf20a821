//! The legs of one call at our PSAPs. All of them ring and one answers, so that the core cancels the others.

use std::time::{Duration, Instant};

use super::callers::Answerer;
use crate::lab::Lab;
use crate::stack::{Handle, Session};
use crate::trace::{Entry, Role};

/// The centre that is to answer a call.
pub struct Expected {
    pub centre: String,
    /// How long other centres ring for a fork to it, before one of them answers.
    pub fork_time: Duration,
}

/// A session at the PSAP with this index.
#[derive(Clone, Copy)]
pub struct Leg {
    pub psap: usize,
    pub handle: Handle,
}

impl Leg {
    /// A session that has been forgotten passes any test.
    fn is(self, psaps: &[Answerer], test: impl Fn(&Session) -> bool) -> bool {
        psaps[self.psap].endpoint.driver.get().session(self.handle).is_none_or(test)
    }

    fn respond(self, psaps: &[Answerer], status: u16) {
        let Answerer { endpoint, media } = &psaps[self.psap];
        endpoint.driver.act(|agent| {
            agent.act(self.handle, |session, ua| {
                if session.responses.is_empty() {
                    session.set_media(media.clone());
                }
                session.respond(ua, status, |_| {});
            })
        });
    }

    pub fn dismiss(self, psaps: &[Answerer]) {
        psaps[self.psap].endpoint.driver.act(|agent| agent.dismiss(self.handle));
    }
}

/// Where a call has come, if a centre was expected.
#[derive(Default)]
pub struct Arrivals {
    /// The centres that the core has offered it to at once, each with the place of its INVITE in the trace.
    pub offered: Vec<(String, usize)>,
    /// A further INVITE came after a leg had been cancelled or refused.
    pub has_overflowed: bool,
    pub is_answered_as_expected: bool,
}

#[derive(Default)]
pub struct Legs {
    expected: Option<Expected>,
    all: Vec<Leg>,
    at_expected: Option<Leg>,
    answering: Option<Leg>,
    /// From when any centre may answer.
    fork_deadline: Option<Instant>,
    has_lost_one: bool,
    pub arrivals: Arrivals,
}

impl Legs {
    pub fn new(expected: Option<Expected>) -> Self {
        Self { expected, ..Self::default() }
    }

    /// Takes a message of the call that is no repeat, and the session that it has begun, if any.
    pub fn note(&mut self, entry: &Entry, leg: Option<Leg>, lab: &Lab) {
        self.all.extend(leg);
        let (Some(expected), message) = (&self.expected, &entry.message) else { return };
        if entry.to == Role::Psap && message.is_initial_invite() {
            self.fork_deadline.get_or_insert(Instant::now() + expected.fork_time);
            let centre = lab.centre_of(entry);
            if self.has_lost_one {
                self.arrivals.has_overflowed = true;
            } else if self.arrivals.offered.iter().all(|(own, _)| own != centre) {
                self.arrivals.offered.push((centre.to_owned(), entry.index));
            }
            if centre == expected.centre {
                self.at_expected = self.at_expected.or(leg);
            }
        }
        // A 422 asks for the same INVITE again, and a 482 refuses a second copy of one.
        let is_failure = message.status().is_some_and(|status| status >= 300 && ![422, 482].contains(&status));
        if entry.from == Role::Psap && is_failure && message.transaction_method() == "INVITE" {
            self.has_lost_one |= !self.arrivals.offered.is_empty() && self.answering.is_none();
        }
    }

    /// Rings at each new leg, and answers at one as soon as it may. Returns when it must be called again, unless a
    /// message comes before.
    pub fn serve(&mut self, psaps: &[Answerer], now: Instant) -> Option<Instant> {
        for leg in self.all.iter().filter(|leg| !leg.is(psaps, |session| !session.responses.is_empty())) {
            leg.respond(psaps, 180);
        }
        let has_failed = |leg: &Leg| leg.is(psaps, |session| session.outcome().is_some_and(|end| !end.is_success()));
        let is_waiting = self.fork_deadline.is_some_and(|deadline| now < deadline);
        if self.answering.is_none_or(|leg| has_failed(&leg)) {
            let at_expected = self.at_expected.filter(|leg| !has_failed(leg));
            let first = self.all.iter().copied().find(|leg| !has_failed(leg));
            self.answering = at_expected.or(first.filter(|_| !is_waiting));
            self.arrivals.is_answered_as_expected = at_expected.is_some();
        }
        let Some(leg) = self.answering else { return self.fork_deadline.filter(|_| is_waiting) };
        if !leg.is(psaps, |session| session.outcome().is_some() || session.awaits_acknowledgement()) {
            leg.respond(psaps, 200);
        }
        None
    }

    pub fn is_acknowledged(&self, psaps: &[Answerer]) -> bool {
        self.answering.is_some_and(|leg| leg.is(psaps, |session| session.has_received("ACK")))
    }

    pub fn are_released(&self, psaps: &[Answerer]) -> bool {
        self.all.iter().all(|leg| leg.is(psaps, Session::is_over))
    }

    pub fn dismiss(&self, psaps: &[Answerer]) {
        for leg in &self.all {
            leg.dismiss(psaps);
        }
    }
}
