//! Broken labs, the guard, and interruptions.

use std::io::{BufRead, BufReader};
use std::net::{TcpListener, UdpSocket};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use rstest::rstest;

use crate::Desk;
use crate::common::{Finished, signal, value};

fn assert_stopped(run: &Finished, cause: &str) {
    assert_eq!((run.code, run.with_verdict("pass"), run.with_verdict("fail")), (3, vec![], vec![]));
    assert_eq!((run.stdout.matches(cause).count(), run.stderr.matches(cause).count()), (0, 1));
    let last = run.cases().iter().rfind(|case| case["verdict"] != "skipped").unwrap();
    assert!(last["reason"].as_str().unwrap().starts_with("not run: "));
}

/// A PSAP that is not imsos. It gives each INVITE this response, and reports the methods that it gets.
pub fn stranger(address: &str, status: &'static str) -> Receiver<String> {
    answering(address, move |method| if method == "INVITE" { status } else { "200 OK" })
}

pub fn answering(address: &str, status: impl Fn(&str) -> &'static str + Send + 'static) -> Receiver<String> {
    let (socket, (sender, methods)) = (UdpSocket::bind(address).unwrap(), mpsc::channel());
    socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    std::thread::spawn(move || {
        let mut buffer = [0; 65535];
        while let Ok((length, source)) = socket.recv_from(&mut buffer) {
            let request = String::from_utf8_lossy(&buffer[..length]).into_owned();
            let method = request.split(' ').next().unwrap().to_owned();
            let is_copied = |line: &&str| {
                ["Via:", "From:", "To:", "Call-ID:", "CSeq:", "Record-Route:"].iter().any(|n| line.starts_with(n))
            };
            let tagged = |line: &str| {
                format!("{line}{}\r\n", if line.starts_with("To:") && !line.contains("tag=") { ";tag=x" } else { "" })
            };
            let fields: String = request.lines().filter(is_copied).map(tagged).collect();
            let (status, contact) = (status(&method), socket.local_addr().unwrap());
            let response = format!("SIP/2.0 {status}\r\n{fields}Contact: <sip:{contact}>\r\nContent-Length: 0\r\n\r\n");
            let _ = sender.send(method.clone());
            if method != "ACK" {
                socket.send_to(response.as_bytes(), source).unwrap();
            }
        }
    });
    methods
}

/// The lab file with imsos's PSAP on another port than the one that the core routes to.
pub fn with_psap_elsewhere(lab: &str) -> String {
    // Below the ports that the system hands out, which another test may get at any time.
    let mut addresses = std::iter::repeat_with(|| format!("127.0.0.1:{}", fastrand::u16(10_000..32_000)));
    let free =
        addresses.find(|address| UdpSocket::bind(address).is_ok() && TcpListener::bind(address).is_ok()).unwrap();
    lab.replace(value(lab, "psap"), &free)
}

#[test]
fn a_fault_that_only_the_opening_call_shows_is_named() {
    let demo = Desk::new().imsos(&["demo", "ims/register/emergency", "--fault", "strips-cell"]);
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
    let desk = Desk::new();
    let (_core, lab) = desk.serve(&["ims", "--fault", "garbage"]);
    let run = desk.run(&format!("{lab}\n{waiver}"), &[id]);
    assert_eq!((run.code, run.with_verdict("fail")), (code, failed.to_vec()));
    assert_eq!(run.broken(), ["sip.unreadable"]);
}

#[test]
fn a_later_lab_does_not_bring_back_the_opening_call() {
    let cases = ["ims/register/emergency", "device/call/emergency-registered"];
    let demo = Desk::new().imsos(&["demo", cases[0], cases[1], "--fault", "garbage"]);
    assert_eq!((demo.with_verdict("fail"), demo.with_verdict("pass")), (vec![cases[0]], vec![cases[1]]));
}

#[test]
fn an_unreachable_core_is_one_message() {
    let desk = Desk::new();
    let (_core, lab) = desk.serve(&["ims"]);
    let deaf = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = deaf.local_addr().unwrap().to_string();
    assert_stopped(
        &desk.run(&lab.replace(value(&lab, "pcscf"), &address), &[]),
        &format!("no answer to REGISTER from {address}"),
    );
}

#[test]
fn a_port_in_use_is_one_message() {
    let desk = Desk::new();
    let (_core, lab) = desk.serve(&["ims"]);
    let _taken = UdpSocket::bind(value(&lab, "psap")).unwrap();
    assert_stopped(&desk.run(&lab, &[]), "the port is in use");
}

#[test]
fn a_wrong_password_is_one_message() {
    let desk = Desk::new();
    let (_core, lab) = desk.serve(&["ims"]);
    assert_stopped(&desk.run(&lab.replace("\"secret\"", "\"wrong\""), &["ims/urn/"]), "check the password");
}

#[test]
fn a_core_that_routes_elsewhere_gets_no_second_call() {
    let desk = Desk::new();
    let (_core, lab) = desk.serve(&["ims"]);
    let methods = stranger(value(&lab, "psap"), "404 Not Found");
    assert_stopped(&desk.run(&with_psap_elsewhere(&lab), &[]), "the opening call did not reach the PSAP");
    assert_eq!(methods.try_iter().skip_while(|method| method == "INVITE").filter(|method| method != "ACK").count(), 0);
}

#[rstest]
#[case::rings("180 Ringing", "CANCEL")]
#[case::plays_an_announcement("183 Session Progress", "CANCEL")]
#[case::answers("200 OK", "BYE")]
fn a_stranger_who_takes_the_call_is_hung_up_on(#[case] status: &'static str, #[case] ending: &str) {
    let desk = Desk::new();
    let (_core, lab) = desk.serve(&["ims"]);
    let methods = stranger(value(&lab, "psap"), status);
    assert_stopped(&desk.run(&with_psap_elsewhere(&lab), &["ims/urn/"]), "someone other than imsos's PSAP");
    assert_eq!(methods.try_iter().last().unwrap(), ending);
}

#[test]
fn the_labs_own_psap_may_answer_once_it_is_declared() {
    let desk = Desk::new();
    let (_core, lab) = desk.serve(&["ims"]);
    let _methods = stranger(value(&lab, "psap"), "200 OK");
    let run = desk.run(&lab.replace("[ims]", "[ims]\nexternal_psap = true"), &[]);
    assert_eq!(run.code, 0);
    assert!(
        run.with_verdict("pass").contains(&"ims/tel-uri/answer")
            && run.with_verdict("skipped").contains(&"ims/location/ncgi")
    );
    assert!(desk.junit().contains("skipped: imsos does not play the PSAP"));
    assert_eq!(desk.imsos(&["run", "lab.toml", "ims/location/"]).code, 3);
}

#[rstest]
#[case::outside_loopback("pcscf = \"127.0.0.1", "pcscf = \"192.0.2.1", "isolated_lab = true")]
#[case::unknown_key("password", "pasword", "did you mean `password`?")]
#[case::waiver("[timers]", "[[waiver]]\nrule = 'call.cancle'\nreason = 'x'\n[timers]", "did you mean `call.cancel`?")]
fn a_bad_lab_file_is_exit_2(#[case] old: &str, #[case] new: &str, #[case] message: &str) {
    let desk = Desk::new();
    let (_core, lab) = desk.serve(&["ims"]);
    // The filter matches nothing, so nothing could be sent even if the file were taken.
    let run = desk.run(&lab.replace(old, new), &["none"]);
    assert_eq!((run.code, run.stderr.contains(message), run.stderr.contains("secret")), (2, true, false));
}

#[rstest]
fn a_signal_ends_the_call_and_the_reports_are_written(#[values("INT", "TERM")] name: &str) {
    let desk = Desk::new();
    let (_core, lab) = desk.serve(&["ims"]);
    let methods = stranger(value(&lab, "psap"), "180 Ringing");
    desk.save(&lab.replace("[ims]", "[ims]\nexternal_psap = true").replace("\"3s\"", "\"60s\""));
    let child = desk.command(&["run", "lab.toml", "ims/register/"]).spawn().unwrap();
    assert_eq!(methods.recv().unwrap(), "INVITE");
    signal(&child, name);
    assert_stopped(&Finished::of(child.wait_with_output().unwrap(), desk.0.path()), "interrupted");
    assert_eq!(methods.try_iter().last().unwrap(), "CANCEL");
    assert!(desk.junit().contains("inconclusive: not run: interrupted"));
}

#[test]
fn a_core_that_dies_is_not_blamed_for_its_silence() {
    let desk = Desk::new();
    let (core, lab) = desk.serve(&["ims", "--fault", "never-times-out"]);
    desk.save(&lab);
    let mut child = desk.command(&["run", "lab.toml", "*/busy-psap", "*/silent-psap", "*/call/mgcf"]).spawn().unwrap();
    BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    drop(core);
    let run = Finished::of(child.wait_with_output().unwrap(), desk.0.path());
    assert_eq!((run.code, run.with_verdict("inconclusive")), (3, vec!["ims/call/silent-psap", "ims/call/mgcf"]));
    assert!(run.stderr.contains("no longer answers"));
}
