//! Plays cases one after the other, and stops when the lab is broken, the guard trips or the user asks.

use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use super::verdict::{covers, waiver_for};
use super::{Case, Figures, Outcome, Verdict, device, ims};
use crate::lab::{Lab, Waiver};
use crate::roles::{Abort, FlowResult, RunContext};
use crate::rules::{self, Finding, Rule};
use crate::stack::MAX_ENTRIES;
use crate::trace::Trace;

/// How long the end of a case waits for its calls and registrations to go.
pub(super) const CLEAN_UP: Duration = Duration::from_secs(2);

/// So much garbage in one case may have crowded out a message.
const FLOOD: u64 = 1000;

/// How the reason starts for a case that a stopped run did not get to.
pub const NOT_RUN: &str = "not run: ";

/// The roles around one kind of target.
pub trait Sut {
    fn context(&self) -> &RunContext;
    async fn play(&self, case: &Case) -> FlowResult;
    /// A case that must be added, because the run has shown that the target's main job fails and no verdict says so.
    fn missing_case(&self) -> Option<Case> {
        None
    }
    /// Decides whether the way in which a flow ended is the lab's fault, and whether it stops the run.
    async fn explain(&self, end: FlowResult, trace: &Trace) -> FlowResult;
    /// Ends whatever the case has started.
    async fn clean_up(&self);
    /// Whether the lab may have caused this finding, in a case that has stopped the run.
    fn may_be_lab_fault(&self, finding: &Finding) -> bool;
}

pub struct Run {
    pub started: SystemTime,
    pub time: Duration,
    pub outcomes: Vec<Outcome>,
    /// Why the run ended before its last case.
    pub stopped: Option<String>,
    /// The waivers that could have covered a finding of this run, and had none to cover.
    pub unneeded_waivers: Vec<Waiver>,
    /// The settings of each lab, without secrets.
    pub labs: Vec<Arc<str>>,
    /// What a fuzzer's inputs follow from.
    pub seed: Option<u64>,
    pub load: Option<Figures>,
    /// How many messages were ignored as garbage from elsewhere.
    pub noise: u64,
    /// Messages were lost, so that forbidden ones were watched for longer.
    pub was_slowed: bool,
    /// An opening call that was not asked for, and failed. It is no part of the verdict.
    pub failed_opening: Option<Outcome>,
}

impl Run {
    pub fn start() -> Self {
        Self {
            started: SystemTime::now(),
            time: Duration::ZERO,
            outcomes: Vec::new(),
            stopped: None,
            unneeded_waivers: Vec::new(),
            labs: Vec::new(),
            seed: None,
            load: None,
            noise: 0,
            was_slowed: false,
            failed_opening: None,
        }
    }

    pub fn flag_waivers(&mut self, lab: &Lab) {
        self.unneeded_waivers.extend(lab.waivers.iter().filter(|waiver| is_unneeded(waiver, &self.outcomes)).cloned());
    }

    pub fn count(&self, verdict: Verdict) -> usize {
        self.outcomes.iter().filter(|outcome| outcome.verdict == verdict).count()
    }

    pub fn waived(&self) -> usize {
        self.outcomes.iter().flat_map(|outcome| &outcome.findings).filter(|judged| judged.waived.is_some()).count()
    }

    pub fn verdict(&self) -> Verdict {
        match (self.count(Verdict::Fail), self.count(Verdict::Inconclusive), self.count(Verdict::Pass)) {
            (1.., ..) => Verdict::Fail,
            (_, 0, 1..) if self.stopped.is_none() => Verdict::Pass,
            _ => Verdict::Inconclusive,
        }
    }
}

/// Gets each outcome as it comes, and whether it stops the run.
type Progress<'a> = Box<dyn FnMut(&Outcome, bool) + 'a>;

/// A run under way. It may go through more than one lab.
pub struct Runner<'a> {
    strict: bool,
    /// Whether a [`Stage::missing_case`] is played.
    adds_cases: bool,
    /// A case has been played, so the lab's `pause` comes before the next.
    has_played: bool,
    interrupt: Pin<Box<dyn Future<Output = ()> + 'a>>,
    progress: Progress<'a>,
    began: Instant,
    run: Run,
}

impl<'a> Runner<'a> {
    pub fn new(
        strict: bool,
        interrupt: impl Future<Output = ()> + 'a,
        progress: impl FnMut(&Outcome, bool) + 'a,
    ) -> Self {
        let run = Run::start();
        Self {
            strict,
            adds_cases: true,
            has_played: false,
            interrupt: Box::pin(interrupt),
            progress: Box::new(progress),
            began: Instant::now(),
            run,
        }
    }

    /// Runs those of `cases` that are for the lab's kind of target.
    pub async fn run(&mut self, lab: &Lab, cases: &[Case]) {
        let cases: Vec<_> = cases.iter().filter(|case| case.target() == lab.target()).collect();
        match (&lab.ims, &lab.device) {
            _ if cases.is_empty() => {}
            (Some(core), _) => {
                let places_calls = cases.iter().any(|case| case.places_calls && case.unmet(lab).is_none());
                let opening = if places_calls { ims::opening() } else { ims::opening_registration() };
                self.run_on(ims::Bench::open(lab, core), lab, &cases, Some(opening)).await
            }
            (_, Some(handset)) => self.run_on(device::Bench::open(lab, handset), lab, &cases, None).await,
            (None, None) => {}
        }
        self.run.labs.extend(cases.first().map(|_| lab.settings.clone()));
        self.run.flag_waivers(lab);
    }

    /// Stops the run before its next case.
    pub fn stop(&mut self, reason: String) {
        self.run.stopped.get_or_insert(reason);
    }

    pub fn skip(&mut self, cases: &[Case], reason: &str) {
        for case in cases {
            self.run.outcomes.push(Outcome::unplayed(case, Verdict::Skipped, reason));
            (self.progress)(&self.run.outcomes[self.run.outcomes.len() - 1], false);
        }
    }

    pub fn finish(self) -> Run {
        Run { time: self.began.elapsed(), ..self.run }
    }

    /// `opening` is played first even if it was not asked for. It is then reported only if it stops the run, or
    /// has drawn garbage that would go unreported.
    async fn run_on(&mut self, sut: FlowResult<impl Sut>, lab: &Lab, cases: &[&Case], opening: Option<Case>) {
        let opening =
            opening.filter(|opening| cases[0].id != opening.id && cases.iter().any(|case| case.unmet(lab).is_none()));
        if let Err(abort) = &sut {
            self.run.stopped.get_or_insert(abort.reason().to_owned());
        }
        let mut failed_opening = None;
        for (case, is_asked_for) in
            opening.iter().map(|case| (case, false)).chain(cases.iter().map(|case| (*case, true)))
        {
            let outcome = match (case.unmet(lab), &self.run.stopped, &sut) {
                (Some(reason), ..) => Outcome::unplayed(case, Verdict::Skipped, reason),
                (None, None, Ok(sut)) => self.play(sut, case).await,
                _ if !is_asked_for => continue,
                (_, stopped, _) => Outcome::unplayed(
                    case,
                    Verdict::Inconclusive,
                    format!("{NOT_RUN}{}", stopped.as_deref().unwrap_or("")),
                ),
            };
            let is_stopped = self.run.stopped.is_some();
            if is_asked_for || is_stopped {
                if outcome.trace.is_some() || !is_stopped {
                    (self.progress)(&outcome, is_stopped);
                }
                self.run.outcomes.push(outcome);
            } else if outcome.verdict == Verdict::Fail {
                failed_opening = Some(outcome);
            }
        }
        if let Ok(sut) = &sut
            && let Some(case) = sut.missing_case().filter(|_| self.adds_cases && self.run.verdict() == Verdict::Pass)
        {
            let outcome = self.play(sut, &case).await;
            (self.progress)(&outcome, self.run.stopped.is_some());
            self.run.outcomes.push(outcome);
        }
        match failed_opening {
            Some(opening) if shows_missed_garbage(&opening, &self.run, lab) => {
                (self.progress)(&opening, false);
                self.run.outcomes.push(opening);
            }
            Some(opening) => self.run.failed_opening = Some(opening),
            None => {}
        }
    }

    async fn play(&mut self, sut: &impl Sut, case: &Case) -> Outcome {
        let (began, context) = (Instant::now(), sut.context());
        let pause =
            if std::mem::replace(&mut self.has_played, true) { context.lab.timers.pause } else { Duration::ZERO };
        context.recorder.restart();
        let heard_out = async {
            if !pause.is_zero() {
                tokio::time::sleep(pause).await;
                context.recorder.restart();
            }
            let obstacle = || context.recorder.read(|trace| trace.obstacle().map(|(_, what)| what.to_owned()));
            let end = tokio::select! {
                biased;
                end = sut.play(case) => end,
                what = context.recorder.when(obstacle) => Err(Abort::Unexpected(what)),
            };
            match end {
                Err(Abort::StopRun(_)) => {}
                // What the target owes may have been asked for a moment after the wait began.
                Err(Abort::Timeout(_)) => context.wait_out().await,
                _ => context.linger().await,
            }
            end
        };
        let flow = async {
            let end = context.guarded(heard_out).await;
            let trace = context.recorder.snapshot();
            (sut.explain(end, &trace).await, trace)
        };
        let (mut end, mut trace) = tokio::select! {
            biased;
            () = &mut self.interrupt => (Err(Abort::StopRun("interrupted".to_owned())), context.recorder.snapshot()),
            played = flow => played,
        };
        if context.recorder.has_overflowed() && !matches!(end, Err(Abort::StopRun(_))) {
            end = Err(Abort::Unexpected(format!("the case drew more than {MAX_ENTRIES} messages")));
        }
        let noise = context.recorder.noise();
        self.run.noise += noise;
        if noise >= FLOOD && matches!(end, Err(Abort::Timeout(_))) {
            end = Err(Abort::Unexpected(format!(
                "a message is missing, and {noise} datagrams of garbage may have crowded it out"
            )));
            trace.end = Duration::ZERO;
        }
        if let Err(Abort::StopRun(reason)) = &end {
            self.run.stopped = Some(reason.clone());
            // What never came from a dead or unknown target is nobody's fault.
            trace.end = Duration::ZERO;
        }
        let is_lossy = context.is_lossy();
        sut.clean_up().await;
        let mut results = rules::judge(&trace, &context.lab);
        results.findings.retain(|finding| self.run.stopped.is_none() || !sut.may_be_lab_fault(finding));
        let mut outcome = Outcome::of(case, &context.lab, self.strict, &end, results);
        if is_lossy {
            outcome.allow_for_loss();
            self.run.was_slowed |= context.lab.timers.repeats.is_none();
        }
        let lab = self.run.stopped.is_none().then(|| context.lab.settings.clone());
        Outcome { trace: Some(trace), lab, time: began.elapsed(), ..outcome }
    }
}

/// Places the opening call for a command that goes on with traffic of its own, and says whether it may.
pub async fn open_lab(lab: &Lab, strict: bool, interrupt: impl Future<Output = ()>) -> (Run, bool) {
    let mut runner = Runner { adds_cases: false, ..Runner::new(strict, interrupt, |_, _| {}) };
    runner.run(lab, &[super::opening(lab.target())]).await;
    let run = runner.finish();
    let is_open = run.stopped.is_none() && run.outcomes.iter().all(|outcome| outcome.reason.is_none());
    if is_open {
        // Its sockets close once their tasks have seen that they are over.
        tokio::time::sleep(lab.timers.settle).await;
    }
    (run, is_open)
}

/// Garbage would fail any case, but nothing repeats it, so a case may pass only because the network has lost it.
fn shows_missed_garbage(opening: &Outcome, run: &Run, lab: &Lab) -> bool {
    let would_fail = |outcome: &Outcome, rule: &Rule| {
        outcome.verdict == Verdict::Pass && waiver_for(lab, &outcome.case.id, rule).is_none()
    };
    let mut broken = opening.findings.iter().filter(|judged| judged.fails).map(|judged| judged.finding.rule);
    run.verdict() != Verdict::Fail
        && broken
            .any(|rule| rule.id == "sip.unreadable" && run.outcomes.iter().any(|outcome| would_fail(outcome, rule)))
}

fn is_unneeded(waiver: &Waiver, outcomes: &[Outcome]) -> bool {
    let applied = |outcome: &Outcome| outcome.judged.iter().any(|rule| covers(waiver, &outcome.case.id, rule));
    let used = |outcome: &Outcome| {
        outcome
            .findings
            .iter()
            .any(|judged| judged.waived.is_some() && covers(waiver, &outcome.case.id, judged.finding.rule))
    };
    outcomes.iter().any(applied) && !outcomes.iter().any(used)
}
