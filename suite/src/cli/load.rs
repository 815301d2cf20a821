//! `load`.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use super::progress::Line;
use super::run::{conclude, open_lab, prepare};
use super::{Exit, Failure, Judging, print, serve};
use crate::load::{self, Options, Tally};
use crate::report::terminal::Terminal;

fn within(text: &str, range: std::ops::RangeInclusive<f64>) -> Result<f64, String> {
    let number = text.trim_end_matches('%').trim().parse().ok().filter(|number| range.contains(number));
    number.ok_or_else(|| format!("expected a number from {} to {}", range.start(), range.end()))
}

pub fn rate(text: &str) -> Result<f64, String> {
    within(text, 0.01..=1e6)
}

fn time(text: &str) -> Result<Duration, &'static str> {
    humantime::parse_duration(text)
        .ok()
        .filter(|time| time.as_secs() <= 3600)
        .ok_or("expected a time of at most 1h, such as 500ms")
}

#[derive(Args)]
pub struct Loading {
    /// The lab file
    lab: PathBuf,
    /// Calls a second
    #[arg(long, value_name = "N", value_parser = rate)]
    rate: f64,
    /// How many calls in all
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=1_000_000_000))]
    calls: u64,
    /// How many callers: the lab's IMEI, IMSI and MSISDN, counted upwards
    #[arg(long, value_name = "N", default_value = "1", value_parser = clap::value_parser!(u32).range(1..=10_000))]
    identities: u32,
    /// Call on emergency registrations, and not anonymously
    #[arg(long)]
    registered: bool,
    /// How long each call lasts
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = time)]
    hold: Duration,
    /// The percentage of calls that may fail
    #[arg(long, value_name = "PERCENT", default_value = "0", value_parser = |text: &str| within(text, 0.0..=100.0))]
    max_failures: f64,
    /// Fail if the 99th percentile of the set-up time is above this
    #[arg(long, value_name = "TIME", value_parser = time)]
    max_setup: Option<Duration>,
    #[command(flatten)]
    judging: Judging,
}

pub async fn load(loading: Loading) -> Result<Exit, Failure> {
    let Loading { lab, rate, calls, identities, registered, hold, max_failures, max_setup, judging } = loading;
    let (lab, interrupt) = (open_lab(&lab).await?, serve::interrupt()?);
    let ims =
        lab.ims.as_ref().ok_or_else(|| Failure::usage("`load` calls a core, and this lab file is for a handset"))?;
    if registered {
        lab.of_subscriber(identities - 1).map_err(Failure::usage)?;
    }
    let (folder, mut line) = (prepare(&lab, &judging.out)?, Line::default());
    let options = Options {
        rate,
        calls,
        identities,
        is_registered: registered,
        hold,
        max_failures,
        max_setup,
        strict: judging.strict,
    };
    let show = |tally: &Tally| {
        let (elapsed, up) = (tally.began.elapsed(), tally.placed - tally.ended);
        let (seconds, failed) = (elapsed.as_secs_f64(), tally.failed);
        let rate = tally.placed as f64 / seconds;
        line.show(
            elapsed,
            &format!(
                "{seconds:.0} s: {} calls, {rate:.0} a second, {up} up, {failed} failed, {}",
                tally.placed,
                tally.setup()
            ),
        );
    };
    let run = load::load(&lab, ims, &options, interrupt, show).await;
    line.erase();
    let mut terminal = Terminal::default();
    for outcome in &run.outcomes {
        print(terminal.case(outcome, outcome.reason == run.stopped));
    }
    if let Some(figures) = &run.load {
        print(format_args!("\nSet-up time: {}\n", figures.setup_ms));
        for (rule, calls) in figures.by_rule.iter() {
            print(format_args!("{rule}: {calls} of {} calls\n", figures.calls));
        }
    }
    conclude(&run, Some(&folder))
}
