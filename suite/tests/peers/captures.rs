//! Other people's captures and messages, with tshark as the second opinion. And tshark on our own captures.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::common::{Finished, IMSOS};
use crate::namespace::{DOUBTFUL, corpus};

fn imsos(folder: &Path, arguments: &[&str]) -> Finished {
    Finished::of(Command::new(IMSOS).args(arguments).current_dir(folder).output().unwrap(), folder)
}

fn check(file: &Path) -> Finished {
    imsos(TempDir::new().unwrap().path(), &["check", file.to_str().unwrap(), "--out", "reports/latest"])
}

fn tshark(file: &Path, filter: &str, fields: [&str; 2]) -> Vec<String> {
    let mut tshark = Command::new("tshark");
    tshark.args(["-n", "-o", "esp.enable_null_encryption_decode_heuristic:TRUE", "-Y", filter, "-T", "fields"]);
    let output =
        tshark.args(fields.iter().flat_map(|field| ["-e", field])).arg("-r").arg(file).output().expect("tshark");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).lines().map(str::to_owned).collect()
}

fn files(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path())
}

#[test]
#[ignore = "needs the corpus and tshark"]
fn decode_finds_the_messages_that_tshark_finds() {
    let all = files(&corpus("samples/captures")).chain(files(&corpus("public/captures")));
    let captures = Vec::from_iter(all.filter(|path| path.extension().unwrap() != "tsv"));
    assert_eq!(captures.len(), 20);
    for capture in captures {
        let decode = imsos(&corpus(""), &["decode", "--json", capture.to_str().unwrap()]);
        if capture.ends_with("tamu-bcf_005_fail.pcap") {
            assert!(decode.code == 2 && decode.stderr.contains("damaged"));
            continue;
        }
        let ours = decode.stdout.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()["frame"].to_string());
        // A frame with two messages has two values.
        let theirs = tshark(&capture, "sip", ["frame.number", "sip.CSeq"]);
        let theirs = theirs.iter().flat_map(|row| row.split(',').map(|_| row.split('\t').next().unwrap()));
        assert_eq!(Vec::from_iter(ours), Vec::from_iter(theirs), "{capture:?}");
    }
}

#[test]
#[ignore = "needs the corpus"]
fn a_lost_to_tag_is_found_and_so_are_lost_fragments() {
    assert!(check(&corpus("samples/captures/pjsua-lost-to-tag.pcapng")).broken().contains(&"sip.to-tag"));
    assert!(!check(&corpus("samples/captures/end-to-end.pcapng")).broken().contains(&"sip.to-tag"));
    let filtered = check(&corpus("samples/captures/fragments-veth-portfilter.pcap"));
    assert!(filtered.code == 3 && filtered.stderr.contains("missing fragments"));
}

#[test]
#[ignore = "needs the corpus"]
fn the_exit_code_for_a_message_file_is_as_its_index_says() {
    let mut compared = 0;
    for (folder, index, column) in [("public/rfc4475", "index.tsv", 2), ("samples/messages", "expected.tsv", 15)] {
        for row in std::fs::read_to_string(corpus(folder).join(index)).unwrap().lines() {
            let row = Vec::from_iter(row.split('\t'));
            let due = match row[column] {
                "valid" | "yes" => 0,
                "invalid syntax" | "no" => 1,
                _ => continue,
            };
            assert_eq!(check(&corpus(folder).join(row[0])).code, due, "{}", row[0]);
            compared += 1;
        }
    }
    assert_eq!(compared, 13 + 19 + 16);
}

#[test]
#[ignore = "needs tshark"]
fn tshark_reads_each_capture_of_a_run_with_its_findings() {
    let folder = TempDir::new().unwrap();
    let demo = imsos(folder.path(), &["demo", "--fault", "drops-sub-service"]);
    let merged = folder.path().join("all.pcapng");
    let mut mergecap = Command::new("mergecap");
    assert!(
        mergecap
            .arg("-aw")
            .arg(&merged)
            .args(files(&folder.path().join("reports/latest/captures")))
            .status()
            .unwrap()
            .success()
    );

    let messages = demo.cases().iter().flat_map(|case| case["messages"].as_array().unwrap()).count();
    // A port that the system has picked may be one that tshark knows for something else.
    assert!(tshark(&merged, "sip", ["frame.number", "sip.CSeq"]).len() >= messages * 95 / 100);
    assert_eq!(tshark(&merged, &format!("sip && {DOUBTFUL}"), ["frame.number", "_ws.expert"]), [""; 0]);
    let comments = tshark(&merged, "frame.comment contains \"urn.kept\"", ["sip.r-uri", "frame.comment"]);
    assert!(
        comments
            .iter()
            .any(|row| row.starts_with("urn:service:sos\t") && row.contains("expected urn:service:sos.police"))
    );
}
