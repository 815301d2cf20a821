//! `run` and `demo`.

use std::path::Path;

use super::select::TARGETS;
use super::serve::Reference;
use super::{Exit, Failure, Judging, print, select, serve, warn};
use crate::cases::{Case, Runner, Verdict};
use crate::lab::Lab;
use crate::report::terminal::{self, Terminal};
use crate::report::{Folder, visible};
use crate::trace::Party;

const SHIELDING: &str = "warning: this run dials emergency numbers. A handset that is not shielded can fall back to a \
    public network, where the call reaches real dispatchers.";

pub async fn demo(filters: &[String], fault: Option<&str>, judging: &Judging) -> Result<Exit, Failure> {
    let cases = select::cases(filters, &TARGETS)?;
    select::check_fault(fault, &TARGETS)?;
    let (core, handset) = (Reference::start(Party::Core, fault)?, Reference::start(Party::Ue, fault)?);
    judge(&[core.lab(), handset.lab()], &cases, judging).await
}

pub async fn run(path: &Path, filters: &[String], judging: &Judging) -> Result<Exit, Failure> {
    let lab = Lab::read(path).map_err(|error| Failure(Exit::Usage, terminal::lab_error(path, &error)))?;
    select::check_waivers(&lab)?;
    let cases = select::cases(filters, &[lab.target()])?;
    lab.device.iter().for_each(|_| warn(SHIELDING));
    judge(&[&lab], &cases, judging).await
}

async fn judge(labs: &[&Lab], cases: &[Case], judging: &Judging) -> Result<Exit, Failure> {
    let out = judging.out.display();
    let cannot_write = |error| format!("cannot write reports to {out}: {error}");
    let interrupt = serve::interrupt()?;
    let folder = Folder::prepare(&judging.out).map_err(|error| Failure::usage(cannot_write(error)))?;
    let mut terminal = Terminal::default();
    let mut runner = Runner::new(judging.strict, interrupt, |outcome, stops| print(terminal.case(outcome, stops)));
    for lab in labs {
        runner.run(lab, cases).await;
    }
    let run = runner.finish();
    let written = folder.write(&run);
    match &run.stopped {
        Some(reason) => warn(format!("\n{}", terminal::error(reason))),
        None if run.count(Verdict::Skipped) == run.outcomes.len() => warn(terminal::error("every case was skipped")),
        None => {}
    }
    print(terminal::summary(&run));
    let exit = match run.verdict() {
        Verdict::Fail => Exit::Fail,
        Verdict::Pass if written.is_ok() => Exit::Pass,
        _ => Exit::NoVerdict,
    };
    written.map_err(|error| Failure(exit, terminal::error(&cannot_write(error))))?;
    print(format!("Reports are in {}\n", visible(out.to_string())));
    Ok(exit)
}
