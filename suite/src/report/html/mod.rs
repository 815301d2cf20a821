//! `report.html`: one file that needs no network. maud escapes every text that is put into it.

mod case;
mod coverage;
mod finding;
mod ladder;
mod load;
mod positions;
mod routes;

use std::collections::BTreeMap;
use std::io;

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::text::{visible, visible_lines};
use super::{Folder, terminal};
use crate::rules::Rule;
use crate::verdict::{Run, Verdict};

/// The order of the summary.
const VERDICTS: [Verdict; 4] = [Verdict::Fail, Verdict::Inconclusive, Verdict::Pass, Verdict::Skipped];
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'";

/// In how many cases a rule was met, broken, and waived.
#[derive(Default)]
struct Tally {
    met: usize,
    broken: usize,
    waived: usize,
}

fn requirements(run: &Run) -> Markup {
    let mut rules: BTreeMap<&str, (&Rule, Tally)> = BTreeMap::new();
    for outcome in &run.outcomes {
        let found = outcome.findings.iter().map(|weighed| weighed.finding.rule);
        let own = BTreeMap::from_iter(
            outcome.case.rules().chain(outcome.judged.iter().copied()).chain(found).map(|rule| (rule.id, rule)),
        );
        for rule in own.into_values() {
            let (_, tally) = rules.entry(rule.id).or_insert((rule, Tally::default()));
            match outcome.findings.iter().find(|weighed| weighed.finding.rule.id == rule.id) {
                Some(weighed) if weighed.waived.is_some() => tally.waived += 1,
                Some(_) => tally.broken += 1,
                None => tally.met += usize::from(outcome.judged.iter().any(|weighed| weighed.id == rule.id)),
            }
        }
    }
    let status = |tally: &Tally| match tally {
        Tally { broken: 1.., .. } => (0, "broken", "fail"),
        Tally { waived: 1.., .. } => (1, "waived", "inconclusive"),
        Tally { met: 1.., .. } => (3, "met", "pass"),
        _ => (2, "not judged", "skipped"),
    };
    let mut rows = Vec::from_iter(rules.into_values());
    rows.sort_by_key(|(_, tally)| status(tally).0);
    html! {
        p { "The rules that the cases of this run are about or have put to the test, each with the number of cases." }
        table.rules {
            thead { tr { th { "status" } th { "rule" } th { "requirement" } th { "met" } th { "broken" } th { "waived" } } }
            @for (rule, tally) in &rows {
                tr {
                    td { span.badge.(status(tally).2) { (status(tally).1) } }
                    td { code { (rule.id) } }
                    td { (rule.meaning) " " span.clause { (rule.clause) " (" (rule.level) ")" } }
                    td { (tally.met) } td { (tally.broken) } td { (tally.waived) }
                }
            }
        }
        @for waiver in &run.unneeded_waivers { p { (terminal::unneeded(waiver)) } }
    }
}

/// Each cause once, with the cases that are about it and the number of those that only meet it.
fn causes(run: &Run) -> Markup {
    const MAX_LINKS: usize = 5;
    let causes = run.causes();
    html! {
        @if !causes.is_empty() {
            h2 { "Causes" }
            table.failures {
                @for cause in &causes {
                    @let own = cause.own_cases();
                    @let linked = if own.is_empty() { &cause.cases } else { &own };
                    tr {
                        td {
                            @for weighed in &cause.findings {
                                p { code { (weighed.finding.rule.id) } br; span.clause { (weighed.finding.rule.clause) } }
                            }
                            @if cause.findings.is_empty() { span.badge.inconclusive { "inconclusive" } }
                        }
                        td {
                            @for weighed in &cause.findings { (finding::difference(weighed)) }
                            @if let Some(reason) = cause.reason() { (visible(reason)) }
                        }
                        td {
                            @for (at, outcome) in linked.iter().take(MAX_LINKS) {
                                a href={ "#case-" (at) } { (visible(&outcome.case.id)) } br;
                            }
                            @if cause.cases.len() > linked.len().min(MAX_LINKS) {
                                (cause.cases.len()) " cases in all"
                                @if !own.is_empty() { ", " (own.len()) " on their own subject" }
                            }
                        }
                    }
                }
            }
        }
    }
}

pub fn write(run: &Run, folder: &Folder) -> io::Result<Vec<u8>> {
    let mut cases = Vec::from_iter(run.outcomes.iter().enumerate());
    cases.sort_by_key(|(_, outcome)| {
        (VERDICTS.iter().position(|verdict| *verdict == outcome.verdict), outcome.findings.is_empty())
    });
    let (verdict, started) = (run.verdict(), humantime::format_rfc3339_seconds(run.started));
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content=(POLICY);
                title { (verdict) ": IMS emergency calling, " (started) }
                style { (PreEscaped(include_str!("report.css"))) }
            }
            body {
                header {
                    h1 { "IMS emergency calling " span.badge.(verdict) { (verdict) } }
                    p.meta {
                        "imsos " (env!("CARGO_PKG_VERSION")) " · " (started) " · " (format!("{:.1} s", run.time.as_secs_f64()))
                        @if let Some(seed) = run.seed { " · seed " (seed) }
                        @if run.waived() > 0 { " · " (run.waived()) " findings waived" }
                    }
                    @if let Some(reason) = &run.stopped { p.stopped { "The run ended early: " (visible(reason)) } }
                }
                @if let Some(routing) = &run.routes { (routes::draw(routing, run.outcomes.len())) }
                (causes(run))
                @if let Some(figures) = &run.load { (load::draw(figures)) }
                @if let Some(coverage) = &run.fuzz { (coverage::draw(coverage)) }
                h2 { "Cases" }
                div.filter {
                    @for verdict in VERDICTS {
                        label.(verdict) { input type="checkbox" value=(verdict) checked; b { (run.count(verdict)) } " " (verdict) }
                    }
                    input #search type="search" placeholder="Filter by id, rule or message text" aria-label="Filter";
                }
                @for (at, outcome) in &cases { (case::draw(*at, outcome, folder.capture_of(*at, outcome))) }
                @if run.shown().count() > run.outcomes.len() { h2 { "Calls of single rows" } }
                @for (at, call) in run.shown().enumerate().skip(run.outcomes.len()) { (case::draw(at, call, folder.capture_of(at, call))) }
                h2 { "Requirements" }
                (requirements(run))
                @if !run.labs.is_empty() {
                    h2 { "Lab settings" }
                    p { "Secrets and the arguments of hooks are left out. Whatever is not listed has its default." }
                    @for lab in &run.labs { pre { (visible_lines(lab.as_bytes())) } }
                }
                script { (PreEscaped(include_str!("report.js"))) }
            }
        }
    };
    Ok(page.into_string().into_bytes())
}
