//! Plays cases one after the other, and stops when the lab is broken, the guard trips or the user asks.

use crate::rules::Caveat;
use std::pin::Pin;
use std::time::{Duration, Instant};

use super::{Case, device, ims};
use crate::lab::Lab;
use crate::roles::{Abort, FlowResult, RunContext};
use crate::rules::{self, Finding};
use crate::stack::MAX_ENTRIES;
use crate::trace::Trace;
use crate::verdict::{Confidence, Evidence, NOT_RUN, Outcome, Policy, Run, Verdict, decide};

/// How long the end of a case waits for its calls and registrations to go.
pub(super) const CLEAN_UP: Duration = Duration::from_secs(2);

/// So much garbage in one case may have crowded out a message.
const FLOOD: u64 = 1000;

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
    /// What casts doubt on the lab, as far as the testbed knows.
    fn confidence(&self) -> Confidence;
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
            Some(opening) if shows_missed_fault(&opening, &self.run, lab) => {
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
        let (end, mut trace) = tokio::select! {
            biased;
            () = &mut self.interrupt => (Err(Abort::StopRun("interrupted".to_owned())), context.recorder.snapshot()),
            played = flow => played,
        };
        let mut confidence = Confidence { is_lossy: context.is_lossy(), ..sut.confidence() };
        let noise = context.recorder.noise();
        self.run.noise += noise;
        self.run.was_slowed |= confidence.is_lossy && context.lab.timers.repeats.is_none();
        if context.recorder.has_overflowed() {
            confidence.incomplete = Some(format!("the case drew more than {MAX_ENTRIES} messages"));
        } else if noise >= FLOOD && matches!(end, Err(Abort::Timeout(_))) {
            confidence.incomplete =
                Some(format!("a message is missing, and {noise} datagrams of garbage may have crowded it out"));
            trace.is_complete = false;
        }
        if let Err(Abort::StopRun(reason)) = &end {
            self.run.stopped = Some(reason.clone());
            // What never came from a dead or unknown target is nobody's fault.
            trace.is_complete = false;
        }
        sut.clean_up().await;
        let evidence = Evidence { results: rules::judge(&trace, &context.lab), end: &end, confidence };
        let outcome = decide(case, Policy { waivers: &context.lab.waivers, is_strict: self.strict }, evidence);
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

/// Whether the opening call has met a fault that would fail any case, and that the cases may have missed only because
/// nothing retransmits it.
fn shows_missed_fault(opening: &Outcome, run: &Run, lab: &Lab) -> bool {
    let policy = Policy { waivers: &lab.waivers, is_strict: false };
    let would_fail_a_case = |finding: &Finding| {
        let mut passed = run.outcomes.iter().filter(|outcome| outcome.verdict == Verdict::Pass);
        passed.any(|outcome| policy.waiver_for(&outcome.case.id, finding.rule).is_none())
    };
    let mut failing = opening.findings.iter().filter(|weighed| weighed.fails).map(|weighed| &weighed.finding);
    run.verdict() != Verdict::Fail
        && failing.any(|finding| finding.caveat == Some(Caveat::NeverRepeated) && would_fail_a_case(finding))
}
