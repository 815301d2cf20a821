//! Plays cases one after the other, and stops when the lab is broken, the guard trips or the user asks.

use crate::rules::{self, Caveat, Finding};
use std::pin::Pin;
use std::time::{Duration, Instant};

use crate::catalogue;
use crate::ims::conditions::Conditions;
use crate::lab::Lab;
use crate::roles::{Abort, FlowResult};
use crate::scenario::{self, Case, Expectations};
use crate::stack::MAX_ENTRIES;
use crate::testbed::Testbed;
use crate::trace::Role;
use crate::verdict::{Confidence, Evidence, NOT_RUN, Outcome, Policy, Run, Verdict, decide};

/// So much garbage in one case may have crowded out a message.
const FLOOD: u64 = 1000;
/// How long a proxy may take for its 100 Trying (RFC 3261 17.2.1).
const FIRST_RESPONSE: Duration = Duration::from_millis(200);

/// Gets each outcome as it comes, and whether it stops the run.
type Progress<'a> = Box<dyn FnMut(&Outcome, bool) + 'a>;

/// A run under way. It may go through more than one lab.
pub struct Runner<'a> {
    strict: bool,
    /// Whether the run adds a case that shows a failure of the main job, where no verdict would say so.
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
        let cases = Vec::from_iter(cases.iter().filter(|case| case.target == lab.target()));
        if !cases.is_empty() {
            self.run_on(Testbed::open(lab), lab, &cases).await;
            self.run.labs.push(lab.settings.clone());
        }
        self.run.flag_waivers(lab);
    }

    fn report(&mut self, outcome: Outcome) {
        let has_stopped_run = self.run.stopped.is_some() && outcome.trace.is_some();
        // The summary counts the cases that a stopped run did not get to.
        if self.run.stopped.is_none() || has_stopped_run {
            (self.progress)(&outcome, has_stopped_run);
        }
        self.run.outcomes.push(outcome);
    }

    /// Stops the run before its next case.
    pub fn stop(&mut self, reason: String) {
        self.run.stopped.get_or_insert(reason);
    }

    pub fn skip(&mut self, cases: &[Case], reason: &str) {
        for case in cases {
            self.report(Outcome::unplayed(case, Verdict::Skipped, reason));
        }
    }

    /// Takes over a run that was played beside this one, as if its cases had come next.
    pub fn append(&mut self, other: Run) {
        let stopping = other.stopped.as_ref().and_then(|_| other.outcomes.iter().rposition(|own| own.trace.is_some()));
        let earlier_stop = self.run.stopped.clone();
        for (at, mut outcome) in other.outcomes.into_iter().enumerate() {
            match &earlier_stop {
                Some(reason) if outcome.verdict != Verdict::Skipped => {
                    outcome = Outcome::unplayed(&outcome.case, Verdict::Inconclusive, format!("{NOT_RUN}{reason}"));
                }
                None if Some(at) == stopping => self.run.stopped.clone_from(&other.stopped),
                _ => {}
            }
            self.report(outcome);
        }
        self.run.stopped = self.run.stopped.take().or(other.stopped);
        self.run.labs.extend(other.labs);
        self.run.noise += other.noise;
        self.run.was_slowed |= other.was_slowed;
        self.run.failed_opening = self.run.failed_opening.take().or(other.failed_opening);
    }

    pub fn finish(self) -> Run {
        Run { time: self.began.elapsed(), ..self.run }
    }

    /// An opening case that was not asked for is judged like any other. It is reported only if it stops the run, or
    /// shows a fault that the other cases may have missed.
    async fn run_on(&mut self, testbed: FlowResult<Testbed>, lab: &Lab, cases: &[&Case]) {
        if let Err(abort) = &testbed {
            self.stop(abort.reason().to_owned());
        }
        let mut opening = None;
        if let Some(case) = opening_for(lab, cases)
            && let (Ok(testbed), None) = (&testbed, &self.run.stopped)
        {
            let outcome = self.play(testbed, case).await;
            if self.run.stopped.is_some() {
                self.report(outcome);
            } else {
                opening = Some(outcome);
            }
        }
        let first = self.run.outcomes.len();
        for case in in_playing_order(testbed.as_ref().ok(), cases) {
            let outcome = match (case.unmet(lab), &testbed, &self.run.stopped) {
                (Some(reason), ..) => Outcome::unplayed(case, Verdict::Skipped, reason),
                (None, Ok(testbed), None) => self.play(testbed, case).await,
                (None, _, stopped) => Outcome::unplayed(
                    case,
                    Verdict::Inconclusive,
                    format!("{NOT_RUN}{}", stopped.as_deref().unwrap_or("")),
                ),
            };
            self.report(outcome);
        }
        self.run.outcomes[first..]
            .sort_by_cached_key(|outcome| cases.iter().position(|case| case.id == outcome.case.id));
        if let Ok(testbed @ Testbed::Core(core)) = &testbed
            && core.was_refused_registration()
            && self.adds_cases
            && self.run.verdict() == Verdict::Pass
        {
            let outcome = self.play(testbed, catalogue::opening_registration()).await;
            self.report(outcome);
        }
        match opening.filter(|opening| opening.verdict == Verdict::Fail) {
            Some(opening) if shows_missed_fault(&opening, &self.run, lab) => self.report(opening),
            Some(opening) => self.run.failed_opening = Some(opening),
            None => {}
        }
    }

    async fn play(&mut self, testbed: &Testbed, case: &Case) -> Outcome {
        let began = Instant::now();
        let context = testbed.context();
        let expectations = Expectations::default();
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
                end = scenario::play(testbed, case, &expectations) => end,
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
            (testbed.explain(end, &trace).await, trace)
        };
        let (end, mut trace) = tokio::select! {
            biased;
            () = &mut self.interrupt => {
                let trace = context.recorder.snapshot();
                // A call can be cancelled only once it has had a response, and that may be on its way.
                context.recorder.within(FIRST_RESPONSE, || None::<()>).await;
                (Err(Abort::StopRun("interrupted".to_owned())), trace)
            }
            played = flow => played,
        };
        let mut confidence = Confidence { is_lossy: context.is_lossy(), ..testbed.confidence() };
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
        testbed.clean_up().await;
        let mut results = rules::judge(&trace, &context.lab);
        // What an earlier case has left in the trace is nothing that this one has put to the test.
        if trace.entries.len() == trace.inherited && trace.dialling().is_none() {
            results.judged.clear();
        }
        expectations.add_to(&mut results);
        let evidence = Evidence { results, end: &end, confidence };
        let outcome = decide(case, Policy { waivers: &context.lab.waivers, is_strict: self.strict }, evidence);
        // After any finding the handset is restarted, so that the next case can meet the same fault.
        if let Testbed::Handset(testbed) = testbed
            && case.shares_restart
            && outcome.verdict == Verdict::Pass
            && outcome.findings.is_empty()
        {
            testbed.offer_conditions();
        }
        let lab = self.run.stopped.is_none().then(|| context.lab.settings.clone());
        Outcome { trace: Some(trace), lab, time: began.elapsed(), ..outcome }
    }
}

/// The cases in their order, but with those that can share a restart of the handset right after the first of them.
fn in_playing_order<'c>(testbed: Option<&Testbed>, cases: &[&'c Case]) -> Vec<&'c Case> {
    let Some(Testbed::Handset(testbed)) = testbed else { return cases.to_vec() };
    let mut groups: Vec<(Option<Conditions>, Vec<&Case>)> = Vec::new();
    for case in cases {
        let conditions = case.conditions(&testbed.context.lab, testbed.ordinary_conditions(&case.id)).ok();
        let shared = conditions.filter(|_| case.shares_restart && testbed.device().share_restarts);
        let is_same =
            |other: &Option<Conditions>| shared.as_ref().zip(other.as_ref()).is_some_and(|(a, b)| a.is_same_as(b));
        match groups.iter_mut().find(|(other, _)| is_same(other)) {
            Some((_, group)) => group.push(case),
            None => groups.push((shared, vec![case])),
        }
    }
    groups.into_iter().flat_map(|(_, group)| group).collect()
}

/// Places the opening call for a command that goes on with traffic of its own, and says whether it may.
pub async fn place_opening_call(lab: &Lab, strict: bool, interrupt: impl Future<Output = ()>) -> (Run, bool) {
    let mut runner = Runner { adds_cases: false, ..Runner::new(strict, interrupt, |_, _| {}) };
    runner.run(lab, std::slice::from_ref(catalogue::opening(lab.target()))).await;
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

/// The case that must be played before these, to show that a core is the lab's own and routes to its PSAP.
fn opening_for(lab: &Lab, cases: &[&Case]) -> Option<&'static Case> {
    let playable = Vec::from_iter(cases.iter().filter(|case| case.unmet(lab).is_none()));
    if lab.target() != Role::Core || playable.is_empty() {
        return None;
    }
    let places_calls = playable.iter().any(|case| case.places_calls);
    let opening = if places_calls { catalogue::opening(Role::Core) } else { catalogue::opening_registration() };
    (cases[0].id != opening.id).then_some(opening)
}
