//! From the columns of a cell to the access that a UE names in P-Access-Network-Info.

use super::header::Column;
use super::record::Problem;
use super::values::{Code, Value};
use crate::ims::Plmn;
use crate::ims::access::{Access, Cell, Point};
use crate::sip::grammar::is_token;

pub const E_UTRAN: &str = "3GPP-E-UTRAN-FDD";
const NR: &str = "3GPP-NR-FDD";

/// The hex digits of a tracking area in the EPC and in the 5GC, and of a cell (TS 24.229 7.2A.4.3).
const EPC_AREA: usize = 4;
const FIVE_GC_AREA: usize = 6;
const E_UTRAN_CELL: usize = 7;
const NR_CELL: usize = 9;

pub const NAME_THE_ACCESS: &str = "add a column `access` with E-UTRAN or NR";

/// How the access of a row's cell is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Basis {
    Stated,
    NineDigits,
    /// It has up to seven digits, and has not lost any.
    SevenDigits,
    /// It has up to seven digits, and may have had nine before it lost its zeros.
    Shortened,
}

/// The access type that a value of the column `access` stands for.
pub fn access_type(value: Value) -> Result<String, Problem> {
    let text = value.text()?.to_ascii_uppercase().replace([' ', '_'], "-");
    let name = text.strip_prefix("3GPP-").unwrap_or(&text);
    match name {
        "E-UTRAN" | "EUTRAN" | "E-UTRA" | "EUTRA" | "LTE" | "4G" => Ok(E_UTRAN.to_owned()),
        "NR" | "5G" | "5G-NR" | "NR5G" => Ok(NR.to_owned()),
        _ if (name.starts_with("E-UTRAN-") || name.starts_with("NR-")) && is_token(name) => Ok(format!("3GPP-{name}")),
        _ => Err(value.problem("is no known access", "write E-UTRAN, NR, or an access type such as 3GPP-NR-TDD")),
    }
}

/// A tracking area or a cell, and the value that it was read from.
pub struct Given<'a> {
    value: Value<'a>,
    pub code: Code,
}

impl<'a> Given<'a> {
    /// From the hex column or the decimal one. If both are filled, they must agree.
    pub fn read(hex: Value<'a>, decimal: Value<'a>) -> Result<Self, Problem> {
        if hex.is_empty() && !decimal.is_empty() {
            return Ok(Self { value: decimal, code: decimal.decimal()? });
        }
        let code = hex.hex()?;
        if !decimal.is_empty() && decimal.decimal()?.number != code.number {
            let what =
                format!("is {} in decimal, and {} is {}", code.number, decimal.column.name(), decimal.field.text);
            return Err(hex.problem(&what, "correct one of them, or remove one of the two columns"));
        }
        Ok(Self { value: hex, code })
    }

    /// Whether it stands in a hex column, and has nothing but decimal digits.
    pub fn may_be_decimal(&self) -> bool {
        self.code.may_lack_zeros && matches!(self.value.column, Column::Tac | Column::Cell)
    }

    fn problem(&self, what: &str, cure: &str) -> Problem {
        if !self.may_be_decimal() {
            return self.value.problem(what, cure);
        }
        let name = self.value.column.name();
        self.value.problem(what, format!("if it is decimal, name the column `{name}_dec`; otherwise {cure}"))
    }

    fn on_the_wire(&self, digits: usize) -> Result<String, Problem> {
        let text = format!("{:0digits$X}", self.code.number);
        if text.len() > digits {
            return Err(self.problem(&format!("does not fit into {digits} hex digits"), "correct it or its `access`"));
        }
        Ok(text)
    }
}

/// The access type of a row that states none.
fn by_length(area: &Given, cell: &Given) -> Result<(&'static str, Basis), Problem> {
    let Code { digits, may_lack_zeros, .. } = cell.code;
    let is_decimal_column = cell.value.column == Column::CellDec;
    // NR has no tracking area of four digits, and in decimal most E-UTRAN cells have eight or nine.
    let is_e_utran_in_decimal = || format!("{:X}", cell.code.number).parse().is_ok_and(|own: u64| own >> 28 == 0);
    let has_epc_area = area.code.digits == EPC_AREA && !area.code.may_lack_zeros;
    if digits == NR_CELL && has_epc_area && cell.may_be_decimal() && is_e_utran_in_decimal() {
        return Err(cell.problem("may be a decimal number, as its `tac` is one of E-UTRAN", NAME_THE_ACCESS));
    }
    if digits >= NR_CELL || (digits > E_UTRAN_CELL && is_decimal_column) {
        return Ok((NR, Basis::NineDigits));
    }
    if digits > E_UTRAN_CELL {
        return Err(cell.problem("has 8 digits, where an E-UTRAN cell has 7 and an NR cell 9", NAME_THE_ACCESS));
    }
    if area.code.digits > EPC_AREA && (digits < E_UTRAN_CELL || may_lack_zeros) {
        let what = "is too long for E-UTRAN, and the cell is too short for NR unless it has lost its zeros";
        return Err(area.problem(what, NAME_THE_ACCESS));
    }
    // Zeros before a tracking area of four digits show that the row has kept them.
    let has_kept_zeros = has_epc_area && area.code.number < 0x1000;
    Ok((E_UTRAN, if may_lack_zeros && !has_kept_zeros { Basis::Shortened } else { Basis::SevenDigits }))
}

pub fn access(plmn: &Plmn, area: &Given, cell: &Given, stated: Option<&str>) -> Result<(Access, Basis), Problem> {
    let is_nr = stated.map_or(cell.code.digits > E_UTRAN_CELL, |kind| kind.starts_with("3GPP-NR"));
    if !is_nr && area.code.digits == EPC_AREA + 1 && area.may_be_decimal() {
        return Err(area.problem("has 5 digits, where E-UTRAN has 4, or 6 with a 5G core", "write all its digits"));
    }
    let (kind, basis) = match stated {
        Some(kind) => (kind, Basis::Stated),
        None => by_length(area, cell)?,
    };
    let area = area.on_the_wire(if is_nr || area.code.digits > EPC_AREA { FIVE_GC_AREA } else { EPC_AREA })?;
    let cell = cell.on_the_wire(if is_nr { NR_CELL } else { E_UTRAN_CELL })?;
    Ok((Access { kind: kind.to_owned(), point: Point::Cell(Cell::new(plmn, &area, &cell)) }, basis))
}
