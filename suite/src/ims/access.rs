//! P-Access-Network-Info and Cellular-Network-Info (TS 24.229 7.2A.4.3, 7.2.15).

use std::fmt;

use compact_str::CompactString;

use super::Plmn;
use crate::sip::Message;
use crate::sip::grammar::{Params, is_digits, is_token, strip_prefix, with_params};

pub const HEADER: &str = "P-Access-Network-Info";
pub const CELLULAR_HEADER: &str = "Cellular-Network-Info";

const CELL: &str = "utran-cell-id-3gpp";
const ACCESS_POINT: &str = "i-wlan-node-id";

/// The hex digits of area, cell and network identifier that follow MCC and MNC.
type Widths = (usize, usize, usize);

const NR: &[Widths] = &[(6, 9, 0), (6, 9, 11)];

/// Start of the access type or class, parameter, and its layouts. The first row that fits applies.
#[rustfmt::skip]
const LAYOUTS: &[(&str, &str, &[Widths])] = &[
    ("3GPP-GERAN",             "cgi-3gpp",       &[(4, 4, 0)]),            // item 2
    ("3GPP-UTRAN",             CELL,             &[(4, 7, 0)]),            // item 3
    ("3GPP-UTRAN",             "utran-sai-3gpp", &[(4, 4, 0)]),            // items 3A, 3B
    ("3GPP-HSPA",              "utran-sai-3gpp", &[(4, 4, 0)]),            // item 3B
    ("3GPP-E-UTRAN-ProSe-UNR", CELL,             &[(0, 7, 0)]),            // item 12B
    ("3GPP-E-UTRAN",           CELL,             &[(4, 7, 0), (6, 7, 0)]), // items 12, 12A: EPC, 5GC
    ("3GPP-NR-ProSe",          CELL,             &[(6, 9, 0)]),            // item 25
    ("3GPP-NR",                CELL,             NR),                      // items 22 to 24A, 26, 29
    ("3GPP-WB-E-UTRAN",        CELL,             NR),                      // item 24
    ("3GPP-NB-IoT",            CELL,             NR),                      // item 24
    ("3GPP-LTE-M",             CELL,             NR),                      // item 24
];

/// A cell's identity, split into its fields. Hex digits keep the case that they had on the wire.
#[derive(Clone, Debug)]
pub struct Cell {
    pub plmn: Plmn,
    /// Tracking or location area; empty where the layout has none.
    pub area: CompactString,
    pub id: CompactString,
    /// The network identifier of an SNPN; empty elsewhere.
    pub nid: CompactString,
}

impl Cell {
    pub fn new(plmn: &Plmn, area: &str, id: &str) -> Self {
        Self { plmn: plmn.clone(), area: area.into(), id: id.into(), nid: CompactString::default() }
    }

    /// All its digits as they stand on the wire, in lower case.
    fn digits(&self) -> impl Iterator<Item = u8> {
        let fields = [&self.plmn.mcc, &self.plmn.mnc, &self.area, &self.id, &self.nid];
        fields.into_iter().flat_map(|field| field.bytes()).map(|digit| digit.to_ascii_lowercase())
    }

    /// The total length tells the layout and the length of the MNC.
    fn split(value: &str, layouts: &[Widths]) -> Result<Self, String> {
        let lengths = |(area, id, nid): &Widths| [5, 6].map(|plmn| plmn + area + id + nid);
        let Some((area, id, nid)) = layouts.iter().find(|widths| lengths(widths).contains(&value.len())) else {
            let allowed: Vec<_> = layouts.iter().flat_map(lengths).map(|length| length.to_string()).collect();
            return Err(format!("{} characters, where this access has {}", value.len(), allowed.join(" or ")));
        };
        if !value.bytes().fold(true, |all, byte| all & byte.is_ascii_hexdigit()) {
            return Err("characters that are no hex digits".to_owned());
        }
        let (plmn, rest) = value.split_at(value.len() - area - id - nid);
        if !is_digits(plmn) {
            return Err("an MCC or MNC that is not decimal".to_owned());
        }
        let plmn = Plmn { mcc: plmn[..3].into(), mnc: plmn[3..].into() };
        Ok(Self { plmn, area: rest[..*area].into(), id: rest[*area..area + id].into(), nid: rest[area + id..].into() })
    }
}

impl fmt::Display for Cell {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}{}{}{}{}", self.plmn.mcc, self.plmn.mnc, self.area, self.id, self.nid)
    }
}

/// Where a UE is attached.
#[derive(Clone, Debug)]
pub enum Point {
    Cell(Cell),
    /// The MAC address of a WLAN access point.
    AccessPoint(String),
}

impl PartialEq for Point {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Cell(a), Self::Cell(b)) => a.digits().eq(b.digits()),
            (Self::AccessPoint(a), Self::AccessPoint(b)) => a.eq_ignore_ascii_case(b),
            _ => false,
        }
    }
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Cell(cell) => write!(f, "{CELL}={cell}"),
            Self::AccessPoint(mac) => write!(f, "{ACCESS_POINT}={mac}"),
        }
    }
}

/// The kinds of access that a bench can have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rat {
    Utran,
    EUtran,
    Nr,
    Wlan,
}

impl Rat {
    /// Each with its word in a lab file, and the start of its access types.
    const ALL: [(Self, &str, &str); 4] = [
        (Self::Utran, "utran", "3GPP-UTRAN"),
        (Self::EUtran, "e-utran", "3GPP-E-UTRAN"),
        (Self::Nr, "nr", "3GPP-NR"),
        (Self::Wlan, "wlan", "IEEE-802.11"),
    ];

    /// The RAT of an access type. A RedCap UE may name no NR type, though it is on NR (7.2A.4.3 note 1).
    pub fn of(kind: &str) -> Option<Self> {
        let known = Self::ALL.iter().find(|(_, _, start)| strip_prefix(kind, start).is_some());
        known.map(|(rat, ..)| *rat).or(kind.to_ascii_uppercase().ends_with("REDCAP").then_some(Self::Nr))
    }

    /// The access type, for FDD or TDD.
    pub fn kind(self, is_tdd: bool) -> String {
        let start = Self::ALL[self as usize].2;
        match self {
            Self::Wlan => start.to_owned(),
            _ => format!("{start}-{}", if is_tdd { "TDD" } else { "FDD" }),
        }
    }

    /// One of its kind, in words.
    pub fn one(self) -> &'static str {
        match self {
            Self::Utran => "a UTRAN cell",
            Self::EUtran => "an E-UTRAN cell",
            Self::Nr => "an NR cell",
            Self::Wlan => "a WLAN",
        }
    }
}

impl std::str::FromStr for Rat {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let word = text.to_ascii_lowercase().replace('_', "-");
        let known = Self::ALL.iter().find(|(rat, name, _)| *name == word || (*rat == Self::EUtran && word == "lte"));
        known.map(|(rat, ..)| *rat).ok_or("expected e-utran, nr, utran or wlan")
    }
}

/// The access that a UE is on.
#[derive(Clone, Debug, PartialEq)]
pub struct Access {
    pub kind: String,
    pub point: Point,
}

impl Access {
    pub fn e_utran(plmn: &Plmn) -> Self {
        Self { kind: "3GPP-E-UTRAN-FDD".to_owned(), point: Point::Cell(Cell::new(plmn, "1A2B", "00C0D01")) }
    }

    pub fn utran(plmn: &Plmn) -> Self {
        Self { kind: Rat::Utran.kind(false), ..Self::e_utran(plmn) }
    }

    /// A cell with the NR layout, on the access type `3GPP-NR-` and `variant`.
    pub fn nr(variant: &str, plmn: &Plmn) -> Self {
        Self { kind: format!("3GPP-NR-{variant}"), point: Point::Cell(Cell::new(plmn, "00A1B2", "00C0D0E01")) }
    }

    /// An access point from the range that RFC 7042 reserves for documentation.
    pub fn wlan() -> Self {
        Self { kind: "IEEE-802.11".to_owned(), point: Point::AccessPoint("00005e005301".to_owned()) }
    }

    pub fn rat(&self) -> Option<Rat> {
        Rat::of(&self.kind)
    }

    /// Whether it is reached through a ProSe relay.
    pub fn is_relayed(&self) -> bool {
        self.kind.to_ascii_uppercase().contains("PROSE")
    }

    pub fn cell(&self) -> Option<&Cell> {
        if let Point::Cell(cell) = &self.point { Some(cell) } else { None }
    }

    /// The same access with its cell changed.
    pub fn with_cell(mut self, change: impl FnOnce(&mut Cell)) -> Self {
        if let Point::Cell(cell) = &mut self.point {
            change(cell);
        }
        self
    }
}

impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{};{}", self.kind, self.point)
    }
}

impl std::str::FromStr for Access {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let error =
            "expected an access type with its cell, such as 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=001011A2B00C0D01";
        AccessInfo::parse(text).access().filter(|access| is_token(&access.kind)).ok_or(error)
    }
}

/// Its fields one by one, and as `header` the value that they make in SIP.
impl serde::Serialize for Access {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = vec![("type", self.kind.as_str())];
        match &self.point {
            Point::Cell(cell) => fields.extend([
                ("mcc", &*cell.plmn.mcc),
                ("mnc", &cell.plmn.mnc),
                ("tac", &cell.area),
                ("cell_id", &cell.id),
            ]),
            Point::AccessPoint(mac) => fields.push(("access_point", mac)),
        }
        serializer.collect_map(fields.into_iter().chain([("header", &*self.to_string())]))
    }
}

/// One entry of either header field.
#[derive(Clone, Debug)]
pub struct AccessInfo<'a> {
    pub text: &'a str,
    pub kind: &'a str,
    pub params: Params<'a>,
    is_network_provided: bool,
    /// The cell or access point, if the entry names one. An error has the value and what is wrong with it.
    pub point: Option<Result<Point, (&'a str, String)>>,
}

impl<'a> AccessInfo<'a> {
    pub fn parse(text: &'a str) -> Self {
        let (kind, params) = with_params(text);
        Self {
            text,
            kind,
            params,
            is_network_provided: params.has("network-provided"),
            point: Self::parse_point(kind, params),
        }
    }

    #[inline(always)]
    pub fn all(message: &'a Message, header: &str) -> impl Iterator<Item = Self> {
        message.values(header).map(Self::parse)
    }

    /// The UE's own entry in P-Access-Network-Info.
    pub fn of_ue(message: &'a Message) -> Option<Self> {
        Self::all(message, HEADER).find(|info| !info.is_network_provided())
    }

    pub fn is_network_provided(&self) -> bool {
        self.is_network_provided
    }

    fn parse_point(kind: &str, params: Params<'a>) -> Option<Result<Point, (&'a str, String)>> {
        if let Some(mac) = params.value(ACCESS_POINT) {
            let valid = mac.len() == 12 && mac.bytes().all(|b| b.is_ascii_hexdigit());
            let error = || (mac, "something other than 12 hex digits".to_owned());
            return Some(valid.then(|| Point::AccessPoint(mac.to_owned())).ok_or_else(error));
        }
        let mut rows = LAYOUTS.iter().filter(|(start, ..)| strip_prefix(kind, start).is_some());
        let (param, layouts) = rows.find_map(|(_, name, layouts)| Some((params.get(name)?, layouts)))?;
        let Some(value) = param.unquoted() else { return Some(Err((param.text, "no value".to_owned()))) };
        Some(Cell::split(value, layouts).map(Point::Cell).map_err(|what| (value, what)))
    }

    pub fn valid_point(&self) -> Option<&Point> {
        self.point.as_ref()?.as_ref().ok()
    }

    pub fn access(&self) -> Option<Access> {
        Some(Access { kind: self.kind.to_owned(), point: self.valid_point()?.clone() })
    }

    /// Whether 7.2A.4.3 gives this access type a cell or an access point that imsos reads.
    pub fn needs_point(&self) -> bool {
        Rat::of(self.kind).is_some() || LAYOUTS.iter().any(|(start, ..)| strip_prefix(self.kind, start).is_some())
    }

    /// Whether the entry names this access type and this point.
    pub fn is(&self, access: &Access) -> bool {
        self.kind.eq_ignore_ascii_case(&access.kind) && self.valid_point() == Some(&access.point)
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    #[rstest]
    #[case("3GPP-GERAN;cgi-3gpp=001011A2B0C0D", "001-01 1A2B 0C0D ")]
    #[case("3GPP-UTRAN-FDD;utran-cell-id-3gpp=0010011A2B00C0D01", "001-001 1A2B 00C0D01 ")]
    #[case("3GPP-UTRAN;utran-sai-3gpp=001011A2B0C0D;network-provided", "001-01 1A2B 0C0D ")]
    #[case("3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=1112233C476B4321", "111-22 33C4 76B4321 ")]
    #[case("3gpp-e-utran-tdd; utran-cell-id-3gpp=\"0010011a2b00c0d01\"", "001-001 1a2b 00c0d01 ")]
    #[case("3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100A1B200C0D01", "001-01 00A1B2 00C0D01 ")]
    #[case("3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=00100100A1B200C0D01", "001-001 00A1B2 00C0D01 ")]
    #[case("3GPP-E-UTRAN-ProSe-UNR;utran-cell-id-3gpp=1112276B4321", "111-22  76B4321 ")]
    #[case("3GPP-NR-TDD;utran-cell-id-3gpp=0010100A1B200C0D0E01", "001-01 00A1B2 00C0D0E01 ")]
    #[case("3GPP-NR-U-FDD;utran-cell-id-3gpp=00100100A1B200C0D0E01", "001-001 00A1B2 00C0D0E01 ")]
    #[case("3GPP-NR-FDD;utran-cell-id-3gpp=0010100A1B200C0D0E01000000000A1", "001-01 00A1B2 00C0D0E01 000000000A1")]
    #[case("3GPP-NR-LEO;utran-cell-id-3gpp=00100100A1B200C0D0E01000000000A1", "001-001 00A1B2 00C0D0E01 000000000A1")]
    #[case("3GPP-NB-IoT-GEO;utran-cell-id-3gpp=0010100A1B200C0D0E01", "001-01 00A1B2 00C0D0E01 ")]
    #[case("3GPP-NR-ProSe-L2UNR;utran-cell-id-3gpp=0010100A1B200C0D0E01", "001-01 00A1B2 00C0D0E01 ")]
    #[case("3GPP-NR-ProSe-L3UNR;utran-cell-id-3gpp=00100100A1B200C0D0E01", "001-001 00A1B2 00C0D0E01 ")]
    fn layouts(#[case] entry: &str, #[case] fields: &str) {
        let access = AccessInfo::parse(entry).access().unwrap();
        let cell = access.cell().unwrap();
        assert_eq!(format!("{} {} {} {}", cell.plmn, cell.area, cell.id, cell.nid), fields);
    }

    #[rstest]
    #[case::bare_ncgi("3GPP-NR-FDD;utran-cell-id-3gpp=0010100C0D0E01", "14 characters")]
    #[case::relay_with_nid("3GPP-NR-ProSe-L2UNR;utran-cell-id-3gpp=0010100A1B200C0D0E01000000000A1", "20 or 21")]
    #[case("3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010F1A2B00C0D01", "decimal")]
    #[case("3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=001011A2B00C0D0G", "hex")]
    #[case("3GPP-NR-FDD;utran-cell-id-3gpp", "no value")]
    #[case("IEEE-802.11;i-wlan-node-id=00-00-5e-00-53-01", "12 hex")]
    fn refusals(#[case] entry: &str, #[case] cause: &str) {
        let (_, what) = AccessInfo::parse(entry).point.unwrap().unwrap_err();
        assert!(what.contains(cause), "{what}");
    }
}
