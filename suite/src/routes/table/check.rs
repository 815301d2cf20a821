//! The first pass over a table. It finds each sheet's header, checks every row, and hands the good ones on.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::cell::{Basis, NAME_THE_ACCESS};
use super::header::{COLUMNS_HELP, Header, known_columns};
use super::record::{MAX_COLUMNS, Problem, Record, Visitor};
use super::row::{Row, Sheet};
use crate::lab::Lab;
use crate::verdict::row_place;

pub const MAX_ROWS: usize = 5_000_000;
/// The most lines with text above the header.
const MAX_TITLE_LINES: usize = 100;
/// The reading ends at so many problems.
pub const MAX_PROBLEMS: usize = 20;
/// Among so many hex cells, one would have a letter or a zero before it.
const MANY_CELLS: usize = 20;

enum State {
    /// `nearest` is why the line that names the most columns so far is no header, with the number that it names.
    SeekingHeader {
        lines: usize,
        nearest: Option<(usize, Problem)>,
    },
    Reading(Rc<Sheet>),
}

/// What the rows of one tracking area that state no access have shown.
#[derive(Default)]
struct Area {
    has_nr: bool,
    has_e_utran: bool,
    /// The sheet and the line of the first cell that may have lost zeros.
    shortened: Option<(usize, u64)>,
}

pub struct Check<'a> {
    lab: &'a Lab,
    take: &'a mut dyn FnMut(Row) -> Result<(), Problem>,
    name: Option<String>,
    state: State,
    /// Why the first sheet that was left out has no header.
    first_lack: Option<Problem>,
    /// Where the first line stands that is below a header and is no row.
    first_remark: Option<String>,
    areas: BTreeMap<u64, Area>,
    cells: usize,
    cells_like_decimals: usize,
    pub sheets: Vec<Rc<Sheet>>,
    pub rows: usize,
    pub problems: Vec<Problem>,
    /// How many problems end the reading.
    pub patience: usize,
    pub warnings: Vec<String>,
}

impl<'a> Check<'a> {
    pub fn new(lab: &'a Lab, take: &'a mut dyn FnMut(Row) -> Result<(), Problem>) -> Self {
        Self {
            lab,
            take,
            name: None,
            state: State::SeekingHeader { lines: 0, nearest: None },
            first_lack: None,
            first_remark: None,
            areas: BTreeMap::new(),
            cells: 0,
            cells_like_decimals: 0,
            sheets: Vec::new(),
            rows: 0,
            problems: Vec::new(),
            patience: MAX_PROBLEMS,
            warnings: Vec::new(),
        }
    }

    fn in_sheet(&self, problem: Problem) -> Problem {
        Problem { sheet: self.name.clone(), ..problem }
    }

    fn read_row(&mut self, sheet: &Rc<Sheet>, record: Record) -> Result<(), Problem> {
        let line = record.line;
        self.rows += 1;
        if self.rows > MAX_ROWS {
            return Err(Problem::new(format!("the table has more than {MAX_ROWS} rows"), "split it").at(line));
        }
        let row = match Row::read(sheet, record, self.lab) {
            Ok(row) => row,
            Err(problem) if self.problems.len() + 1 == self.patience => return Err(problem.at(line)),
            Err(problem) => {
                if self.problems.len() < MAX_PROBLEMS {
                    self.problems.push(self.in_sheet(problem.at(line)));
                }
                return Ok(());
            }
        };
        if let Some(cell) = &row.cell {
            self.cells += 1;
            self.cells_like_decimals += usize::from(cell.may_be_decimal);
            if cell.basis != Basis::Stated {
                let area = self.areas.entry(cell.area).or_default();
                area.has_nr |= cell.basis == Basis::NineDigits;
                area.has_e_utran |= cell.basis == Basis::SevenDigits;
                if cell.basis == Basis::Shortened {
                    area.shortened.get_or_insert((sheet.index, line));
                }
            }
        }
        (self.take)(row)
    }

    /// Adds what only the whole table shows. `end` is how the reading has ended.
    pub fn finish(&mut self, end: Result<(), Problem>) {
        if let Err(problem) = end {
            return self.problems.push(self.in_sheet(problem));
        }
        for area in self.areas.values().filter(|area| area.has_nr && !area.has_e_utran) {
            if let Some((sheet, line)) = area.shortened.filter(|_| self.problems.len() < MAX_PROBLEMS) {
                let message = "the cell may be an NR cell that has lost its zeros: its tracking area has others of NR";
                let problem = Problem::new(message, NAME_THE_ACCESS).at(line);
                self.problems.push(Problem { sheet: self.sheets[sheet].name.clone(), ..problem });
            }
        }
        if self.problems.is_empty() && self.sheets.is_empty() {
            self.problems.push(self.first_lack.take().unwrap_or(Problem::new("the table has no header", COLUMNS_HELP)));
        }
        if let Some(place) = &self.first_remark {
            self.warnings.push(format!("lines with nothing but a remark are left out, from {place} on"));
        }
        if self.cells >= MANY_CELLS && self.cells_like_decimals == self.cells {
            let warning = "no `tac` or `cell` has a letter or starts with 0. They are read as hex; if they are decimal, \
                name the columns `tac_dec` and `cell_dec`";
            self.warnings.push(warning.to_owned());
        }
        if self.sheets.iter().any(|sheet| !sheet.header.has_location()) {
            self.warnings.push("there are no columns for a cell or a position, so the calls have neither".to_owned());
        }
    }
}

impl Visitor for Check<'_> {
    fn begin_sheet(&mut self, name: Option<&str>) {
        self.name = name.map(str::to_owned);
        self.state = State::SeekingHeader { lines: 0, nearest: None };
    }

    fn record(&mut self, record: Record) -> Result<(), Problem> {
        if record.is_blank() {
            return Ok(());
        }
        if record.fields.len() > MAX_COLUMNS {
            let message = format!("the row has more than {MAX_COLUMNS} columns");
            return Err(Problem::new(message, "remove those that are not needed").at(record.line));
        }
        match &mut self.state {
            State::Reading(sheet) if sheet.header.is_repeated_by(&record) => {}
            // A subheading or a footer is one value beside the table's own columns.
            State::Reading(sheet) if record.filled() == 1 && !sheet.header.is_used_by(&record) => {
                self.first_remark.get_or_insert(row_place(self.name.as_deref(), record.line));
            }
            State::Reading(sheet) => {
                let sheet = sheet.clone();
                return self.read_row(&sheet, record);
            }
            State::SeekingHeader { lines: MAX_TITLE_LINES.., nearest } => {
                // A workbook may have its table on a later sheet.
                if self.name.is_none() {
                    let lack = nearest.take().map(|(_, problem)| problem);
                    return Err(lack.unwrap_or(Problem::new("the table has no header", COLUMNS_HELP)));
                }
            }
            State::SeekingHeader { lines, nearest } => {
                *lines += 1;
                let known = known_columns(record.fields.iter().map(|field| field.text.as_str()));
                match Header::read(&record) {
                    Ok(header) => {
                        let sheet = Rc::new(Sheet { name: self.name.clone(), index: self.sheets.len(), header });
                        self.sheets.push(sheet.clone());
                        self.state = State::Reading(sheet);
                    }
                    Err(problem) if known > nearest.as_ref().map_or(0, |(most, _)| *most) => {
                        *nearest = Some((known, problem.at(record.line)));
                    }
                    Err(_) => {}
                }
            }
        }
        Ok(())
    }

    /// A sheet with notes or a list of centres is left out. One that has much of a header is meant to be checked.
    fn end_sheet(&mut self) {
        if let State::SeekingHeader { lines: 1.., nearest } = &self.state {
            let lack = nearest.clone().map(|(known, problem)| (known, self.in_sheet(problem)));
            match lack {
                Some((3.., problem)) => self.problems.push(problem),
                lack => {
                    self.first_lack = self.first_lack.take().or(lack.map(|(_, problem)| problem));
                    let name = self.name.as_deref().unwrap_or("");
                    self.warnings.push(format!("the sheet `{name}` has no `dial` and `centre`, and is left out"));
                }
            }
        }
        self.name = None;
    }

    fn hidden_sheet(&mut self, name: &str) {
        self.warnings.push(format!("the sheet `{name}` is hidden, and is left out"));
    }
}
