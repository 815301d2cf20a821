//! Goes through a file or a folder, and through every container in it.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::Path;
use std::sync::Arc;

use super::budget::Budget;
use super::container::{Container, MAX_FOLDER_DEPTH, MAX_MEMBERS, Place, Walker};
use super::{folder, gzip, tar, xz, zip, zstd};
use crate::input::captured::peek;
use crate::input::{Input, Source};

/// How many archives and packed files may lie in each other. A `.tar.gz` counts twice.
const MAX_DEPTH: usize = 8;

/// A file that is no container, or one that cannot be opened.
pub struct Found<'a> {
    /// The names of its containers and its own, parted by slashes.
    pub name: &'a [u8],
    /// It lies in a folder or in an archive.
    pub is_member: bool,
    pub input: Result<Input<'a>, String>,
}

const CONTAINERS: [&dyn Container; 5] = [&gzip::Gzip, &xz::Xz, &zstd::Zstd, &zip::Zip, &tar::Tar];

/// Goes through everything under one name.
pub struct Walk<'a> {
    visit: &'a mut dyn FnMut(Found),
    budget: Arc<Budget>,
    members: usize,
    /// How many members were web pages, XML documents or reports of imsos. What they quote of SIP is not read.
    pub documents: usize,
}

fn is_document(start: &[u8]) -> bool {
    let text = start.strip_prefix(b"\xef\xbb\xbf").unwrap_or(start).trim_ascii_start().to_ascii_lowercase();
    let has = |word: &[u8]| memchr::memmem::find(&text, word).is_some();
    let is_markup = [&b"<?xml"[..], b"<!doctype", b"<html"].iter().any(|mark| text.starts_with(mark));
    (is_markup && !has(b"<pdml ")) || (text.starts_with(b"{") && has(b"\"imsos\":"))
}

impl<'a> Walk<'a> {
    pub fn new(visit: &'a mut dyn FnMut(Found)) -> Self {
        Self { visit, budget: Arc::default(), members: 0, documents: 0 }
    }

    /// A walk that unpacks no more than this many bytes of a stream.
    #[cfg(any(test, feature = "fuzzing"))]
    pub fn limited(visit: &'a mut dyn FnMut(Found), max_unpacked: u64) -> Self {
        Self { budget: Arc::new(Budget::of(max_unpacked)), ..Self::new(visit) }
    }

    /// Reads a file or a folder.
    pub fn path(&mut self, path: &Path) {
        let place = Place { name: path.as_os_str().as_encoded_bytes().to_vec(), is_member: false, depth: 0 };
        if path.is_dir() {
            let end = folder::read(path, &place, MAX_FOLDER_DEPTH, self);
            self.conclude(&place, end);
        } else {
            self.file(path, &place);
        }
    }

    /// Reads bytes that can be read only once, such as standard input.
    pub fn stream(&mut self, name: &str, source: impl Read + Send) {
        let source = self.budget.count_packed(source, u64::MAX);
        self.source(Box::new(source), &Place { name: name.into(), is_member: false, depth: 0 });
    }
}

impl Walker for Walk<'_> {
    fn file(&mut self, path: &Path, place: &Place) {
        self.budget = Arc::default();
        let mut file = match File::open(path) {
            Ok(file) => file,
            Err(error) => return self.conclude(place, Err(format!("cannot read it: {error}"))),
        };
        // A zip has its index at its end. One that is a file on disk need not be held in memory for that.
        let size = file.metadata().ok().filter(std::fs::Metadata::is_file).map(|metadata| metadata.len());
        let mut start = [0; 4];
        let is_zip = size.is_some() && file.read_exact(&mut start).is_ok() && zip::Zip.begins(&start);
        if let Some(Err(error)) = size.map(|_| file.rewind()) {
            return self.conclude(place, Err(format!("cannot read it: {error}")));
        }
        match size {
            Some(size) if is_zip => {
                let end = zip::read(self.budget.count_packed(file, size), &Place { depth: 1, ..place.clone() }, self);
                self.conclude(place, end);
            }
            _ => self.source(Box::new(self.budget.count_packed(file, u64::MAX)), place),
        }
    }

    fn source(&mut self, source: Source, place: &Place) {
        let (start, source) = match peek(source) {
            Ok(peeked) => peeked,
            Err(error) => return self.conclude(place, Err(format!("cannot read it: {error}"))),
        };
        let Some(container) = CONTAINERS.iter().find(|container| container.begins(&start)) else {
            if place.is_member && is_document(&start) {
                self.documents += 1;
                return;
            }
            return (self.visit)(Found { name: &place.name, is_member: place.is_member, input: Input::open(source) });
        };
        let end = if place.depth < MAX_DEPTH {
            container.unpack(source, &Place { depth: place.depth + 1, ..place.clone() }, self)
        } else {
            Err(format!("it is nested in more than {MAX_DEPTH} archives or packed files"))
        };
        self.conclude(place, end);
    }

    fn budget(&self) -> Arc<Budget> {
        self.budget.clone()
    }

    fn has_too_many_members(&self) -> bool {
        self.members > MAX_MEMBERS
    }

    fn count_members(&mut self, count: usize) -> Result<(), String> {
        self.members = self.members.saturating_add(count);
        if self.members > MAX_MEMBERS { Err(format!("it has more than {MAX_MEMBERS} members")) } else { Ok(()) }
    }

    fn conclude(&mut self, place: &Place, end: Result<(), String>) {
        if let Err(reason) = end {
            (self.visit)(Found { name: &place.name, is_member: place.is_member, input: Err(reason) });
        }
    }
}
