//! Broken labs, and interruptions.

use std::io::{BufRead, BufReader};
use std::net::UdpSocket;

use rstest::rstest;

use crate::TestDir;
use crate::common::{Finished, signal, value};
use crate::stranger::{methods_until, stranger, with_relay};

pub fn assert_stopped(run: &Finished, cause: &str) {
    assert_eq!((run.code, run.with_verdict("pass"), run.with_verdict("fail")), (3, vec![], vec![]));
    assert_eq!((run.stdout.matches(cause).count(), run.stderr.matches(cause).count()), (0, 1));
    let last = run.cases().iter().rfind(|case| case["verdict"] != "skipped").unwrap();
    assert!(last["reason"].as_str().unwrap().starts_with("not run: "));
}

#[test]
fn a_fault_that_only_the_opening_call_shows_is_named() {
    let demo = TestDir::new().imsos(&["demo", "ims/380/body", "--fault", "strips-cell"]);
    assert_eq!((demo.code, demo.stderr.contains("the opening call broke location.cell-intact;")), (0, true));
}

/// This core sends garbage to each REGISTER, and the anonymous call has none.
#[rstest]
#[case::missed("ims/imei/anonymous-call", "", 1, &["ims/call/reaches-psap"])]
#[case::seen_anyway("ims/register/emergency", "", 1, &["ims/register/emergency"])]
#[case::waived("ims/register/emergency", "[[waiver]]\ncase = 'ims/register/'\nreason = 'Known'", 0, &[])]
fn garbage_in_the_opening_call_counts_once(
    #[case] id: &str,
    #[case] waiver: &str,
    #[case] code: i32,
    #[case] failed: &[&str],
) {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims", "--fault", "garbage"]);
    let run = dir.run(&format!("{lab}\n{waiver}"), &[id]);
    assert_eq!((run.code, run.with_verdict("fail")), (code, failed.to_vec()));
    assert_eq!(run.broken(), ["sip.unreadable"]);
}

#[test]
fn a_later_lab_does_not_bring_back_the_opening_call() {
    let cases = ["ims/register/emergency", "device/call/emergency-registered"];
    let demo = TestDir::new().imsos(&["demo", cases[0], cases[1], "--fault", "garbage"]);
    assert_eq!((demo.with_verdict("fail"), demo.with_verdict("pass")), (vec![cases[0]], vec![cases[1]]));
}

#[test]
fn an_unreachable_core_is_one_message() {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims"]);
    let deaf = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = deaf.local_addr().unwrap().to_string();
    assert_stopped(
        &dir.run(&lab.replace(value(&lab, "pcscf"), &address), &[]),
        &format!("no answer to REGISTER from {address}"),
    );
}

#[test]
fn a_sips_route_is_inconclusive_and_gets_nothing_in_the_clear() {
    let dir = TestDir::new();
    let (_core, served) = dir.serve(&["ims"]);
    let lab = with_relay(&served, |message| vec![message.replace("Record-Route: <sip:", "Record-Route: <sips:")]);
    let run = dir.run(&lab, &["ims/call/answered", "-v"]);
    assert_eq!((run.code, run.with_verdict("inconclusive")), (3, vec!["ims/call/answered"]));
    assert!(run.cases()[0]["reason"].as_str().unwrap().contains("TLS"));
    assert!(run.stderr.contains(": INVITE urn:") && !run.stderr.contains(": ACK sip:"));
}

#[test]
fn a_port_in_use_is_one_message() {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims"]);
    let _taken = UdpSocket::bind(value(&lab, "psap")).unwrap();
    assert_stopped(&dir.run(&lab, &[]), "the port is in use");
}

#[test]
fn a_wrong_password_is_one_message() {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims"]);
    assert_stopped(&dir.run(&lab.replace("\"secret\"", "\"wrong\""), &["ims/urn/"]), "check the password");
}

#[rstest]
#[case::outside_loopback("pcscf = \"127.0.0.1", "pcscf = \"192.0.2.1", "isolated_lab = true")]
#[case::unknown_key("password", "pasword", "did you mean `password`?")]
#[case::waiver("[timers]", "[[waiver]]\nrule = 'call.cancle'\nreason = 'x'\n[timers]", "did you mean `call.cancel`?")]
fn a_bad_lab_file_is_exit_2(#[case] old: &str, #[case] new: &str, #[case] message: &str) {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims"]);
    // The filter matches nothing, so nothing could be sent even if the file were taken.
    let run = dir.run(&lab.replace(old, new), &["none"]);
    assert_eq!((run.code, run.stderr.contains(message), run.stderr.contains("secret")), (2, true, false));
}

#[rstest]
fn a_signal_ends_the_call_and_the_reports_are_written(#[values("INT", "TERM")] name: &str) {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims"]);
    let taken = stranger(value(&lab, "psap"), "180 Ringing");
    dir.save(&lab.replace("[ims]", "[ims]\nexternal_psap = true").replace("\"3s\"", "\"60s\""));
    let child = dir.command(&["run", "lab.toml", "ims/tel-uri/answer"]).spawn().unwrap();
    assert_eq!(taken.recv().unwrap().method, "INVITE");
    signal(&child, name);
    assert_stopped(&Finished::of(child.wait_with_output().unwrap(), dir.0.path()), "interrupted");
    assert_eq!(methods_until(&taken, "CANCEL").last().unwrap(), "CANCEL");
    assert!(dir.junit().contains("inconclusive: not run: interrupted"));
}

#[test]
fn a_core_that_dies_is_not_blamed_for_its_silence() {
    let dir = TestDir::new();
    let (core, lab) = dir.serve(&["ims", "--fault", "never-times-out"]);
    dir.save(&lab);
    let mut child = dir.command(&["run", "lab.toml", "*/busy-psap", "*/silent-psap", "*/call/mgcf"]).spawn().unwrap();
    BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    drop(core);
    let run = Finished::of(child.wait_with_output().unwrap(), dir.0.path());
    assert_eq!((run.code, run.with_verdict("inconclusive")), (3, vec!["ims/call/silent-psap", "ims/call/mgcf"]));
    assert!(run.stderr.contains("no longer answers"));
}
