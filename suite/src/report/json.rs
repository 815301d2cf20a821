//! `report.json`. Fields are only ever added; `format` changes if one must go.

use std::io;

use serde_json::{Value, json};

use super::text::{line_number, visible, visible_lines};
use crate::cases::{Judged, Outcome, Run, Verdict};
use crate::trace::Entry;

pub fn write(run: &Run) -> io::Result<Vec<u8>> {
    let report = json!({
        "format": 1,
        "imsos": env!("CARGO_PKG_VERSION"),
        "started": humantime::format_rfc3339_seconds(run.started).to_string(),
        "seconds": run.time.as_secs_f64(),
        "verdict": run.verdict(),
        "stopped": run.stopped.as_ref().map(visible),
        "counts": {
            "pass": run.count(Verdict::Pass),
            "fail": run.count(Verdict::Fail),
            "inconclusive": run.count(Verdict::Inconclusive),
            "skipped": run.count(Verdict::Skipped),
            "waived": run.waived(),
        },
        "unneeded_waivers": run.unneeded_waivers,
        "cases": Vec::from_iter(run.outcomes.iter().map(case)),
    });
    Ok([serde_json::to_vec_pretty(&report)?, vec![b'\n']].concat())
}

fn case(outcome: &Outcome) -> Value {
    json!({
        "id": outcome.case.id,
        "title": outcome.case.title,
        "clauses": outcome.case.clauses(),
        "verdict": outcome.verdict,
        "reason": outcome.reason.as_ref().map(visible),
        "seconds": outcome.time.as_secs_f64(),
        "judged": Vec::from_iter(outcome.judged.iter().map(|rule| rule.id)),
        "findings": Vec::from_iter(outcome.findings.iter().map(finding)),
        "messages": Vec::from_iter(outcome.trace.iter().flat_map(|trace| trace.fresh()).map(message)),
    })
}

fn finding(judged: &Judged) -> Value {
    let (finding, bytes) = (&judged.finding, judged.finding.entry.message.bytes());
    json!({
        "rule": finding.rule.id,
        "level": finding.rule.level,
        "clause": finding.rule.clause,
        "expected": visible(&finding.expected),
        "actual": visible(&finding.actual),
        "message": finding.entry.index + 1,
        "sender": finding.entry.from,
        "line": line_number(bytes, finding.span.start),
        "span": [finding.span.start, finding.span.end],
        "text": visible_lines(&bytes[finding.span.clone()]),
        "waived": judged.waived,
    })
}

fn message(entry: &Entry) -> Value {
    json!({
        "number": entry.index + 1,
        "seconds": entry.at.as_secs_f64(),
        "from": entry.from,
        "to": entry.to,
        "source": entry.source,
        "destination": entry.destination,
        "text": visible_lines(&entry.message.without_secrets()),
    })
}
