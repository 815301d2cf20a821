//! `run` and `demo`.

use std::path::Path;

use super::{Exit, Failure, Judging, print, select, serve, warn};
use crate::cases::{self, Case, Verdict};
use crate::lab::Lab;
use crate::report::terminal::{self, Terminal};
use crate::report::{Folder, visible};

pub async fn demo(filters: &[String], fault: Option<&str>, judging: &Judging) -> Result<Exit, Failure> {
    let (cases, fault) = (select::cases(filters)?, select::fault(fault)?);
    let core = serve::start_core(fault)?;
    judge(&core.lab, &cases, judging).await
}

pub async fn run(path: &Path, filters: &[String], judging: &Judging) -> Result<Exit, Failure> {
    let lab = Lab::read(path).map_err(|error| Failure(Exit::Usage, terminal::lab_error(path, &error)))?;
    select::check_waivers(&lab)?;
    judge(&lab, &select::cases(filters)?, judging).await
}

async fn judge(lab: &Lab, cases: &[Case], judging: &Judging) -> Result<Exit, Failure> {
    let out = judging.out.display();
    let cannot_write = |error| format!("cannot write reports to {out}: {error}");
    let interrupt = serve::interrupt()?;
    let folder = Folder::prepare(&judging.out).map_err(|error| Failure::usage(cannot_write(error)))?;
    let mut terminal = Terminal::default();
    let run =
        cases::run(lab, cases, judging.strict, interrupt, |outcome, stops| print(terminal.case(outcome, stops))).await;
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
