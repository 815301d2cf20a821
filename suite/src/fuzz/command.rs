//! A whole run of `imsos fuzz` or `imsos replay`, from the opening call to the outcomes.

use std::collections::BTreeMap;
use std::path::Path;
use std::pin::pin;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::campaign::{Campaign, Options, Progress};
use super::finding::{Record, Symptom};
use super::findings::{Findings, info};
use super::generate::Generator;
use super::play::{Core, FuzzTarget, Handset};
use super::trial::{Care, Trials};
use super::warm_up::{WarmedUp, warm_up};
use super::watch::LONGEST_DELAY;
use crate::lab::Lab;
use crate::roles::{Abort, FlowResult};
use crate::rules;
use crate::run::place_opening_call;
use crate::scenario::Case;
use crate::verdict::{Coverage, Outcome, Run, Verdict};

/// A finding to be played again.
pub struct Replay<'a> {
    pub record: &'a Record,
    pub path: &'a Path,
    pub cases: Vec<Case>,
    pub rate: u32,
}

enum Job<'a> {
    Fuzz(&'a Options, &'a mut dyn FnMut(&Progress)),
    Replay(&'a Replay<'a>),
}

#[derive(Default)]
struct Results {
    /// The flows that work, each with the number of its inputs that were judged.
    inputs: BTreeMap<String, u64>,
    skipped: Vec<(String, &'static str)>,
    findings: Findings,
    coverage: Option<Coverage>,
}

impl Results {
    fn outcomes(self, is_whole: bool) -> Vec<Outcome> {
        let mut outcomes = Vec::new();
        for (flow, count) in self.inputs {
            let info = info(&flow, format!("Changes to the flow `{flow}`, apart from any finding"));
            let verdict = if is_whole { Verdict::Skipped } else { Verdict::Inconclusive };
            outcomes.push(match count {
                0 => Outcome::unplayed(&info, verdict, "the run ended before any of its inputs was judged"),
                _ => Outcome {
                    judged: rules::robustness::FUZZ.iter().collect(),
                    measurements: vec![("inputs", count.into())],
                    ..Outcome::new(&info, Verdict::Pass)
                },
            });
        }
        for (flow, reason) in self.skipped {
            outcomes.push(Outcome::unplayed(&info(&flow, format!("The flow `{flow}`")), Verdict::Skipped, reason));
        }
        outcomes.extend(self.findings.into_outcomes());
        outcomes
    }
}

/// Plays the inputs one at a time, and if that does nothing, together.
async fn replay_on<T: FuzzTarget>(trials: &mut Trials<T>, replay: &Replay<'_>, results: &mut Results) -> FlowResult {
    let Replay { record, path, .. } = *replay;
    let (interval, linger) = (trials.watch.pace.interval, LONGEST_DELAY.min(trials.watch.lab().timers.wait));
    let linger = if record.symptom.is_harm() { linger } else { Duration::ZERO };
    let care = Care { interval, is_one_at_a_time: true, linger, probes_each: record.symptom == Symptom::Probe };
    let mut seen = trials.observe(&record.inputs, care).await?;
    if seen.is_none() && record.inputs.len() > 1 {
        seen = trials.observe(&record.inputs, Care { is_one_at_a_time: false, ..care }).await?;
    }
    if let Some(seen) = seen {
        let mut again = record.clone();
        again.observe(seen.symptom, &seen.detail);
        again.confirmed = true;
        results.findings.report(&again, path, true, trials.trace.take());
        return Ok(());
    }
    // Released findings may hold a change that never found its field, beside the one that did the harm.
    if !trials.has_made_change {
        return Err(Abort::StopRun(
            "no change of the finding could be made: its step or field is not there, or it names a host outside this lab".to_owned(),
        ));
    }
    for input in &record.inputs {
        *results.inputs.entry(input.flow.clone()).or_default() += 1;
    }
    Ok(())
}

/// Runs `work` under the guard, until the user interrupts it.
async fn guarded<T: FuzzTarget, R>(
    target: &T,
    interrupt: impl Future<Output = ()>,
    work: impl Future<Output = FlowResult<R>>,
) -> FlowResult<R> {
    tokio::select! {
        biased;
        () = interrupt => Err(Abort::StopRun("interrupted".to_owned())),
        end = target.context().guarded(work) => end,
    }
}

async fn work<T: FuzzTarget>(
    target: &Rc<T>,
    job: Job<'_>,
    interrupt: impl Future<Output = ()>,
    results: &mut Results,
) -> FlowResult {
    let (lab, mut interrupt) = (&target.context().lab, pin!(interrupt));
    let (mut flows, cases, rate) = match &job {
        Job::Fuzz(options, _) => (options.flows.clone(), &options.cases, options.rate),
        Job::Replay(replay) => {
            (replay.record.inputs.iter().map(|input| input.flow.clone()).collect(), &replay.cases, replay.rate)
        }
    };
    if let Job::Replay(_) = job {
        flows.sort();
        flows.dedup();
    }
    results.skipped.extend(cases.iter().filter_map(|case| Some((case.id.clone(), case.unmet(lab)?))));
    flows.retain(|flow| results.skipped.iter().all(|(skipped, _)| skipped != flow));
    let WarmedUp { mut trials, samples, unserved } =
        guarded(&**target, interrupt.as_mut(), warm_up(target.clone(), &flows, rate)).await?;
    flows.retain(|flow| !unserved.contains(flow));
    results
        .skipped
        .extend(unserved.into_iter().map(|flow| (flow, "this flow does not get to its end here, even unchanged")));
    match job {
        Job::Replay(replay) => match results.skipped.pop() {
            Some((flow, reason)) => {
                Err(Abort::StopRun(format!("the flow `{flow}` does not work in this lab: {reason}")))
            }
            None => guarded(&**target, interrupt, replay_on(&mut trials, replay, results)).await,
        },
        Job::Fuzz(..) if samples.is_empty() => Ok(()),
        Job::Fuzz(options, show) => {
            let generator = Generator::new(samples, options.state.seed, options.shard, options.state.runs);
            let mut campaign = Campaign::new(trials, generator, options, show);
            let end = guarded(&**target, interrupt, campaign.run()).await;
            let saved = campaign.save_state();
            results.coverage = Some(campaign.coverage());
            results.inputs = flows.into_iter().map(|flow| (flow, 0)).chain(campaign.inputs).collect();
            results.findings = campaign.findings;
            end.and(saved)
        }
    }
}

async fn work_and_clean_up<T: FuzzTarget>(
    target: FlowResult<T>,
    job: Job<'_>,
    interrupt: impl Future<Output = ()>,
    results: &mut Results,
) -> FlowResult {
    let target = Rc::new(target?);
    let end = work(&target, job, interrupt, results).await;
    // The tasks of the inputs that were in flight end now, and give up their calls.
    tokio::task::yield_now().await;
    target.clean_up().await;
    end
}

async fn conduct(lab: &Lab, job: Job<'_>, cases: Vec<Case>, interrupt: impl Future<Output = ()>) -> Run {
    let (began, mut interrupt) = (Instant::now(), pin!(interrupt));
    // Whether the opening call conforms is no matter here.
    let (run, is_open) = place_opening_call(lab, false, interrupt.as_mut()).await;
    if !is_open {
        return run;
    }
    let mut results = Results::default();
    let end = match (&lab.ims, &lab.device) {
        (Some(ims), _) => work_and_clean_up(Core::open(lab, ims, cases).await, job, interrupt, &mut results).await,
        (_, Some(device)) => work_and_clean_up(Handset::open(lab, device, cases), job, interrupt, &mut results).await,
        (None, None) => Ok(()),
    };
    let (stopped, fuzz) = (end.err().map(|abort| abort.reason().to_owned()), results.coverage.take());
    Run {
        time: began.elapsed(),
        outcomes: results.outcomes(stopped.is_none()),
        stopped,
        fuzz,
        unneeded_waivers: Vec::new(),
        ..run
    }
}

pub async fn fuzz(
    lab: &Lab,
    options: &Options,
    interrupt: impl Future<Output = ()>,
    mut show: impl FnMut(&Progress),
) -> Run {
    let run = conduct(lab, Job::Fuzz(options, &mut show), options.cases.clone(), interrupt).await;
    Run { seed: Some(options.state.seed), ..run }
}

pub async fn replay(lab: &Lab, replay: &Replay<'_>, interrupt: impl Future<Output = ()>) -> Run {
    conduct(lab, Job::Replay(replay), replay.cases.clone(), interrupt).await
}
