//! Runs the `imsos` program as a user does.

use std::path::Path;
use std::process::{Child, Command, Output};

use serde_json::Value;

pub const IMSOS: &str = env!("CARGO_BIN_EXE_imsos");

pub struct Finished {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
    /// `report.json`; null if there is none.
    pub report: Value,
}

impl Finished {
    /// `folder` is where the program ran.
    pub fn of(output: Output, folder: &Path) -> Self {
        let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        print!("{stdout}{stderr}");
        let report = std::fs::read(folder.join("reports/latest/report.json"));
        let report = report.map_or(Value::Null, |bytes| serde_json::from_slice(&bytes).unwrap());
        Self { code: output.status.code().expect("an exit code, not a signal"), stdout, stderr, report }
    }

    pub fn cases(&self) -> &[Value] {
        self.report["cases"].as_array().unwrap()
    }

    pub fn with_verdict(&self, verdict: &str) -> Vec<&str> {
        self.cases().iter().filter(|case| case["verdict"] == verdict).map(|case| case["id"].as_str().unwrap()).collect()
    }

    /// The rules with a finding of the level "shall", sorted.
    pub fn broken(&self) -> Vec<&str> {
        let findings = self.cases().iter().flat_map(|case| case["findings"].as_array().unwrap());
        let rules =
            findings.filter(|finding| finding["level"] == "shall").map(|finding| finding["rule"].as_str().unwrap());
        std::collections::BTreeSet::from_iter(rules).into_iter().collect()
    }
}

/// A process that is ended, by its id, when the test is over.
pub struct Running(pub Child);

pub fn signal(child: &Child, name: &str) {
    Command::new("kill").args(["-s", name, &child.id().to_string()]).status().unwrap();
}

impl Drop for Running {
    fn drop(&mut self) {
        if self.0.try_wait().unwrap().is_none() {
            signal(&self.0, "TERM");
            self.0.wait().unwrap();
        }
    }
}

/// The value of the first line of a lab file with this key.
pub fn value<'a>(lab: &'a str, key: &str) -> &'a str {
    lab.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(" = ")).unwrap().trim_matches('"')
}

/// Whether a built-in case has this word in its `requires`.
pub fn requires(id: &str, word: &str) -> bool {
    static CASES: std::sync::LazyLock<Vec<Value>> = std::sync::LazyLock::new(|| {
        serde_json::from_slice(&Command::new(IMSOS).args(["list", "--json"]).output().unwrap().stdout).unwrap()
    });
    CASES.iter().any(|case| case["id"] == id && case["requires"].as_array().unwrap().contains(&word.into()))
}
