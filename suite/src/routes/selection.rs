//! Which rows of a table a run calls.

use std::io::{self, Read, Seek};

use super::result_file::has_passed;
use super::results::{Results, RowResult, Status};
use super::table::{self, Problem, Row, Table};
use crate::fuzz::Shard;
use crate::lab::Lab;

/// The rows that have passed in an earlier run. They are known by their call and their centre, so it does no harm if
/// the table has been sorted or edited since.
pub struct Earlier {
    /// Their fingerprints, sorted.
    passed: Vec<u64>,
}

impl Earlier {
    /// From the table of results of that run.
    pub fn read(file: impl Read + Seek, lab: &Lab) -> Result<Self, Problem> {
        let (mut passed, mut others) = (Vec::new(), Vec::new());
        table::read_leniently(file, lab, |row| match has_passed(&row) {
            Some(true) => passed.push(row.fingerprint()),
            Some(false) => others.push(row.fingerprint()),
            None => {}
        })?;
        if passed.is_empty() && others.is_empty() {
            let cure = "give --failed the reports of an earlier run of `routes` in this lab";
            return Err(Problem::new("there are no results for this lab's centres in it", cure));
        }
        // A call that stands in the table twice must have passed both times.
        others.sort_unstable();
        passed.retain(|fingerprint| others.binary_search(fingerprint).is_err());
        passed.sort_unstable();
        Ok(Self { passed })
    }

    fn has_passed(&self, row: &Row) -> bool {
        self.passed.binary_search(&row.fingerprint()).is_ok()
    }
}

/// The results before the first call: each row is to be called, or is left out.
pub fn select(table: &Table, lab: &Lab, shard: Shard, earlier: Option<&Earlier>) -> io::Result<Results> {
    let mut results = Results::new(table.rows);
    for index in (0..table.rows).filter(|index| !shard.holds(*index)) {
        results.set(index, RowResult::of_no_call(Status::InOtherShard));
    }
    if let Some(earlier) = earlier {
        let mut rows = table.rows(lab)?;
        while let Some((index, row)) = rows.next_wanted(|index| shard.holds(index))? {
            if earlier.has_passed(&row) {
                results.set(index, RowResult::of_no_call(Status::PassedEarlier));
            }
        }
    }
    Ok(results)
}
