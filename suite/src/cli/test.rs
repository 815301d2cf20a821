//! `run` and `demo`.

use std::path::Path;

use super::select::TARGETS;
use super::serve::Reference;
use super::{Exit, Failure, Judging, print, select, serve, warn};
use crate::cases::{Case, Run, Runner, Verdict};
use crate::ims::domain::Version;
use crate::lab::Lab;
use crate::report::terminal::{self, Terminal};
use crate::report::{Folder, visible};
use crate::trace::Party;

const SHIELDING: &str = "warning: this run dials emergency numbers. A handset that is not shielded can fall back to a \
    public network, where the call reaches real dispatchers.";

pub async fn demo(filters: &[String], fault: Option<&str>, judging: &Judging) -> Result<Exit, Failure> {
    let cases = select::cases(filters, &TARGETS)?;
    select::check_fault(fault, &TARGETS)?;
    let (core, handset) = (
        Reference::start(Party::Core, fault, Version::default())?,
        Reference::start(Party::Ue, fault, Version::default())?,
    );
    judge(&[core.lab(), handset.lab()], &cases, &folder(&judging.out)?, judging).await
}

pub fn read_lab(path: &Path) -> Result<Lab, Failure> {
    let lab = Lab::read(path).map_err(|error| Failure(Exit::Usage, terminal::lab_error(path, &error)))?;
    select::check_waivers(&lab).map(|()| lab)
}

fn cannot_write(out: &Path, error: std::io::Error) -> String {
    format!("cannot write reports to {}: {error}", out.display())
}

pub fn folder(out: &Path) -> Result<Folder, Failure> {
    let folder = Folder::at(out);
    folder.prepare().map(|()| folder).map_err(|error| Failure::usage(cannot_write(out, error)))
}

/// The last step before a lab's own target is called.
pub fn prepare(lab: &Lab, out: &Path) -> Result<Folder, Failure> {
    folder(out).inspect(|_| lab.device.iter().for_each(|_| warn(SHIELDING)))
}

pub async fn run(path: &Path, filters: &[String], judging: &Judging) -> Result<Exit, Failure> {
    let lab = read_lab(path)?;
    let cases = select::cases(filters, &[lab.target()])?;
    judge(&[&lab], &cases, &prepare(&lab, &judging.out)?, judging).await
}

async fn judge(labs: &[&Lab], cases: &[Case], folder: &Folder, judging: &Judging) -> Result<Exit, Failure> {
    let mut terminal = Terminal::default();
    let mut runner =
        Runner::new(judging.strict, serve::interrupt()?, |outcome, stops| print(terminal.case(outcome, stops)));
    for lab in labs {
        runner.run(lab, cases).await;
    }
    conclude(&runner.finish(), Some(folder))
}

/// Writes the reports and the summary.
pub fn conclude(run: &Run, folder: Option<&Folder>) -> Result<Exit, Failure> {
    let written = folder.map_or(Ok(()), |folder| folder.write(run).map_err(|error| cannot_write(&folder.0, error)));
    match &run.stopped {
        Some(reason) => warn(format!("\n{}", terminal::error(reason))),
        None if run.count(Verdict::Skipped) == run.outcomes.len() => warn(terminal::error("every case was skipped")),
        None => {}
    }
    print(terminal::summary(run));
    let exit = match run.verdict() {
        Verdict::Fail => Exit::Fail,
        Verdict::Pass if written.is_ok() => Exit::Pass,
        _ => Exit::NoVerdict,
    };
    written.map_err(|error| Failure(exit, terminal::error(&error)))?;
    folder
        .iter()
        .for_each(|folder| print(format!("Reports are in {}\n", visible(folder.0.as_os_str().as_encoded_bytes()))));
    Ok(exit)
}
