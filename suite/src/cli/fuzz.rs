//! `fuzz` and `replay`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;

use super::progress::Line;
use super::run::{conclude, open_lab, prepare};
use super::{Exit, Failure, OwnCases, print, select, serve};
use crate::catalogue;
use crate::fuzz::finding::Record;
use crate::fuzz::{self, Options, Progress, Replay, Shard, State, flows};
use crate::lab::Lab;
use crate::report::terminal::{self, Terminal};
use crate::report::visible;
use crate::scenario::{self, Case};
use crate::verdict::{Run, matches};

#[derive(Args)]
pub struct Fuzzing {
    /// Prefixes or globs of flows, such as fuzz/call, and of cases to be fuzzed as flows [default: the built-in flows and the lab's own cases]
    filter: Vec<String>,
    /// Leave out the flows and cases with this prefix or glob; it may be given more than once
    #[arg(long, value_name = "FILTER")]
    exclude: Vec<String>,
    #[command(flatten)]
    own: OwnCases,
    /// Go on from fuzz-state.json in the folder for the reports, if that is there
    #[arg(long)]
    resume: bool,
    /// The same seed gives the same plan [default: a random one]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// How long to go on, such as 20s or 1h. A finding that is being narrowed down is finished first
    #[arg(long, value_name = "TIME", default_value = "1m", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// Do only the Ith of N shares of the work
    #[arg(long, value_name = "I/N", default_value = "1/1")]
    shard: Shard,
    /// Stop after this many findings
    #[arg(long, value_name = "N", default_value = "20", value_parser = clap::value_parser!(u16).range(1..))]
    findings: u16,
}

#[derive(Args)]
pub struct Sending {
    /// The most inputs a second
    #[arg(long, value_name = "N", default_value = "50", value_parser = clap::value_parser!(u32).range(1..=100_000))]
    rate: u32,
    /// The folder for the reports and findings/
    #[arg(long, value_name = "DIR", default_value = "reports/latest")]
    out: PathBuf,
}

async fn open(path: &Path) -> Result<Lab, Failure> {
    let lab = open_lab(path).await?;
    match &lab.device {
        Some(device) if device.dial.is_none() || device.hang_up.is_none() || device.manual => {
            Err(Failure::usage("fuzzing a handset needs the hooks `dial` and `hang_up`, and no operator"))
        }
        _ => Ok(lab),
    }
}

fn line(progress: &Progress) -> String {
    let (inputs, seconds) = (progress.inputs, progress.elapsed.as_secs_f64());
    let (rate, kinds, findings) =
        (inputs as f64 / seconds.max(0.001), progress.kinds_of_response, progress.found.len());
    format!("{seconds:.0} s: {inputs} inputs, {rate:.0} a second, {kinds} kinds of response, {findings} findings")
}

/// Prints the outcomes that have not been shown as they came.
fn show_rest(run: &Run, shown: &[String]) {
    let mut terminal = Terminal::default();
    let rest = run.outcomes.iter().filter(|outcome| !shown.contains(&outcome.case.id));
    for outcome in rest {
        print(terminal.case(outcome, outcome.reason == run.stopped));
    }
}

/// The names of the built-in flows that the filters pick, and the cases.
fn pick(
    lab: &Lab,
    path: &Path,
    Fuzzing { filter, exclude, own, .. }: &Fuzzing,
) -> Result<(Vec<String>, Vec<Case>), Failure> {
    let mut cases = select::catalogue(own, Some((lab, path)))?;
    cases.retain(|case| case.target == lab.target());
    let flow_ids = Vec::from_iter(flows::names_for(lab.target()).map(|name| format!("fuzz/{name}")));
    let ids = || flow_ids.iter().chain(cases.iter().map(|case| &case.id)).map(String::as_str);
    if let Some(unknown) = filter.iter().chain(exclude).find(|filter| !ids().any(|id| matches(filter, id))) {
        let lister = format!("imsos list`, or take one of `{}", flow_ids.join(" "));
        return Err(select::unknown("no flow or case for this lab's target matches", unknown, ids(), &lister));
    }
    let is_picked = |id: &str, is_default: bool| {
        let is_named = if filter.is_empty() { is_default } else { filter.iter().any(|filter| matches(filter, id)) };
        is_named && !exclude.iter().any(|filter| matches(filter, id))
    };
    cases.retain(|case| is_picked(&case.id, !case.source.is_built_in));
    select::check_addresses(&cases, lab)?;
    let built_in = flows::names_for(lab.target()).filter(|name| is_picked(&format!("fuzz/{name}"), true));
    let names = Vec::from_iter(built_in.map(str::to_owned).chain(cases.iter().map(|case| case.id.clone())));
    if names.is_empty() { Err(Failure::usage("--exclude leaves no flow")) } else { Ok((names, cases)) }
}

/// Where the run starts from. The plan follows from the seed and the shard, so a run that goes on must keep both.
fn starting_state(fuzzing: &Fuzzing, out: &Path) -> Result<State, Failure> {
    let (path, shard) = (out.join(State::FILE), fuzzing.shard.to_string());
    let refuse =
        |why: String| Failure::usage(format!("{}: {why}; without --resume the run starts anew", path.display()));
    match if fuzzing.resume { State::read(&path).map_err(refuse)? } else { None } {
        Some(state) if fuzzing.seed.is_some_and(|seed| seed != state.seed) => {
            Err(refuse(format!("it has the seed {}", state.seed)))
        }
        Some(state) if state.shard != shard => Err(refuse(format!("it is of the shard {}", visible(&state.shard)))),
        Some(state) => {
            print(format_args!("Going on after {} inputs of {} runs\n", state.inputs, state.runs));
            Ok(state)
        }
        None => Ok(State::new(fuzzing.seed.unwrap_or_else(|| fastrand::u32(..).into()), shard)),
    }
}

pub async fn fuzz(path: &Path, fuzzing: &Fuzzing, sending: &Sending) -> Result<Exit, Failure> {
    let (lab, interrupt) = (open(path).await?, serve::interrupt()?);
    let (flows, cases) = pick(&lab, path, fuzzing)?;
    let state = starting_state(fuzzing, &sending.out)?;
    let folder = prepare(&lab, &sending.out)?;
    print(format_args!("Seed {}\n", state.seed));
    let (duration, shard, findings) = (fuzzing.duration, fuzzing.shard, fuzzing.findings.into());
    let options =
        Options { shard, duration, rate: sending.rate, findings, flows, cases, state, out: sending.out.clone() };
    let (mut status, mut shown, mut last) = (Line::default(), Vec::new(), String::new());
    let show = |progress: &Progress| {
        status.erase();
        for outcome in &progress.found[shown.len()..] {
            print(Terminal::default().case(outcome, false));
            shown.push(outcome.case.id.clone());
        }
        last = line(progress);
        status.show(progress.elapsed, &last);
    };
    let run = fuzz::fuzz(&lab, &options, interrupt, show).await;
    status.erase();
    show_rest(&run, &shown);
    print(format_args!("{last}\n"));
    if let Some(coverage) = &run.fuzz {
        for line in [coverage.summary()].iter().chain(&coverage.notes) {
            print(format_args!("{}\n", visible(line)));
        }
    }
    conclude(&run, Some(&folder))
}

/// The cases that a finding holds. They are checked as a lab's own are.
fn cases_in(record: &Record, finding: &Path, lab: &Lab) -> Result<Vec<Case>, Failure> {
    let name = format!("a case in {}", finding.display());
    let mut cases = Vec::new();
    for text in &record.cases {
        let refuse = |error| Failure(Exit::Usage, terminal::file_error(Path::new(&name), &error));
        let is_built_in = catalogue::built_in().iter().any(|case| case.text() == text);
        cases.extend(scenario::read(&name, text, is_built_in).map_err(refuse)?);
    }
    select::check_addresses(&cases, lab)?;
    let is_known = |flow: &str| flows::find(flow).is_some() || cases.iter().any(|case| case.id == flow);
    match record.inputs.iter().find(|input| !is_known(&input.flow)) {
        Some(input) => Err(Failure::usage(format!("{}: there is no flow `{}`", finding.display(), input.flow))),
        None => Ok(cases),
    }
}

pub async fn replay(path: &Path, finding: &Path, sending: &Sending) -> Result<Exit, Failure> {
    let (lab, interrupt) = (open(path).await?, serve::interrupt()?);
    let record = Record::read(finding).map_err(|error| Failure::usage(format!("{}: {error}", finding.display())))?;
    let replay =
        Replay { cases: cases_in(&record, finding, &lab)?, record: &record, path: finding, rate: sending.rate };
    let folder = prepare(&lab, &sending.out)?;
    let run = fuzz::replay(&lab, &replay, interrupt).await;
    show_rest(&run, &[]);
    conclude(&run, Some(&folder))
}
