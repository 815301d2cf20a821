//! One row of a routing table: a call, and the centre that it must reach.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::rc::Rc;

use super::cell::{self, Basis, Given};
use super::header::{Column, Header};
use super::record::{Problem, Record};
use super::values::{self, Value};
use crate::ims::access::{Access, Cell};
use crate::ims::location::Position;
use crate::lab::{Identifier, Lab};

/// A sheet that holds rows. A CSV file is one with no name.
#[derive(Debug)]
pub struct Sheet {
    pub name: Option<String>,
    /// Its place among the sheets with rows, from 0.
    pub index: usize,
    pub header: Header,
}

#[derive(Clone, Debug)]
pub struct RowCell {
    pub access: Access,
    pub basis: Basis,
    pub area: u64,
    /// Its hex columns hold nothing that a decimal number could not have.
    pub may_be_decimal: bool,
}

#[derive(Clone, Debug)]
pub struct Row {
    pub sheet: Rc<Sheet>,
    pub record: Record,
    pub dial: Identifier,
    pub centre: String,
    pub access_type: String,
    pub cell: Option<RowCell>,
    pub position: Option<Position>,
}

/// A decimal comma that is not in quotes splits its number, and moves the further values one column on.
fn check_length(header: &Header, record: &Record) -> Result<(), Problem> {
    let Some(surplus) = record.fields.get(header.titles.len()..).filter(|surplus| !surplus.is_empty()) else {
        return Ok(());
    };
    let is_whole = |column| header.field(record, column).text.parse::<i32>().is_ok();
    let may_have_moved = is_whole(Column::Latitude) || is_whole(Column::Longitude);
    if !may_have_moved && surplus.iter().all(|field| field.is_empty()) {
        return Ok(());
    }
    Err(Problem::new(
        format!("the row has {} values, and the header has {}", record.fields.len(), header.titles.len()),
        "give each column a title, and put a value that holds the separator into quotes",
    ))
}

impl Row {
    pub fn read(sheet: &Rc<Sheet>, record: Record, lab: &Lab) -> Result<Self, Problem> {
        check_length(&sheet.header, &record)?;
        let value = |column| Value { column, field: sheet.header.field(&record, column) };
        let has_any = |columns: &[Column]| columns.iter().any(|column| !value(*column).is_empty());
        let (dial, centre) = (value(Column::Dial).dial(lab)?, value(Column::Centre).centre(lab)?);
        let stated = if has_any(&[Column::Access]) { Some(cell::access_type(value(Column::Access))?) } else { None };

        let mut cell = None;
        if has_any(&[Column::Tac, Column::TacDec, Column::Cell, Column::CellDec]) {
            let plmn = values::plmn(value(Column::Mcc), value(Column::Mnc), lab)?;
            let area = Given::read(value(Column::Tac), value(Column::TacDec))?;
            let id = Given::read(value(Column::Cell), value(Column::CellDec))?;
            let (access, basis) = cell::access(&plmn, &area, &id, stated.as_deref())?;
            let may_be_decimal = id.may_be_decimal() && area.code.may_lack_zeros && !has_any(&[Column::CellDec]);
            cell = Some(RowCell { access, basis, area: area.code.number, may_be_decimal });
        }
        let mut position = None;
        if has_any(&[Column::Latitude, Column::Longitude]) {
            let latitude = value(Column::Latitude).degrees(90.0, ['N', 'S'])?;
            position = Some(Position { latitude, longitude: value(Column::Longitude).degrees(180.0, ['E', 'W'])? });
        }
        let access_type = match &cell {
            Some(cell) => cell.access.kind.clone(),
            None => stated.unwrap_or_else(|| lab.home_access().kind),
        };
        Ok(Self { sheet: sheet.clone(), record, dial, centre, access_type, cell, position })
    }

    pub fn wire_cell(&self) -> Option<&Cell> {
        self.cell.as_ref()?.access.cell()
    }

    pub fn dialled(&self) -> String {
        match &self.dial {
            Identifier::Service(service) => service.to_string(),
            Identifier::Number(number) => number.to_string(),
        }
    }

    /// Its cell as the table spells it, such as `mcc 1 mnc 1 tac 1A2B cell C0D01`.
    pub fn written_cell(&self) -> Option<String> {
        use Column::*;
        self.cell.as_ref()?;
        let fields =
            [Mcc, Mnc, Tac, TacDec, Cell, CellDec].map(|own| (own, self.sheet.header.field(&self.record, own)));
        let filled = fields.into_iter().filter(|(_, field)| !field.is_empty());
        Some(Vec::from_iter(filled.map(|(column, field)| format!("{} {}", column.name(), field.text))).join(" "))
    }

    /// A hash of its call and its centre. It does not depend on the row's line, its spelling or further columns.
    pub fn fingerprint(&self) -> u64 {
        let position = self.position.map(|position| [position.latitude, position.longitude].map(f64::to_bits));
        let call = (self.dialled(), &self.access_type, self.wire_cell().map(Cell::to_string), position);
        BuildHasherDefault::<DefaultHasher>::new().hash_one((call, &self.centre))
    }
}
