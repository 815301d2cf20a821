//! A routing table. It is checked whole before any call, and its rows wait in a temporary file. So memory does not
//! grow with it, and it may be changed or overwritten while the calls are made.

mod cell;
mod check;
mod header;
mod record;
mod row;
#[cfg(test)]
mod tests;
mod text;
mod values;
mod workbook;

use std::fs::File;
use std::io::{self, BufReader, Read, Seek};
use std::path::Path;
use std::rc::Rc;

use check::Check;
pub use check::MAX_PROBLEMS;
pub use header::{Column, RESULT_COLUMNS, is_same_title};
pub use record::Problem;
use record::{Field, Kind, Record};
pub use row::{Row, Sheet};

use crate::lab::Lab;

const MAX_BYTES: u64 = 1024 * 1024 * 1024;
/// How much of a file is searched for its encoding and its separator.
const START: u64 = 64 * 1024;

pub struct Table {
    pub sheets: Vec<Rc<Sheet>>,
    pub rows: usize,
    pub warnings: Vec<String>,
    pub is_ascii: bool,
    /// Each row as the number of its sheet, its line and its fields.
    copy: File,
}

pub fn open(path: &Path) -> Result<BufReader<File>, Problem> {
    let file = File::open(path).map_err(Problem::unreadable)?;
    if file.metadata().is_ok_and(|metadata| metadata.len() > MAX_BYTES) {
        return Err(Problem::new("the table is larger than 1 GiB", "split it"));
    }
    Ok(BufReader::new(file))
}

/// The kind of file shows in its first bytes, whatever its name is.
fn visit(mut file: impl Read + Seek, check: &mut Check) -> Result<(), Problem> {
    let mut start = Vec::new();
    file.by_ref().take(START).read_to_end(&mut start).map_err(Problem::unreadable)?;
    match start[..] {
        [b'P', b'K', 3, 4, ..] => workbook::read(file, check),
        [0xd0, 0xcf, 0x11, 0xe0, ..] => Err(Problem::new(
            "this is an xls workbook, or one with a password",
            "save it as xlsx with no password, or as CSV",
        )),
        _ => text::read(&start, file, check),
    }
}

/// Hands `take` each row that can be read, and passes over the others.
pub fn read_leniently(file: impl Read + Seek, lab: &Lab, mut take: impl FnMut(Row)) -> Result<(), Problem> {
    let mut take = |row| {
        take(row);
        Ok(())
    };
    let mut check = Check::new(lab, &mut take);
    check.patience = usize::MAX;
    visit(file, &mut check)
}

impl Table {
    /// The error has the first problems.
    pub fn read(file: impl Read + Seek, lab: &Lab) -> Result<Self, Vec<Problem>> {
        let no_room = |error: io::Error| {
            Problem::new(format!("cannot keep a copy of the table: {error}"), "set TMPDIR to a folder that has room")
        };
        let copy = tempfile::tempfile().map_err(|error| vec![no_room(error)])?;
        let mut writer = csv::WriterBuilder::new().flexible(true).from_writer(copy);
        let mut is_ascii = lab.centre_names().iter().all(|name| name.is_ascii());
        let mut take = |row: Row| {
            is_ascii &= row.record.fields.iter().all(|field| field.text.is_ascii());
            let place = [row.sheet.index.to_string(), row.record.line.to_string()];
            let fields = place.iter().chain(row.record.fields.iter().map(|field| &field.text));
            writer.write_record(fields).map_err(|error| no_room(error.into()))
        };
        let mut check = Check::new(lab, &mut take);
        let end = visit(file, &mut check);
        check.finish(end);
        let Check { sheets, rows, problems, warnings, .. } = check;
        if !problems.is_empty() {
            return Err(problems);
        }
        if rows == 0 {
            return Err(vec![Problem::new("the table has no rows", "write one call a row below the header")]);
        }
        let copy = writer.into_inner().map_err(|error| vec![no_room(error.into_error())])?;
        is_ascii &=
            sheets.iter().flat_map(|sheet| sheet.header.titles.iter().chain(&sheet.name)).all(|text| text.is_ascii());
        Ok(Self { sheets, rows, warnings, is_ascii, copy })
    }

    /// The rows from the first on. All readers share one place in the copy, so only the latest may be used.
    pub fn rows<'a>(&'a self, lab: &'a Lab) -> io::Result<Rows<'a>> {
        (&self.copy).rewind()?;
        let reader = csv::ReaderBuilder::new().has_headers(false).flexible(true).from_reader(&self.copy);
        Ok(Rows { table: self, lab, reader, fields: csv::StringRecord::new(), index: 0 })
    }
}

pub struct Rows<'a> {
    table: &'a Table,
    lab: &'a Lab,
    reader: csv::Reader<&'a File>,
    fields: csv::StringRecord,
    index: usize,
}

impl Rows<'_> {
    /// The next row whose index is wanted, with that index.
    pub fn next_wanted(&mut self, is_wanted: impl Fn(usize) -> bool) -> io::Result<Option<(usize, Row)>> {
        while self.reader.read_record(&mut self.fields)? {
            self.index += 1;
            if is_wanted(self.index - 1) {
                let row = self.row().ok_or_else(|| io::Error::other("the copy of the table has changed"))?;
                return Ok(Some((self.index - 1, row)));
            }
        }
        Ok(None)
    }

    fn row(&self) -> Option<Row> {
        let mut texts = self.fields.iter();
        let sheet = self.table.sheets.get(texts.next()?.parse::<usize>().ok()?)?;
        let line = texts.next()?.parse().ok()?;
        let fields = texts.map(|text| Field { text: text.to_owned(), kind: Kind::Text }).collect();
        Row::read(sheet, Record { line, fields }, self.lab).ok()
    }
}
