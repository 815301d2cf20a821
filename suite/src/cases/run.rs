//! Plays cases one after the other, and stops when the lab is broken, the guard trips or the user asks.

use std::pin::{Pin, pin};
use std::time::{Duration, Instant, SystemTime};

use super::ims::{self, Bench};
use super::verdict::covers;
use super::{Case, Outcome, Verdict};
use crate::lab::{Lab, Waiver};
use crate::roles::Halt;
use crate::rules;
use crate::stack::MAX_ENTRIES;

pub struct Run {
    pub started: SystemTime,
    pub time: Duration,
    pub outcomes: Vec<Outcome>,
    /// Why the run ended before its last case.
    pub stopped: Option<String>,
    /// The waivers that could have covered a finding of this run, and had none to cover.
    pub unneeded_waivers: Vec<Waiver>,
}

impl Run {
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

/// Plays one case. A reason comes with the outcome if the run must stop.
async fn play(
    bench: &Bench,
    case: &Case,
    strict: bool,
    interrupt: Pin<&mut impl Future<Output = ()>>,
) -> (Outcome, Option<String>) {
    let (began, lab) = (Instant::now(), &bench.site.lab);
    bench.site.tap.restart();
    let flow = async {
        let end = tokio::select! {
            biased;
            reason = bench.guard() => Err(Halt::Stop(reason)),
            end = case.play(bench) => end,
        };
        if let Err(Halt::Silence(_)) = end {
            // What the target owes may have been asked for a moment after the wait began.
            bench.site.wait_out().await;
        }
        let seen = bench.site.tap.snapshot();
        (bench.explain(end).await, seen)
    };
    let (mut end, seen) = tokio::select! {
        biased;
        () = interrupt => (Err(Halt::Stop("interrupted".to_owned())), bench.site.tap.snapshot()),
        played = flow => played,
    };
    let mut trace = seen.unwrap_or_else(|start| {
        let flood = Halt::Stall(format!("the case drew more than {MAX_ENTRIES} messages"));
        end = Err(end.clone().err().filter(|halt| matches!(halt, Halt::Stop(_))).unwrap_or(flood));
        start
    });
    let stop = if let Err(Halt::Stop(reason)) = &end { Some(reason.clone()) } else { None };
    if stop.is_some() {
        // What never came from a dead or unknown target is nobody's fault.
        trace.end = Duration::ZERO;
    }
    bench.clean_up().await;
    let mut judgement = rules::judge(&trace, lab);
    if stop.is_some() && !bench.is_open() {
        // Until one call has arrived, wrong routing is as likely the lab's doing as the core's.
        judgement.findings.retain(|finding| finding.rule.id != "route.reaches-psap");
    }
    let outcome = Outcome::of(case, lab, strict, &end, judgement);
    (Outcome { trace: Some(trace), time: began.elapsed(), ..outcome }, stop)
}

/// Runs `cases` against the lab's target. `progress` gets each outcome as it comes, and whether it stops the run.
pub async fn run(
    lab: &Lab,
    cases: &[Case],
    strict: bool,
    interrupt: impl Future<Output = ()>,
    mut progress: impl FnMut(&Outcome, bool),
) -> Run {
    let (started, began, mut interrupt) = (SystemTime::now(), Instant::now(), pin!(interrupt));
    let mut outcomes = Vec::new();
    let opening = ims::opening();
    let is_selected = cases.iter().any(|case| case.id == opening.id);
    let is_needed = cases.iter().any(|case| case.unmet(lab).is_none());
    let order = is_needed.then_some(&opening).into_iter().chain(cases.iter().filter(|case| case.id != opening.id));
    let bench = Bench::open(lab);
    let mut stopped = bench.as_ref().err().map(|halt| halt.reason().to_owned());
    for case in order {
        let is_asked_for = is_selected || case.id != opening.id;
        let outcome = match (case.unmet(lab), &stopped, &bench) {
            (Some(reason), ..) => Outcome::unplayed(case, Verdict::Skipped, reason),
            (None, None, Ok(bench)) => {
                let outcome;
                (outcome, stopped) = play(bench, case, strict, interrupt.as_mut()).await;
                if !is_asked_for && stopped.is_none() {
                    continue;
                }
                outcome
            }
            _ if !is_asked_for => continue,
            _ => {
                Outcome::unplayed(case, Verdict::Inconclusive, format!("not run: {}", stopped.as_deref().unwrap_or("")))
            }
        };
        if outcome.trace.is_some() || stopped.is_none() {
            progress(&outcome, stopped.is_some());
        }
        outcomes.push(outcome);
    }
    let unneeded_waivers = lab.waivers.iter().filter(|waiver| is_unneeded(waiver, &outcomes)).cloned().collect();
    Run { started, time: began.elapsed(), outcomes, stopped, unneeded_waivers }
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
