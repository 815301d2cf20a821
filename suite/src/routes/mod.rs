//! Checks a routing table: each row is one judged call, which must come to the centre that the row names.

mod judge;
mod plot;
mod result_file;
mod results;
mod round;
mod selection;
mod summary;
pub mod table;
mod tries;

use std::io::{self, Write};
use std::pin::{Pin, pin};
use std::time::{Duration, Instant};

use result_file::ResultFile;
pub use results::Results;
use results::Status;
pub use round::Progress;
use round::State;
pub use selection::{Earlier, select};
use summary::Summary;
use table::Table;
use tries::Tries;

use crate::lab::{Ims, Lab, UeKind};
use crate::load::{Callers, Calls, Judge, unless_interrupted};
use crate::roles::{Abort, FlowResult};
use crate::run::place_opening_call;
use crate::trace::Role;
use crate::verdict::Run;

/// Calls a second, unless the user says otherwise: for a core on this machine, and for one that others may be using.
const RATE_ON_LOOPBACK: f64 = 1000.0;
const RATE_ELSEWHERE: f64 = 10.0;
/// The most rows that the reason for a stop names.
const MAX_NAMED: usize = 5;

const PROBED: &str = "the core probes its centres, and may have had some out of service when the run began. If so, run \
    `imsos serve psap` until it has them back, and then go on with --failed";

pub struct Options {
    /// What the reports call the table.
    pub name: String,
    /// Calls a second.
    pub rate: f64,
    /// With none, the rows are called as the opening call was.
    pub kind: Option<UeKind>,
    pub identities: u32,
    pub strict: bool,
}

/// The lab's `pause` lies between any two calls.
pub fn default_rate(lab: &Lab, ims: &Ims) -> f64 {
    let is_on_loopback = UeKind::ALL.into_iter().all(|kind| ims.pcscf_for(kind).socket().ip().is_loopback());
    let rate = if is_on_loopback { RATE_ON_LOOPBACK } else { RATE_ELSEWHERE };
    if lab.timers.pause.is_zero() { rate } else { rate.min(1.0 / lab.timers.pause.as_secs_f64()) }
}

/// The registration that the opening call was made on.
fn kind_of_opening(run: &Run) -> UeKind {
    let entries = run.outcomes.iter().filter_map(|outcome| outcome.trace.as_ref()).flat_map(|trace| &trace.entries);
    let invite = entries.rev().find(|entry| entry.from == Role::Ue && entry.message.is_initial_invite());
    let has = |name, text| invite.and_then(|entry| entry.message.header(name)).is_some_and(|own| own.contains(text));
    if has("From", "@anonymous.invalid") {
        UeKind::Unregistered
    } else if has("Contact", ";sos") {
        UeKind::Emergency
    } else {
        UeKind::Normal
    }
}

pub struct Routes<'a> {
    lab: &'a Lab,
    table: &'a Table,
    options: &'a Options,
    state: State,
}

impl<'a> Routes<'a> {
    /// `results` says which rows are left out.
    pub fn new(lab: &'a Lab, table: &'a Table, options: &'a Options, results: Results) -> Self {
        Self { lab, table, options, state: State::new(results) }
    }

    /// Places the opening call, and then those of the rows. The run has no cases for the rows yet.
    pub async fn call(
        &mut self,
        ims: &Ims,
        interrupt: impl Future<Output = ()>,
        mut show: impl FnMut(Progress),
    ) -> Run {
        let (began, mut interrupt) = (Instant::now(), pin!(interrupt));
        let (mut run, is_open) = place_opening_call(self.lab, self.options.strict, interrupt.as_mut()).await;
        run.unneeded_waivers.clear();
        if !is_open {
            return run;
        }
        let kind = self.options.kind.unwrap_or_else(|| kind_of_opening(&run));
        run.failed_opening = run.outcomes.pop().filter(|opening| opening.findings.iter().any(|weighed| weighed.fails));
        let end = self.call_rows(ims, kind, interrupt, &mut show).await;
        self.state.results.settle(end.clone().unwrap_or(Some("the run stopped before that was confirmed")));
        Run { time: began.elapsed(), stopped: end.err().map(|abort| abort.reason().to_owned()), ..run }
    }

    /// Returns why the rows that still have no answer do not count, if they do not.
    async fn call_rows(
        &mut self,
        ims: &Ims,
        kind: UeKind,
        mut interrupt: Pin<&mut impl Future<Output = ()>>,
        show: &mut dyn FnMut(Progress),
    ) -> FlowResult<Option<&'static str>> {
        let (lab, options) = (self.lab, self.options);
        let callers = unless_interrupted(interrupt.as_mut(), Callers::open(lab, ims, kind, options.identities)).await?;
        let mut calls = Calls::new(&callers, Duration::ZERO);
        let mut tries =
            Tries { table: self.table, judge: Judge { lab, is_strict: options.strict }, rate: options.rate, show };
        let context = &callers.testbed.context;
        let end = unless_interrupted(interrupt, context.guarded(tries.run(&mut calls, &mut self.state))).await;
        let undelivered = self.state.abandon_open_rows(&calls);
        let has_strayed = context.recorder.with_guard(|guard| guard.alarm(Instant::now()).is_some()) == Some(true);
        if self.state.progress.failed > 0 && callers.testbed.psap()?.probes() > 0 {
            tracing::warn!("{PROBED}");
        }
        callers.clean_up().await;
        match end {
            Err(abort) if has_strayed && !undelivered.is_empty() => {
                let named = undelivered[..undelivered.len().min(MAX_NAMED)].join(", ");
                let hint = "Each centre that the core routes to belongs under [centres]";
                Err(Abort::StopRun(format!("{}. {hint}. The oldest calls under way were of {named}", abort.reason())))
            }
            end => end,
        }
    }

    /// Gives the run a case for each expected centre, and writes the table with its results to `out`. The cases are
    /// whole even if that fails.
    pub fn conclude(mut self, run: &mut Run, out: impl Write) -> io::Result<()> {
        let mut summary = Summary::new(self.options.name.clone(), self.options.rate);
        let mut file = ResultFile::begin(out, self.table);
        let (mut rows, results) = (self.table.rows(self.lab)?, &mut self.state.results);
        while let Some((index, row)) = rows.next_wanted(|index| results.of(index).status != Status::InOtherShard)? {
            let call = results.kept.remove(&index);
            summary.add(&row, results.of(index), call);
            file = file.and_then(|mut file| file.add(&row, results.of(index)).map(|()| file));
        }
        summary.add_to(run, &Vec::from_iter(self.state.judged.into_values()));
        run.flag_waivers(self.lab);
        file?.finish()
    }
}
