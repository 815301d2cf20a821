//! What a routing table has shown.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::{Outcome, Verdict};

/// What the matrix has in the place of a centre: for calls that came to none, and for rows with no verdict.
pub const NO_CENTRE: &str = "(none)";
pub const NO_VERDICT: &str = "(no verdict)";

#[derive(Clone, Debug, Default, Serialize)]
pub struct RowCounts {
    pub pass: u64,
    pub fail: u64,
    pub inconclusive: u64,
    /// They came to another centre, and a waiver accepts that.
    pub skipped: u64,
    pub not_run: u64,
    /// They were left out, since they passed in the run before.
    pub passed_earlier: u64,
    /// Of those with a verdict, so many took more than one call, and so many were offered to more than one centre.
    pub tried_again: u64,
    pub forked: u64,
}

/// A row that was called, and did not pass.
#[derive(Clone, Debug, Serialize)]
pub struct WrongRow {
    pub sheet: Option<String>,
    pub line: u64,
    pub verdict: Verdict,
    pub dial: String,
    /// As on the wire.
    pub cell: Option<String>,
    pub cell_in_table: Option<String>,
    /// Latitude and longitude.
    pub position: Option<[f64; 2]>,
    pub expected: String,
    pub reached: Vec<String>,
    pub reason: String,
    /// Its place among [`Routing::calls`], if its call was kept.
    pub call: Option<usize>,
}

/// A row with a position. It stands for all those of its kind that lie very near.
#[derive(Clone, Debug)]
pub struct PlottedRow {
    pub latitude: f64,
    pub longitude: f64,
    pub place: String,
    pub expected: String,
    /// Why it has failed, if it has.
    pub failure: Option<String>,
}

#[derive(Clone, Default, Serialize)]
pub struct Routing {
    pub table: String,
    pub rate: f64,
    pub rows: RowCounts,
    /// The number of rows by expected centre, and then by the centre that they have reached.
    pub matrix: BTreeMap<String, BTreeMap<String, u64>>,
    pub wrong_rows: Vec<WrongRow>,
    /// How many more there are, which only the table of results has.
    pub wrong_rows_not_listed: u64,
    #[serde(skip)]
    pub plot: Vec<PlottedRow>,
    /// The calls that were kept with their traces. The cases of the centres count for them.
    #[serde(skip)]
    pub calls: Vec<Outcome>,
}

/// Such as `line 17` or `sheet Coast line 17`.
pub fn row_place(sheet: Option<&str>, line: u64) -> String {
    sheet.map_or_else(|| format!("line {line}"), |sheet| format!("sheet {sheet} line {line}"))
}

/// The id of the case for all rows that expect this centre.
pub fn centre_case_id(centre: &str) -> String {
    format!("routes/{}", centre.to_lowercase())
}

impl WrongRow {
    pub fn place(&self) -> String {
        row_place(self.sheet.as_deref(), self.line)
    }

    /// Its cell in both spellings, and its position.
    pub fn location(&self) -> String {
        let cell = self.cell.iter().zip(&self.cell_in_table).map(|(wire, table)| format!("{table} (sent as {wire})"));
        let position = self.position.map(|[latitude, longitude]| format!("position {latitude} {longitude}"));
        let parts = Vec::from_iter(cell.chain(position));
        if parts.is_empty() { "no location".to_owned() } else { parts.join(", ") }
    }

    pub fn summary(&self) -> String {
        let (place, location) = (self.place(), self.location());
        format!("{place}: {} from {location}: expected {}; {}", self.dial, self.expected, self.reason)
    }
}

impl Routing {
    /// The columns of the matrix: the expected centres in the order of its rows, and then all else that was reached.
    pub fn columns(&self) -> Vec<&str> {
        let reached = BTreeSet::from_iter(self.matrix.values().flat_map(BTreeMap::keys).map(String::as_str));
        let mut others = Vec::from_iter(reached.into_iter().filter(|name| !self.matrix.contains_key(*name)));
        others.sort_by_key(|name| [NO_CENTRE, NO_VERDICT].contains(name));
        self.matrix.keys().map(String::as_str).chain(others).collect()
    }

    /// The counts in one sentence.
    pub fn summary(&self) -> String {
        let rows = &self.rows;
        let all = rows.pass + rows.fail + rows.inconclusive + rows.skipped + rows.not_run;
        let counts = [
            (rows.fail, ", ", "failed"),
            (rows.inconclusive, ", ", "inconclusive"),
            (rows.skipped, ", ", "waived"),
            (rows.not_run, ", ", "not run"),
            (rows.tried_again, "; ", "tried again"),
            (rows.forked, "; ", "forked"),
            (rows.passed_earlier, "; ", "more passed earlier"),
        ];
        let shown = counts.iter().filter(|(count, ..)| *count > 0);
        let more: String = shown.map(|(count, comma, what)| format!("{comma}{count} {what}")).collect();
        format!("{all} {}: {} passed{more}", if all == 1 { "row" } else { "rows" }, rows.pass)
    }
}
