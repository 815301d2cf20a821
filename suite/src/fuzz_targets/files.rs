//! The readers of captures, of text and of containers.

use std::io::Write;

use crate::check::Check;
use crate::input::containers::{Found, Walk};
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

/// As [`capture`], from seeds with tunnels, HEP, SCTP and encrypted ESP.
pub fn tunnel(bytes: &[u8]) {
    capture(bytes);
}

/// A log is read as it is, and with a logger's prefix on each line. Each message has its place in a line of the file.
pub fn log(bytes: &[u8]) {
    let mut prefixed = Vec::new();
    for line in bytes.split_inclusive(|byte| *byte == b'\n') {
        prefixed.extend(b"Jan  1 10:00:00 ue app[7]: ");
        prefixed.extend(line);
    }
    for text in [bytes, &prefixed] {
        let Ok(input @ Input::Text(_)) = Input::open(text) else { continue };
        let lines = memchr::memchr2_iter(b'\r', b'\n', text).count() as u64 + 1;
        input.read(&ReadOptions::default(), &mut |captured| {
            assert!(captured.place.frame().is_some() || (1..=lines).contains(&captured.place.number()));
        });
    }
    review(bytes);
}

/// How many messages each file in a container has. `None` for one that cannot be read whole.
fn counts_of_members(bytes: &[u8]) -> Vec<Option<usize>> {
    let mut counts = Vec::new();
    let mut visit = |found: Found| {
        assert!(found.name.starts_with(b"file"));
        let mut count = 0;
        let reading = found.input.map(|input| input.read(&ReadOptions::default(), &mut |_| count += 1));
        counts.push(reading.is_ok_and(|reading| reading.broken.is_none()).then_some(count));
    };
    Walk::limited(&mut visit, 300_000).stream("file", bytes);
    counts
}

/// A container gives the same inside gzip, unless that takes it past a limit.
pub fn container(bytes: &[u8]) {
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
    packed.write_all(bytes).expect("memory");
    let [plain, in_gzip] = [bytes, &packed.finish().expect("memory")].map(counts_of_members);
    assert!(plain == in_gzip || in_gzip.contains(&None));
}
