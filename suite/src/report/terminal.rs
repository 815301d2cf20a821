//! A live line for each case, its findings, and the run's summary.

use std::collections::HashSet;
use std::fmt::Write;
use std::path::Path;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};
use anstyle::{AnsiColor, Style};

use super::ladder;
use super::text::{quote, visible};
use crate::lab::{FileError, Waiver};
use crate::run::doctor::{Diagnosis, Health};
use crate::verdict::{Cause, NOT_RUN, Outcome, Run, Verdict};

/// The most findings that are drawn for one case. The reports hold them all.
const MAX_DRAWN: usize = 10;
/// The most causes that the summary lists, and the most cases that it names for one.
const MAX_CAUSES: usize = 30;
const MAX_NAMED: usize = 3;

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
        let detail = match &outcome.reason {
            Some(reason) if !stops_run => visible(reason),
            _ => visible(outcome.headline()),
        };
        let mut text = format!("{colour}{:<12}{colour:#} {:<42} {detail}\n", outcome.verdict, visible(&case.id));
        let mut named = HashSet::new();
        // A checked file may have no reports, so each of its places is named.
        let is_checked = outcome.trace.as_ref().is_some_and(|trace| trace.capture.is_some());
        let shown = if is_checked { usize::MAX } else { MAX_DRAWN };
        for (at, weighed) in outcome.findings.iter().enumerate().take(shown) {
            let (finding, rule) = (&weighed.finding, weighed.finding.rule.id);
            let place = finding.entry.as_ref().and_then(|entry| entry.place).map(|place| format!(" at {place}"));
            let is_first_here = named.insert((rule, place.clone(), is_checked.then_some(&finding.actual)));
            if at < MAX_DRAWN && self.drawn.insert((rule, finding.expected.clone())) {
                let _ = writeln!(text, "\n{}\n", weighed.draw(&Renderer::styled()));
            } else if is_first_here {
                let _ =
                    writeln!(text, "{:<12} {rule}{}: found {}", "", place.unwrap_or_default(), quote(&finding.actual));
            }
        }
        if outcome.findings.len() > shown {
            let _ = writeln!(text, "{:<12} {} more findings are in the reports", "", outcome.findings.len() - shown);
        }
        if stops_run
            && case.is_opening
            && let Some(trace) = outcome.trace.as_ref().filter(|trace| !trace.entries.is_empty())
        {
            let _ = write!(text, "\n{}", ladder::draw(trace));
        }
        text
    }
}

pub fn diagnosis(diagnosis: &Diagnosis) -> String {
    let (word, colour) = match diagnosis.health {
        Health::Good => ("ok", style(Verdict::Pass)),
        Health::Note => ("note", Style::new()),
        Health::Problem => ("problem", style(Verdict::Fail)),
    };
    format!("{colour}{word:<8}{colour:#} {:<23} {}\n", diagnosis.step, visible(&diagnosis.text))
}

pub fn unneeded(waiver: &Waiver) -> String {
    let scope = [&waiver.rule, &waiver.case].into_iter().flatten().map(visible).collect::<Vec<_>>().join(" in ");
    format!("the waiver for {scope} was not needed")
}

/// How many cases a cause has, and which of them are about it.
fn extent(cause: &Cause) -> String {
    let own = cause.own_cases();
    let named = if own.is_empty() { &cause.cases } else { &own };
    let mut ids = Vec::from_iter(named.iter().take(MAX_NAMED).map(|(_, outcome)| visible(&outcome.case.id))).join(", ");
    if named.len() > MAX_NAMED {
        let _ = write!(ids, " and {} more", named.len() - MAX_NAMED);
    }
    match (cause.cases.len(), own.len()) {
        (1, _) => ids,
        (all, own) if own == 0 || own == all => format!("{all} cases: {ids}"),
        (all, own) => format!("{all} cases, {own} of them on their own subject: {ids}"),
    }
}

/// One line for each cause. Why the run has stopped is said elsewhere.
fn causes(run: &Run) -> String {
    let mut text = String::new();
    let causes = Vec::from_iter(
        run.causes().into_iter().filter(|cause| cause.reason().is_none() || cause.reason() != run.stopped.as_deref()),
    );
    for cause in causes.iter().take(MAX_CAUSES) {
        let (verdict, extent) = (cause.verdict(), extent(cause));
        let what = cause.reason().map_or_else(|| cause.rules().join(", "), visible);
        let _ = writeln!(text, "  {0}{verdict}{0:#}: {what} [{extent}]", style(verdict));
    }
    if causes.len() > MAX_CAUSES {
        let _ = writeln!(text, "  {} more causes are in the reports", causes.len() - MAX_CAUSES);
    }
    if text.is_empty() { text } else { format!("By cause:\n{text}\n") }
}

pub fn summary(run: &Run) -> String {
    let mut text = String::from("\n");
    // A single case has said it all.
    if run.outcomes.len() > 1 {
        text += &causes(run);
    }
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

pub fn file_error(path: &Path, error: &FileError) -> String {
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
