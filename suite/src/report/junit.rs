//! `junit.xml`, in the form that Jenkins, GitLab and the common GitHub actions all read.

use std::io;

use annotate_snippets::Renderer;
use junit_report::{Duration, Report, TestCase, TestCaseBuilder, TestSuite};

use super::text::visible;
use super::{Folder, ladder, routes};
use crate::verdict::{Outcome, Run, Verdict, centre_case_id};

/// The most findings that are drawn for one case. Jenkins cuts a text at 100,000 characters.
const MAX_DRAWN: usize = 50;

const IN_PASSING: &str = "No rule that this case is about is broken: it has met another fault on its way.";

/// junit-report puts bodies into CDATA as they are.
fn for_cdata(text: &str) -> String {
    text.replace("]]>", "]]\\x3e")
}

pub fn write(run: &Run, folder: &Folder) -> io::Result<Vec<u8>> {
    let mut suite = TestSuite::new("imsos");
    suite.set_timestamp(run.started.into());
    let capture = |at, outcome: &Outcome| {
        Some(visible(folder.0.join(folder.capture_of(at, outcome)?).as_os_str().as_encoded_bytes()))
    };
    for (at, outcome) in run.outcomes.iter().enumerate() {
        let (rows, call) = rows_of(run, outcome);
        let (at, shown) = call.unwrap_or((at, outcome));
        suite.add_testcase(case(outcome, rows, shown, capture(at, shown)));
    }
    let mut report = Report::new();
    report.add_testsuite(suite);
    let mut xml = Vec::new();
    report.write_xml(&mut xml).map_err(io::Error::other)?;
    Ok(complete(&String::from_utf8_lossy(&xml), run).map_err(io::Error::other)?.into_bytes())
}

/// For a centre of a routing table: its wrong rows, and the first call that was kept of them with its place in the run.
fn rows_of<'a>(run: &'a Run, outcome: &Outcome) -> (Option<String>, Option<(usize, &'a Outcome)>) {
    let Some(routing) = &run.routes else { return (None, None) };
    let centre = routing.matrix.keys().find(|centre| centre_case_id(centre) == outcome.case.id);
    let rows = routing.wrong_rows.iter().filter(|row| Some(&row.expected) == centre);
    let call = rows.clone().filter(|row| row.verdict == outcome.verdict).find_map(|row| row.call);
    (
        Some(routes::list(rows)).filter(|list| !list.is_empty()),
        call.map(|at| (run.outcomes.len() + at, &routing.calls[at])),
    )
}

/// Adds what junit-report has no way to write: the count of skipped cases, their text, and times in milliseconds.
fn complete(xml: &str, run: &Run) -> Result<String, roxmltree::Error> {
    let document = roxmltree::Document::parse(xml)?;
    let mut edits = Vec::new();
    for node in document.descendants() {
        if let Some(time) = node.attribute_node("time") {
            let skipped = format!(" skipped=\"{}\"", run.count(Verdict::Skipped));
            let more = if node.has_tag_name("testsuite") { &*skipped } else { "" };
            edits.push((time.range(), format!("time=\"{:.3}\"{more}", time.value().parse::<f64>().unwrap_or(0.0))));
        }
        if let Some(message) = node.attribute_node("message")
            && node.has_tag_name("skipped")
        {
            let escaped = &xml[message.range_value()];
            edits.push((node.range(), format!("<skipped message=\"{escaped}\">{escaped}</skipped>")));
        }
    }
    let mut xml = xml.to_owned() + "\n";
    for (range, text) in edits.into_iter().rev() {
        xml.replace_range(range, &text);
    }
    Ok(xml)
}

/// `shown` has the findings and the call flow that are drawn. It is the case itself, or one call of its `rows`.
fn case(outcome: &Outcome, rows: Option<String>, shown: &Outcome, capture: Option<String>) -> TestCase {
    let (id, time) = (&visible(&outcome.case.id), Duration::try_from(outcome.time).unwrap_or_default());
    let failing = || outcome.findings.iter().filter(|weighed| weighed.fails);
    let cause = failing().find(|weighed| outcome.case.is_about(weighed.finding.rule)).or(failing().next());
    let detail = cause.map(|weighed| weighed.summary()).or(outcome.reason.as_ref().map(visible));
    let summary = format!("{}: {}", outcome.verdict, detail.unwrap_or_else(|| visible(&outcome.case.title)));
    let drawn = shown.findings.iter().take(MAX_DRAWN).map(|weighed| weighed.draw(&Renderer::plain()));
    let named = shown.findings.iter().skip(MAX_DRAWN).map(|weighed| weighed.summary());
    let about = format!("{} ({})", visible(outcome.headline()), outcome.case.clauses().join(", "));
    let aside = if cause.is_some() && outcome.fails_in_passing() { Some(IN_PASSING.to_owned()) } else { None };
    let flow = shown.trace.as_ref().map(ladder::draw);
    let call = (shown.case.id != outcome.case.id).then(|| visible(&shown.case.title));
    let paragraphs: Vec<_> = [summary.clone(), about]
        .into_iter()
        .chain(aside)
        .chain(rows)
        .chain(call)
        .chain(drawn)
        .chain(named)
        .chain(flow)
        .collect();
    let body = for_cdata(&paragraphs.join("\n\n"));
    let mut case = match (outcome.verdict, cause) {
        (Verdict::Fail, Some(weighed)) => TestCaseBuilder::failure(id, time, weighed.finding.rule.id, &summary),
        (Verdict::Pass, _) => TestCaseBuilder::success(id, time),
        (Verdict::Skipped, _) => return with_class(TestCase::skipped_with_cause(id, "skipped", &summary), id),
        _ => TestCaseBuilder::error(id, time, "inconclusive", &summary),
    };
    // Jenkins and GitLab link a file that is named so.
    let link = capture.map(|path| format!("\n[[ATTACHMENT|{}]]\n", for_cdata(&path))).unwrap_or_default();
    match outcome.verdict {
        Verdict::Pass => case.set_system_out(&(body + &link)),
        _ if link.is_empty() => case.set_trace(&body),
        _ => case.set_trace(&body).set_system_out(&link),
    };
    with_class(case.build(), id)
}

/// The class is the id without its last word, so that CI systems group cases by topic.
fn with_class(mut case: TestCase, id: &str) -> TestCase {
    case.set_classname(id.rsplit_once('/').map_or(id, |(topic, _)| topic));
    case
}
