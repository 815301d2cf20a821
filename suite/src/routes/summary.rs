//! From the result of each row to the matrix, the list of wrong rows, and one case for each expected centre.

use std::collections::BTreeMap;

use super::plot::Plot;
use super::results::{Breach, RowResult, Status};
use super::table::Row;
use crate::rules::{self, EXPECTED_CENTRE, Finding, Rule};
use crate::verdict::{
    CaseInfo, NO_CENTRE, NO_VERDICT, NOT_RUN, Outcome, PlottedRow, Routing, RowCounts, Run, Verdict, WeighedFinding,
    WrongRow, centre_case_id, row_place,
};

/// The most wrong rows that the reports list. The table of results has them all.
const MAX_LISTED: usize = 100_000;
/// The most rows that a finding or a reason names.
const MAX_NAMED: usize = 3;

/// Some of a centre's rows: how many they are, and the first few.
#[derive(Default)]
struct Sample {
    count: u64,
    first: Vec<String>,
}

impl Sample {
    fn add(&mut self, row: &Row, result: &RowResult) {
        self.count += 1;
        if self.first.len() < MAX_NAMED {
            let cell = row.wire_cell().map_or(String::new(), |cell| format!(", cell {cell}"));
            let reason = if result.reason.is_empty() { String::new() } else { format!(" ({})", result.reason) };
            self.first.push(format!("{}{cell}{reason}", row_place(row.sheet.name.as_deref(), row.record.line)));
        }
    }

    fn describe(&self, all: u64) -> String {
        let more = if self.count > self.first.len() as u64 { "; ..." } else { "" };
        format!("{} of {all}: {}{more}", self.count, self.first.join("; "))
    }
}

/// The rows that expect one centre.
#[derive(Default)]
struct Centre {
    rows: u64,
    counts: RowCounts,
    inconclusive: Sample,
    breaches: BTreeMap<Breach, Sample>,
}

fn count(counts: &mut RowCounts, result: &RowResult) {
    match result.status {
        Status::InOtherShard => {}
        Status::PassedEarlier => counts.passed_earlier += 1,
        Status::NotRun => counts.not_run += 1,
        Status::Called(Verdict::Pass) => counts.pass += 1,
        Status::Called(Verdict::Fail) => counts.fail += 1,
        Status::Called(Verdict::Inconclusive) => counts.inconclusive += 1,
        Status::Called(Verdict::Skipped) => counts.skipped += 1,
    }
    counts.tried_again += u64::from(result.tries > 1);
    counts.forked += u64::from(result.reached.len() > 1);
}

impl Centre {
    fn outcome(self, name: &str, stopped: Option<&str>, judged: &[&'static Rule]) -> Outcome {
        let title = format!("{} {} must reach {name}", self.rows, if self.rows == 1 { "row" } else { "rows" });
        let case = CaseInfo { required: vec![&EXPECTED_CENTRE], ..CaseInfo::named(centre_case_id(name), title, []) };
        let (counts, stopped) = (&self.counts, stopped.unwrap_or("the run has stopped"));
        let (verdict, reason) = if counts.fail > 0 {
            (Verdict::Fail, None)
        } else if counts.not_run == self.rows {
            return Outcome::unplayed(&case, Verdict::Inconclusive, format!("{NOT_RUN}{stopped}"));
        } else if counts.not_run > 0 {
            (Verdict::Inconclusive, Some(format!("{} of {} rows were not run", counts.not_run, self.rows)))
        } else if counts.inconclusive > 0 {
            (Verdict::Inconclusive, Some(format!("no verdict on {}", self.inconclusive.describe(self.rows))))
        } else if counts.pass == 0 {
            (Verdict::Skipped, Some(format!("{} is broken and waived in each row", EXPECTED_CENTRE.id)))
        } else {
            (Verdict::Pass, None)
        };
        let mut findings = Vec::new();
        for (Breach { rule, level, fails, waived }, rows) in self.breaches {
            let Some(rule) = rules::listed().find(|own| own.id == rule) else { continue };
            let is_centre = rule.id == EXPECTED_CENTRE.id;
            let expected =
                if is_centre { format!("no row that misses {name}") } else { "no row that breaks it".to_owned() };
            let finding = Finding { level, ..Finding::outside_sip(rule, expected, rows.describe(self.rows)) };
            findings.insert(if is_centre { 0 } else { findings.len() }, WeighedFinding { finding, waived, fails });
        }
        let measurements = if counts.fail > 0 { vec![("failed", counts.fail.into())] } else { Vec::new() };
        Outcome { reason, findings, judged: judged.to_vec(), measurements, ..Outcome::new(&case, verdict) }
    }
}

pub struct Summary {
    routing: Routing,
    centres: BTreeMap<String, Centre>,
    plot: Plot,
}

impl Summary {
    pub fn new(table: String, rate: f64) -> Self {
        Self { routing: Routing { table, rate, ..Routing::default() }, centres: BTreeMap::new(), plot: Plot::default() }
    }

    /// `call` is the row's call, if that was kept.
    pub fn add(&mut self, row: &Row, result: &RowResult, call: Option<Outcome>) {
        count(&mut self.routing.rows, result);
        if matches!(result.status, Status::InOtherShard | Status::PassedEarlier) {
            return;
        }
        let centre = self.centres.entry(row.centre.clone()).or_default();
        centre.rows += 1;
        count(&mut centre.counts, result);
        for breach in &result.breaches {
            centre.breaches.entry(breach.clone()).or_default().add(row, result);
        }
        let reached = match result.status {
            Status::NotRun => NO_VERDICT,
            Status::Called(Verdict::Inconclusive) => {
                centre.inconclusive.add(row, result);
                NO_VERDICT
            }
            _ if result.reached.contains(&row.centre) => &row.centre,
            _ => result.reached.first().map_or(NO_CENTRE, String::as_str),
        };
        *self.routing.matrix.entry(row.centre.clone()).or_default().entry(reached.to_owned()).or_default() += 1;

        let Status::Called(verdict) = result.status else { return };
        if let Some(position) = row.position.filter(|_| verdict != Verdict::Inconclusive) {
            self.plot.add(position, verdict != Verdict::Pass, || PlottedRow {
                latitude: position.latitude,
                longitude: position.longitude,
                place: row_place(row.sheet.name.as_deref(), row.record.line),
                expected: row.centre.clone(),
                failure: (verdict != Verdict::Pass).then(|| result.reason.clone()),
            });
        }
        if verdict != Verdict::Pass {
            self.list(row, result, verdict, call.is_some().then_some(self.routing.calls.len()));
        }
        self.routing.calls.extend(call);
    }

    fn list(&mut self, row: &Row, result: &RowResult, verdict: Verdict, call: Option<usize>) {
        if self.routing.wrong_rows.len() == MAX_LISTED {
            self.routing.wrong_rows_not_listed += 1;
            return;
        }
        self.routing.wrong_rows.push(WrongRow {
            sheet: row.sheet.name.clone(),
            line: row.record.line,
            verdict,
            dial: row.dialled(),
            cell: row.wire_cell().map(ToString::to_string),
            cell_in_table: row.written_cell(),
            position: row.position.map(|position| [position.latitude, position.longitude]),
            expected: row.centre.clone(),
            reached: result.reached.clone(),
            reason: result.reason.clone(),
            call,
        });
    }

    /// `judged` are the rules that the calls have put to the test.
    pub fn add_to(self, run: &mut Run, judged: &[&'static Rule]) {
        for (name, centre) in self.centres {
            run.outcomes.push(centre.outcome(&name, run.stopped.as_deref(), judged));
        }
        // The guard may stop a run after its last row, and JUnit must not be green then.
        if let Some(reason) = &run.stopped
            && run.count(Verdict::Fail) + run.count(Verdict::Inconclusive) == 0
        {
            let case = CaseInfo::named("routes".to_owned(), "The run gets to its end".to_owned(), []);
            run.outcomes.push(Outcome::unplayed(&case, Verdict::Inconclusive, reason));
        }
        run.routes = Some(Routing { plot: self.plot.into_rows(), ..self.routing });
    }
}
