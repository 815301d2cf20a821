//! Where a log has lost something, `check` says so. It neither passes in silence nor blames the sender.

use fastrand::Rng;
use rstest::rstest;

use super::{INVITE, Sent, Writer, logs};
use crate::TestDir;
use crate::common::ecall_invite;

fn log_of(write: Writer, messages: &[&[u8]]) -> Vec<u8> {
    write(&Vec::from_iter(messages.iter().map(|bytes| Sent::new(*bytes))), &mut Rng::with_seed(3))
}

/// The INVITE with only its SDP, and with only its location.
fn single_parts() -> [String; 2] {
    let (head, body) = INVITE.split_once("\r\n\r\n").unwrap();
    let kept = head.lines().filter(|line| !line.starts_with("Content-") && !line.starts_with("Geolocation"));
    let head = String::from_iter(kept.map(|line| format!("{line}\r\n")));
    [("application/sdp", "v=0"), ("application/pidf+xml", "<?xml")].map(|(kind, start)| {
        let part = body[body.find(start).unwrap()..].split("\r\n--").next().unwrap();
        format!("{head}Content-Type: {kind}\r\nContent-Length: {}\r\n\r\n{part}", part.len())
    })
}

/// The logger stops at some byte of the message, and goes on with the next.
#[rstest]
fn a_message_that_is_cut_anywhere_is_counted_and_not_judged(#[values(0, 1, 2)] body: usize) {
    let [sdp, xml] = single_parts();
    let (dir, message) = (TestDir::new(), [INVITE, &sdp, &xml][body]);
    let mut names = Vec::new();
    // A cut within the last line end loses nothing.
    for at in (message.find("CSeq").unwrap()..message.len() - 4).step_by(11) {
        let stopped = [&message.as_bytes()[..at], b"\0", &message.as_bytes()[at + 1..]].concat();
        let escaped = log_of(logs::escaped, &[&message.as_bytes()[..at], INVITE.as_bytes()]);
        let forms = [
            ("asterisk", log_of(logs::asterisk, &[&stopped, INVITE.as_bytes()])),
            ("freeswitch", log_of(logs::freeswitch_trace, &[&stopped, INVITE.as_bytes()])),
            ("escaped", escaped),
        ];
        for (name, log) in forms {
            names.push(format!("cut/{name}-{at}"));
            dir.write(&names[names.len() - 1], log);
        }
    }
    let check = dir.imsos(&["check", "cut", "--jobs", "1"]);
    let is_said =
        |name: &&String| check.stderr.contains(&format!("{name}: it has messages that the recording tool has cut"));
    assert_eq!((check.code, Vec::from_iter(names.iter().filter(|name| !is_said(name)))), (3, vec![]));
}

#[rstest]
fn a_log_whose_addresses_were_hidden_by_hand_passes(
    #[values(logs::asterisk, logs::pjsua, logs::oracle, logs::homer, logs::qcat, logs::xlog, logs::android)]
    write: Writer,
    #[values("192.0.2.2", "192.0.2.200")] hidden: &str,
) {
    let message = single_parts()[0].clone();
    let host = message.split("c=IN IP4 ").nth(1).unwrap().lines().next().unwrap();
    let log = logs::replace(&log_of(write, &[message.as_bytes()]), host, hidden);
    assert_eq!(TestDir::new().check(log, &[]).code, 0);
}

#[test]
fn a_body_that_android_has_logged_in_chunks_is_joined() {
    let dir = TestDir::new();
    let [sdp, xml] = single_parts();
    for (at, message) in [INVITE, &sdp, &xml].into_iter().enumerate() {
        for chunk in 40..730 {
            dir.write(&format!("logs/{at}-{chunk}"), logs::android_in_chunks(&[Sent::new(message)], chunk, false));
        }
    }
    assert_eq!(dir.imsos(&["check", "logs", "--jobs", "1"]).code, 0);
    let locations = Vec::from_iter(dir.decoded(&["logs"]).into_iter().map(|message| message["location"].clone()));
    assert_eq!(locations.iter().filter(|location| *location == "Point 10.5 -30.25").count(), 2 * 690);
}

#[test]
fn joining_chunks_does_not_hide_the_senders_defect() {
    let dir = TestDir::new();
    let broken = Sent::new(INVITE.replace("</gml:pos>", "</gml:POS>"));
    for chunk in (360..700).step_by(7) {
        dir.write(&format!("logs/{chunk}"), logs::android_in_chunks(std::slice::from_ref(&broken), chunk, false));
    }
    let check = dir.imsos(&["check", "logs", "--jobs", "1", "--out", "reports/latest"]);
    assert_eq!((check.broken(), check.with_verdict("pass")), (vec!["location.pidf-valid"], vec![]));
}

#[rstest]
fn split_records_are_joined_in_a_file_with_other_line_ends(#[values("\n", "\r\n")] end: &str) {
    let dir = TestDir::new();
    for at in 1..INVITE.len() {
        let pieces = [&INVITE[..at], &INVITE[at..]].map(|piece| Sent { is_tcp: true, ..Sent::new(piece) });
        let log = Vec::from_iter(pieces.iter().map(|piece| logs::sofia_record(piece, &piece.bytes))).concat();
        dir.write(&format!("logs/{at}"), logs::replace(&logs::replace(&log, "\r\n", "\n"), "\n", end));
    }
    assert_eq!(dir.imsos(&["check", "logs", "--jobs", "1"]).code, 0);
}

#[test]
fn the_psap_behind_a_proxy_is_found_with_no_addresses() {
    let sample = include_bytes!("../../../../vectors/forms/logs/homer.txt");
    let lines = sample.split_inclusive(|byte| *byte == b'\n');
    let bare = Vec::from_iter(lines.filter(|line| !line.starts_with(b"proto:"))).concat();
    assert_eq!(TestDir::new().check(&bare, &[]).broken(), ["location.pidf-intact"]);
    // With a further Record-Route in the answer, the call has gone on to a node that the log does not show.
    let deeper = logs::replace(&bare, "Contact: <sip:psap", "Record-Route: <sip:192.0.2.5;lr>\r\nContact: <sip:psap");
    assert_eq!(TestDir::new().check(deeper, &[]).code, 0);
}

#[test]
fn a_call_in_two_files_draws_a_warning() {
    let dir = TestDir::new();
    dir.write("logs/1", INVITE);
    dir.write("logs/2", INVITE.replace("vector@", "other@"));
    assert_eq!(dir.imsos(&["check", "logs"]).stderr, "");
    dir.write("logs/3", INVITE);
    assert!(dir.imsos(&["check", "logs"]).stderr.contains("logs/1 and logs/3 have messages of the same call"));
}

#[rstest]
#[case::cut_at_its_nul(|log: &[u8]| [log.split(|byte| *byte == 0).next().unwrap(), b"\n", INVITE.as_bytes()].concat(), 3)]
#[case::saved_as_utf_8(|log: &[u8]| String::from_utf8_lossy(log).into_owned().into_bytes(), 0)]
#[case::with_dots(|log: &[u8]| logs::replace(log, "\x03\0", ".."), 0)]
fn the_vehicle_is_not_blamed_for_an_msd_that_was_handled_as_text(
    #[case] spoil: fn(&[u8]) -> Vec<u8>,
    #[case] code: i32,
) {
    let invite = ecall_invite("urn:service:sos.ecall.manual", b"\x03\0\xff\xff\xff\xff\xff\xff\xff\xff");
    for log in [log_of(logs::sipdump, &[&invite]), log_of(logs::homer, &[&invite]), invite] {
        let check = TestDir::new().check(spoil(&log), &[]);
        assert_eq!((check.code, check.stderr.is_empty()), (code, false));
    }
}

#[rstest]
#[case::a_field_is_wrapped(logs::xlog, "+sip.instance", "+sip.ins\r\ntance=;", 3, "whose lines the log has broken")]
#[case::a_line_in_the_body(logs::pjsua, "v=0", "poll done\nv=0", 3, "mixed with other text")]
#[case::qcat_has_fewer_bytes(logs::qcat, "Logged Bytes = ", "Logged Bytes = 9\r\nX = ", 3, "cut short")]
#[case::the_start_line_is_missing(logs::xlog, "INVITE urn:", "", 3, "header fields with no start line")]
#[case::no_addresses(logs::xlog, "received from", "", 0, "messages with no addresses")]
#[case::hidden_addresses(logs::asterisk, "192.0.2.20", "x.x.x.x", 0, "messages with no addresses")]
#[case::a_little_less(logs::oracle, "Length: 719", "Length: 714", 0, "do not fit their Content-Length")]
#[case::the_largest_length(logs::xlog, "Length: 719", "Length: 18446744073709551615", 0, "do not fit")]
#[case::another_length(logs::xlog, "Content-Length: ", "Content-Length: 1", 0, "do not fit their Content-Length")]
fn what_is_lost_is_said(
    #[case] write: Writer,
    #[case] old: &str,
    #[case] new: &str,
    #[case] code: i32,
    #[case] words: &str,
) {
    let log = logs::replace(&log_of(write, &[INVITE.as_bytes(), INVITE.as_bytes()]), old, new);
    let check = TestDir::new().check(log, &[]);
    assert_eq!((check.code, check.broken(), check.stderr.contains(words)), (code, vec![], true));
}

#[rstest]
#[case::in_text(logs::xlog, false)]
#[case::in_sipdump(logs::sipdump, true)]
#[case::in_a_dump(logs::freeswitch_dump, true)]
fn an_msd_is_judged_only_where_its_bytes_are_kept(#[case] write: Writer, #[case] is_judged: bool) {
    let invite = ecall_invite("urn:service:sos.ecall.manual", b"\x03\0\r\x0b\n\xff");
    let check = TestDir::new().check(log_of(write, &[&invite]), &[]);
    let has_finding = check.broken().iter().any(|rule| rule.starts_with("ue.msd-"));
    assert_eq!((has_finding, check.stderr.contains("MSDs that are not judged")), (is_judged, !is_judged));
}

#[test]
fn start_lines_that_a_log_only_quotes_are_no_messages() {
    let quoting =
        "Jan  1 10:00:00 ue app[7]: got SIP/2.0 403 Forbidden\nJan  1 10:00:00 ue app[7]: INFO: trying again\n";
    let with_field = INVITE.replace("Max-Forwards", "X-Earlier: got SIP/2.0 503 Service Unavailable\r\nMax-Forwards");
    let lines = String::from_iter(with_field.lines().map(|line| format!("Jan  1 10:00:01 ue app[7]: {line}\n")));
    for log in [format!("{quoting}{lines}{quoting}"), format!("{quoting}{with_field}\n{quoting}")] {
        let dir = TestDir::new();
        assert_eq!((dir.check(log, &[]).code, dir.decoded(&["input"]).len()), (0, 1));
    }
}

#[rstest]
#[case::with_its_own("received from 192.0.2.20:5060: ", "", Some("192.0.2.20:5060"))]
#[case::after_other_lines("", "Jan  1 10:00:00 sbc relay[9]: idle\n", None)]
fn the_addresses_of_another_line_are_not_a_messages(
    #[case] words: &str,
    #[case] between: &str,
    #[case] source: Option<&str>,
) {
    let dir = TestDir::new();
    let other = "Jan  1 10:00:00 sbc relay[9]: media 192.0.2.77:4000 -> 192.0.2.78:4002\n";
    dir.write("log", format!("{other}{between}Jan  1 10:00:01 sbc proxy[7]: {words}{INVITE}"));
    assert_eq!(dir.decoded(&["log"])[0]["source"].as_str(), source);
}

#[test]
fn samsungs_log_has_no_fields_to_judge() {
    let line = "01-01 10:00:00.100  2101  2188 I SIPMSG[0]: [-->] INVITE urn:service:sos SIP/2.0 [CSeq: 1 INVITE]\n";
    let check = TestDir::new().check(line, &[]);
    assert_eq!((check.code, check.stderr.contains("cut short")), (3, true));
}

/// From the line at `first` on, the file has other line ends.
#[rstest]
fn other_line_ends_read_like_clean_ones(
    #[values(["\r\n", "\n"], ["\n", "\r\n"], ["\r\n", "\r"], ["\r\r\n", "\r\r\n"])] ends: [&str; 2],
) {
    let dir = TestDir::new();
    let lines = Vec::from_iter(INVITE.split_terminator("\r\n"));
    for first in 0..lines.len() {
        let text = String::from_iter(
            lines.iter().enumerate().map(|(at, line)| [line, ends[usize::from(at >= first)]].concat()),
        );
        dir.write(&format!("files/{first}"), text);
    }
    let check = dir.imsos(&["check", "files", "--jobs", "1"]);
    let located = dir.decoded(&["files"]).iter().filter(|message| message["location"].is_string()).count();
    assert_eq!((check.code, located), (0, lines.len()));
}

#[rstest]
#[case::padded_lines("\r\n", " \r\n")]
#[case::non_breaking_spaces(" ", "\u{a0}")]
fn stray_blanks_change_nothing(#[case] old: &str, #[case] new: &str) {
    let sample = include_bytes!("../../../../vectors/forms/logs/oracle.log");
    assert_eq!(TestDir::new().check(logs::replace(sample, old, new), &[]).broken(), ["location.cell-intact"]);
}

#[test]
fn a_finding_behind_a_prefix_names_the_line_of_the_file() {
    let broken = INVITE.replace("-000001-0", "-000001-7");
    let mut log = String::new();
    for line in broken.lines() {
        log += &format!("Jan  1 10:00:01 ue app[7]: {line}\n");
    }
    let check = TestDir::new().check(&log, &[]);
    let line = log.lines().position(|line| line.contains("-000001-7")).unwrap() + 1;
    assert_eq!(check.cases()[0]["findings"][0]["file_line"], line);
}
