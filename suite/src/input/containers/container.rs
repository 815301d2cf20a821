//! What every container does, and what it hands its members to.

use std::path::Path;
use std::sync::Arc;

use super::budget::Budget;
use crate::input::Source;

/// How many folders may lie in each other.
pub const MAX_FOLDER_DEPTH: usize = 64;
/// The most files in all the folders and archives under one name on the command line.
pub const MAX_MEMBERS: usize = 50_000;
/// The most that xz or zstd may ask for to unpack a file. Their highest levels ask for this much, or less.
pub const MAX_WINDOW: u64 = 128 << 20;

/// What is being read, and how deep it lies.
#[derive(Clone)]
pub struct Place {
    pub name: Vec<u8>,
    pub is_member: bool,
    pub depth: usize,
}

impl Place {
    pub fn of_member(&self, name: &[u8]) -> Self {
        /// No file system has longer paths.
        const MAX_NAME: usize = 4096;
        let name = name.strip_prefix(b"./").unwrap_or(name);
        let own = self.name.strip_suffix(b"/").unwrap_or(&self.name);
        Self { name: [own, b"/", &name[..name.len().min(MAX_NAME)]].concat(), is_member: true, depth: self.depth }
    }
}

/// A format that holds other files. Each has a file, and a row in the table of `walk.rs`.
pub trait Container {
    fn begins(&self, start: &[u8]) -> bool;

    /// Hands what it holds to `walk`. An error says why the rest of it cannot be read.
    fn unpack(&self, source: Source, place: &Place, walk: &mut dyn Walker) -> Result<(), String>;
}

/// Takes what a container holds, which may be a container again.
pub trait Walker {
    fn file(&mut self, path: &Path, place: &Place);

    fn source(&mut self, source: Source, place: &Place);

    /// The account of the file on disk that is being read.
    fn budget(&self) -> Arc<Budget>;

    /// Counts further members. It is an error if they are too many.
    fn count_members(&mut self, count: usize) -> Result<(), String>;

    fn has_too_many_members(&self) -> bool;

    /// Reports an error, if the reading of this place has ended in one.
    fn conclude(&mut self, place: &Place, end: Result<(), String>);

    /// Reads what a decompressor puts out.
    fn unpacked(&mut self, source: Source, place: &Place) {
        self.source(Box::new(self.budget().count_unpacked(source)), place);
    }

    /// Whether a limit has been passed. That has been said where it happened, and no further member is read.
    fn is_over_limit(&self) -> bool {
        self.has_too_many_members() || self.budget().is_spent()
    }
}
