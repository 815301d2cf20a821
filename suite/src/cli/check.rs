//! `check` and `decode`.

use crate::check::{Check, default_workers};
use std::collections::HashMap;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use clap::Args;

use super::reading::{self, Extent, Purpose, Trouble};
use super::run::{conclude, folder, read_lab};
use super::{Exit, Failure, print, warn};
use crate::input::{Input, ReadOptions};
use crate::report::terminal::{self, Terminal};
use crate::report::{CAPTURES, facts};
use crate::verdict::{CaseInfo, Outcome, Run, Verdict};
use std::num::NonZeroUsize;

#[derive(Args)]
pub struct Checking {
    /// Captures, message files, logs, archives or folders; - is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// A lab file, for its addresses, numbers, declarations and waivers
    #[arg(long, value_name = "LAB")]
    lab: Option<PathBuf>,
    /// Write the reports to this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Fail for a broken "should" too
    #[arg(long)]
    strict: bool,
    /// How many threads judge calls; by default one for each core, up to 4
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=64))]
    jobs: Option<u8>,
}

/// The file in which each reported call was first seen. Files are judged apart, and the user should know where that
/// has parted a call.
#[derive(Default)]
struct CallsByFile {
    first_files: HashMap<String, String>,
    has_warned: bool,
}

impl CallsByFile {
    fn note(&mut self, file: &str, outcome: &Outcome) {
        let Some(trace) = outcome.trace.as_ref().filter(|trace| trace.capture.is_some() && !self.has_warned) else {
            return;
        };
        let Some(entry) = trace.entries.get(trace.inherited) else { return };
        let first = self.first_files.entry(entry.message.call_id().to_owned()).or_insert_with(|| file.to_owned());
        if first != file {
            warn(format!(
                "warning: {first} and {file} have messages of the same call. Each file is judged on its own, so what \
                 is in one is not compared with the other: join them with `mergecap` or `cat`"
            ));
            self.has_warned = true;
        }
    }
}

pub fn check(checking: &Checking) -> Result<Exit, Failure> {
    let lab = checking.lab.as_deref().map(read_lab).transpose()?;
    if let Some(captures) = checking.out.as_ref().and_then(|out| out.join(CAPTURES).canonicalize().ok()) {
        let overlaps = |path: PathBuf| path.starts_with(&captures) || captures.starts_with(&path);
        if checking.files.iter().any(|file| file.canonicalize().is_ok_and(overlaps)) {
            return Err(Failure::usage(
                "the new reports would replace the captures that are to be checked: give another --out",
            ));
        }
    }
    let out = checking.out.as_deref().map(folder).transpose()?;
    let (began, mut run, mut terminal, mut has_unreadable) = (Instant::now(), Run::start(), Terminal::default(), false);
    run.labs.extend(lab.iter().map(|lab| lab.settings.clone()));
    let workers = checking.jobs.and_then(|jobs| NonZeroUsize::new(jobs.into())).unwrap_or_else(default_workers);
    let mut calls = CallsByFile::default();
    for path in &checking.files {
        let mut judge = |name: &str, input: Input| {
            let mut report = |outcome: Outcome| {
                calls.note(name, &outcome);
                print(terminal.case(&outcome, false));
                run.outcomes.push(if out.is_some() { outcome } else { outcome.without_messages() });
            };
            let mut check = Check { lab: lab.as_ref(), strict: checking.strict, workers, report: &mut report };
            check.file(name.trim_start_matches('/'), input)
        };
        for trouble in reading::read_all(path, Purpose::Judging, &mut judge) {
            let Trouble { name, reason, extent } = trouble;
            warn(terminal::error(&format!("{name}: {reason}")));
            let info = CaseInfo::named(format!("check/{name}/reading"), "The whole file can be read".to_owned(), []);
            run.outcomes.push(Outcome::unplayed(&info, Verdict::Inconclusive, reason));
            has_unreadable |= extent == Extent::Unreadable;
        }
    }
    if let Some(lab) = &lab {
        run.flag_waivers(lab);
    }
    run.time = began.elapsed();
    let exit = conclude(&run, out.as_ref())?;
    Ok(if has_unreadable && exit != Exit::Fail { Exit::Usage } else { exit })
}

pub fn decode(files: &[PathBuf], lab: Option<&Path>, as_json: bool) -> Result<Exit, Failure> {
    let options = ReadOptions::for_lab(lab.map(read_lab).transpose()?.as_ref());
    let (mut out, mut exit) = (BufWriter::new(io::stdout().lock()), Exit::Pass);
    let mut show = |name: &str, input: Input| {
        let mut count = 0;
        let reading = input.read(&options, &mut |captured| {
            let heading = if count == 0 && !as_json { facts::heading(name) } else { String::new() };
            let text = if as_json { facts::json(name, &captured) } else { facts::row(&captured) };
            count += 1;
            // Nobody reads on, as after `| head`.
            if let Err(error) = write!(out, "{heading}{text}") {
                let is_closed = error.kind() == io::ErrorKind::BrokenPipe;
                std::process::exit(if is_closed { 0 } else { Exit::NoVerdict as i32 });
            }
        });
        let _ = out.flush();
        (reading, count)
    };
    for path in files {
        for Trouble { name, reason, extent } in reading::read_all(path, Purpose::Showing, &mut show) {
            if extent == Extent::SomeMessages {
                warn(format!("warning: {name}: {reason}"));
            } else {
                warn(terminal::error(&format!("{name}: {reason}")));
                exit = if extent == Extent::Unreadable || exit == Exit::Usage { Exit::Usage } else { Exit::NoVerdict };
            }
        }
    }
    Ok(exit)
}
