//! The findings of a run: each as a file with its capture, and as an outcome for the reports.

use std::path::{Path, PathBuf};

use super::finding::{Record, Symptom};
use crate::report::{pcapng, write_whole};
use crate::roles::{Abort, FlowResult};
use crate::rules::{self, Finding};
use crate::scenario::Case;
use crate::trace::Trace;
use crate::verdict::{CaseInfo, Outcome, Verdict, WeighedFinding};

pub fn info(name: &str, title: String) -> CaseInfo {
    CaseInfo::named(format!("fuzz/{name}"), title, &rules::robustness::FUZZ)
}

#[derive(Default)]
pub struct Findings {
    pub outcomes: Vec<Outcome>,
    /// The suspects that are being narrowed down, and their file.
    open: Option<(Record, PathBuf)>,
}

fn cannot_save(folder: &Path, error: std::io::Error) -> Abort {
    Abort::StopRun(format!("cannot save a finding in {}: {error}", folder.display()))
}

/// A finding holds the cases that it needs, so that it can be replayed without their files.
fn save(record: &mut Record, cases: &[Case], folder: &Path) -> FlowResult<PathBuf> {
    let needed = cases.iter().filter(|case| record.inputs.iter().any(|input| input.flow == case.id));
    record.cases = needed.map(|case| case.text().to_owned()).collect();
    record.save(folder).map_err(|error| cannot_save(folder, error))
}

impl Findings {
    /// A finding that is no failure is inconclusive.
    pub fn report(&mut self, record: &Record, path: &Path, is_failure: bool, trace: Option<Trace>) {
        let id = |number: usize| match number {
            1 => format!("finding/{}", record.name()),
            _ => format!("finding/{}-{number}", record.name()),
        };
        let is_free = |name: &String| self.outcomes.iter().all(|known| known.case.id != format!("fuzz/{name}"));
        let name = (1..).map(id).find(is_free).unwrap_or_default();
        let (info, place) = (info(&name, format!("Seed {}: {}", record.seed, path.display())), path.display());
        let actual = format!("{} after {}", record.detail, record.cause());
        let outcome = if is_failure {
            let expected = match record.symptom {
                Symptom::Spelling => "the same call in each legal spelling",
                _ => "a target that bad input does not upset",
            };
            let finding = Finding::outside_sip(record.symptom.rule(), expected.to_owned(), actual);
            Outcome {
                findings: vec![WeighedFinding { finding, waived: None, fails: true }],
                ..Outcome::new(&info, Verdict::Fail)
            }
        } else {
            Outcome::unplayed(&info, Verdict::Inconclusive, format!("{actual}, which was not confirmed: {place}"))
        };
        self.outcomes.push(Outcome { trace, ..outcome });
    }

    /// Puts the suspects on disk first, in case nothing more can be done.
    pub fn open(&mut self, record: &mut Record, cases: &[Case], folder: &Path) -> FlowResult {
        let path = save(record, cases, folder)?;
        self.open = Some((record.clone(), path));
        Ok(())
    }

    /// The suspects have turned out to be nothing new.
    pub fn dismiss(&mut self) {
        if let Some((_, path)) = self.open.take() {
            // Left over, it does no harm.
            let _ = std::fs::remove_file(path);
        }
    }

    /// Saves what has become of the suspects in their place.
    pub fn close(
        &mut self,
        record: &mut Record,
        is_failure: bool,
        trace: Option<Trace>,
        cases: &[Case],
        folder: &Path,
    ) -> FlowResult {
        let path = save(record, cases, folder)?;
        self.open.take_if(|(_, suspects)| *suspects == path);
        self.dismiss();
        self.report(record, &path, is_failure, trace);
        // The reports have a copy of the capture, but only until the next run.
        let outcome = &self.outcomes[self.outcomes.len() - 1];
        let Some(trace) = &outcome.trace else { return Ok(()) };
        let written =
            pcapng::write(outcome, trace).and_then(|bytes| write_whole(&path.with_extension("pcapng"), &bytes));
        written.map_err(|error| cannot_save(folder, error))
    }

    /// Suspects that were still being narrowed down are inconclusive.
    pub fn into_outcomes(mut self) -> Vec<Outcome> {
        if let Some((record, path)) = self.open.take() {
            self.report(&record, &path, false, None);
        }
        self.outcomes
    }
}
