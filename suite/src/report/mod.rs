//! A run's results, in one format a file.

pub mod facts;
mod grouping;
mod html;
mod json;
mod junit;
pub mod ladder;
pub mod ledger;
mod msd;
pub mod pcapng;
pub mod routes;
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
/// The routing table with its results, which only `routes` writes.
pub const ROUTES_RESULT: &str = "routes-result.csv";
/// The most characters of a capture's name.
const MAX_NAME: usize = 200;

/// The folder that a run's reports go to.
pub struct Folder(pub PathBuf);

fn is_our_capture(path: &Path) -> bool {
    let mut start = [0; 34];
    let is_read = std::fs::File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok();
    is_read && path.extension().is_some_and(|kind| kind == "pcapng") && start.ends_with(b"imsos ")
}

/// An id may hold the name of a centre, which may be any text. Its end tells it from others.
fn file_name(id: &str) -> String {
    let name = id.replace(|c: char| !c.is_ascii_alphanumeric() && !"._+".contains(c), "-");
    name[name.len().saturating_sub(MAX_NAME)..].to_owned()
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
        let reports = FILES.iter().map(|(name, _)| *name).chain([ROUTES_RESULT]).map(|name| self.0.join(name));
        for path in reports.chain(captures.filter(|path| is_our_capture(path))) {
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
        let name = if outcome.case.is_from_file { format!("check-{}", at + 1) } else { file_name(id) };
        Some(format!("{CAPTURES}/{name}.pcapng"))
    }

    /// The reports come first: on a disk that is filling up they matter more.
    pub fn write(&self, run: &Run) -> io::Result<()> {
        FILES.iter().try_for_each(|(name, writer)| write_whole(&self.0.join(name), &writer(run, self)?))?;
        for (at, outcome) in run.shown().enumerate() {
            if let Some((name, trace)) = self.capture_of(at, outcome).zip(outcome.trace.as_ref()) {
                std::fs::create_dir_all(self.0.join(CAPTURES))?;
                write_whole(&self.0.join(name), &pcapng::write(outcome, trace)?)?;
            }
        }
        Ok(())
    }
}

/// A temporary file that can take the place of `path` once it is whole.
pub fn new_file_beside(path: &Path) -> io::Result<tempfile::NamedTempFile> {
    // Not `tempfile_in`, whose files only their owner can read.
    tempfile::Builder::new().make_in(path.parent().unwrap_or(path), |path| std::fs::File::create_new(path))
}

/// The file appears whole or not at all.
pub fn write_whole(path: &Path, content: &[u8]) -> io::Result<()> {
    let mut file = new_file_beside(path)?;
    file.write_all(content)?;
    Ok(file.persist(path).map(drop)?)
}
