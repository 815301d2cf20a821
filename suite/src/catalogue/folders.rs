//! Reads a lab's own case files, and refuses an id that is taken.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use super::built_in;
use crate::lab::FileError;
use crate::lab::toml_file::read_text;
use crate::rules;
use crate::scenario::{self, Case};

/// The most cases that a lab may add.
const MAX_CASES: usize = 10_000;
/// The most files and folders that are looked at.
const MAX_ENTRIES: usize = 100_000;

pub struct CaseFileError {
    pub path: PathBuf,
    pub error: Box<FileError>,
}

fn failure(path: &Path, error: FileError) -> CaseFileError {
    CaseFileError { path: path.to_owned(), error: Box::new(error) }
}

/// Finds the case files below some folders. A file or folder that links lead to twice counts once.
#[derive(Default)]
struct Search {
    seen: HashSet<PathBuf>,
    files: Vec<PathBuf>,
}

impl Search {
    /// Says whether there is a case file at or below `path`. Hidden files and folders are left out.
    fn visit(&mut self, path: &Path) -> Result<bool, CaseFileError> {
        let unreadable = |error| failure(path, FileError::new(format!("cannot read it: {error}")));
        if !self.seen.insert(path.canonicalize().map_err(unreadable)?) {
            return Ok(true);
        }
        if self.seen.len() > MAX_ENTRIES {
            return Err(failure(path, FileError::new(format!("the folders have more than {MAX_ENTRIES} entries"))));
        }
        if !path.is_dir() {
            self.files.push(path.to_owned());
            return Ok(true);
        }
        let entries = path.read_dir().and_then(|entries| entries.collect::<Result<Vec<_>, _>>()).map_err(unreadable)?;
        let mut paths = Vec::from_iter(entries.iter().map(std::fs::DirEntry::path));
        paths.sort();
        let mut has_file = false;
        for inner in paths {
            let is_hidden = inner.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
            let is_toml = inner.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("toml"));
            if !is_hidden && (is_toml || inner.is_dir()) {
                has_file |= self.visit(&inner)?;
            }
        }
        Ok(has_file)
    }
}

/// Two ids that differ only in `/` and `-` would share the name of their capture.
fn file_name(id: &str) -> String {
    id.replace('/', "-")
}

/// The built-in cases, and then those in these folders. The lab file may lie among them.
pub fn load(folders: &[PathBuf], lab_file: Option<&Path>) -> Result<Vec<Case>, CaseFileError> {
    let mut search = Search::default();
    for folder in folders {
        if !search.visit(folder)? {
            let error =
                FileError::new("there is no case file in it").with_help("the name of a case file ends in .toml");
            return Err(failure(folder, error));
        }
    }
    let lab_file = lab_file.and_then(|path| path.canonicalize().ok());
    search.files.retain(|path| path.canonicalize().ok() != lab_file);

    let mut cases = built_in().to_vec();
    let mut owners: HashMap<String, String> = HashMap::new();
    owners.extend(cases.iter().map(|case| (file_name(&case.id), format!("the built-in case {}", case.id))));
    owners.extend(rules::listed().map(|rule| (rule.id.to_owned(), format!("the rule {}", rule.id))));
    owners.insert("verbs".to_owned(), "`imsos explain verbs`".to_owned());
    for path in &search.files {
        let name = path.to_string_lossy();
        let read = read_text(path, "case file").and_then(|text| scenario::read(&name, &text, false));
        for case in read.map_err(|error| failure(path, error))? {
            if let Some(owner) = owners.insert(file_name(&case.id), format!("{} in {name}", case.id)) {
                let error = FileError::new(format!("the id {} clashes with {owner}", case.id))
                    .with_help("give each case an id of its own, such as lab/NAME; with rows, put a {name} into it");
                return Err(failure(path, case.source.locate(error, case.id_span.clone(), "")));
            }
            cases.push(case);
        }
        if cases.len() > built_in().len() + MAX_CASES {
            return Err(failure(path, FileError::new(format!("the case files have more than {MAX_CASES} cases"))));
        }
    }
    Ok(cases)
}
