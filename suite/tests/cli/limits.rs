//! Each limit on a message, at it and just past it, with little memory and processor time.

use std::process::Command;

use rstest::rstest;

use crate::TestDir;
use crate::common::{Finished, IMSOS};

const HEAD: &str = "INVITE urn:service:sos SIP/2.0\r\nVia: SIP/2.0/UDP 192.0.2.1;branch=z9hG4bK1\r\nMax-Forwards: 70\r\n\
    From: <sip:a@ims.test>;tag=1\r\nTo: <urn:service:sos>\r\nCall-ID: 1\r\nCSeq: 1 INVITE\r\nContact: <sip:192.0.2.1>\r\n";

/// It has nine header lines of its own.
fn message(more: &str, media_type: &str, body: &str) -> String {
    format!("{HEAD}{more}Content-Type: {media_type}\r\nContent-Length: {:06}\r\n\r\n{body}", body.len())
}

fn of_size(bytes: usize) -> String {
    message("", "text/plain", &"x".repeat(bytes - message("", "text/plain", "").len()))
}

fn with_headers(count: usize) -> String {
    message(&"X-Filler: 1\r\n".repeat(count - 9), "text/plain", "x")
}

fn with_parts(count: usize) -> String {
    message("", "multipart/mixed;boundary=b", &("--b\r\n\r\nx\r\n".repeat(count) + "--b--\r\n"))
}

fn with_nesting(depth: usize) -> String {
    let wrap = |(media_type, body): (String, String), level| {
        let part = format!("--b{level}\r\nContent-Type: {media_type}\r\n\r\n{body}\r\n--b{level}--\r\n");
        (format!("multipart/mixed;boundary=b{level}"), part)
    };
    let (media_type, body) = (0..depth).fold(("text/plain".to_owned(), "x".to_owned()), wrap);
    message("", &media_type, &body)
}

fn located(xml: &str) -> String {
    message("Geolocation: <cid:a@ims.test>\r\nContent-ID: <a@ims.test>\r\n", "application/pidf+xml", xml)
}

fn with_depth(depth: usize) -> String {
    located(&("<a>".repeat(depth) + &"</a>".repeat(depth)))
}

/// Each entity is ten of the one before.
fn with_entities(count: usize) -> String {
    let entity = |at: usize| format!("<!ENTITY e{} \"{}\">", at + 1, format!("&e{at};").repeat(10));
    let declared =
        format!("<!DOCTYPE a [<!ENTITY e0 \"x\">{}]><a>&e{count};</a>", String::from_iter((0..count).map(entity)));
    located(if count == 0 { "<a/>" } else { &declared })
}

fn check(text: String) -> Finished {
    let dir = TestDir::new();
    std::fs::write(dir.0.path().join("message"), text).unwrap();
    let script = "ulimit -t 10; ulimit -v 300000; exec \"$0\" check message --out reports/latest";
    Finished::of(Command::new("sh").args(["-c", script, IMSOS]).current_dir(&dir.0).output().unwrap(), dir.0.path())
}

#[rstest]
#[case::size(of_size, 256 * 1024, 256 * 1024 + 1, "more than 262144 bytes")]
#[case::headers(with_headers, 1000, 1001, "1000 header")]
#[case::parts(with_parts, 100, 101, "100 parts")]
#[case::nesting(with_nesting, 8, 9, "8 deep")]
#[case::xml_depth(with_depth, 64, 65, "over 64 deep")]
#[case::xml_entities(with_entities, 0, 12, "DTD")]
fn past_a_limit_comes_a_finding_that_names_it(
    #[case] build: fn(usize) -> String,
    #[case] within: usize,
    #[case] past: usize,
    #[case] words: &str,
) {
    let [within, past] = [within, past].map(|size| check(build(size)));
    assert!(within.code < 2 && !within.stdout.contains(words));
    assert_eq!((past.code, past.stdout.contains(words)), (1, true));
}
