//! The results of a routing table as text, for the terminal and for JUnit.

use std::collections::HashSet;
use std::fmt::Write;

use super::ROUTES_RESULT;
use super::terminal::Terminal;
use super::text::visible;
use crate::verdict::{NOT_RUN, Routing, Run, Verdict, WrongRow};

/// The most wrong rows that are listed in one place. Jenkins cuts a text at 100,000 characters.
const MAX_LISTED: usize = 400;
/// A matrix that is wider than this is shown as a list.
const MAX_WIDTH: usize = 160;

const CORNER: &str = "expected \\ reached";

fn matrix(routing: &Routing) -> String {
    let columns = routing.columns();
    let mut lines = vec![Vec::from_iter([CORNER].iter().chain(&columns).map(visible))];
    let width_of = |name: &String| name.chars().count().max(7) + 2;
    if lines[0].iter().map(width_of).sum::<usize>() > MAX_WIDTH {
        return matrix_as_list(routing);
    }
    for (expected, reached) in &routing.matrix {
        let counts = columns.iter().map(|name| reached.get(*name).map_or(".".to_owned(), u64::to_string));
        lines.push([visible(expected)].into_iter().chain(counts).collect());
    }
    let first_width = lines.iter().map(|line| line[0].chars().count()).max().unwrap_or(0);
    let mut text = String::new();
    for line in &lines {
        let _ = write!(text, "{:<first_width$}", line[0]);
        for (entry, title) in line.iter().zip(&lines[0]).skip(1) {
            let _ = write!(text, "{entry:>0$}", width_of(title));
        }
        text.push('\n');
    }
    text
}

fn matrix_as_list(routing: &Routing) -> String {
    let mut text = String::from("expected: reached\n");
    for (expected, reached) in &routing.matrix {
        let counts = Vec::from_iter(reached.iter().map(|(name, rows)| format!("{rows} at {name}")));
        let _ = writeln!(text, "{}", visible(format!("{expected}: {}", counts.join(", "))));
    }
    text
}

/// One line for each row, with those that have failed first.
pub fn list<'a>(rows: impl Iterator<Item = &'a WrongRow>) -> String {
    let mut rows = Vec::from_iter(rows);
    rows.sort_by_key(|row| row.verdict != Verdict::Fail);
    let mut text = String::new();
    for row in rows.iter().take(MAX_LISTED) {
        let _ = writeln!(text, "{}: {}", row.verdict, visible(row.summary()));
    }
    if rows.len() > MAX_LISTED {
        let _ = writeln!(text, "The further rows are in report.html and {ROUTES_RESULT}");
    }
    text
}

/// The cases, one call for each rule that is broken on the way, the wrong rows and the matrix.
pub fn for_terminal(run: &Run) -> String {
    let (mut terminal, mut text) = (Terminal::default(), String::new());
    for outcome in run.outcomes.iter().filter(|own| !own.reason.as_ref().is_some_and(|why| why.starts_with(NOT_RUN))) {
        let mut shown = outcome.clone();
        // The findings of a centre only count what the list and the calls show.
        if shown.trace.is_none() {
            shown.findings.clear();
        }
        text += &terminal.case(&shown, outcome.reason == run.stopped);
    }
    let Some(routing) = &run.routes else { return text };
    let mut drawn = HashSet::new();
    for call in &routing.calls {
        let mut shown = call.clone();
        shown
            .findings
            .retain(|weighed| !call.case.is_about(weighed.finding.rule) && drawn.insert(weighed.finding.rule.id));
        if !shown.findings.is_empty() {
            text += &terminal.case(&shown, false);
        }
    }
    if !routing.wrong_rows.is_empty() {
        let _ = write!(text, "\n{}", list(routing.wrong_rows.iter()));
    }
    format!("{text}\n{}\n{}\n", matrix(routing), routing.summary())
}
