//! What has become of each row. Most rows share their result with many others, so a row holds only its number.

use std::collections::BTreeMap;

use crate::rules::Level;
use crate::verdict::{Outcome, Verdict};

/// How many calls are kept with their traces: any that fail, and beyond those the first few with each result.
const KEPT_OF_ANY: usize = 100;
const KEPT_OF_EACH: u64 = 3;
const KEPT_IN_ALL: usize = 200;
/// So many more are kept of the rows that may be tried again.
const KEPT_UNSETTLED: usize = 50;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Status {
    InOtherShard,
    PassedEarlier,
    NotRun,
    Called(Verdict),
}

/// A rule that a row's call has broken, with its weight in this run.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Breach {
    pub rule: &'static str,
    pub level: Level,
    pub fails: bool,
    pub waived: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    Settled,
    /// It counts if further tries bring nothing better.
    Unconfirmed,
    /// It never counts, for this reason.
    InDoubt(&'static str),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RowResult {
    pub status: Status,
    pub standing: Standing,
    /// The centres that the call was offered to at once.
    pub reached: Vec<String>,
    pub reason: String,
    pub breaches: Vec<Breach>,
    pub tries: u32,
}

impl RowResult {
    pub fn of_no_call(status: Status) -> Self {
        let (reached, breaches) = (Vec::new(), Vec::new());
        Self { status, standing: Standing::Settled, reached, reason: String::new(), breaches, tries: 0 }
    }

    pub fn needs_call(&self) -> bool {
        self.status == Status::NotRun || self.standing != Standing::Settled
    }
}

pub struct Results {
    /// For each row, the place of its result in `distinct`.
    of_rows: Vec<u32>,
    /// Each with the number of rows that have had it.
    distinct: Vec<(RowResult, u64)>,
    places: BTreeMap<RowResult, u32>,
    /// The calls that the reports show, by the index of their row.
    pub kept: BTreeMap<usize, Outcome>,
    kept_unsettled: BTreeMap<usize, Outcome>,
}

impl Results {
    pub fn new(rows: usize) -> Self {
        Self {
            of_rows: vec![0; rows],
            distinct: vec![(RowResult::of_no_call(Status::NotRun), 0)],
            places: BTreeMap::new(),
            kept: BTreeMap::new(),
            kept_unsettled: BTreeMap::new(),
        }
    }

    pub fn of(&self, row: usize) -> &RowResult {
        &self.distinct[self.of_rows[row] as usize].0
    }

    pub fn rows_to_call(&self) -> usize {
        (0..self.of_rows.len()).filter(|row| self.of(*row).needs_call()).count()
    }

    pub fn set(&mut self, row: usize, result: RowResult) {
        let place = *self.places.entry(result).or_insert_with_key(|result| {
            self.distinct.push((result.clone(), 0));
            self.distinct.len() as u32 - 1
        });
        self.distinct[place as usize].1 += 1;
        self.of_rows[row] = place;
        self.kept_unsettled.remove(&row);
    }

    /// Keeps the call that has just given a row its result, if there is room for one of its kind.
    pub fn offer_call(&mut self, row: usize, call: impl FnOnce() -> Outcome) {
        let (result, rows_so_far) = &self.distinct[self.of_rows[row] as usize];
        let is_pass = result.status == Status::Called(Verdict::Pass);
        if result.standing != Standing::Settled {
            if self.kept_unsettled.len() < KEPT_UNSETTLED {
                self.kept_unsettled.insert(row, call());
            }
        } else if !is_pass || result.breaches.iter().any(|breach| breach.level > Level::Note) {
            let is_among_the_first = *rows_so_far <= KEPT_OF_EACH && self.kept.len() < KEPT_IN_ALL;
            if is_among_the_first || (!is_pass && self.kept.len() < KEPT_OF_ANY) {
                self.kept.insert(row, call());
            }
        }
    }

    /// Ends the tries. `doubt` is why the rows that are still unconfirmed do not count, if they do not.
    pub fn settle(&mut self, doubt: Option<&'static str>) {
        for (result, _) in &mut self.distinct {
            let doubt = match std::mem::replace(&mut result.standing, Standing::Settled) {
                Standing::Settled => None,
                Standing::Unconfirmed => doubt,
                Standing::InDoubt(own) => Some(own),
            };
            if let Some(doubt) = doubt {
                result.status = Status::Called(Verdict::Inconclusive);
                result.reason = format!("{}; {doubt}", result.reason);
                result.breaches.clear();
            }
        }
        for (row, mut call) in std::mem::take(&mut self.kept_unsettled) {
            if self.of(row).status == Status::Called(Verdict::Inconclusive) {
                call.verdict = Verdict::Inconclusive;
                call.reason = Some(self.of(row).reason.clone());
                call.findings.clear();
            }
            self.kept.insert(row, call);
        }
    }
}
