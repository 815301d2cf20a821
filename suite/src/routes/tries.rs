//! Calls the rows, and again those that got no answer, until it is clear whether that is the row's doing or the rate's.

use std::time::{Duration, Instant};

use super::round::{Progress, Round, State};
use super::table::Table;
use crate::load::{Calls, EndedCall, GeneratorHealth, Judge, NewCall, call_alone, drive, refusal};
use crate::roles::{Abort, FlowResult};

/// A row with no answer counts after this many calls. There are more rounds while further rows get through.
const MIN_ROUNDS: u32 = 3;
const MAX_ROUNDS: u32 = 8;
/// Each round may be so many times slower than the one before.
const SLOWING: f64 = 4.0;
/// The second round is not slowed to below the first of these rates, and no later one to below the second.
const SLOWEST: [f64; 2] = [10.0, 1.0];

const OVERLOADED: &str = "the core answers some calls and not others, so lower --rate";
const LOST: &str = "the core no longer connects even the opening call";
const CURE_FOR_LOST: &str = "If it has flood protection, lower --rate. Go on with --failed";

pub struct Tries<'a> {
    pub table: &'a Table,
    pub judge: Judge<'a>,
    pub rate: f64,
    pub show: &'a mut dyn FnMut(Progress),
}

/// The opening call once more. If that gets through, the core is in service.
struct ControlCall {
    call: EndedCall,
    is_first_try: bool,
}

/// It is tried for twice the `wait` time, and then the run stops with `failure` and `cure`.
async fn control_call(calls: &mut Calls<'_>, failure: &str, cure: &str) -> FlowResult<ControlCall> {
    let (caller, lab) = (&calls.callers.all[0], calls.callers.lab());
    let (end, mut delay) = (Instant::now() + lab.timers.wait * 2, Duration::ZERO);
    loop {
        tokio::time::sleep(delay + lab.timers.pause).await;
        let (invite, media) = caller.prepare(caller.ue.emergency_call());
        let call = call_alone(calls, NewCall { caller: 0, invite, media, expected: None, cell: None }).await;
        let is_first_try = delay.is_zero();
        let (None, Err(abort)) = (call.ending.setup, call.ending.as_flow(&call.trace, lab)) else {
            return Ok(ControlCall { call, is_first_try });
        };
        let asked = refusal(&call.trace).and_then(|entry| entry.message.retry_after());
        delay = (delay * 2).max(lab.timers.t1).max(asked.unwrap_or_default());
        if !is_first_try && Instant::now() + delay > end {
            return Err(Abort::StopRun(format!("{failure}: {}. {cure}", abort.reason())));
        }
    }
}

fn lost_copy(error: std::io::Error) -> Abort {
    Abort::StopRun(format!("cannot read the copy of the table: {error}"))
}

impl Tries<'_> {
    /// Returns why the rows that still have no answer do not count against the core, if they do not.
    pub async fn run(&mut self, calls: &mut Calls<'_>, state: &mut State) -> FlowResult<Option<&'static str>> {
        let cure = "With no --registered, --anonymous or --identities, the rows are called as the opening call was";
        let first = control_call(calls, "the first call was not connected", cure).await?;
        state.learn_from(&first.call, state.overlap);
        calls.callers.stop_postponing();

        let (timers, mut health) = (self.judge.lab.timers, GeneratorHealth::default());
        let (mut number, mut rate, mut rest) = (0, self.rate, Duration::ZERO);
        loop {
            number += 1;
            let rows = self.table.rows(self.judge.lab).map_err(lost_copy)?;
            let mut round = Round::new(state, self.judge, rows, self.show);
            let mut was_in_service = true;
            loop {
                tokio::time::sleep(std::mem::take(&mut rest) + timers.pause).await;
                drive(calls, &mut round, rate, &mut health).await;
                if let Some(error) = round.error.take() {
                    return Err(lost_copy(error));
                }
                if round.is_over() && round.unsettled == 0 {
                    return Ok(None);
                }
                was_in_service &= control_call(calls, LOST, CURE_FOR_LOST).await?.is_first_try;
                if round.is_over() {
                    break;
                }
                round.unanswered = 0;
            }
            let is_down_to_the_rows = round.settled == 0 && was_in_service;
            if number == MAX_ROUNDS || (number >= MIN_ROUNDS && is_down_to_the_rows && round.in_doubt == 0) {
                return Ok((!is_down_to_the_rows).then_some(OVERLOADED));
            }
            // A lower rate is of no use for rows that never get through.
            let is_rate_to_blame = round.settled * 20 > round.unsettled || !was_in_service || round.in_doubt > 0;
            if number == 1 || is_rate_to_blame {
                rate = (rate / SLOWING).max(SLOWEST[usize::from(number > 1)]).min(rate);
            }
            rest = round.retry_after.max(timers.t1);
        }
    }
}
