//! The `[radio]` table: the cells of a handset's bench, and what else it has.

use serde::Deserialize;

use crate::ims::Plmn;
use crate::ims::access::{Access, Cell, Point, Rat};
use crate::ims::location::Position;

#[derive(Clone, Debug, Default, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Radio {
    /// With none, `prepare` is asked for cells that imsos has made up.
    pub cells: Vec<BenchCell>,
    /// The RAT on which the cases for domain selection begin, where both would do.
    rat: Option<Rat>,
    /// The core sets up a voice bearer during the call, so a handset can meet its preconditions.
    pub preconditions: bool,
    /// The WLAN leads straight to the P-CSCF, with no ePDG, and so has no emergency bearers.
    pub plain_wlan: bool,
    /// Where the handset is, or is made to think that it is.
    pub position: Option<Position>,
}

/// A cell or an access point, as the lab file has it.
#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
struct StatedCell {
    rat: Rat,
    /// The tracking or location area, in hex.
    #[schemars(with = "Option<String>")]
    tac: Option<toml::Value>,
    /// The whole cell identity, or the MAC address of an access point, in hex.
    #[schemars(with = "String")]
    cell: toml::Value,
    #[serde(default)]
    tdd: bool,
}

/// Its network is that of each case.
#[derive(Clone, Debug, Deserialize, schemars::JsonSchema)]
#[serde(try_from = "StatedCell")]
pub struct BenchCell {
    rat: Rat,
    is_tdd: bool,
    area: String,
    id: String,
}

/// Hex digits, filled up with zeros to `width`. A bare number is refused, since it may be meant as decimal or as hex.
fn hex_digits(key: &str, value: Option<&toml::Value>, width: usize) -> Result<String, String> {
    let text = value.ok_or(format!("`{key}` is missing"))?.as_str().unwrap_or_default().to_ascii_uppercase();
    let digits = text.trim().trim_start_matches("0X").replace([':', '-'], "");
    if digits.is_empty() || digits.len() > width || !digits.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        return Err(format!("on this RAT `{key}` is up to {width} hex digits in quotes, such as \"1A2B\""));
    }
    Ok(format!("{digits:0>width$}"))
}

impl TryFrom<StatedCell> for BenchCell {
    type Error = String;

    fn try_from(StatedCell { rat, tac, cell, tdd }: StatedCell) -> Result<Self, String> {
        // TS 24.229 7.2A.4.3. E-UTRAN has the longer TAC where it is connected to 5GC.
        let is_on_5gc = tac
            .as_ref()
            .and_then(toml::Value::as_str)
            .is_some_and(|tac| tac.len() == 6 && tac.bytes().all(|digit| digit.is_ascii_hexdigit()));
        let (area, id) = match rat {
            Rat::Wlan if tac.is_some() => return Err("a WLAN has no `tac`".to_owned()),
            Rat::Wlan => (String::new(), 12),
            Rat::Nr => (hex_digits("tac", tac.as_ref(), 6)?, 9),
            Rat::EUtran if is_on_5gc => (hex_digits("tac", tac.as_ref(), 6)?, 7),
            Rat::EUtran | Rat::Utran => (hex_digits("tac", tac.as_ref(), 4)?, 7),
        };
        Ok(Self { rat, is_tdd: tdd, area, id: hex_digits("cell", Some(&cell), id)? })
    }
}

impl BenchCell {
    pub fn access(&self, plmn: &Plmn) -> Access {
        let point = match self.rat {
            Rat::Wlan => Point::AccessPoint(self.id.to_ascii_lowercase()),
            _ => Point::Cell(Cell::new(plmn, &self.area, &self.id)),
        };
        Access { kind: self.rat.kind(self.is_tdd), point }
    }
}

impl Radio {
    /// The bench's first cell of this RAT.
    pub fn cell(&self, rat: Rat) -> Option<&BenchCell> {
        self.cells.iter().find(|cell| cell.rat == rat)
    }

    /// A bench that states no cells may have any.
    pub fn may_have(&self, rat: Rat) -> bool {
        self.cells.is_empty() || self.cell(rat).is_some()
    }

    /// The RAT that the lab has chosen, or else that of its first cell which has IMS emergency calls.
    pub fn first_rat(&self) -> Option<Rat> {
        self.rat.or(self.cells.iter().map(|cell| cell.rat).find(|rat| matches!(rat, Rat::EUtran | Rat::Nr)))
    }

    pub(super) fn problem(&self) -> Option<&'static str> {
        match self.rat {
            Some(Rat::Utran | Rat::Wlan) => Some("the cases for domain selection begin on e-utran or on nr"),
            Some(rat) if !self.may_have(rat) => Some("`cells` has no cell of this RAT"),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    fn read(cell: &str) -> Result<String, String> {
        let radio: Radio = toml::from_str(&format!("cells = [{{ {cell} }}]")).map_err(|error| error.to_string())?;
        Ok(radio.cells[0].access(&"001-01".parse().unwrap()).to_string())
    }

    #[rstest]
    #[case("rat = 'LTE', tac = '7', cell = '0x19b01'", "3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100070019B01")]
    #[case("rat = 'e-utran', tac = '000007', cell = '1'", "3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=001010000070000001")]
    #[case("rat = 'nr', tac = '7', cell = '66C000', tdd = true", "3GPP-NR-TDD;utran-cell-id-3gpp=0010100000700066C000")]
    #[case("rat = 'wlan', cell = '00:00:5E:00:53:07'", "IEEE-802.11;i-wlan-node-id=00005e005307")]
    fn a_cell_is_written_as_on_the_wire(#[case] cell: &str, #[case] expected: &str) {
        assert_eq!(read(cell).as_deref(), Ok(expected));
    }

    #[rstest]
    #[case("rat = 'nr', tac = 10, cell = '1'", "hex digits in quotes")]
    #[case("rat = 'e-utran', tac = '1', cell = '123456789'", "up to 7 hex digits")]
    #[case("rat = 'nr', cell = '1'", "`tac` is missing")]
    #[case("rat = '6g', tac = '1', cell = '1'", "expected e-utran")]
    fn a_bad_cell_is_refused_with_its_cause(#[case] cell: &str, #[case] words: &str) {
        assert!(read(cell).unwrap_err().contains(words));
    }
}
