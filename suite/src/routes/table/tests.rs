//! Tables as people and spreadsheets save them.

use std::io::{Cursor, Write};

use rstest::rstest;
use zip::write::{SimpleFileOptions, ZipWriter};

use super::*;

const CELLS: &str = "dial,centre,mcc,mnc,tac,cell\n";
const WITH_ACCESS: &str = "dial,centre,mcc,mnc,tac,cell,access\n";
const DECIMAL: &str = "dial,centre,mcc,mnc,tac_dec,cell_dec\n";
const BOTH: &str = "dial,centre,mcc,mnc,tac,cell,cell_dec\n";
const POSITIONS: &str = "dial,centre,latitude,longitude,note\n";

fn lab() -> Lab {
    Lab::minimal("[centres]\n'Süd' = 'tel:+15555550152'\n[declared]\nemergency_numbers = ['112', '000']")
}

/// Each row in a line, or each problem.
fn read_in(lab: &Lab, bytes: impl AsRef<[u8]>) -> Result<Vec<String>, Vec<String>> {
    let place = |sheet: &Option<String>, line: u64| format!("{}{line}", sheet.as_deref().unwrap_or(""));
    let describe =
        |own: &Problem| format!("{}: {}; {}", place(&own.sheet, own.line.unwrap_or(0)), own.message, own.cure);
    let table = Table::read(Cursor::new(bytes), lab).map_err(|all| Vec::from_iter(all.iter().map(describe)))?;
    let (mut rows, mut lines) = (table.rows(lab).unwrap(), Vec::new());
    while let Some((_, row)) = rows.next_wanted(|_| true).unwrap() {
        let cell = row.wire_cell().map(|cell| format!(" {} {} {} {}", row.access_type, cell.plmn, cell.area, cell.id));
        let position = row.position.map(|position| format!(" at {position}"));
        let location: String = cell.into_iter().chain(position).collect();
        lines.push(format!("{}: {} {}{location}", place(&row.sheet.name, row.record.line), row.dialled(), row.centre));
    }
    Ok(lines)
}

fn read(bytes: impl AsRef<[u8]>) -> Result<Vec<String>, Vec<String>> {
    read_in(&lab(), bytes)
}

fn wide(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

const CLEAN: &str = "dial,centre,mcc,mnc,tac,cell,latitude,longitude\n112,Süd,001,01,0012,0000345,-1.5,2.25\n";

#[rstest]
#[case::clean(CLEAN.into(), 2)]
#[case::bom_and_crlf(format!("\u{feff}{}", CLEAN.replace('\n', "\r\n\r\n")).into(), 3)]
#[case::cr(CLEAN.replace('\n', "\r").into(), 2)]
#[case::no_last_line_end(CLEAN.trim_end().into(), 2)]
#[case::semicolons_and_decimal_commas(CLEAN.replace(',', ";").replace('.', ",").into(), 2)]
#[case::pipes(CLEAN.replace(',', " | ").into(), 2)]
#[case::sep_line(format!("sep=~\n{}", CLEAN.replace(',', "~")).into(), 3)]
#[case::utf_16(wide(&format!("\u{feff}{}", CLEAN.replace(',', "\t")), u16::to_le_bytes), 2)]
#[case::utf_16_with_no_bom(wide(CLEAN, u16::to_be_bytes), 2)]
#[case::windows_1252(CLEAN.chars().map(|c| c as u8).collect(), 2)]
#[case::titles(format!("Cells; by centre, 2027\n\"two\nlines\"\n\n,,\n{}", CLEAN.replace("e\n", "e\n,,\n# old\n")).into(), 9)]
#[case::lost_zeros(CLEAN.replace("001,01,0012,0000345", "1,1,12,345").into(), 2)]
#[case::floats(CLEAN.replace("112", "112.0").replace("001,01,0012,0000345", "1.0,1.0,12.0,345.0").into(), 2)]
#[case::marks_of_text(CLEAN.replace("001,01,0012,0000345", "'001,\"=\"\"01\"\"\",0x12,0X0000345").into(), 2)]
#[case::other_order("Lon,LAT,x,Cell ID,TAC (hex),MNC,MCC,Center,Dial\n2.25° E,1.5 S,y,345,12,1,1,SÜD,112".into(), 2)]
fn a_table_reads_like_a_clean_one(#[case] bytes: Vec<u8>, #[case] line: u64) {
    assert_eq!(read(bytes).unwrap(), [format!("{line}: 112 Süd 3GPP-E-UTRAN-FDD 001-01 0012 0000345 at -1.5 2.25")]);
}

#[rstest]
#[case(CELLS, "112,psap,1,1,1e5,1E5", "112 psap 3GPP-E-UTRAN-FDD 001-01 01E5 00001E5")]
#[case(CELLS, "0,psap,001,001,00A1B2,00C0D01", "000 psap 3GPP-E-UTRAN-FDD 001-001 00A1B2 00C0D01")]
#[case(CELLS, "SOS.Fire,psap,1,1,12,00C0D0E01", "urn:service:sos.fire psap 3GPP-NR-FDD 001-01 000012 00C0D0E01")]
#[case(CELLS, "112,psap,1,1,12,123456789", "112 psap 3GPP-NR-FDD 001-01 000012 123456789")]
#[case(POSITIONS, "112,psap,1,2,\n,,,,Checked in May", "112 psap at 1 2")]
#[case(CELLS, "tel:112,psap,1,1,,", "112 psap")]
#[case(WITH_ACCESS, "112,psap,1,1,12,345,5G", "112 psap 3GPP-NR-FDD 001-01 000012 000000345")]
#[case(WITH_ACCESS, "112,psap,1,1,12,12345678,nr-tdd", "112 psap 3GPP-NR-TDD 001-01 000012 012345678")]
#[case(WITH_ACCESS, "112,psap,1,1,12,000C0D01,LTE", "112 psap 3GPP-E-UTRAN-FDD 001-01 0012 00C0D01")]
#[case(DECIMAL, "112,psap,1,1,6699,268435455", "112 psap 3GPP-E-UTRAN-FDD 001-01 1A2B FFFFFFF")]
#[case(DECIMAL, "112,psap,1,1,6699,268435456", "112 psap 3GPP-NR-FDD 001-01 001A2B 010000000")]
#[case(BOTH, "112,psap,1,1,12,FF,255", "112 psap 3GPP-E-UTRAN-FDD 001-01 0012 00000FF")]
#[case(POSITIONS, "112,psap,\"52,5\",−13,\"a, b\"", "112 psap at 52.5 -13")]
fn values(#[case] header: &str, #[case] row: &str, #[case] expected: &str) {
    assert_eq!(read([header, row].concat()).unwrap(), [format!("2: {expected}")]);
}

#[test]
fn the_home_network_settles_the_length_of_the_mnc() {
    let text = include_str!("../../../tests/peers/core.toml").replace("[subscriber]", "[subscriber]\nmnc_digits = 3");
    let lab = Lab::parse(&text.replace("001010000000001", "001001000000001").replace("roaming_plmn", "#")).unwrap();
    let rows = read_in(&lab, format!("{CELLS}112,psap,1,1,A,B\n112,psap,1,10,A,B\n112,psap,001,01,A,B")).unwrap();
    assert_eq!(Vec::from_iter(rows.iter().map(|row| row.split(' ').nth(4).unwrap())), ["001-001", "001-010", "001-01"]);
}

#[rstest]
#[case(CELLS, "112,psap,1,1,12,1E+05", "2: cell `1E+05` is a number that a spreadsheet may have made")]
#[case(CELLS, "112,psap,1,1,\"1,20E+03\",1", "2: tac `1,20E+03` is a number that")]
#[case(CELLS, "112,psap,1,1,12,100000.0", "2: cell `100000.0` is a number that")]
#[case(CELLS, "112,psap,1,1,01-Dec,1", "2: tac `01-Dec` is no hex number")]
#[case(CELLS, "112,psap,1,1,12,1.000", "2: cell `1.000` is no hex number")]
#[case(CELLS, "112,psap,1,1,43981,00C0D01", "name the column `tac_dec`")]
#[case(CELLS, "112,psap,1,1,12,27447297", "name the column `cell_dec`")]
#[case(CELLS, "112,psap,1,1,1A2B,123456789", "2: cell `123456789` may be a decimal number")]
#[case(CELLS, "112,psap,1,1,12,0C0D0E01", "2: cell `0C0D0E01` has 8 digits")]
#[case(CELLS, "112,psap,1,1,00A1B2,345", "unless it has lost its zeros; add a column `access`")]
#[case(CELLS, "112,psap,1,1,12,345\n112,psap,1,1,12,00C0D0E01", "2: the cell may be an NR cell")]
#[case(CELLS, "112,psap,1,1,12,", "2: cell is empty")]
#[case(CELLS, "112,psap,00101,1,12,1", "2: mcc `00101` has more than 3 digits")]
#[case(CELLS, "112,west,1,1,12,1", "use one of: psap, Süd")]
#[case(CELLS, "911,psap,1,1,12,1", "2: dial `911` is none of the lab's emergency numbers")]
#[case(CELLS, "urn:service:counseling,psap,1,1,12,1", "is no emergency number and no emergency service")]
#[case(CELLS, "", "the table has no rows")]
#[case(WITH_ACCESS, "112,psap,1,1,12,123456789,LTE", "does not fit into 7 hex digits")]
#[case(WITH_ACCESS, "112,psap,1,1,12,1,GSM", "2: access `GSM` is no known access")]
#[case(DECIMAL, "112,psap,1,1,12,1.23E+10", "2: cell_dec `1.23E+10` has become a number with an exponent")]
#[case(DECIMAL, "112,psap,1,1,1A,1", "2: tac_dec `1A` is no whole decimal number")]
#[case(BOTH, "112,psap,1,1,12,255,255", "2: cell `255` is 597 in decimal, and cell_dec is 255")]
#[case(POSITIONS, "112,psap,91,0", "2: latitude `91` is not from -90 to 90")]
#[case(POSITIONS, "112,psap,NaN,0", "2: latitude `NaN` is no number")]
#[case(POSITIONS, "112,psap,1.5,", "2: longitude is empty")]
#[case(POSITIONS, "112,psap,52,5,13,", "2: the row has 6 values, and the header has 5")]
#[case(POSITIONS, "112,psap,1,2,\"open\n112,psap,3,4,x\n", "2: a quote is not closed")]
#[case("title\ndial,centre,mcc,mnc,tac,eci\n", "112,psap,1,1,1,1", "2: the header has no column `cell`")]
#[case("dial,psap\n", "112,psap", "1: the header has no column `centre`")]
#[case("dial,centre,Dial\n", "112,psap,112", "1: there are two columns `dial`")]
#[case("", "", "the table has no header")]
fn what_is_ambiguous_is_refused(#[case] header: &str, #[case] rows: &str, #[case] expected: &str) {
    let problems = read([header, rows].concat()).unwrap_err();
    assert!(problems.len() == 1 && problems[0].contains(expected), "{problems:?}");
}

#[test]
fn the_first_problems_are_listed_and_a_huge_row_is_not_read() {
    let problems = read([CELLS, &"112,psap,1,1,1,1\n112,west,1,1,1,1\n".repeat(100)].concat()).unwrap_err();
    assert!(problems.len() == MAX_PROBLEMS && problems[0].starts_with("3: ") && problems[19].starts_with("41: "));
    assert!(read([CELLS, &"x".repeat(2 << 20)].concat()).unwrap_err()[0].starts_with("2: the row is longer"));
}

/// A workbook whose sheets have these names and rows. A cell is `#` and a number, `<` and the rest of its XML, or text.
/// The style 1 shows an exponent, and 2 a date.
fn workbook(sheets: &[(&str, &[&[&str]])]) -> Vec<u8> {
    let cell = |text: &&str| match text.split_at_checked(1) {
        Some(("#", number)) => format!("<c><v>{number}</v></c>"),
        Some(("<", rest)) => format!("<c {rest}</c>"),
        _ => format!("<c t='inlineStr'><is><t>{text}</t></is></c>"),
    };
    let relation = |id: &str, kind: &str, target: &str| {
        let types = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
        format!("<Relationship Id='{id}' Type='{types}/{kind}' Target='{target}'/>")
    };
    let (mut parts, mut names, mut relations) = (Vec::new(), String::new(), String::new());
    for (name, rows) in sheets {
        let rows: String =
            rows.iter().map(|row| format!("<row>{}</row>", String::from_iter(row.iter().map(cell)))).collect();
        parts.push((
            format!("xl/worksheets/{name}.xml"),
            format!("<worksheet><sheetData>{rows}</sheetData></worksheet>"),
        ));
        names += &format!("<sheet name='{name}' r:id='{name}'/>");
        relations += &relation(name, "worksheet", &format!("worksheets/{name}.xml"));
    }
    let formats = "<xf numFmtId='0'/><xf numFmtId='11' applyNumberFormat='1'/><xf numFmtId='14'/>";
    let root = relation("w", "officeDocument", "xl/workbook.xml");
    parts.extend([
        ("_rels/.rels".to_owned(), format!("<Relationships>{root}</Relationships>")),
        ("xl/workbook.xml".to_owned(), format!("<workbook><sheets>{names}</sheets></workbook>")),
        ("xl/_rels/workbook.xml.rels".to_owned(), format!("<Relationships>{relations}</Relationships>")),
        ("xl/styles.xml".to_owned(), format!("<styleSheet><cellXfs>{formats}</cellXfs></styleSheet>")),
    ]);
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, xml) in parts {
        archive.start_file(name, SimpleFileOptions::default()).unwrap();
        archive.write_all(xml.as_bytes()).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

const TITLES: &[&str] = &["dial", "centre", "mcc", "mnc", "tac", "cell"];

#[test]
fn each_sheet_with_a_header_is_read() {
    let formula = "<t='str'><f>DEC2HEX(255)</f><v>FF</v>";
    let bytes = workbook(&[
        ("Notes", &[&["centre", "address"], &["psap", "here"]]),
        ("A", &[&["Cells"], &[], TITLES, &["#112", "psap", "#1", "#1", "#8000", formula]]),
        ("B", &[&["centre", "dial", "lat", "lon"], &["süd", "sos", "#-1.5", "#2"]]),
    ]);
    let expected = ["A4: 112 psap 3GPP-E-UTRAN-FDD 001-01 8000 00000FF", "B2: urn:service:sos Süd at -1.5 2"];
    assert_eq!(read(bytes).unwrap(), expected);
}

#[rstest]
#[case::typed_as_12e2("<s='1'><v>1200</v>", "A2: cell `1200` is a number that a spreadsheet may have made")]
#[case::with_its_format_lost("#100000", "A2: cell `100000` is a number that")]
#[case::typed_as_1dec("<s='2'><v>46357</v>", "A2: cell `2026-12-01` has become a date")]
#[case::never_calculated("<><f>B7</f>", "A2: cell is a formula that was saved without its value")]
#[case::failed_lookup("<t='e'><v>#N/A</v>", "A2: cell `#N/A` is no hex number")]
fn what_a_spreadsheet_has_changed_is_refused(#[case] cell: &str, #[case] expected: &str) {
    let problems = read(workbook(&[("A", &[TITLES, &["112", "psap", "1", "1", "12", cell]])])).unwrap_err();
    assert!(problems[0].starts_with(expected), "{problems:?}");
}

#[test]
fn a_sheet_with_most_of_a_header_is_not_passed_over() {
    let row: &[&str] = &["112", "psap", "1", "1", "12", "34"];
    let problems = read(workbook(&[("A", &[TITLES, row]), ("B", &[&TITLES[1..], &row[1..]])])).unwrap_err();
    assert!(problems[0].starts_with("B1: the header has no column `dial`"), "{problems:?}");
}

#[test]
fn a_workbook_that_unpacks_to_far_too_much_is_refused() {
    let problems = read(workbook(&[("A", &[&[&" ".repeat(17 << 20)]])])).unwrap_err();
    assert!(problems[0].contains("unpacks to more"), "{problems:?}");
}
