//! A whole run of `imsos fuzz` or `imsos replay`, from the opening call to the outcomes.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::time::{Duration, Instant};

use super::FuzzTarget;
use super::core::Core;
use super::finding::{Record, Symptom};
use super::generate::{Generator, Shard, Surface};
use super::handset::Handset;
use super::input::{Flow, Input};
use super::triage::Triage;
use crate::lab::Lab;
use crate::report::{pcapng, write_whole};
use crate::roles::{Abort, FlowResult};
use crate::rules::{self, Finding};
use crate::run::place_opening_call;
use crate::trace::Trace;
use crate::verdict::{CaseInfo, Outcome, Run, Verdict, WeighedFinding};

pub struct Options {
    pub seed: u64,
    pub shard: Shard,
    pub duration: Duration,
    /// The most inputs a second.
    pub rate: u32,
    /// The run ends after this many findings.
    pub findings: usize,
    /// Where findings are saved.
    pub folder: PathBuf,
}

/// How a run stands.
#[derive(Default)]
pub struct Progress {
    pub elapsed: Duration,
    /// For each flow that works.
    inputs: Vec<(Flow, u128)>,
    kinds: HashSet<String>,
    /// An outcome for each finding so far.
    pub found: Vec<Outcome>,
    skipped: Vec<Outcome>,
    /// The places of the findings. They are not changed again.
    spent: HashSet<String>,
}

impl Progress {
    pub fn inputs(&self) -> u128 {
        self.inputs.iter().map(|(_, count)| count).sum()
    }

    pub fn kinds(&self) -> usize {
        self.kinds.len()
    }
}

enum Job<'a> {
    Fuzz(&'a Options),
    Replay(&'a Record, &'a Path),
}

struct Campaign<'a> {
    lab: &'a Lab,
    progress: Progress,
    show: &'a mut dyn FnMut(&Progress),
    /// The finding that is being narrowed down, and its file.
    open: Option<(Record, PathBuf)>,
}

fn info(name: &str, title: String) -> CaseInfo {
    CaseInfo::named(format!("fuzz/{name}"), title, &rules::robustness::FUZZ)
}

impl Campaign<'_> {
    /// A finding that did not come again fails the target only if that has stayed down.
    fn report(&mut self, record: &Record, path: &Path, is_failure: bool, trace: Option<Trace>) {
        let again = self.progress.found.iter().filter(|known| known.case.id.contains(&record.name())).count();
        let name =
            format!("finding/{}{}", record.name(), if again == 0 { String::new() } else { format!("-{}", again + 1) });
        let (info, place) = (info(&name, format!("Seed {}: {}", record.seed, path.display())), path.display());
        let actual = format!("{} after {}", record.detail, record.cause());
        let outcome = if is_failure {
            let expected = "a target that bad input does not upset".to_owned();
            let finding = Finding::outside_sip(record.symptom.rule(), expected, actual);
            Outcome {
                reason: None,
                findings: vec![WeighedFinding { finding, waived: None, fails: true }],
                ..Outcome::new(&info, Verdict::Fail)
            }
        } else {
            Outcome::unplayed(&info, Verdict::Inconclusive, format!("{actual}, which was not confirmed: {place}"))
        };
        self.progress.found.push(Outcome { trace, ..outcome });
    }

    /// Plays each flow unchanged, to learn which work and what their messages hold.
    async fn warm_up<'v, V: FuzzTarget>(
        &mut self,
        fuzz_target: &'v V,
        lab: &'v Lab,
    ) -> FlowResult<(Triage<'v, V>, Vec<Surface>)> {
        let (mut surfaces, mut usual, mut valid) = (Vec::new(), HashSet::new(), None);
        for flow in fuzz_target.flows() {
            let (name, steps) = flow.describe();
            let mut reaction = fuzz_target.trial(&[Input::valid(flow)]).await?.remove(0);
            // One slow moment does not cost the whole run a flow.
            if !reaction.is_complete {
                reaction = fuzz_target.trial(&[Input::valid(flow)]).await?.remove(0);
            }
            usual.extend(reaction.syntax_errors);
            if !reaction.is_complete {
                let reason = "this flow does not get to its end here, even unchanged";
                self.progress.skipped.push(Outcome::unplayed(
                    &info(name, format!("The flow `{name}`")),
                    Verdict::Skipped,
                    reason,
                ));
                continue;
            }
            valid =
                valid.or(Some(flow).filter(|flow| matches!(flow, Flow::Call | Flow::Anonymous | Flow::HandsetCall)));
            self.progress.inputs.push((flow, 0));
            let changed = reaction.steps.iter().filter(|(step, _)| steps.contains(&&**step));
            surfaces.extend(changed.map(|(step, message)| Surface::of(flow, step, message)));
        }
        let valid = valid.ok_or(Abort::StopRun(
            "a valid call does not go through in time: raise `patience` under [fuzz]".to_owned(),
        ))?;
        Ok((Triage { fuzz_target, lab, valid, usual_defects: usual, context: Default::default() }, surfaces))
    }

    fn save(&mut self, record: &Record, folder: &Path) -> FlowResult<PathBuf> {
        record
            .save(folder)
            .map_err(|error| Abort::StopRun(format!("cannot save a finding in {}: {error}", folder.display())))
    }

    /// The suspects are on disk first, in case nothing more can be done.
    async fn investigate<V: FuzzTarget>(
        &mut self,
        triage: &Triage<'_, V>,
        mut record: Record,
        folder: &Path,
    ) -> FlowResult {
        let suspects = self.save(&record, folder)?;
        self.open = Some((record.clone(), suspects.clone()));
        let end = triage.triage(&mut record).await;
        let path = self.save(&record, folder)?;
        if path != suspects {
            // Left over, it does no harm.
            let _ = std::fs::remove_file(suspects);
        }
        self.open = None;
        self.report(
            &record,
            &path,
            record.confirmed || matches!(end, Err(Abort::Unexpected(_))),
            triage.context.take(),
        );
        // The reports have a copy, but only those of this run.
        if let Some((outcome, trace)) = self.progress.found.last().and_then(|last| Some((last, last.trace.as_ref()?))) {
            let written =
                pcapng::write(outcome, trace).and_then(|bytes| write_whole(&path.with_extension("pcapng"), &bytes));
            written
                .map_err(|error| Abort::StopRun(format!("cannot save a capture in {}: {error}", folder.display())))?;
        }
        if let ([input], true) = (&record.inputs[..], record.confirmed) {
            self.progress.spent.extend(input.places());
        }
        end
    }

    async fn fuzz<V: FuzzTarget>(
        &mut self,
        triage: &Triage<'_, V>,
        surfaces: Vec<Surface>,
        options: &Options,
    ) -> FlowResult {
        let (mut generator, began) = (Generator::new(surfaces, options.seed, options.shard), Instant::now());
        let mut batch: Vec<Input> = Vec::new();
        while began.elapsed() < options.duration && self.progress.found.len() < options.findings {
            if batch.is_empty() {
                // At a low rate a whole batch would outlast the run.
                let room =
                    (options.duration - began.elapsed().min(options.duration)).as_secs_f64() * f64::from(options.rate);
                batch = generator.batch(V::BATCH.min(room as usize + 1));
            }
            batch.retain(|input| !input.places().iter().any(|place| self.progress.spent.contains(place)));
            let Some(flow) = batch.first().map(|input| input.flow) else {
                tokio::task::yield_now().await;
                continue;
            };
            let (reactions, sign) = triage.test(&batch, self.lab.timers.wait).await?;
            for (_, count) in self.progress.inputs.iter_mut().filter(|(own, _)| *own == flow) {
                *count += batch.len() as u128;
            }
            let spent = self.progress.spent.len();
            let suspicion = match sign {
                Some((Symptom::Malformed, _)) => {
                    triage.lone_cause(&batch, &reactions).await?.map(|(input, sign)| (vec![input], sign))
                }
                sign => sign.map(|sign| (batch.clone(), sign)),
            };
            if let Some((suspects, (symptom, detail))) = suspicion {
                self.investigate(triage, Record::new(symptom, &detail, options.seed, suspects), &options.folder)
                    .await?;
            } else {
                for (input, reaction) in batch.iter().zip(reactions) {
                    if self.progress.kinds.insert(format!("{flow:?} {} {:?}", input.step, reaction.kinds)) {
                        generator.favour(input);
                    }
                }
            }
            // One finding may have hidden another in its batch, which is then played again without it.
            if self.progress.spent.len() == spent {
                batch.clear();
            }
            self.progress.elapsed = began.elapsed();
            (self.show)(&self.progress);
        }
        Ok(())
    }

    async fn replay<V: FuzzTarget>(&mut self, triage: &Triage<'_, V>, record: &Record, path: &Path) -> FlowResult {
        let flow = record.inputs[0].flow;
        self.progress.skipped.clear();
        self.progress.inputs.retain(|(own, _)| *own == flow);
        let Some((_, count)) = self.progress.inputs.first_mut() else {
            return Err(Abort::StopRun(format!("the flow `{}` does not work in this lab", flow.describe().0)));
        };
        *count = record.inputs.len() as u128;
        if let Some((symptom, detail)) = triage.test(&record.inputs, self.lab.timers.wait).await?.1 {
            let mut seen = record.clone();
            (seen.symptom, seen.detail, seen.confirmed) = (symptom, detail, true);
            self.progress.inputs.clear();
            self.report(&seen, path, true, triage.context.take());
        }
        Ok(())
    }

    async fn work(
        &mut self,
        fuzz_target: FlowResult<impl FuzzTarget>,
        job: Job<'_>,
        interrupt: impl Future<Output = ()>,
    ) -> FlowResult {
        let (fuzz_target, lab) = (fuzz_target?, self.lab);
        let work = async {
            let (triage, surfaces) = self.warm_up(&fuzz_target, lab).await?;
            match job {
                Job::Fuzz(options) => self.fuzz(&triage, surfaces, options).await,
                Job::Replay(record, path) => self.replay(&triage, record, path).await,
            }
        };
        let end = tokio::select! {
            biased;
            () = interrupt => Err(Abort::StopRun("interrupted".to_owned())),
            end = work => end,
        };
        fuzz_target.clean_up().await;
        end
    }

    fn outcomes(mut self, is_whole: bool) -> Vec<Outcome> {
        if let Some((record, path)) = self.open.take() {
            self.report(&record, &path, false, None);
        }
        let played = self.progress.inputs.iter().map(|&(flow, count)| {
            let name = flow.describe().0;
            let info = info(name, format!("Changes to the flow `{name}`, apart from any finding"));
            match count {
                0 => Outcome::unplayed(
                    &info,
                    if is_whole { Verdict::Skipped } else { Verdict::Inconclusive },
                    "the run ended before any of its inputs was judged",
                ),
                _ => Outcome {
                    reason: None,
                    judged: rules::robustness::FUZZ.iter().collect(),
                    measurements: vec![("inputs", count)],
                    ..Outcome::new(&info, Verdict::Pass)
                },
            }
        });
        played.chain(self.progress.skipped).chain(self.progress.found).collect()
    }
}

async fn conduct(
    lab: &Lab,
    job: Job<'_>,
    rate: u32,
    interrupt: impl Future<Output = ()>,
    show: &mut dyn FnMut(&Progress),
) -> Run {
    let (began, mut interrupt) = (Instant::now(), pin!(interrupt));
    // Whether the opening call conforms is no matter here.
    let (run, is_open) = place_opening_call(lab, false, interrupt.as_mut()).await;
    if !is_open {
        return run;
    }
    let mut hasty = lab.clone();
    hasty.timers = lab.timers.with_wait(lab.fuzz.patience);
    let mut campaign = Campaign { lab, progress: Progress::default(), show, open: None };
    let end = match (&lab.ims, &lab.device) {
        (Some(ims), _) => campaign.work(Core::open(hasty, ims, rate), job, interrupt).await,
        (_, Some(device)) => campaign.work(Handset::open(hasty, device, rate), job, interrupt).await,
        (None, None) => Ok(()),
    };
    let stopped = end.err().map(|abort| abort.reason().to_owned());
    Run {
        time: began.elapsed(),
        outcomes: campaign.outcomes(stopped.is_none()),
        stopped,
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
    Run { seed: Some(options.seed), ..conduct(lab, Job::Fuzz(options), options.rate, interrupt, &mut show).await }
}

pub async fn replay(lab: &Lab, record: &Record, path: &Path, rate: u32, interrupt: impl Future<Output = ()>) -> Run {
    conduct(lab, Job::Replay(record, path), rate, interrupt, &mut |_| {}).await
}
