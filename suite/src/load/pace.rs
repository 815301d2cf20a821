//! Places the calls of a plan at a rate, and sees each to its end.

use std::time::{Duration, Instant};

use super::calls::{Calls, EndedCall, NewCall};
use super::health::{GeneratorHealth, SLACK};

/// How often the progress is shown.
const TICK: Duration = Duration::from_millis(200);

/// The calls that fall into one such slot start together. Waking for each costs more than the call itself.
const SLOT_MS: f64 = 4.0;

/// The most calls that start before responses are read again.
const AT_ONCE: usize = 16;

/// Which calls are made, and what becomes of them.
pub trait Plan {
    /// Whether the calls that imsos is late with are made up for, so that the rate holds over the whole run.
    const CATCHES_UP: bool;

    fn has_more(&self) -> bool;
    /// Whether the next call must wait for some that are open.
    fn holds_back(&self, calls: &Calls) -> bool;
    fn place_next(&mut self, calls: &mut Calls, health: &GeneratorHealth);
    fn judge(&mut self, call: EndedCall, health: &GeneratorHealth);
    fn show(&mut self);
}

/// Makes one call while no other is open.
pub async fn call_alone(calls: &mut Calls<'_>, call: NewCall) -> EndedCall {
    calls.place(call);
    loop {
        if let Some(ended) = calls.work().pop() {
            return ended;
        }
        calls.wait(Instant::now() + TICK).await;
    }
}

/// `rate` is in calls a second.
pub async fn drive<P: Plan>(calls: &mut Calls<'_>, plan: &mut P, rate: f64, health: &mut GeneratorHealth) {
    let (mut began, mut placed, mut shown) = (Instant::now(), 0, Instant::now());
    let slot = |placed: u64| (placed as f64 * 1000.0 / rate / SLOT_MS).floor();
    let due = |began: Instant, placed: u64| began + Duration::from_secs_f64(slot(placed) * SLOT_MS / 1000.0);
    let is_held_back = |calls: &Calls, plan: &P| !calls.callers.testbed.context.may_call() || plan.holds_back(calls);
    let may_place = |calls: &Calls, plan: &P| plan.has_more() && !calls.is_full() && !is_held_back(calls, plan);
    while plan.has_more() || calls.is_busy() {
        let now = Instant::now();
        // The calls that are held back are not late by our doing, and must not come as a burst.
        let lag = now.saturating_duration_since(due(began, placed));
        if is_held_back(calls, plan) || (lag > SLACK && !P::CATCHES_UP) {
            began += lag;
        }
        for _ in 0..AT_ONCE {
            if due(began, placed) > now || !may_place(calls, plan) {
                break;
            }
            health.note_start(now - due(began, placed));
            plan.place_next(calls, health);
            placed += 1;
        }
        let ended = calls.work();
        health.note_delay(now.elapsed());
        for call in ended {
            plan.judge(call, health);
        }
        if now - shown >= TICK {
            shown = now;
            health.look_at(&calls.callers.sockets());
            plan.show();
        }
        if plan.has_more() || calls.is_busy() {
            let next = if may_place(calls, plan) { due(began, placed).min(now + TICK) } else { now + TICK };
            health.note_delay(calls.wait(next).await);
        }
    }
}
