//! `routes`.

mod trouble;

use rstest::rstest;
use serde_json::{Value, json};

use crate::TestDir;
use crate::common::{Finished, Running};

const CELLS: &str = include_str!("../../../vectors/tables/cells.csv");

/// The reference core with its centres, and a folder with its lab file and a table.
struct Lab {
    dir: TestDir,
    _core: Running,
    text: String,
}

impl Lab {
    fn start(behaviour: &[&str], table: &str) -> Self {
        let dir = TestDir::new();
        let (_core, text) = dir.serve(&[&["ims", "--policies"], behaviour].concat());
        let lab = Self { dir, _core, text };
        lab.write("table.csv", table);
        lab
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.dir.0.path().join(name), content).unwrap();
    }

    fn report(&self, name: &str) -> String {
        std::fs::read_to_string(self.dir.0.path().join("reports/latest").join(name)).unwrap()
    }

    fn routes(&self, arguments: &str) -> Finished {
        self.dir.save(&self.text);
        self.dir.imsos(&Vec::from_iter(["routes", "lab.toml"].into_iter().chain(arguments.split(' '))))
    }
}

fn rows(run: &Finished, count: &str) -> u64 {
    run.report["routes"]["rows"][count].as_u64().unwrap()
}

/// One field of each row that did not pass.
fn wrong(run: &Finished, field: &str) -> Value {
    run.report["routes"]["wrong_rows"].as_array().unwrap().iter().map(|row| row[field].clone()).collect()
}

#[rstest]
#[case::plain(&[], "")]
#[case::anonymous(&[], " --anonymous --identities 3")]
#[case::forks(&["--habit", "forks-to-centres"], "")]
#[case::overflows(&["--habit", "overflows"], "")]
#[case::no_emergency_registration(&["--habit", "no-emergency-registration"], "")]
#[case::flood_protection(&["--habit", "flood-protection"], "")]
fn a_core_that_routes_by_the_table_passes(#[case] behaviour: &[&str], #[case] flags: &str) {
    let run = Lab::start(behaviour, CELLS).routes(&format!("table.csv --strict{flags}"));
    assert_eq!(run.with_verdict("pass"), ["routes/coast", "routes/north", "routes/psap", "routes/south"]);
    let matrix = json!({"coast": {"coast": 1}, "north": {"north": 2}, "psap": {"psap": 4}, "south": {"south": 2}});
    assert_eq!((run.code, &run.report["routes"]["matrix"]), (0, &matrix));
    let judged = run.cases()[0]["judged"].as_array().unwrap();
    assert!(judged.contains(&"location.cell-intact".into()) && judged.contains(&"location.pidf-intact".into()));
}

#[test]
fn a_fork_counts_for_either_centre_and_for_no_third() {
    let table = "dial,centre,lat,lon\nsos,north,60,0\nsos,psap,60,0\nsos,south,60,0\n";
    let run = Lab::start(&["--habit", "forks-to-centres"], table).routes("table.csv");
    assert_eq!((run.code, rows(&run, "pass"), rows(&run, "fail")), (1, 2, 1));
    assert_eq!(wrong(&run, "reached")[0].as_array().unwrap().len(), 2);
}

#[test]
fn the_centre_that_would_take_an_overflow_is_not_reached() {
    let table = "dial,centre,lat,lon\nsos,psap,60,0\nsos,south,60,0\n";
    let run = Lab::start(&["--habit", "overflows"], table).routes("table.csv");
    assert_eq!((run.code, wrong(&run, "reached")), (1, json!([["north"], ["north"]])));
}

#[test]
fn one_wrong_cell_is_named_in_each_report() {
    let lab = Lab::start(&["--fault", "wrong-cell"], "");
    lab.write("table.xlsx", include_bytes!("../../../vectors/tables/cells.xlsx"));
    let run = lab.routes("table.xlsx");
    assert_eq!((run.code, run.with_verdict("fail"), run.broken()), (1, vec!["routes/north"], vec!["routes.centre"]));
    assert_eq!((wrong(&run, "line"), wrong(&run, "cell")), (json!([4]), json!(["0010180010BADCE1"])));
    let (junit, html) = (lab.report("junit.xml"), lab.report("report.html"));
    for text in [&run.stdout, &junit, &html] {
        assert!(text.contains("mcc 1 mnc 1 tac 8001 cell 0BADCE1 (sent as 0010180010BADCE1)"));
    }
    assert_eq!((junit.matches("<testcase ").count(), junit.matches("<failure ").count()), (4, 1));
    assert!(
        html.matches("<circle ").count() == 3 && html.contains("href=\"#case-4\"") && html.contains("id=\"case-4\"")
    );
    let row = "Ridge,112,north,1,1,0x8001,0x0BADCE1,,,fail,psap,reached psap,sheet Cells line 4\n";
    assert!(lab.report("routes-result.csv").contains(row));
    let capture = run.report["routes"]["calls"][0]["capture"].as_str().unwrap();
    assert!(junit.contains(capture));
    assert!(lab.dir.imsos(&["decode", &format!("reports/latest/{capture}")]).stdout.contains("0BADCE1"));
}

#[test]
fn each_wrong_row_is_listed_and_only_some_calls_are_kept() {
    let table: String = (0..250).map(|cell| format!("112,north,001,01,8001,A{cell:06X}\n")).collect();
    let run =
        Lab::start(&["--fault", "one-centre"], &format!("dial,centre,mcc,mnc,tac,cell\n{table}")).routes("table.csv");
    assert_eq!((run.code, &run.report["routes"]["matrix"]), (1, &json!({"north": {"psap": 250}})));
    assert_eq!(wrong(&run, "line"), Value::from_iter(2..252));
    assert!((100..200).contains(&run.report["routes"]["calls"].as_array().unwrap().len()));
}

#[test]
fn a_row_at_its_centre_fails_by_any_other_rule() {
    let run =
        Lab::start(&["--fault", "drops-sub-service"], "dial,centre\nsos,psap\nsos.police,psap\n").routes("table.csv");
    assert_eq!((run.code, run.broken(), wrong(&run, "line")), (1, vec!["urn.kept"], json!([3])));
}

#[test]
fn the_rows_that_failed_are_called_again_until_none_is_left() {
    let lab = Lab::start(&["--fault", "wrong-cell"], CELLS);
    assert!(lab.routes("table.csv --failed").stderr.contains("needs an earlier run's results"));
    assert_eq!(lab.routes("table.csv").code, 1);
    let counts = |run: Finished| (run.code, rows(&run, "pass"), rows(&run, "fail"), rows(&run, "passed_earlier"));
    assert_eq!(counts(lab.routes("reports/latest/routes-result.csv --failed")), (1, 0, 1, 8));

    // The rows have moved and are spelled anew, and one is new.
    let (header, body) = CELLS.split_once('\n').unwrap();
    let edited = format!("{header}\nNew,112,psap,1,1,A,B,,\n{}", body.replace(",001,01,", ",1,1,"));
    lab.write("table.csv", &edited);
    assert_eq!(counts(lab.routes("table.csv --failed")), (1, 1, 1, 8));
    lab.write("table.csv", edited.replace("Ridge,112,north", "Ridge,112,psap"));
    assert_eq!(counts(lab.routes("table.csv --failed reports/latest")), (0, 1, 0, 9));
    assert_eq!(lab.routes("table.csv --failed").code, 2);
}

#[test]
fn the_shards_share_the_rows() {
    let lab = Lab::start(&["--fault", "wrong-cell"], CELLS);
    let runs = ["1/2", "2/2"].map(|shard| lab.routes(&format!("table.csv --shard {shard}")));
    assert_eq!(runs.map(|run| (run.code, rows(&run, "pass"), rows(&run, "fail"))), [(1, 4, 1), (0, 4, 0)]);
    assert_eq!(lab.routes("table.csv --shard 10/10").code, 2);
}

#[rstest]
#[case::by_rule("rule = 'routes.centre'", 0)]
#[case::by_centre("case = 'routes/north'", 0)]
#[case::for_another_centre("case = 'routes/south'", 1)]
#[case::for_no_centre("case = 'routes/west'", 2)]
fn a_waiver_accepts_a_wrong_row(#[case] scope: &str, #[case] code: i32) {
    let mut lab = Lab::start(&["--fault", "wrong-cell"], CELLS);
    lab.text += &format!("\n[[waiver]]\n{scope}\nreason = 'known'\n");
    let run = lab.routes("table.csv");
    assert_eq!((run.code, run.stdout.contains("8 passed, 1 waived")), (code, code == 0));
}

#[test]
fn the_text_of_a_table_and_of_a_lab_stays_text() {
    let name = "<b>]]>&/../Süd";
    let mut lab = Lab::start(&[], &format!("dial,centre,note,x,y,z\nsos,{name},=1+1,00123,1E5,\x1b[2J;@a\n"));
    lab.text = lab.text.replace("[centres]", &format!("[centres]\n'{name}' = 'tel:+15555550153'"));
    let run = lab.routes("table.csv");
    assert_eq!((run.code, wrong(&run, "expected")), (1, json!([name])));
    assert!(lab.report("routes-result.csv").contains(",'=1+1,'00123,'1E5,'\\x1b[2J;'@a,fail,"));
    assert!(roxmltree::Document::parse(&lab.report("junit.xml")).is_ok() && !lab.report("report.html").contains(name));
    assert_eq!(run.report["routes"]["calls"][0]["capture"], "captures/routes--b------..-s-d-line-2.pcapng");
}

#[test]
fn a_table_with_slips_is_refused_before_any_call() {
    let run = Lab::start(&[], &CELLS.replace("00C0D02", "1E+05").replace("coast", "cost")).routes("table.csv -v");
    assert!(run.stderr.contains("table.csv: line 5: cell `1E+05`") && run.stderr.contains("line 7: centre `cost`"));
    assert_eq!((run.code, run.stderr.contains("REGISTER"), run.report), (2, false, Value::Null));
}

#[test]
fn load_takes_calls_that_are_forked_to_further_centres() {
    let lab = Lab::start(&["--habit", "forks-to-centres"], "");
    lab.dir.save(&lab.text);
    let figures = &lab.dir.imsos(&["load", "lab.toml", "--rate", "30", "--calls", "10", "--strict"]).report["load"];
    assert_eq!((&figures["calls"], &figures["failed"]), (&10.into(), &0.into()));
}
