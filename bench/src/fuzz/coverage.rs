//! Clears and reads the counts that the Kamailio with gcov writes.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::gcov_build;

#[derive(Clone, Copy, Default)]
pub struct Branches {
    /// Those that were taken at least once.
    pub taken: usize,
    pub total: usize,
}

pub struct Coverage {
    pub parser: Branches,
    pub modules: Branches,
}

/// The files with this extension in a folder and its sub-folders.
fn files(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in std::fs::read_dir(folder).expect("a folder of Kamailio's") {
        let path = entry.expect("a file").path();
        if path.is_dir() {
            found.extend(files(&path, extension));
        } else if path.extension().is_some_and(|own| own == extension) {
            found.push(path);
        }
    }
    found
}

pub fn clear() {
    for counts in files(&gcov_build::folder(), "gcda") {
        std::fs::remove_file(counts).expect("the right to remove counts");
    }
}

fn gcov(options: &[&str], counts: &Path) -> Vec<u8> {
    let mut gcov = Command::new("gcov");
    let output = gcov.arg("--stdout").args(options).arg(counts).current_dir(gcov_build::folder()).output();
    let output = output.expect("gcov");
    assert!(output.status.success(), "gcov {}: {}", counts.display(), String::from_utf8_lossy(&output.stderr));
    output.stdout
}

/// How many processes have written their counts.
pub fn writers() -> usize {
    let listing = gcov(&[], Path::new("main.gcda"));
    for line in String::from_utf8_lossy(&listing).lines() {
        if let Some((_, runs)) = line.split_once(" 0:Runs:") {
            return runs.parse().expect("a number");
        }
    }
    0
}

/// The branches of the `.c` files in a folder of Kamailio's, as `gcov -b` counts them.
fn branches(folder: &str) -> Branches {
    let mut branches = Branches::default();
    for counts in files(&gcov_build::folder().join(folder), "gcda") {
        let report: serde_json::Value =
            serde_json::from_slice(&gcov(&["-b", "--json-format"], &counts)).expect("gcov's JSON");
        for file in report["files"].as_array().expect("files") {
            // A function in a header would count once for each file that includes it.
            if !file["file"].as_str().expect("a name").ends_with(".c") {
                continue;
            }
            for line in file["lines"].as_array().expect("lines") {
                for branch in line["branches"].as_array().expect("branches") {
                    branches.total += 1;
                    if branch["count"] != 0 {
                        branches.taken += 1;
                    }
                }
            }
        }
    }
    branches
}

pub fn read() -> Coverage {
    Coverage { parser: branches("core/parser"), modules: branches("modules") }
}
