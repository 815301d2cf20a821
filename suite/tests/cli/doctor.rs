//! Help with the first call: `doctor`, `serve psap` and `-v`.

use std::io::{BufRead, BufReader, Read};
use std::net::UdpSocket;

use rstest::rstest;

use crate::TestDir;
use crate::common::{Finished, Running, signal, value};

fn doctor(dir: &TestDir, lab: &str) -> Finished {
    dir.save(lab);
    dir.imsos(&["doctor", "lab.toml"])
}

#[rstest]
#[case::plain(&[], "no OPTIONS came")]
#[case::pinging(&["--habit", "pings-psap"], "the core probes our PSAP")]
fn a_sound_lab_is_ready(#[case] habit: &[&str], #[case] probes: &str) {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&[&["ims"], habit].concat());
    let finished = doctor(&dir, &lab);
    assert_eq!((finished.code, finished.stdout.matches("granted for").count()), (0, 2));
    assert!(finished.stdout.contains(probes) && finished.stdout.contains("The lab is ready"));
}

#[test]
fn each_problem_comes_with_its_cure() {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims"]);
    let says = |lab: &str, words: &str| {
        let finished = doctor(&dir, lab);
        assert_eq!((finished.code, finished.stdout.contains(words)), (3, true), "{words}");
    };
    says(&lab.replace("\"secret\"", "\"wrong\""), "check the password");

    let deaf = UdpSocket::bind("127.0.0.1:0").unwrap();
    let deaf = deaf.local_addr().unwrap().to_string();
    says(&lab.replace(value(&lab, "pcscf"), &deaf), &format!("no answer to REGISTER from {deaf}"));

    let named = lab.replacen(value(&lab, "pcscf"), "pcscf.ims.test", 1);
    says(&named.replace("[signalling]", &format!("[signalling]\nname_server = '{deaf}'")), "under [hosts]");
    let outside = doctor(&dir, &format!("{named}\n[hosts]\n'pcscf.ims.test' = '192.0.2.1'"));
    assert_eq!((outside.code, outside.stderr.contains("isolated_lab")), (2, true));

    let _taken = UdpSocket::bind(value(&lab, "psap")).unwrap();
    says(&lab, "the port is in use");
}

#[test]
fn serve_psap_takes_calls_and_shows_them() {
    let dir = TestDir::new();
    let (_core, lab) = dir.serve(&["ims"]);
    std::fs::write(dir.0.path().join("psap.toml"), &lab).unwrap();
    let mut psap = Running(dir.command(&["serve", "psap", "psap.toml"]).spawn().unwrap());
    BufReader::new(psap.0.stderr.as_mut().unwrap()).read_line(&mut String::new()).unwrap();

    let run = dir.run(&lab.replace("[ims]", "[ims]\nexternal_psap = true"), &["ims/tel-uri/answer"]);
    assert_eq!((run.code, run.with_verdict("fail")), (0, vec![]));
    signal(&psap.0, "INT");
    let mut shown = String::new();
    psap.0.stdout.take().unwrap().read_to_string(&mut shown).unwrap();
    for words in ["urn:service:sos", "00112233-000001-0", "call 1: ended", "call 2"] {
        assert!(shown.contains(words), "{words}\n{shown}");
    }
    assert_eq!(psap.0.wait().unwrap().code(), Some(0));
}

#[test]
fn verbose_shows_each_message_and_why_a_packet_was_dropped() {
    let demo = |more: &[&str]| TestDir::new().imsos(&[&["demo", "ims/urn/fire", "--fault", "garbage"], more].concat());
    let (quiet, verbose, whole) = (demo(&[]).stderr, demo(&["-v"]).stderr, demo(&["-vv"]).stderr);
    assert!(!quiet.contains("INVITE urn:service:sos.fire"));
    assert!(verbose.contains("INVITE urn:service:sos.fire") && verbose.contains("dropped"));
    assert!(!verbose.contains("Max-Forwards") && whole.contains("Max-Forwards"));
    assert!(!whole.contains('\x1b') && whole.contains("response=\"****"));
}
