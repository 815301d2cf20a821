//! Picks the rows that the plot shows, so that its size does not grow with the table.

use std::collections::BTreeMap;

use crate::ims::location::Position;
use crate::verdict::PlottedRow;

/// The most rows that are shown.
const MAX_POINTS: usize = 4000;
/// The side of the finest squares, in degrees. That is about a metre.
const FINEST: f64 = 1e-5;

/// Keeps one row that has passed and one that has failed of each square. The squares grow when there are too many.
pub struct Plot {
    side: f64,
    rows: BTreeMap<(bool, i64, i64), PlottedRow>,
}

impl Default for Plot {
    fn default() -> Self {
        Self { side: FINEST, rows: BTreeMap::new() }
    }
}

impl Plot {
    fn square(&self, has_failed: bool, Position { latitude, longitude }: Position) -> (bool, i64, i64) {
        (has_failed, (latitude / self.side).floor() as i64, (longitude / self.side).floor() as i64)
    }

    pub fn add(&mut self, position: Position, has_failed: bool, row: impl FnOnce() -> PlottedRow) {
        self.rows.entry(self.square(has_failed, position)).or_insert_with(row);
        while self.rows.len() > MAX_POINTS {
            self.side *= 2.0;
            for ((has_failed, ..), row) in std::mem::take(&mut self.rows) {
                let position = Position { latitude: row.latitude, longitude: row.longitude };
                self.rows.entry(self.square(has_failed, position)).or_insert(row);
            }
        }
    }

    /// Those that have failed come last, so that nothing is drawn over them.
    pub fn into_rows(self) -> Vec<PlottedRow> {
        self.rows.into_values().collect()
    }
}

#[test]
fn one_wrong_row_stays_among_many_right_ones() {
    let mut plot = Plot::default();
    for number in 0..50_000 {
        let (latitude, longitude) = (f64::from(number / 250) / 10.0, f64::from(number % 250) / 10.0);
        let failure = (number == 31_234).then(|| "reached south".to_owned());
        plot.add(Position { latitude, longitude }, failure.is_some(), || PlottedRow {
            latitude,
            longitude,
            place: format!("line {number}"),
            expected: "north".to_owned(),
            failure,
        });
    }
    let rows = plot.into_rows();
    assert!((MAX_POINTS / 8..=MAX_POINTS).contains(&rows.len()));
    assert_eq!(rows.last().unwrap().place, "line 31234");
}
