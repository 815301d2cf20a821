//! `check` and `decode`.

use crate::check::{Check, default_workers};
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use clap::Args;

use super::run::{conclude, folder, read_lab};
use super::{Exit, Failure, print, warn};
use crate::input::{Input, Reading};
use crate::report::terminal::{self, Terminal};
use crate::report::{CAPTURES, facts, visible};
use crate::verdict::{CaseInfo, Outcome, Run, Verdict};
use std::num::NonZeroUsize;

#[derive(Args)]
pub struct Checking {
    /// Captures, message files or logs; - is standard input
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

fn name(path: &Path) -> String {
    if path == "-" { "stdin".to_owned() } else { visible(path.as_os_str().as_encoded_bytes()) }
}

fn open(path: &Path) -> Result<Input<'static>, String> {
    if path == "-" {
        return Input::open(io::stdin());
    }
    Input::open(File::open(path).map_err(|error| format!("cannot read it: {error}"))?)
}

/// Why a file has no verdict, or only a part of one, and whether nothing at all could be read. It warns of the rest.
fn trouble(name: &str, read: Result<(Reading, u64), String>) -> Option<(String, bool)> {
    let (reading, messages) = match read {
        Ok(read) => read,
        Err(error) => return Some((error, true)),
    };
    let (serious, harmless): (Vec<_>, Vec<_>) = reading.losses.iter().partition(|(loss, _)| loss.may_hide_sip());
    for (_, text) in harmless.iter() {
        warn(format!("warning: {name} has {text}"));
    }
    let is_unreadable = messages == 0 && reading.broken.is_some();
    let losses = serious.into_iter().map(|(_, text)| format!("it has {text}"));
    let nothing = (messages == 0).then(|| "no SIP was found in it".to_owned());
    let reasons = Vec::from_iter(reading.broken.into_iter().chain(losses).chain(nothing));
    (!reasons.is_empty()).then(|| (reasons.join("; "), is_unreadable))
}

pub fn check(checking: &Checking) -> Result<Exit, Failure> {
    let lab = checking.lab.as_deref().map(read_lab).transpose()?;
    if let Some(captures) = checking.out.as_ref().and_then(|out| out.join(CAPTURES).canonicalize().ok())
        && checking.files.iter().any(|file| file.canonicalize().is_ok_and(|file| file.starts_with(&captures)))
    {
        return Err(Failure::usage(
            "the new reports would replace the captures that are to be checked: give another --out",
        ));
    }
    let out = checking.out.as_deref().map(folder).transpose()?;
    let (began, mut run, mut terminal, mut has_unreadable) = (Instant::now(), Run::start(), Terminal::default(), false);
    run.labs.extend(lab.iter().map(|lab| lab.settings.clone()));
    for path in &checking.files {
        let name = name(path);
        let mut report = |outcome: Outcome| {
            print(terminal.case(&outcome, false));
            run.outcomes.push(if out.is_some() { outcome } else { outcome.without_messages() });
        };
        let workers = checking.jobs.and_then(|jobs| NonZeroUsize::new(jobs.into())).unwrap_or_else(default_workers);
        let mut check = Check { lab: lab.as_ref(), strict: checking.strict, workers, report: &mut report };
        if let Some((reason, is_unreadable)) =
            trouble(&name, open(path).map(|input| check.file(name.trim_start_matches('/'), input)))
        {
            warn(terminal::error(&format!("{name}: {reason}")));
            let info = CaseInfo::named(format!("check/{name}/reading"), "The whole file can be read".to_owned(), []);
            run.outcomes.push(Outcome::unplayed(&info, Verdict::Inconclusive, reason));
            has_unreadable |= is_unreadable;
        }
    }
    if let Some(lab) = &lab {
        run.flag_waivers(lab);
    }
    run.time = began.elapsed();
    let exit = conclude(&run, out.as_ref())?;
    Ok(if has_unreadable && exit != Exit::Fail { Exit::Usage } else { exit })
}

pub fn decode(files: &[PathBuf], as_json: bool) -> Exit {
    let (mut out, mut exit) = (BufWriter::new(io::stdout().lock()), Exit::Pass);
    for path in files {
        let (name, mut count) = (name(path), 0);
        let read = open(path).map(|input| {
            input.read(false, &mut |captured| {
                let heading = if count == 0 && !as_json { facts::heading(&name) } else { String::new() };
                let text = if as_json { facts::json(&name, &captured) } else { facts::row(&captured) };
                count += 1;
                // Nobody reads on, as after `| head`.
                if let Err(error) = write!(out, "{heading}{text}") {
                    std::process::exit(if error.kind() == io::ErrorKind::BrokenPipe {
                        0
                    } else {
                        Exit::NoVerdict as i32
                    });
                }
            })
        });
        let _ = out.flush();
        let is_whole = read.as_ref().is_ok_and(|reading| reading.broken.is_none()) && count > 0;
        match trouble(&name, read.map(|reading| (reading, count))) {
            Some((reason, _)) if is_whole => warn(format!("warning: {name}: {reason}")),
            Some((reason, is_unreadable)) => {
                warn(terminal::error(&format!("{name}: {reason}")));
                exit = if is_unreadable || exit == Exit::Usage { Exit::Usage } else { Exit::NoVerdict };
            }
            None => {}
        }
    }
    exit
}
