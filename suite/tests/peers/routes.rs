//! A routing table against Kamailio, which has the same cells in data of its own.

use rstest::rstest;
use serde_json::json;

use crate::kamailio::{LAB, kamailio};
use crate::namespace::{Namespace, fixture};

const CENTRES: &str = "[centres]
north = '127.0.0.21:5070'
south = 'sip:south@127.0.0.22:5070'
standby = '127.0.0.23:5070'
rescue = 'sip:rescue@127.0.0.20:5070'

[declared]
services = ['sos', 'sos.mountain']
emergency_registration = false
anonymous_calls = true
";

const BY_CELL: [(&str, &str); 3] =
    [("north", "sip:127.0.0.21:5070"), ("south", "sip:south@127.0.0.22:5070"), ("psap", "sip:127.0.0.20:5070")];

/// A table of 2,000 rows, and Kamailio's data for it. `wrong` is the row whose cell has the next centre there.
fn table_and_data(wrong: Option<usize>) -> (String, String) {
    let (mut table, mut data) = (String::from("dial;centre;mcc;mnc;tac;cell\n"), String::new());
    for row in 0..2000 {
        // Every fourth cell is one of NR.
        let (area_digits, cell_digits) = if row % 4 == 3 { (6, 9) } else { (4, 7) };
        let area = format!("{:0area_digits$X}", 0xA00 + row / 50);
        let cell = format!("{:0cell_digits$X}", 0xC0000 + row * 7);
        let (dial, centre) = match row % 10 {
            0 => ("sos.mountain", "rescue"),
            1..5 => ("112", BY_CELL[row % 3].0),
            _ => ("urn:service:sos", BY_CELL[row % 3].0),
        };
        table += &format!("{dial};{centre};001;01;{area};{cell}\n");
        let (_, uri) = BY_CELL[(row + usize::from(wrong == Some(row))) % 3];
        data += &format!("$sht(cells=>00101{area}{cell}) = \"{uri}\";\n");
    }
    (table, format!("event_route[htable:mod-init] {{\n{data}}}\n"))
}

#[rstest]
#[case::sound(None, &[])]
#[case::one_wrong_cell(Some(1234), &[])]
#[case::one_wrong_cell_and_forks(Some(1234), &["-A", "FORK"])]
#[ignore = "needs root and Kamailio"]
fn a_table_passes_but_for_the_cell_that_is_wrong(#[case] wrong: Option<usize>, #[case] options: &[&str]) {
    let (namespace, (table, data)) = (Namespace::new(), table_and_data(wrong));
    std::fs::write(namespace.path("table.csv"), table).unwrap();
    std::fs::write(namespace.path("cells.cfg"), data).unwrap();
    std::fs::copy(fixture("routes.cfg"), namespace.path("routes.cfg")).unwrap();
    let _core = kamailio(&namespace, &namespace.path("routes.cfg"), &[&["-M", "64", "-m", "256"], options].concat());
    let lab = format!("{}{CENTRES}", LAB.split("[declared]").next().unwrap());
    let run = namespace.subcommand("routes", &lab, &["table.csv"]);

    assert!(!run.stderr.contains("the opening call broke"));
    let routes = &run.report["routes"];
    if wrong.is_none() {
        return assert_eq!((run.code, &routes["rows"]["pass"], run.with_verdict("pass").len()), (0, &json!(2000), 4));
    }
    assert_eq!((run.code, &routes["rows"]["pass"], run.with_verdict("fail")), (1, &json!(1999), vec!["routes/south"]));
    let row = &routes["wrong_rows"][0];
    assert_eq!((&row["line"], &row["cell"]), (&json!(1236), &json!("001010A1800C21BE")));
    assert!(run.stdout.contains("cell 00C21BE") && row["reached"].as_array().unwrap().contains(&json!("psap")));
    assert_eq!(routes["rows"]["forked"].as_u64() > Some(1000), !options.is_empty());
}
