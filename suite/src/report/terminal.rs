//! A live line for each case, its findings, and the run's summary.

use std::collections::HashSet;
use std::fmt::Write;
use std::path::Path;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};
use anstyle::{AnsiColor, Style};

use super::text::{quote, visible};
use crate::cases::{NOT_RUN, Outcome, Run, Verdict};
use crate::lab::{LabError, Waiver};

/// The most findings that are drawn for one case. The reports hold them all.
const MAX_DRAWN: usize = 10;

fn style(verdict: Verdict) -> Style {
    match verdict {
        Verdict::Pass => AnsiColor::Green.on_default(),
        Verdict::Fail => AnsiColor::Red.on_default().bold(),
        Verdict::Inconclusive => AnsiColor::Yellow.on_default().bold(),
        Verdict::Skipped => Style::new().dimmed(),
    }
}

#[derive(Default)]
pub struct Terminal {
    /// A fault that shows in every case is drawn once.
    drawn: HashSet<(&'static str, String)>,
}

impl Terminal {
    /// `stops_run` leaves the reason to the summary.
    pub fn case(&mut self, outcome: &Outcome, stops_run: bool) -> String {
        let (case, colour) = (&outcome.case, style(outcome.verdict));
        let detail = outcome.reason.as_deref().filter(|_| !stops_run).map_or(visible(outcome.headline()), visible);
        let mut text = format!("{colour}{:<12}{colour:#} {:<42} {detail}\n", outcome.verdict, visible(&case.id));
        let mut named = HashSet::new();
        // A checked file may have no reports, so each of its places is named.
        let is_checked = outcome.trace.as_ref().is_some_and(|trace| trace.observed.is_some());
        let shown = if is_checked { usize::MAX } else { MAX_DRAWN };
        for (at, judged) in outcome.findings.iter().enumerate().take(shown) {
            let (finding, rule) = (&judged.finding, judged.finding.rule.id);
            let place = finding.entry.as_ref().and_then(|entry| entry.place).map(|place| format!(" at {place}"));
            let is_first_here = named.insert((rule, place.clone(), is_checked.then_some(&finding.actual)));
            if at < MAX_DRAWN && self.drawn.insert((rule, finding.expected.clone())) {
                let _ = writeln!(text, "\n{}\n", judged.draw(&Renderer::styled()));
            } else if is_first_here {
                let _ =
                    writeln!(text, "{:<12} {rule}{}: found {}", "", place.unwrap_or_default(), quote(&finding.actual));
            }
        }
        if outcome.findings.len() > shown {
            let _ = writeln!(text, "{:<12} {} more findings are in the reports", "", outcome.findings.len() - shown);
        }
        text
    }
}

pub fn unneeded(waiver: &Waiver) -> String {
    let scope = [&waiver.rule, &waiver.case].into_iter().flatten().map(visible).collect::<Vec<_>>().join(" in ");
    format!("the waiver for {scope} was not needed")
}

pub fn summary(run: &Run) -> String {
    let mut text = String::from("\n");
    for waiver in &run.unneeded_waivers {
        let _ = writeln!(text, "warning: {}", unneeded(waiver));
    }
    let not_run =
        run.outcomes.iter().filter(|o| o.reason.as_ref().is_some_and(|reason| reason.starts_with(NOT_RUN))).count();
    let counts = [
        (run.count(Verdict::Fail), "failed"),
        (run.count(Verdict::Inconclusive) - not_run, "inconclusive"),
        (not_run, "not run"),
        (run.count(Verdict::Skipped), "skipped"),
        (run.waived(), "findings waived"),
    ];
    let others: String =
        counts.iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!(", {count} {what}")).collect();
    let (verdict, passed) = (run.verdict(), run.count(Verdict::Pass));
    let colour = style(verdict);
    let _ = writeln!(text, "{colour}{verdict}{colour:#}: {passed} passed{others} in {:.1} s", run.time.as_secs_f64());
    text
}

pub fn error(message: &str) -> String {
    Renderer::styled().render(&[annotate_snippets::Group::with_title(Level::ERROR.primary_title(visible(message)))])
}

pub fn lab_error(path: &Path, error: &LabError) -> String {
    let name = visible(path.as_os_str().as_encoded_bytes());
    let title =
        if error.place.is_some() { quote(&error.message) } else { format!("{name}: {}", quote(&error.message)) };
    let line = error.place.as_ref().map(|place| {
        let [before, marked, after] = [0..place.span.start, place.span.clone(), place.span.end..place.text.len()];
        let [before, marked, after] =
            [before, marked, after].map(|piece| visible(place.text[piece].replace('\t', " ")));
        (place.number, before.len()..before.len() + marked.len(), [before, marked, after].concat())
    });
    let snippet = line.iter().map(|(number, span, text)| {
        Snippet::source(text).line_start(*number).path(&name).annotation(AnnotationKind::Primary.span(span.clone()))
    });
    let help = error.help.iter().map(|help| Level::HELP.message(visible(help)));
    Renderer::styled().render(&[Level::ERROR.primary_title(title).elements(snippet).elements(help)])
}
