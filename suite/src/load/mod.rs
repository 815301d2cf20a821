//! Emergency calls at a set rate, each judged by the rules of a run. `routes` makes its calls with these parts too.

mod callers;
mod calls;
mod health;
mod judge;
mod legs;
mod matching;
mod options;
mod pace;
mod tally;

use std::pin::pin;
use std::time::Instant;

pub use callers::{Caller, Callers};
pub use calls::{Calls, EndedCall, NewCall};
pub use health::GeneratorHealth;
pub use judge::{Judge, refusal};
pub use legs::Expected;
pub use matching::Certainty;
pub use options::Options;
pub use pace::{Plan, call_alone, drive};
pub use tally::Tally;

use crate::lab::{Ims, Lab, UeKind};
use crate::media::Media;
use crate::roles::{Abort, FlowResult};
use crate::run::place_opening_call;
use crate::sip::MessageBuilder;
use crate::verdict::Run;

/// The same call again and again, from each caller in turn.
struct Load<'a> {
    /// One for each caller.
    invites: Vec<(MessageBuilder, Media)>,
    tally: Tally<'a>,
    show: &'a mut dyn FnMut(&Tally),
}

impl Load<'_> {
    fn next_call(&mut self) -> NewCall {
        let caller = (self.tally.placed % self.invites.len() as u64) as usize;
        self.tally.placed += 1;
        let (invite, media) = self.invites[caller].clone();
        NewCall { caller, invite, media, expected: None, cell: None }
    }

    async fn run(&mut self, calls: &mut Calls<'_>, health: &mut GeneratorHealth) -> FlowResult {
        // The first call goes alone: the others are made only if it gets through.
        let first = call_alone(calls, self.next_call()).await;
        self.judge(first, health);
        self.tally.require_connection()?;
        calls.callers.stop_postponing();
        drive(calls, self, self.tally.options.rate, health).await;
        Ok(())
    }
}

impl Plan for Load<'_> {
    const CATCHES_UP: bool = true;

    fn has_more(&self) -> bool {
        self.tally.placed < self.tally.options.calls
    }

    fn holds_back(&self, _: &Calls) -> bool {
        false
    }

    fn place_next(&mut self, calls: &mut Calls, _: &GeneratorHealth) {
        calls.place(self.next_call());
    }

    fn judge(&mut self, call: EndedCall, _: &GeneratorHealth) {
        self.tally.judge(call.number, call.trace, call.ending);
    }

    fn show(&mut self) {
        (self.show)(&self.tally);
    }
}

pub async fn unless_interrupted<T>(
    interrupt: impl Future<Output = ()>,
    work: impl Future<Output = FlowResult<T>>,
) -> FlowResult<T> {
    tokio::select! {
        biased;
        () = interrupt => Err(Abort::StopRun("interrupted".to_owned())),
        end = work => end,
    }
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

    let kind = if options.is_registered { UeKind::Emergency } else { UeKind::Unregistered };
    let callers = unless_interrupted(interrupt.as_mut(), Callers::open(lab, ims, kind, options.identities)).await;
    let end = match callers {
        Ok(callers) => {
            let invite = |caller: &Caller| caller.prepare(caller.ue.emergency_call().with_position());
            let invites = callers.all.iter().map(invite).collect();
            let mut load = Load { invites, tally: Tally::new(lab, options), show: &mut show };
            let (mut calls, mut health) = (Calls::new(&callers, options.hold), GeneratorHealth::default());
            let driven = callers.testbed.context.guarded(load.run(&mut calls, &mut health));
            let end = unless_interrupted(interrupt, driven).await;
            health.look_at(&callers.sockets());
            callers.clean_up().await;
            run.outcomes.clear();
            load.tally.conclude(&mut run, health.complaint(options.rate), end.is_ok());
            end
        }
        Err(abort) => Err(abort),
    };
    Run { time: began.elapsed(), stopped: end.err().map(|abort| abort.reason().to_owned()), ..run }
}
