//! Emergency calls at a set rate, each judged by the rules of a run.

mod callers;
mod calls;
mod health;
mod options;
mod tally;

use std::pin::pin;
use std::time::{Duration, Instant};

use callers::Callers;
use calls::Calls;
use health::GeneratorHealth;
pub use options::Options;
pub use tally::Tally;

use crate::lab::{Ims, Lab};
use crate::roles::{Abort, FlowResult};
use crate::run::place_opening_call;
use crate::verdict::Run;

/// How often the progress is shown.
const TICK: Duration = Duration::from_millis(200);

/// The calls that fall into one such slot start together. Waking for each costs more than the call itself.
const SLOT_MS: f64 = 4.0;

/// Places the calls, and sees each to its end.
async fn drive(
    calls: &mut Calls<'_>,
    options: &Options,
    health: &mut GeneratorHealth,
    show: &mut dyn FnMut(&Tally),
) -> FlowResult {
    // The first call goes alone: the others are made only if it gets through.
    calls.place();
    while calls.is_busy() {
        calls.wait(Instant::now() + TICK).await;
        calls.work();
    }
    calls.tally.require_connection()?;
    calls.stop_postponing();

    let (mut began, mut placed, mut shown) = (Instant::now(), 1, Instant::now());
    let slot = |number: u64| ((number - 1) as f64 * 1000.0 / options.rate / SLOT_MS).floor();
    let due = |began: Instant, number: u64| began + Duration::from_secs_f64(slot(number) * SLOT_MS / 1000.0);
    while placed < options.calls || calls.is_busy() {
        let now = Instant::now();
        // The calls that the guard holds back are not late by our doing, and must not come as a burst.
        if !calls.may_call() && due(began, placed) < now {
            began += now - due(began, placed);
        }
        // A few at a time, so that responses are read in between.
        for _ in 0..calls.room().min(options.calls - placed).min(16) {
            if due(began, placed) <= now {
                health.note_start(now - due(began, placed));
                calls.place();
                placed += 1;
            }
        }
        calls.work();
        if now - shown >= TICK {
            shown = now;
            health.look_at(&calls.sockets());
            show(&calls.tally);
        }
        let next =
            if placed < options.calls && calls.room() > 0 { due(began, placed).min(now + TICK) } else { now + TICK };
        health.note_delay(calls.wait(next).await);
    }
    Ok(())
}

pub async fn load(
    lab: &Lab,
    ims: &Ims,
    options: &Options,
    interrupt: impl Future<Output = ()>,
    mut show: impl FnMut(&Tally),
) -> Run {
    let (began, mut interrupt) = (Instant::now(), pin!(interrupt));
    let (mut run, is_open) = place_opening_call(lab, options.strict, interrupt.as_mut()).await;
    if !is_open {
        return run;
    }

    let interrupted = Abort::StopRun("interrupted".to_owned());
    let callers = tokio::select! { biased; () = interrupt.as_mut() => Err(interrupted.clone()), callers = Callers::open(lab, ims, options) => callers };
    let end = match callers {
        Ok(callers) => {
            let (mut calls, mut health) = (Calls::new(&callers, Tally::new(lab, options)), GeneratorHealth::default());
            let driven = callers.testbed.context.guarded(drive(&mut calls, options, &mut health, &mut show));
            let end = tokio::select! { biased; () = interrupt => Err(interrupted), end = driven => end };
            health.look_at(&calls.sockets());
            callers.clean_up().await;
            run.outcomes.clear();
            calls.tally.conclude(&mut run, health.complaint(options.rate), end.is_ok());
            end
        }
        Err(abort) => Err(abort),
    };
    Run { time: began.elapsed(), stopped: end.err().map(|abort| abort.reason().to_owned()), ..run }
}
