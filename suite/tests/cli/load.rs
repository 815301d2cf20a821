//! `load`.

use std::collections::BTreeSet;
use std::time::Duration;

use rstest::rstest;

use crate::TestDir;
use crate::common::{Finished, signal, value};
use crate::stranger::{call_id, stranger, with_relay};

fn load(dir: &TestDir, lab: &str, arguments: &str) -> Finished {
    dir.save(lab);
    dir.imsos(&Vec::from_iter(["load", "lab.toml"].into_iter().chain(arguments.split(' '))))
}

/// On a busy machine imsos may say that it could not keep up, and that is a right answer too.
fn is_strained(run: &Finished) -> bool {
    run.code == 3 && run.stdout.contains("imsos itself could not keep up")
}

#[rstest]
#[case::anonymous("", "imei.forwarded")]
#[case::registered(" --registered --hold 100ms", "identity.callback-tel")]
fn a_conforming_core_has_no_failure(#[case] more: &str, #[case] rule: &str) {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims"]);
    let run = load(&dir, &lab, &format!("--rate 30 --calls 40 --identities 7 --max-setup 3s --strict{more}"));
    assert!(run.with_verdict("pass") == ["load/calls", "load/setup-time"] || is_strained(&run));
    let figures = &run.report["load"];
    assert_eq!((&figures["calls"], &figures["failed"]), (&40.into(), &0.into()));
    let times = ["median", "p95", "p99"].map(|name| figures["setup_ms"][name].as_f64().unwrap());
    assert!(times[0] > 0.0 && times.is_sorted());
    let judged = run.cases()[0]["judged"].as_array().unwrap();
    assert!(judged.contains(&rule.into()) && judged.contains(&"location.pidf-intact".into()));
    assert!(std::fs::read_to_string(dir.0.path().join("reports/latest/report.html")).unwrap().contains("<polyline"));
}

/// The load is in the calls that are up, which a slow machine reaches as surely as a fast one.
#[test]
fn a_core_that_drops_location_only_under_load_is_caught() {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims", "--fault", "sheds-when-full"]);
    assert_eq!(dir.run(&lab, &["ims/location/"]).code, 0);

    let run = load(&dir, &lab, "--rate 30 --calls 40 --hold 4s --identities 5");
    assert_eq!((run.code, run.broken()), (1, vec!["load.failures", "location.geolocation-intact"]));
    assert!(run.report["load"]["by_rule"]["location.geolocation-intact"].as_u64().unwrap() > 3);
    let kept = Vec::from_iter(run.cases().iter().filter(|case| case["capture"].is_string()));
    assert_eq!(Vec::from_iter(kept.iter().map(|case| &case["verdict"])), ["fail"; 3]);

    let lenient = load(&dir, &lab, "--rate 30 --calls 40 --hold 4s --max-failures 100");
    assert!((lenient.code == 0 || is_strained(&lenient)) && lenient.report["load"]["failed"] != 0);
}

#[test]
fn a_limit_on_the_set_up_time_fails_the_run() {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims"]);
    let run = load(&dir, &lab, "--rate 10 --calls 5 --max-setup 1us");
    assert!((run.code, run.with_verdict("fail")) == (1, vec!["load/setup-time"]) || is_strained(&run));
}

#[test]
fn the_core_is_not_blamed_when_imsos_is_the_bottleneck() {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims"]);
    let run = load(&dir, &lab, "--rate 1000000 --calls 1500 --max-setup 1us");
    assert!(is_strained(&run) && run.with_verdict("fail").is_empty());
}

#[test]
fn a_call_that_arrives_after_it_was_given_up_spoils_no_other() {
    let dir = TestDir::new();
    let (_core, served) = dir.serve(&["ims"]);
    // After the opening call and call 1, the INVITE of call 2 is held back until that of call 3 comes.
    let (mut call_ids, mut held) = (BTreeSet::new(), None);
    let lab = with_relay(&served, move |message| {
        call_ids.insert(call_id(&message));
        if call_ids.len() == 3 {
            held.get_or_insert(message);
            return Vec::new();
        }
        held.take().into_iter().chain([message]).collect()
    });
    let run = load(&dir, &lab, "--rate 0.15 --calls 3");
    let kept = Vec::from_iter(run.cases().iter().filter(|case| case["capture"].is_string()).map(|case| &case["id"]));
    assert_eq!(kept, ["load/call/2"]);
    assert_eq!((&run.report["load"]["calls"], &run.report["load"]["failed"]), (&3.into(), &1.into()));
}

#[test]
fn a_signal_ends_the_calls_that_are_up() {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims"]);
    let taken = stranger(value(&lab, "psap"), "200 OK");
    dir.save(&lab.replace("[ims]", "[ims]\nexternal_psap = true"));
    let child = dir.command(&["load", "lab.toml", "--rate", "5", "--calls", "1000", "--hold", "1s"]).spawn().unwrap();
    let mut seen = Vec::new();
    while seen.iter().filter(|method| *method == "ACK").count() < 5 {
        seen.push(taken.recv_timeout(Duration::from_secs(20)).unwrap().method);
    }
    signal(&child, "INT");
    let run = Finished::of(child.wait_with_output().unwrap(), dir.0.path());
    assert_eq!((run.code, run.with_verdict("inconclusive")), (3, vec!["load/calls"]));
    seen.extend(taken.try_iter().map(|request| request.method));
    assert!(seen.iter().filter(|method| *method == "BYE").count() >= 5);
}

#[rstest]
#[case::outside_loopback("ims", "--rate 1 --calls 1", "isolated_lab = true")]
#[case::no_rate("ims", "--rate 0 --calls 1", "expected a number from")]
#[case::handset("device", "--rate 1 --calls 1", "this lab file is for a handset")]
fn a_wrong_call_is_exit_2(#[case] target: &str, #[case] arguments: &str, #[case] message: &str) {
    let dir = TestDir::new();
    let lab = dir.imsos(&["init", target]).stdout;
    // It has no way out even if the guard were broken: that address is for documentation, and ours is loopback.
    let lab = if target == "ims" { lab.replace("pcscf = \"127.0.0.10", "pcscf = \"192.0.2.1") } else { lab };
    let run = load(&dir, &lab, arguments);
    assert_eq!((run.code, run.stderr.contains(message)), (2, true));
}
