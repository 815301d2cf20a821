//! Single messages from `vectors/`, each with the one rule that it must break.

use std::path::PathBuf;
use std::sync::Arc;

use super::RuleResults;
use crate::lab::Lab;
use crate::sip::Message;
use crate::trace::{Entry, Role, Trace, Transport};
use crate::vectors::{path, table};

/// Judges bytes as one message from a core.
pub fn judge_alone(bytes: &[u8]) -> RuleResults {
    let (mut trace, address) = (Trace::new(Role::Core), ([127, 0, 0, 1], 5060).into());
    trace.add(Entry::new((Role::Core, address), (Role::Psap, address), Arc::new(Message::parse(bytes))));
    if trace.entries[0].message.via().is_some_and(|via| via.transport == "TCP") {
        trace.entries[0].transport = Transport::Tcp;
    }
    super::judge(&trace, &Lab::minimal(""))
}

/// Each vector's row and bytes.
pub fn messages() -> impl Iterator<Item = (Vec<String>, Vec<u8>)> {
    table(&path("messages.tsv")).into_iter().map(|row| {
        let bytes = std::fs::read(path("messages").join(&row[0])).unwrap();
        (row, bytes)
    })
}

#[rstest::rstest]
fn a_vector_breaks_its_rule_alone_and_at_its_bytes(#[files("../vectors/messages/*.sip")] file: PathBuf) {
    let (row, bytes) = messages().find(|(row, _)| file.ends_with(&row[0])).expect("a row in messages.tsv");
    let findings = judge_alone(&bytes).findings;
    let broken: Vec<_> = findings.iter().map(|finding| finding.rule.id).collect();
    assert_eq!(broken, Vec::from_iter([&row[1]].into_iter().filter(|rule| *rule != "-")));
    for finding in findings {
        let marked = String::from_utf8_lossy(&bytes[finding.span]);
        assert!(marked.starts_with(&row[2]), "{marked}");
    }
}

#[test]
fn each_common_rule_has_a_vector_that_passes_it_and_one_that_trips_it() {
    let (clean, faulty): (Vec<_>, Vec<_>) =
        messages().map(|(_, bytes)| judge_alone(&bytes)).partition(|j| j.findings.is_empty());
    for rule in super::all().filter(|rule| super::is_common(rule)) {
        assert!(clean.iter().flat_map(|results| &results.judged).any(|judged| judged.id == rule.id), "{}", rule.id);
        assert!(faulty.iter().flat_map(|results| &results.findings).any(|f| f.rule.id == rule.id), "{}", rule.id);
    }
}

#[test]
fn a_compressed_body_is_neither_read_nor_missed() {
    let invite = std::fs::read_to_string(path("messages/unclosed-multipart.sip")).unwrap();
    let results = judge_alone(invite.replacen("Content-Type", "Content-Encoding: gzip\r\nContent-Type", 1).as_bytes());
    assert!(results.findings.is_empty() && results.unread.is_some());
}
