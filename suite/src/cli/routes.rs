//! `routes`.

use std::io::{self, BufWriter};
use std::path::{Path, PathBuf};
use std::time::Instant;

use clap::Args;

use super::load::rate;
use super::progress::Line;
use super::run::{conclude, prepare, read_lab, resolve};
use super::{Exit, Failure, Judging, print, serve, warn};
use crate::fuzz::Shard;
use crate::lab::{FileError, Lab, UeKind};
use crate::report::{self, ROUTES_RESULT, terminal, visible};
use crate::routes::table::{self, MAX_PROBLEMS, Problem, Table};
use crate::routes::{self, Earlier, Options, Progress, Results, Routes};
use crate::verdict::row_place;

#[derive(Args)]
pub struct Routing {
    /// The lab file
    lab: PathBuf,
    /// The routing table, as CSV or xlsx
    table: PathBuf,
    /// Calls a second [default: 1000 for a core on loopback, else 10; at most one in the lab's `pause`]
    #[arg(long, value_name = "N", value_parser = rate)]
    rate: Option<f64>,
    /// Call only the Ith of N shares of the rows
    #[arg(long, value_name = "I/N", default_value = "1/1")]
    shard: Shard,
    /// Leave out the rows that passed last time, by this report folder or table of results [default: the one of --out]
    #[arg(long, value_name = "REPORTS")]
    failed: Option<Option<PathBuf>>,
    /// Call on an emergency registration, whatever the opening call was made on
    #[arg(long)]
    registered: bool,
    /// Call with no registration, whatever the opening call was made on
    #[arg(long, conflicts_with = "registered")]
    anonymous: bool,
    /// How many callers: the lab's IMEI, IMSI and MSISDN, counted upwards
    #[arg(long, value_name = "N", default_value = "1", value_parser = clap::value_parser!(u32).range(1..=10_000))]
    identities: u32,
    #[command(flatten)]
    judging: Judging,
}

fn refuse(path: &Path, problems: &[Problem]) -> Failure {
    let mut errors = Vec::new();
    for Problem { sheet, line, message, cure } in problems {
        let place = line.map_or(String::new(), |line| format!("{}: ", row_place(sheet.as_deref(), line)));
        errors.push(terminal::file_error(path, &FileError::new(format!("{place}{message}")).with_help(cure)));
    }
    if problems.len() >= MAX_PROBLEMS {
        errors.push(format!("These are the first {} problems, and there may be more.", problems.len()));
    }
    Failure(Exit::Usage, errors.join("\n"))
}

fn read_table(path: &Path, lab: &Lab) -> Result<Table, Failure> {
    let table = table::open(path).map_err(|problem| vec![problem]).and_then(|file| Table::read(file, lab));
    let table = table.map_err(|problems| refuse(path, &problems))?;
    for warning in &table.warnings {
        warn(visible(format!("warning: {}: {warning}", path.display())));
    }
    Ok(table)
}

/// `path` is a report folder, one of the reports in it, or a table of results under any name.
fn read_earlier(path: &Path, lab: &Lab) -> Result<Earlier, Failure> {
    let is_report = report::FILES.iter().any(|(name, _)| path.ends_with(name));
    let path = match path {
        _ if is_report => path.with_file_name(ROUTES_RESULT),
        _ if path.is_file() => path.to_owned(),
        _ => path.join(ROUTES_RESULT),
    };
    if !path.exists() {
        return Err(Failure::usage(format!(
            "--failed needs an earlier run's results, and there is no {}",
            path.display()
        )));
    }
    table::open(&path).and_then(|file| Earlier::read(file, lab)).map_err(|problem| refuse(&path, &[problem]))
}

fn select(routing: &Routing, table: &Table, lab: &Lab) -> Result<Results, Failure> {
    let last = routing.failed.as_ref().map(|path| path.as_ref().unwrap_or(&routing.judging.out));
    let earlier = last.map(|path| read_earlier(path, lab)).transpose()?;
    let results = routes::select(table, lab, routing.shard, earlier.as_ref()).map_err(Failure::no_verdict)?;
    match results.rows_to_call() {
        0 if earlier.is_some() => Err(Failure::usage("--failed leaves no row to call: each has passed")),
        0 => Err(Failure::usage("this share has no row: there are more shares than rows")),
        _ => Ok(results),
    }
}

fn progress_line(progress: Progress, seconds: f64) -> String {
    let Progress { rows, settled, failed, calls, open, round } = progress;
    let again = if round > 1 { format!(", try {round} of those with no answer") } else { String::new() };
    let rate = calls as f64 / seconds;
    format!("{seconds:.0} s: {settled} of {rows} rows, {failed} failed, {rate:.0} calls a second, {open} up{again}")
}

pub async fn routes(routing: Routing) -> Result<Exit, Failure> {
    let mut lab = read_lab(&routing.lab)?;
    if lab.own_psap().is_none() {
        let why = if lab.ims.is_some() { "this lab has `external_psap`" } else { "this lab file is for a handset" };
        return Err(Failure::usage(format!("`routes` calls a core and plays its centres, and {why}")));
    }
    if !routing.anonymous {
        lab.of_subscriber(routing.identities - 1).map_err(Failure::usage)?;
    }
    // Looking a name up is traffic, so the table is checked before.
    let table = read_table(&routing.table, &lab)?;
    let results = select(&routing, &table, &lab)?;
    resolve(&routing.lab, &mut lab).await?.map_err(Failure::no_verdict)?;
    let ims = lab.ims.as_ref().expect("a lab with its own PSAP has a core");
    let options = Options {
        name: routing.table.display().to_string(),
        rate: routing.rate.unwrap_or_else(|| routes::default_rate(&lab, ims)),
        kind: routing.registered.then_some(UeKind::Emergency).or(routing.anonymous.then_some(UeKind::Unregistered)),
        identities: routing.identities,
        strict: routing.judging.strict,
    };
    let (interrupt, folder) = (serve::interrupt()?, prepare(&lab, &routing.judging.out)?);
    let rows = results.rows_to_call();
    warn(format!("Calling {rows} of {} rows at up to {} a second", table.rows, (options.rate * 100.0).round() / 100.0));

    let (mut routes, mut line, began) = (Routes::new(&lab, &table, &options, results), Line::default(), Instant::now());
    let show = |progress| line.show(began.elapsed(), &progress_line(progress, began.elapsed().as_secs_f64()));
    let mut run = routes.call(ims, interrupt, show).await;
    line.erase();
    let path = folder.0.join(ROUTES_RESULT);
    let written = match report::new_file_beside(&path) {
        Ok(mut file) => {
            routes.conclude(&mut run, BufWriter::new(&mut file)).and_then(|()| Ok(file.persist(&path).map(drop)?))
        }
        Err(error) => routes.conclude(&mut run, io::sink()).and(Err(error)),
    };
    if let Err(error) = written {
        run.stopped.get_or_insert(format!("cannot write {}: {error}", path.display()));
    }
    print(report::routes::for_terminal(&run));
    conclude(&run, Some(&folder))
}
