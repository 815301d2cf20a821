//! A run's results, in one format a file.

mod json;
mod junit;
pub mod ladder;
pub mod ledger;
pub mod terminal;
mod text;

use std::io::{self, Write};
use std::path::{Path, PathBuf};

pub use text::visible;

use crate::cases::Run;

type Writer = fn(&Run) -> io::Result<Vec<u8>>;

pub const FILES: [(&str, Writer); 2] = [("junit.xml", junit::write), ("report.json", json::write)];

/// The folder that a run's reports go to.
pub struct Folder(PathBuf);

impl Folder {
    /// Makes sure that reports can be written, and removes those of an earlier run so that none is taken for this one's.
    pub fn prepare(path: &Path) -> io::Result<Self> {
        std::fs::create_dir_all(path)?;
        tempfile::tempfile_in(path)?;
        for (name, _) in FILES {
            std::fs::remove_file(path.join(name))
                .or_else(|e| if e.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(e) })?;
        }
        Ok(Self(path.to_owned()))
    }

    pub fn write(&self, run: &Run) -> io::Result<()> {
        FILES.iter().try_for_each(|(name, writer)| write_whole(&self.0.join(name), &writer(run)?))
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
