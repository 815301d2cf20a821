//! Content-Length over TCP, and over the transports that do not need it.

use rstest::rstest;

use super::packets::{RAW_IP, Sequences, ip, pcap};
use super::{INVITE, Sent, Writer, logs};
use crate::TestDir;

const OPTIONS: &str = "OPTIONS sip:ims.test SIP/2.0\r\nVia: SIP/2.0/TCP 192.0.2.20;branch=z9hG4bK2\r\nMax-Forwards: 70\r\n\
    From: <sip:a@ims.test>;tag=1\r\nTo: <sip:ims.test>\r\nCall-ID: 2\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n";

fn over_tcp(text: &str) -> Sent {
    Sent { is_tcp: true, ..Sent::new(text.replace("/UDP", "/TCP")) }
}

fn invite_claiming(more: usize) -> String {
    let length = INVITE.split_once("\r\n\r\n").unwrap().1.len();
    INVITE.replace(&format!("Content-Length: {length}"), &format!("Content-Length: {}", length + more))
}

/// One connection with these segments. One that is `None` has been lost, and had ten bytes.
fn connection(segments: &[Option<&str>], has_fin: bool) -> Vec<u8> {
    let (mut frames, mut sequences) = (Vec::new(), Sequences::default());
    for (at, text) in segments.iter().enumerate() {
        let sent = over_tcp(text.unwrap_or("0123456789"));
        let (protocol, payload) = sequences.wrap(&sent, &sent.bytes, has_fin && at + 1 == segments.len());
        frames.extend(text.map(|_| sent.frame(ip(sent.hosts(), protocol, &payload))));
    }
    pcap(RAW_IP, &frames)
}

#[rstest]
fn a_length_that_is_too_long_is_found_and_the_next_message_is_kept(
    #[values(1, 40, 5000)] more: usize,
    #[values(false, true)] is_one_segment: bool,
) {
    let (dir, invite) = (TestDir::new(), invite_claiming(more));
    let both = format!("{invite}{OPTIONS}");
    let segments = if is_one_segment { vec![Some(&*both)] } else { vec![Some(&*invite), Some(OPTIONS)] };
    let check = dir.check(connection(&segments, true), &[]);
    assert_eq!((check.code, check.broken(), &*check.stderr), (1, vec!["sip.content-length"], ""));
    let frames = Vec::from_iter(dir.decoded(&["input"]).iter().map(|message| message["frame"].clone()));
    assert_eq!(frames, [1, segments.len()]);
}

#[rstest]
#[case::closed(&[Some("")], true, 1)]
#[case::the_capture_ends(&[], false, 3)]
#[case::a_segment_is_lost(&[None, Some("")], true, 3)]
#[case::lost_before_the_next(&[None, Some(OPTIONS)], false, 3)]
fn the_sender_is_blamed_only_if_nothing_is_missing(
    #[case] then: &[Option<&str>],
    #[case] has_fin: bool,
    #[case] code: i32,
) {
    let invite = invite_claiming(10);
    assert_eq!(TestDir::new().check(connection(&[&[Some(&*invite)], then].concat(), has_fin), &[]).code, code);
}

#[test]
fn a_message_in_a_body_is_no_next_message() {
    let head = OPTIONS
        .replace("Content-Length: 0", &format!("Content-Type: message/sip\r\nContent-Length: {}", OPTIONS.len()));
    let dir = TestDir::new();
    assert_eq!(dir.check(connection(&[Some(&head), Some(OPTIONS)], true), &[]).code, 0);
    assert_eq!(dir.decoded(&["input"]).len(), 1);
}

#[rstest]
fn a_log_that_keeps_the_bytes_shows_a_wrong_length(
    #[values(logs::sipdump, logs::freeswitch_dump, logs::asterisk, logs::pjsua, logs::freeswitch_trace)] write: Writer,
) {
    let log = write(&[over_tcp(&invite_claiming(40)), over_tcp(OPTIONS)], &mut fastrand::Rng::with_seed(1));
    assert_eq!(TestDir::new().check(log, &[]).broken(), ["sip.content-length"]);
}

#[rstest]
#[case("TCP", "tcp", &["tcp.content-length"])]
#[case("TLS", "tcp", &["tcp.content-length"])]
#[case("WS", "ws", &[])]
#[case("WSS", "ws", &[])]
#[case("SCTP", "sctp", &[])]
fn only_a_stream_needs_a_length(#[case] via: &str, #[case] transport: &str, #[case] rules: &[&str]) {
    let dir = TestDir::new();
    let check = dir.check(OPTIONS.replace("TCP", via).replace("Content-Length: 0\r\n", "").replace('\r', ""), &[]);
    assert_eq!((check.broken(), &dir.decoded(&["input"])[0]["transport"]), (rules.to_vec(), &transport.into()));
}
