//! The readers of captures and of text.

use crate::check::Check;
use crate::input::{Input, ReadOptions};
use crate::report::facts;

fn messages(bytes: &[u8]) -> Vec<Vec<u8>> {
    let mut found = Vec::new();
    if let Ok(input) = Input::open(bytes) {
        input.read(&ReadOptions::default(), &mut |captured| {
            assert!(serde_json::from_str::<serde_json::Value>(&facts::json("file", &captured)).is_ok());
            assert!(facts::row(&captured).chars().all(|c| c == '\n' || !c.is_control()));
            found.push(captured.message.bytes().to_vec());
        });
    }
    found
}

/// Each finding lies in its message, and names a place in the file.
fn review(bytes: &[u8]) {
    let mut report = |outcome: crate::verdict::Outcome| {
        for finding in outcome.findings.iter().map(|judged| &judged.finding) {
            let is_placed = |entry: &crate::trace::Entry| {
                entry.place.is_some() && entry.message.bytes().get(finding.span.clone()).is_some()
            };
            assert!(finding.entry.as_ref().is_none_or(is_placed));
        }
        if let Some(trace) = &outcome.trace {
            drop(crate::report::ladder::draw(trace));
        }
    };
    if let Ok(input) = Input::open(bytes) {
        Check { lab: None, strict: false, workers: std::num::NonZeroUsize::MIN, report: &mut report }
            .file("file", input);
    }
}

/// A capture that is cut off gives no message that the whole one lacks, unless the cut has left a gap over TCP.
pub fn capture(bytes: &[u8]) {
    let Ok(Input::Packets(_)) = Input::open(bytes) else { return };
    let whole = messages(bytes);
    let has_tcp = bytes.contains(&6);
    assert!(has_tcp || messages(&bytes[..bytes.len() * 2 / 3]).iter().all(|message| whole.contains(message)));
    review(bytes);
}

/// A paste reads the same with a byte-order mark and in UTF-16.
pub fn text(bytes: &[u8]) {
    if let Ok(text) = str::from_utf8(bytes) {
        let marked = format!("\u{feff}\n{text}");
        let wide: Vec<_> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(messages(marked.as_bytes()), messages(&wide));
    }
    review(bytes);
}
