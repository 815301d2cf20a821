//! eCall's MSD, with asn1tools as the second implementation.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::common::{Finished, IMSOS, ecall_invite};
use crate::namespace::fixture;

fn json_lines(command: &mut Command) -> Vec<Value> {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn asn1tools(arguments: &[&str]) -> Vec<Value> {
    let python = std::env::var("IMSOS_PYTHON").expect("IMSOS_PYTHON names a Python that has asn1tools");
    json_lines(Command::new(python).arg(fixture("msd.py")).args(arguments))
}

fn imsos(folder: &Path) -> Command {
    let mut command = Command::new(IMSOS);
    command.current_dir(folder);
    command
}

#[test]
#[ignore = "needs asn1tools"]
fn decode_shows_the_values_that_asn1tools_has_encoded() {
    const COUNT: usize = 600;
    let made = asn1tools(&["make", "15722", &COUNT.to_string()]);
    let folder = TempDir::new().unwrap();
    let files = Vec::from_iter((0..COUNT).map(|number| format!("{number}.sip")));
    for (file, made) in files.iter().zip(&made) {
        let msd = hex::decode(made["msd"].as_str().unwrap()).unwrap();
        std::fs::write(folder.path().join(file), ecall_invite("urn:service:sos.ecall.manual", &msd)).unwrap();
    }
    let shown = json_lines(imsos(folder.path()).args(["decode", "--json"]).args(&files));
    assert_eq!(shown.len(), COUNT);
    for (shown, made) in shown.iter().zip(&made) {
        assert_eq!((&shown["msd"], &shown["msd_values"]), (&made["msd"], &made["values"]), "{}", shown["msd_error"]);
    }
}

#[test]
#[ignore = "needs asn1tools"]
fn asn1tools_reads_what_our_ue_and_the_reference_handset_send() {
    for cases in ["ims/ecall/", "device/ecall/"] {
        let folder = TempDir::new().unwrap();
        let demo = Finished::of(imsos(folder.path()).args(["demo", cases]).output().unwrap(), folder.path());
        let messages = demo.cases().iter().flat_map(|case| case["messages"].as_array().unwrap());
        let sent = Vec::from_iter(messages.filter(|message| message["from"] == "ue" && message["msd"].is_string()));
        let digits = Vec::from_iter(sent.iter().map(|message| message["msd"].as_str().unwrap()));
        let read = asn1tools(&[&["read"], &digits[..]].concat());

        let mut seen = BTreeSet::new();
        for (message, values) in sent.iter().zip(&read) {
            assert_eq!(message["msd_values"], *values);
            let text = message["text"].as_str().unwrap();
            let request = if text.starts_with("INFO") { "INFO" } else { text.split(' ').nth(1).unwrap() };
            let trigger = values["trigger"].as_str().unwrap();
            seen.insert(format!("{request}: {trigger}, test {}, message {}", values["test"], values["message_id"]));
        }
        let mut due = vec![
            "INFO: manual, test false, message 2",
            "urn:service:sos.ecall.automatic: automatic, test false, message 1",
            "urn:service:sos.ecall.manual: manual, test false, message 1",
            "urn:service:test.sos.ecall: manual, test true, message 1",
        ];
        if cases == "device/ecall/" {
            due.insert(0, "INFO: automatic, test false, message 2");
        }
        assert_eq!(Vec::from_iter(seen), due, "{cases}");
    }
}
