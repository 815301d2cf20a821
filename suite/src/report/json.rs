//! `report.json`. Fields are only ever added; `format` changes if one must go.

use std::io;

use serde::Serialize;
use serde_json::{Value, json};

use super::text::{file_line, line_number, visible, visible_lines};
use super::{Folder, msd};
use crate::trace::{Entry, Trace};
use crate::verdict::{Cause, Outcome, Routing, Run, Verdict, WeighedFinding};

/// A list of wrong rows may be long, so it is written as it stands and never made into a `Value`.
#[derive(Serialize)]
struct Report<'a> {
    #[serde(flatten)]
    common: Value,
    routes: Option<Routes<'a>>,
}

#[derive(Serialize)]
struct Routes<'a> {
    #[serde(flatten)]
    routing: &'a Routing,
    calls: Vec<Value>,
}

pub fn write(run: &Run, folder: &Folder) -> io::Result<Vec<u8>> {
    let mut cases =
        Vec::from_iter(run.shown().enumerate().map(|(at, outcome)| case(outcome, folder.capture_of(at, outcome))));
    let calls = cases.split_off(run.outcomes.len());
    let common = json!({
        "format": 1,
        "imsos": env!("CARGO_PKG_VERSION"),
        "started": humantime::format_rfc3339_seconds(run.started).to_string(),
        "seconds": run.time.as_secs_f64(),
        "seed": run.seed,
        "verdict": run.verdict(),
        "stopped": run.stopped.as_ref().map(visible),
        "counts": {
            "pass": run.count(Verdict::Pass),
            "fail": run.count(Verdict::Fail),
            "inconclusive": run.count(Verdict::Inconclusive),
            "skipped": run.count(Verdict::Skipped),
            "waived": run.waived(),
        },
        "causes": Vec::from_iter(run.causes().iter().map(cause)),
        "unneeded_waivers": run.unneeded_waivers,
        "load": run.load,
        "fuzz": run.fuzz,
        "cases": cases,
    });
    let routes = run.routes.as_ref().map(|routing| Routes { routing, calls });
    let mut text = serde_json::to_vec_pretty(&Report { common, routes })?;
    text.push(b'\n');
    Ok(text)
}

fn cause(cause: &Cause) -> Value {
    let ids = |cases: &[(usize, &Outcome)]| Vec::from_iter(cases.iter().map(|(_, outcome)| outcome.case.id.clone()));
    json!({
        "verdict": cause.verdict(),
        "rules": cause.rules(),
        "reason": cause.reason().map(visible),
        "cases": ids(&cause.cases),
        "own_cases": ids(&cause.own_cases()),
    })
}

fn case(outcome: &Outcome, capture: Option<String>) -> Value {
    json!({
        "id": outcome.case.id,
        "title": outcome.case.title,
        "clauses": outcome.case.clauses(),
        "verdict": outcome.verdict,
        "reason": outcome.reason.as_ref().map(visible),
        "failed_on_own_subject": outcome.fails_on_own_subject(),
        "seconds": outcome.time.as_secs_f64(),
        "capture": capture,
        "judged": Vec::from_iter(outcome.judged.iter().map(|rule| rule.id)),
        "findings": Vec::from_iter(outcome.findings.iter().map(finding)),
        "measurements": Value::from_iter(outcome.measurements.iter().map(|(name, value)| (*name, json!(value)))),
        "conditions": outcome.trace.as_ref().and_then(|trace| trace.conditions()),
        "messages": Vec::from_iter(outcome.trace.iter().flat_map(|trace| trace.without_retransmissions().map(|entry| message(entry, trace)))),
    })
}

fn finding(weighed: &WeighedFinding) -> Value {
    let (finding, entry) = (&weighed.finding, weighed.finding.entry.as_ref());
    let bytes = entry.map(|entry| entry.message.without_secrets());
    json!({
        "rule": finding.rule.id,
        "level": finding.level,
        "clause": finding.rule.clause,
        "expected": visible(&finding.expected),
        "actual": visible(&finding.actual),
        "message": entry.map(|entry| entry.index + 1),
        "sender": entry.map(|entry| entry.from.role),
        "line": bytes.as_ref().map(|bytes| line_number(bytes, finding.span.start)),
        "frame": entry.and_then(|entry| entry.place?.frame()),
        "file_line": entry.zip(bytes.as_ref()).and_then(|(entry, bytes)| file_line(entry, bytes, finding.span.start).or(entry.place.filter(|place| place.frame().is_none()).map(|place| place.number() as usize))),
        "span": entry.map(|_| [finding.span.start, finding.span.end]),
        "text": bytes.as_ref().map(|bytes| visible_lines(&bytes[finding.span.clone()])),
        "waived": weighed.waived,
        "step": finding.step.as_ref().map(|step| json!({"file": step.file, "line": step.number, "text": step.text.trim()})),
    })
}

fn message(entry: &Entry, trace: &Trace) -> Value {
    let mut object = json!({
        "number": entry.index + 1,
        "from_earlier_case": entry.index < trace.inherited,
        "seconds": entry.at.as_secs_f64(),
        "from": entry.from.role,
        "to": entry.to.role,
        "frame": entry.place.and_then(|place| place.frame()),
        "source": entry.has_addresses().then_some(entry.source),
        "destination": entry.has_addresses().then_some(entry.destination),
        "transport": entry.transport,
        "spi": entry.spi,
        "text": visible_lines(&entry.message.without_secrets()),
    });
    if let Value::Object(object) = &mut object {
        object.extend(msd::fields(&entry.message));
    }
    object
}
