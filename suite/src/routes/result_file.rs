//! The table again, as CSV with each row's result. A spreadsheet leaves its values alone, and `routes` reads it again.

use std::io::{self, Write};

use super::results::{RowResult, Status};
use super::table::{Column, RESULT_COLUMNS, Row, Sheet, Table, is_same_title};
use crate::report::visible;
use crate::sip::grammar::is_digits;
use crate::verdict::{Verdict, row_place};

const PASSED_EARLIER: &str = "passed earlier";

/// The starts of words that a spreadsheet takes for a date if a number follows, as in `DEC1`.
const MONTHS: [&str; 12] = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];

/// `None` for a row that has no result.
pub fn has_passed(row: &Row) -> Option<bool> {
    let result = &row.record.fields.get(row.sheet.header.result_places()?[0])?.text;
    Some(result == "pass" || result == PASSED_EARLIER)
}

/// Puts an apostrophe before whatever a spreadsheet would run as a formula, or would change into a number or a date.
fn as_text(text: &str) -> String {
    let text = &visible(text);
    let is_small_number = is_digits(text) && text.len() < 10 && !text.starts_with('0');
    let is_month = text.get(..3).is_some_and(|start| MONTHS.iter().any(|month| start.eq_ignore_ascii_case(month)));
    let is_date = is_month && text.contains(|c: char| c.is_ascii_digit());
    let is_word = text.starts_with(char::is_alphabetic) && !is_date;
    let mark = if text.is_empty() || is_small_number || is_word { "" } else { "'" };
    // A spreadsheet that parts columns by semicolons would start a formula after one.
    let mut pieces = text.split(';');
    let mut marked = format!("{mark}{}", pieces.next().unwrap_or(""));
    for piece in pieces {
        let is_formula = piece.trim_start_matches([' ', '"']).starts_with(['=', '+', '-', '@']);
        marked.extend([if is_formula { ";'" } else { ";" }, piece]);
    }
    marked
}

/// For each column of a sheet, its place among `titles`, which grow as needed. Earlier results have none.
fn merge_columns(sheet: &Sheet, titles: &mut Vec<(Option<Column>, String)>) -> Vec<Option<usize>> {
    let (header, mut places) = (&sheet.header, Vec::new());
    let earlier_results = header.result_places().unwrap_or_default();
    for (at, title) in header.titles.iter().enumerate() {
        if earlier_results.contains(&at) {
            places.push(None);
            continue;
        }
        let column = header.column_at(at);
        let is_same =
            |(own, name): &(Option<Column>, String)| *own == column && (own.is_some() || is_same_title(name, title));
        let known = (0..titles.len()).find(|place| is_same(&titles[*place]) && !places.contains(&Some(*place)));
        places.push(Some(known.unwrap_or(titles.len())));
        if known.is_none() {
            titles.push((column, title.clone()));
        }
    }
    places
}

pub struct ResultFile<W: Write> {
    writer: csv::Writer<W>,
    /// The columns of all sheets, without the results.
    columns: Vec<Option<Column>>,
    /// For each sheet, where its columns go.
    places: Vec<Vec<Option<usize>>>,
}

impl<W: Write> ResultFile<W> {
    pub fn begin(mut out: W, table: &Table) -> io::Result<Self> {
        // Excel takes a file with no byte-order mark for its own code page.
        if !table.is_ascii {
            out.write_all("\u{feff}".as_bytes())?;
        }
        let mut titles = Vec::new();
        let places = table.sheets.iter().map(|sheet| merge_columns(sheet, &mut titles)).collect();
        let mut writer = csv::Writer::from_writer(out);
        let all = titles.iter().map(|(_, title)| title.as_str()).chain(RESULT_COLUMNS);
        writer.write_record(all.map(as_text))?;
        Ok(Self { writer, columns: titles.into_iter().map(|(column, _)| column).collect(), places })
    }

    pub fn add(&mut self, row: &Row, result: &RowResult) -> io::Result<()> {
        let mut texts = vec![""; self.columns.len()];
        for (field, place) in row.record.fields.iter().zip(&self.places[row.sheet.index]) {
            if let Some(place) = place {
                texts[*place] = &field.text;
            }
        }
        for (text, column) in texts.into_iter().zip(&self.columns) {
            match (column, row.wire_cell().filter(|_| !text.is_empty())) {
                (Some(Column::Tac), Some(cell)) => self.writer.write_field(format!("0x{}", cell.area))?,
                (Some(Column::Cell), Some(cell)) => self.writer.write_field(format!("0x{}", cell.id))?,
                _ => self.writer.write_field(as_text(text))?,
            }
        }
        let status = match result.status {
            Status::Called(Verdict::Skipped) => "waived".to_owned(),
            Status::Called(verdict) => verdict.to_string(),
            Status::PassedEarlier => PASSED_EARLIER.to_owned(),
            Status::NotRun | Status::InOtherShard => "not run".to_owned(),
        };
        let line = match &row.sheet.name {
            Some(name) => row_place(Some(name), row.record.line),
            None => row.record.line.to_string(),
        };
        let added = [&status, &result.reached.join(" and "), &result.reason, &line];
        Ok(self.writer.write_record(added.map(|text| as_text(text)))?)
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.writer.flush()
    }
}
