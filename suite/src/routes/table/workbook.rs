//! The records of an xlsx workbook, sheet by sheet.

use std::collections::BTreeMap;
use std::io::{self, Read, Seek};

use calamine::{DataRef, Reader, SheetType, SheetVisible, Style, Xlsx, XlsxError};
use zip::ZipArchive;

use super::record::{Field, Kind, MAX_COLUMNS, Problem, Record, Visitor};

const MIB: u64 = 1024 * 1024;
/// The most that a workbook may unpack to, and the most of that outside its sheets. The latter is held in memory.
const MAX_UNPACKED: u64 = 2048 * MIB;
const MAX_HELD: u64 = 128 * MIB;
/// A sheet packs to a tenth or so. A large part that packs far better is no table.
const MAX_RATIO: u64 = 100;

/// Refuses a workbook that unpacks to too much, by the sizes that it states and then by the true ones.
fn check_size(file: impl Read + Seek) -> Result<(), Problem> {
    let too_large = || Problem::new("the workbook unpacks to more than imsos reads", "save the table as CSV");
    let mut archive = ZipArchive::new(file).map_err(Problem::unreadable)?;
    let (mut unpacked, mut packed, mut held) = (0_u64, 0_u64, 0_u64);
    for at in 0..archive.len() {
        let part = archive.by_index_raw(at).map_err(Problem::unreadable)?;
        unpacked = unpacked.saturating_add(part.size());
        packed = packed.saturating_add(part.compressed_size());
        if !part.name_raw().starts_with(b"xl/worksheets/") {
            held = held.saturating_add(part.size());
        }
    }
    if unpacked > MAX_UNPACKED || held > MAX_HELD || (unpacked > 16 * MIB && unpacked / MAX_RATIO > packed) {
        return Err(too_large());
    }
    for at in 0..archive.len() {
        let part = archive.by_index(at).map_err(Problem::unreadable)?;
        let stated = part.size();
        if io::copy(&mut part.take(stated + 1), &mut io::sink()).map_err(Problem::unreadable)? > stated {
            return Err(too_large());
        }
    }
    Ok(())
}

fn shows_exponent(style: &Style) -> bool {
    let code = style.number_format.as_ref().map_or("", |format| &format.format_code);
    ["0E+", "0E-", "#E+", "0e+"].iter().any(|exponent| code.contains(exponent))
}

fn field(value: &DataRef, style: Option<&Style>) -> Field {
    let number = if style.is_some_and(shows_exponent) { Kind::Scientific } else { Kind::Number };
    let (text, kind) = match value {
        DataRef::String(text) => return Field::text(text),
        DataRef::SharedString(text) => return Field::text(text),
        DataRef::Empty => return Field::default(),
        DataRef::Int(value) => (value.to_string(), number),
        DataRef::Float(value) => (value.to_string(), number),
        DataRef::Bool(value) => (value.to_string(), Kind::Text),
        DataRef::Error(error) => (error.to_string(), Kind::Text),
        DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => (text.clone(), Kind::Date),
        // Beyond the year 9999 a spreadsheet shows no date either.
        DataRef::DateTime(time) if !(0.0..2_958_466.0).contains(&time.as_f64()) => {
            (time.as_f64().to_string(), Kind::Date)
        }
        DataRef::DateTime(time) => {
            let (year, month, day, hour, minute, second, _) = time.to_ymd_hms_milli();
            let text = format!("{year}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}");
            (text.trim_end_matches(" 00:00:00").to_owned(), Kind::Date)
        }
    };
    Field { text, kind }
}

/// For each column, the first row with a formula that has no value. It would read as an empty cell.
fn uncalculated(workbook: &mut Xlsx<impl Read + Seek>, sheet: &str) -> Result<BTreeMap<u32, u32>, XlsxError> {
    let (mut cells, mut first_rows) = (workbook.worksheet_cells_reader(sheet)?, BTreeMap::new());
    while let Some(cell) = cells.next_cell_with_formula_metadata()? {
        let (row, column) = cell.pos;
        if cell.formula.is_some() && cell.value == DataRef::Empty && (column as usize) < MAX_COLUMNS {
            first_rows.entry(column).or_insert(row);
        }
    }
    Ok(first_rows)
}

fn read_sheet(workbook: &mut Xlsx<impl Read + Seek>, sheet: &str, visitor: &mut impl Visitor) -> Result<(), Problem> {
    let uncalculated = uncalculated(workbook, sheet).map_err(Problem::unreadable)?;
    let mut cells = workbook.worksheet_cells_reader(sheet).map_err(Problem::unreadable)?;
    let mut record = Record::default();
    while let Some((cell, style)) = cells.next_cell_with_style_id().map_err(Problem::unreadable)? {
        let (row, column) = cell.get_position();
        let mut field = field(cell.get_value(), cells.styles().get(style));
        if uncalculated.get(&column) == Some(&row) {
            field.kind = Kind::Uncalculated;
        }
        if field.is_empty() {
            continue;
        }
        let (line, column) = (u64::from(row) + 1, column as usize);
        if line != record.line {
            visitor.record(std::mem::replace(&mut record, Record { line, fields: Vec::new() }))?;
        }
        // One column beyond the limit is enough for the row to be refused.
        let column = column.min(MAX_COLUMNS);
        record.fields.resize(record.fields.len().max(column + 1), Field::default());
        record.fields[column] = field;
    }
    visitor.record(record)
}

pub fn read(mut file: impl Read + Seek, visitor: &mut impl Visitor) -> Result<(), Problem> {
    check_size(&mut file)?;
    let mut workbook = Xlsx::new(file).map_err(Problem::unreadable)?;
    for sheet in workbook.sheets_metadata().to_vec() {
        if sheet.typ != SheetType::WorkSheet {
            continue;
        }
        if sheet.visible != SheetVisible::Visible {
            visitor.hidden_sheet(&sheet.name);
            continue;
        }
        visitor.begin_sheet(Some(&sheet.name));
        read_sheet(&mut workbook, &sheet.name, visitor)?;
        visitor.end_sheet();
    }
    Ok(())
}
