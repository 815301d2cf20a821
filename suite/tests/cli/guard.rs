//! Each command that places calls stops at a stranger who takes one.

use std::collections::BTreeSet;

use rstest::rstest;

use crate::TestDir;
use crate::common::value;
use crate::stranger::{late_stranger, methods, methods_until, stranger, with_psap_elsewhere};
use crate::trouble::assert_stopped;

const FINDING: &str = include_str!("../../../vectors/findings/outage-invite-cell.toml");

/// With `own_calls = 1` the opening call arrives, as it does when only some routes of the core lead astray.
#[rstest]
fn a_stranger_is_hung_up_on_and_gets_no_further_call(
    #[values(
        "run lab.toml ims/urn/",
        "load lab.toml --rate 4 --calls 40",
        "fuzz lab.toml --seed 1 --rate 4 --duration 20s",
        "replay lab.toml finding.toml --rate 4"
    )]
    command: &str,
    #[values("180 Ringing", "183 Session Progress", "200 OK")] status: &'static str,
    #[values(0, 1)] own_calls: usize,
) {
    let dir = TestDir::new();
    let (_core, served) = dir.serve(&["ims"]);
    let lab = with_psap_elsewhere(&served).replace("wait = \"3s\"", "wait = '2s'");
    let taken = late_stranger(value(&served, "psap"), status, value(&lab, "psap"), own_calls);
    dir.save(&lab);
    std::fs::write(dir.0.path().join("finding.toml"), FINDING).unwrap();

    let finished = dir.imsos(&Vec::from_iter(command.split(' ').chain(["-v"])));
    assert_eq!((finished.code, finished.stderr.contains("someone other than imsos's PSAP")), (3, true));
    let taken = Vec::from_iter(taken.try_iter());
    let calls_with = |method: &str| {
        BTreeSet::from_iter(taken.iter().filter(|request| request.method == method).map(|request| &request.call_id))
    };
    assert_eq!(calls_with("INVITE").len(), 1);
    assert_eq!(calls_with(if status == "200 OK" { "BYE" } else { "CANCEL" }), calls_with("INVITE"));
    // A CANCEL may be lost, so imsos has to stay until it is answered.
    assert_eq!(finished.stderr.contains("200 OK (1 CANCEL)"), status != "200 OK");
}

#[test]
fn a_core_that_routes_elsewhere_stops_the_run_and_the_opening_call_is_drawn() {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims"]);
    let taken = stranger(value(&lab, "psap"), "403 Forbidden");
    let run = dir.run(&with_psap_elsewhere(&lab), &[]);
    assert_stopped(&run, "the opening call did not reach the PSAP");
    assert_eq!(methods_until(&taken, "ACK"), ["INVITE", "ACK"]);
    assert!(run.stdout.contains("|  INVITE urn:service:sos") && run.stdout.contains("|  403"));
}

#[test]
fn the_labs_own_psap_may_answer_once_it_is_declared() {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims"]);
    let _taken = stranger(value(&lab, "psap"), "200 OK");
    let run = dir.run(&lab.replace("[ims]", "[ims]\nexternal_psap = true"), &[]);
    assert_eq!(run.code, 0);
    assert!(
        run.with_verdict("pass").contains(&"ims/tel-uri/answer")
            && run.with_verdict("skipped").contains(&"ims/location/ncgi")
    );
    assert!(dir.junit().contains("skipped: imsos does not play the PSAP"));
    assert_eq!(dir.imsos(&["run", "lab.toml", "ims/location/"]).code, 3);
}

#[test]
fn doctor_and_the_registration_cases_place_no_call() {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims"]);
    let taken = stranger(value(&lab, "psap"), "200 OK");
    assert_eq!(dir.run(&with_psap_elsewhere(&lab), &["ims/register/"]).code, 0);
    assert_eq!(dir.imsos(&["doctor", "lab.toml"]).code, 0);
    assert_eq!(methods(&taken), [""; 0]);
}
