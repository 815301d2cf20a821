//! The reader of routing tables.

use std::io::Cursor;

use crate::ims::access::Access;
use crate::lab::Lab;
use crate::routes::table::Table;
use crate::routes::{Options, Results, Routes};
use crate::verdict::Run;

const CENTRES: &str = "north = '+15555550151'\nsouth = '+15555550152'\ncoast = '+15555550153'";

/// Each row has a call that the guard watches, and a cell that reads back from the wire.
fn fingerprints(table: &Table, lab: &Lab) -> Vec<u64> {
    let (mut rows, mut all) = (table.rows(lab).expect("its copy is there"), Vec::new());
    while let Some((_, row)) = rows.next_wanted(|_| true).expect("a row that was accepted reads again") {
        let uri = if row.dialled().starts_with("urn:") { row.dialled() } else { format!("tel:{}", row.dialled()) };
        assert!(lab.declared.identifier(&uri).is_some() && row.position.is_none_or(|own| own.is_on_earth()));
        assert!(row.cell.iter().all(|cell| cell.access.to_string().parse::<Access>().as_ref() == Ok(&cell.access)));
        all.push(row.fingerprint());
    }
    all
}

/// The table of results starts no formula, and if it is read again it has the same calls.
pub fn routing_table(bytes: &[u8]) {
    let mut lab = Lab { centres: toml::from_str(CENTRES).expect("these are valid"), ..Lab::unknown() };
    lab.declared.emergency_numbers.extend("911".parse());
    let Ok(table) = Table::read(Cursor::new(bytes), &lab) else { return };
    let calls = fingerprints(&table, &lab);
    assert_eq!(calls.len(), table.rows);

    let options = Options { name: String::new(), rate: 1.0, kind: None, identities: 1, strict: false };
    let mut written = Vec::new();
    let routes = Routes::new(&lab, &table, &options, Results::new(table.rows));
    routes.conclude(&mut Run::start(), &mut written).expect("memory takes it");
    for record in csv::ReaderBuilder::new().has_headers(false).from_reader(&written[..]).records() {
        assert!(record.expect("it is CSV").iter().all(|field| !field.starts_with(['=', '+', '-', '@', '\t'])));
    }
    if let Ok(again) = Table::read(Cursor::new(written), &lab) {
        assert_eq!(fingerprints(&again, &lab), calls);
    }
}
