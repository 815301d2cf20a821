//! `fuzz/nightly` with a stub in the place of cargo: what it asks of libFuzzer, and its report when a step fails.

use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;

use rstest::rstest;
use tempfile::TempDir;

const MESSAGE_LIMIT: usize = 256 * 1024;

/// It notes each call and the sizes of the inputs, and then does what the test has put into STUB.
const CARGO: &str = r#"#!/bin/bash
echo "$*" >>calls
for argument in "$@"; do
    [ ! -d "$argument" ] || find "$argument/" -type f -exec wc -c {} \; >>sizes
done
eval "$STUB"
"#;

struct Night {
    folder: TempDir,
    code: i32,
    printed: String,
}

impl Night {
    /// Runs two targets in a copy of the scripts, so that the checkout gets no corpus and no report.
    fn run(stub: &str) -> Self {
        let (checkout, folder) = (Path::new(env!("CARGO_MANIFEST_DIR")).join(".."), TempDir::new().unwrap());
        let here = folder.path();
        std::fs::create_dir(here.join("fuzz")).unwrap();
        for name in ["fuzz/nightly", "fuzz/cargo-fuzz", "fuzz/large-seeds", "fuzz/seeds.tsv", "vectors"] {
            symlink(checkout.join(name), here.join(name)).unwrap();
        }
        // A file that this process has written could be busy when it is run, so cargo is a copy that `cp` makes.
        std::fs::write(here.join("stub"), CARGO).unwrap();
        std::fs::set_permissions(here.join("stub"), PermissionsExt::from_mode(0o755)).unwrap();
        assert!(Command::new("cp").args(["stub", "cargo"]).current_dir(here).status().unwrap().success());

        let mut nightly = Command::new(here.join("fuzz/nightly"));
        nightly.env("PATH", format!("{}:{}", here.display(), std::env::var("PATH").unwrap())).env("STUB", stub);
        let output = nightly.args(["2", "message", "stream"]).output().unwrap();
        Self { folder, code: output.status.code().unwrap(), printed: String::from_utf8(output.stdout).unwrap() }
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.folder.path().join(name)).unwrap()
    }
}

#[rstest]
#[case::all_is_well("true", 0, &["message: system-out", "stream: system-out"])]
#[case::the_build_fails("[ $2 != build ] || { echo 'expected <T> & more'; exit 1; }", 2, &["build: error"])]
#[case::a_target_crashes("[ $2.$7 != run.message ]", 1, &["message: failure", "stream: system-out"])]
#[case::cmin_fails(
    "[ $2.$7 != cmin.message ]",
    2,
    &["message: system-out", "cmin message: error", "stream: system-out"]
)]
#[case::cmin_only_says_that_it_has_failed(
    "[ $2.$7 != cmin.stream ] || echo 'Failed to minimize corpus: exit status: 1'",
    2,
    &["message: system-out", "stream: system-out", "cmin stream: error"]
)]
fn the_report_is_written_whatever_fails(#[case] stub: &str, #[case] code: i32, #[case] expected: &[&str]) {
    let night = Night::run(stub);
    let junit = night.read("reports/fuzz/junit.xml");
    let document = roxmltree::Document::parse(&junit).unwrap();
    let mut cases = Vec::new();
    for case in document.descendants().filter(|node| node.has_tag_name("testcase")) {
        let result = case.first_element_child().unwrap().tag_name().name();
        cases.push(format!("{}: {result}", case.attribute("name").unwrap()));
    }
    assert_eq!(cases, expected);
    assert_eq!(night.code, code);
    assert!(junit.contains(&format!("tests=\"{}\"", expected.len())));
}

#[test]
fn the_cause_of_a_crash_is_printed() {
    let night = Night::run("[ $2.$7 != run.message ] || { printf 'panicked at a.rs:7:\\nno parts\\n'; exit 1; }");
    assert!(night.printed.contains("message.log\npanicked at a.rs:7:\nno parts\n"), "{}", night.printed);
}

#[test]
fn inputs_beyond_the_size_limit_of_a_message_are_given_and_kept() {
    let night = Night::run("true");
    let mut lengths = Vec::new();
    for word in night.read("calls").split_whitespace() {
        if let Some(length) = word.strip_prefix("-max_len=") {
            lengths.push(length.parse::<usize>().unwrap());
        }
    }
    assert_eq!(lengths.len(), 4, "run and cmin, for two targets");
    assert!(lengths.iter().all(|length| *length > MESSAGE_LIMIT));

    let sizes = night.read("sizes");
    let sizes = Vec::from_iter(sizes.split_whitespace().filter_map(|word| word.parse::<usize>().ok()));
    assert!(sizes.iter().any(|size| *size > MESSAGE_LIMIT));
    assert!(sizes.iter().any(|size| (MESSAGE_LIMIT / 2..MESSAGE_LIMIT).contains(size)));
    assert!(sizes.iter().all(|size| *size <= lengths[0]));
}
