//! `fuzz` and `replay`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;

use super::progress::Line;
use super::run::{conclude, open_lab, prepare};
use super::{Exit, Failure, print, serve};
use crate::fuzz::finding::Record;
use crate::fuzz::{self, Options, Progress, Shard};
use crate::lab::Lab;
use crate::report::terminal::Terminal;
use crate::verdict::Run;

#[derive(Args)]
pub struct Fuzzing {
    /// The same seed gives the same inputs [default: a random one]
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
    let (inputs, seconds) = (progress.inputs(), progress.elapsed.as_secs_f64());
    let (rate, kinds, findings) = (inputs as f64 / seconds.max(0.001), progress.kinds(), progress.found.len());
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

pub async fn fuzz(path: &Path, fuzzing: &Fuzzing, sending: &Sending) -> Result<Exit, Failure> {
    let (lab, interrupt) = (open(path).await?, serve::interrupt()?);
    let folder = prepare(&lab, &sending.out)?;
    let seed = fuzzing.seed.unwrap_or_else(|| fastrand::u32(..).into());
    print(format_args!("Seed {seed}\n"));
    let (duration, shard, findings) = (fuzzing.duration, fuzzing.shard, fuzzing.findings.into());
    let options = Options { seed, shard, duration, rate: sending.rate, findings, folder: sending.out.join("findings") };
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
    conclude(&run, Some(&folder))
}

pub async fn replay(path: &Path, finding: &Path, sending: &Sending) -> Result<Exit, Failure> {
    let (lab, interrupt) = (open(path).await?, serve::interrupt()?);
    let record = Record::read(finding).map_err(|error| Failure::usage(format!("{}: {error}", finding.display())))?;
    let folder = prepare(&lab, &sending.out)?;
    let run = fuzz::replay(&lab, &record, finding, sending.rate, interrupt).await;
    show_rest(&run, &[]);
    conclude(&run, Some(&folder))
}
