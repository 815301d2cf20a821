//! The header of a table: which column is where.

use super::record::{Field, Kind, Problem, Record};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Column {
    Dial,
    Centre,
    Mcc,
    Mnc,
    Tac,
    Cell,
    TacDec,
    CellDec,
    Access,
    Latitude,
    Longitude,
}

/// Each column, in the order of the enum, with its name and then the other names that it is known by.
const NAMES: [(Column, &[&str]); 11] = [
    (Column::Dial, &["dial"]),
    (Column::Centre, &["centre", "center", "expected_centre", "expected_center"]),
    (Column::Mcc, &["mcc"]),
    (Column::Mnc, &["mnc"]),
    (Column::Tac, &["tac", "tac_hex"]),
    (Column::Cell, &["cell", "cell_hex", "cell_id", "cell_id_hex"]),
    (Column::TacDec, &["tac_dec", "tac_decimal"]),
    (Column::CellDec, &["cell_dec", "cell_decimal", "cell_id_dec"]),
    (Column::Access, &["access"]),
    (Column::Latitude, &["latitude", "lat", "latitude_deg"]),
    (Column::Longitude, &["longitude", "lon", "lng", "long", "longitude_deg"]),
];

pub const COLUMNS_HELP: &str = "the header names `dial` and `centre`; for a cell `mcc`, `mnc`, `tac` and `cell` in hex, \
    or `tac_dec` and `cell_dec`; for a position `latitude` and `longitude`";

/// The columns that imsos adds to a table. Those of an earlier run give way to the new ones.
pub const RESULT_COLUMNS: [&str; 4] = ["result", "reached", "reason", "table_line"];

impl Column {
    pub fn name(self) -> &'static str {
        NAMES[self as usize].1[0]
    }
}

/// Letter case, blanks and punctuation make no difference: `TAC (dec)` is `tac_dec`.
fn letters(title: &str) -> impl Iterator<Item = char> {
    title.chars().filter(|c| c.is_alphanumeric()).map(|c| c.to_ascii_lowercase())
}

pub fn is_same_title(one: &str, other: &str) -> bool {
    letters(one).eq(letters(other))
}

/// How many of our columns these titles name.
pub fn known_columns<'a>(titles: impl Iterator<Item = &'a str> + Clone) -> usize {
    let is_there = |name: &&str| titles.clone().any(|title| is_same_title(title, name));
    NAMES.iter().filter(|(_, names)| names.iter().any(is_there)).count()
}

static EMPTY: Field = Field { text: String::new(), kind: Kind::Text };

#[derive(Clone, Debug)]
pub struct Header {
    pub titles: Vec<String>,
    places: [Option<usize>; NAMES.len()],
}

impl Header {
    pub fn read(record: &Record) -> Result<Self, Problem> {
        let titles = Vec::from_iter(record.fields.iter().map(|field| field.text.clone()));
        let mut places = [None; NAMES.len()];
        for (column, names) in NAMES {
            for name in names {
                let mut found = (0..titles.len()).filter(|at| is_same_title(&titles[*at], name));
                places[column as usize] = found.next();
                if found.next().is_some() {
                    return Err(Problem::new(format!("there are two columns `{name}`"), "rename or remove one"));
                }
                if places[column as usize].is_some() {
                    break;
                }
            }
        }
        let header = Self { titles, places };
        let missing = header.missing_columns();
        if !missing.is_empty() {
            return Err(Problem::new(format!("the header has no column `{}`", missing.join("`, `")), COLUMNS_HELP));
        }
        Ok(header)
    }

    /// A cell needs four columns and a position two. A part of them must not pass for a table with no location.
    fn missing_columns(&self) -> Vec<&'static str> {
        use Column::*;
        let groups: [&[&[Column]]; 3] =
            [&[&[Dial], &[Centre]], &[&[Mcc], &[Mnc], &[Tac, TacDec], &[Cell, CellDec]], &[&[Latitude], &[Longitude]]];
        let has = |choices: &&[Column]| choices.iter().any(|column| self.place_of(*column).is_some());
        let mut missing = Vec::new();
        for (at, group) in groups.into_iter().enumerate() {
            if at == 0 || group.iter().any(has) {
                missing.extend(group.iter().filter(|choices| !has(choices)).map(|choices| choices[0].name()));
            }
        }
        missing
    }

    pub fn place_of(&self, column: Column) -> Option<usize> {
        self.places[column as usize]
    }

    pub fn column_at(&self, place: usize) -> Option<Column> {
        NAMES.iter().map(|(column, _)| *column).find(|column| self.place_of(*column) == Some(place))
    }

    pub fn has_location(&self) -> bool {
        self.place_of(Column::Mcc).or(self.place_of(Column::Latitude)).is_some()
    }

    /// The places of [`RESULT_COLUMNS`], if the table is the result of an earlier run.
    pub fn result_places(&self) -> Option<Vec<usize>> {
        RESULT_COLUMNS.iter().map(|name| self.titles.iter().rposition(|title| is_same_title(title, name))).collect()
    }

    /// An empty field if the table or the record has no such column.
    pub fn field<'a>(&self, record: &'a Record, column: Column) -> &'a Field {
        self.place_of(column).and_then(|at| record.fields.get(at)).unwrap_or(&EMPTY)
    }

    /// Whether a record has something in any of our columns.
    pub fn is_used_by(&self, record: &Record) -> bool {
        self.places.iter().flatten().filter_map(|at| record.fields.get(*at)).any(|field| !field.is_empty())
    }

    /// Whether a record is this header again, as in files that were joined.
    pub fn is_repeated_by(&self, record: &Record) -> bool {
        record.fields.len() == self.titles.len()
            && record.fields.iter().zip(&self.titles).all(|(field, title)| field.text.eq_ignore_ascii_case(title))
    }
}
