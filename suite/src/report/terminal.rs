//! A live line for each case, its findings, and the run's summary.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::fmt::Write;
use std::path::Path;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};
use anstyle::{AnsiColor, Style};

use super::grouping::{self, Group, Likeness};
use super::ladder;
use super::text::{quote, visible};
use crate::lab::{FileError, Waiver};
use crate::run::doctor::{Diagnosis, Health};
use crate::verdict::{Cause, NOT_RUN, Outcome, Run, Verdict, WeighedFinding};

/// The most causes that are drawn for one case. The reports hold each finding.
const MAX_DRAWN: usize = 10;
/// The most calls of a checked file that are listed for one cause.
const MAX_CALLS: usize = 3;
/// The most causes that the summary lists, and the most cases or places that are named for one.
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

/// The file that a call was found in. A capture of one of our own cases is shown as that case was.
fn checked_file(outcome: &Outcome) -> Option<&str> {
    outcome.trace.as_ref()?.capture.as_ref()?;
    Some(outcome.case.id.rsplit_once('/')?.0)
}

fn place_of(weighed: &WeighedFinding) -> Option<String> {
    Some(weighed.finding.entry.as_ref()?.place?.to_string())
}

/// How many findings a cause has beyond its first, under which other rules, and where.
fn further_findings(group: &Group) -> Option<String> {
    let further = &group.findings[1..];
    let mut text = match further.len() {
        0 => return None,
        1 => "1 more finding of this cause".to_owned(),
        count => format!("{count} more findings of this cause"),
    };
    let rules = BTreeSet::from_iter(further.iter().map(|weighed| weighed.finding.rule.id));
    if rules.iter().any(|rule| *rule != group.likeness.rule) {
        let _ = write!(text, " ({})", Vec::from_iter(rules).join(", "));
    }
    let mut places = Vec::from_iter(further.iter().filter_map(|weighed| place_of(weighed)));
    places.dedup();
    if !places.is_empty() {
        let _ = write!(text, " at {}", places[..places.len().min(MAX_NAMED)].join(", "));
    }
    if places.len() > MAX_NAMED {
        let _ = write!(text, " and {} more", places.len() - MAX_NAMED);
    }
    Some(text)
}

#[derive(Default)]
pub struct Terminal {
    /// A fault that shows in every case is drawn once.
    drawn: HashSet<(&'static str, String)>,
    /// The file that is being checked, and how many of its calls have had each cause.
    file: String,
    calls: HashMap<Likeness, usize>,
    has_left_out_calls: bool,
}

impl Terminal {
    /// Counts a call of a checked file, and says whether enough calls have been listed for each of its causes.
    fn is_repetition(&mut self, file: &str, groups: &[Group]) -> bool {
        if self.file != file {
            (self.file, self.calls, self.has_left_out_calls) = (file.to_owned(), HashMap::new(), false);
        }
        let mut is_repetition = !groups.is_empty();
        for group in groups {
            let calls = self.calls.entry(group.likeness.clone()).or_default();
            *calls += 1;
            is_repetition &= *calls > MAX_CALLS;
        }
        is_repetition
    }

    /// A cause is drawn where it first shows, and gets one line in later cases.
    fn cause(&mut self, group: &Group, may_draw: bool) -> String {
        let (first, rule) = (group.findings[0], group.likeness.rule);
        let further = further_findings(group);
        if may_draw && self.drawn.insert((rule, group.likeness.expected.clone())) {
            let further = further.map(|further| format!("\n{:<12} {further}", "")).unwrap_or_default();
            return format!("\n{}{further}\n\n", first.draw(&Renderer::styled()));
        }
        let place = place_of(first).map(|place| format!(" at {place}")).unwrap_or_default();
        let further = further.map(|further| format!("; {further}")).unwrap_or_default();
        format!("{:<12} {rule}{place}: found {}{further}\n", "", quote(&first.finding.actual))
    }

    /// `stops_run` leaves the reason to the summary.
    pub fn case(&mut self, outcome: &Outcome, stops_run: bool) -> String {
        let (case, colour) = (&outcome.case, style(outcome.verdict));
        let groups = grouping::by_cause(&outcome.findings);
        let file = checked_file(outcome);
        if file.is_some_and(|file| self.is_repetition(file, &groups)) && outcome.reason.is_none() {
            if std::mem::replace(&mut self.has_left_out_calls, true) {
                return String::new();
            }
            return format!(
                "{:<12} Further calls with only these causes are counted below; --out lists them.\n",
                "..."
            );
        }
        let detail = match &outcome.reason {
            Some(reason) if !stops_run => visible(reason),
            _ => visible(outcome.headline()),
        };
        let mut text = format!("{colour}{:<12}{colour:#} {:<42} {detail}\n", outcome.verdict, visible(&case.id));
        // A checked file may have no reports, so each of its causes is named.
        let shown = if file.is_some() { usize::MAX } else { MAX_DRAWN };
        for (at, group) in groups.iter().enumerate().take(shown) {
            text += &self.cause(group, at < MAX_DRAWN);
        }
        let unshown: usize = groups.iter().skip(shown).map(|group| group.findings.len()).sum();
        if unshown > 0 {
            let _ = writeln!(text, "{:<12} {unshown} more findings are in the reports", "");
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

/// The rules whose findings fail nothing, and are in more calls of checked files than have been listed.
fn frequent_warnings(run: &Run) -> String {
    let mut calls: BTreeMap<&str, usize> = BTreeMap::new();
    for outcome in run.outcomes.iter().filter(|outcome| outcome.case.is_from_file) {
        let harmless = outcome.findings.iter().filter(|weighed| !weighed.fails);
        for rule in BTreeSet::from_iter(harmless.map(|weighed| weighed.finding.rule.id)) {
            *calls.entry(rule).or_default() += 1;
        }
    }
    let mut text = String::new();
    for (rule, count) in calls.into_iter().filter(|(_, count)| *count > MAX_CALLS) {
        let _ = writeln!(text, "  no failure: {rule} [{count} cases]");
    }
    text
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
    text += &frequent_warnings(run);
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
