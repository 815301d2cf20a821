//! A run's results, in one format a file.

pub mod facts;
mod html;
mod json;
mod junit;
pub mod ladder;
pub mod ledger;
pub mod pcapng;
pub mod terminal;
mod text;

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

pub use text::{visible, visible_lines};

use crate::verdict::{Outcome, Run};

type Writer = fn(&Run, &Folder) -> io::Result<Vec<u8>>;

pub const FILES: [(&str, Writer); 3] =
    [("junit.xml", junit::write), ("report.json", json::write), ("report.html", html::write)];
/// The folder beside those, with a capture for each case.
pub const CAPTURES: &str = "captures";

/// The folder that a run's reports go to.
pub struct Folder(pub PathBuf);

fn is_our_capture(path: &Path) -> bool {
    let mut start = [0; 34];
    let is_read = std::fs::File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok();
    is_read && path.extension().is_some_and(|kind| kind == "pcapng") && start.ends_with(b"imsos ")
}

impl Folder {
    pub fn at(path: &Path) -> Self {
        Self(path.to_owned())
    }

    /// Makes sure that reports can be written, and removes those of an earlier run so that none is taken for this one's.
    pub fn prepare(&self) -> io::Result<()> {
        std::fs::create_dir_all(&self.0)?;
        tempfile::tempfile_in(&self.0)?;
        let captures =
            std::fs::read_dir(self.0.join(CAPTURES)).into_iter().flatten().flatten().map(|entry| entry.path());
        for path in FILES.iter().map(|(name, _)| self.0.join(name)).chain(captures.filter(|path| is_our_capture(path)))
        {
            std::fs::remove_file(path)
                .or_else(|e| if e.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(e) })?;
        }
        Ok(())
    }

    /// The path from this folder to the capture of the outcome with this number, if it has one.
    fn capture_of(&self, at: usize, outcome: &Outcome) -> Option<String> {
        outcome.trace.as_ref().filter(|trace| !trace.entries.is_empty())?;
        let id = &outcome.case.id;
        // The id of a checked call holds a path, which may be of any length.
        let name = if outcome.case.is_from_file { format!("check-{}", at + 1) } else { id.replace('/', "-") };
        Some(format!("{CAPTURES}/{name}.pcapng"))
    }

    /// The reports come first: on a disk that is filling up they matter more.
    pub fn write(&self, run: &Run) -> io::Result<()> {
        FILES.iter().try_for_each(|(name, writer)| write_whole(&self.0.join(name), &writer(run, self)?))?;
        for (at, outcome) in run.outcomes.iter().enumerate() {
            if let Some((name, trace)) = self.capture_of(at, outcome).zip(outcome.trace.as_ref()) {
                std::fs::create_dir_all(self.0.join(CAPTURES))?;
                write_whole(&self.0.join(name), &pcapng::write(outcome, trace)?)?;
            }
        }
        Ok(())
    }
}

/// The file appears whole or not at all.
pub fn write_whole(path: &Path, content: &[u8]) -> io::Result<()> {
    // Not `tempfile_in`, whose files only their owner can read.
    let mut file =
        tempfile::Builder::new().make_in(path.parent().unwrap_or(path), |path| std::fs::File::create_new(path))?;
    file.write_all(content)?;
    Ok(file.persist(path).map(drop)?)
}
