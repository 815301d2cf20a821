//! One emergency INVITE into start line, Request-URI, header fields and body.

use std::hint::black_box;
use std::time::Instant;

const INVITE: &str = include_str!("../invite.sip");

/// An anonymous handset's INVITE with this Call-ID, with a PIDF-LO or with the SDP alone.
pub fn invite(call_id: usize, has_location: bool) -> String {
    let text = INVITE.replace('\n', "\r\n").replace("{call_id}", &format!("{call_id:016x}"));
    let (head, body) = text.split_once("\r\n\r\n").expect("a header and a body");
    if has_location {
        return format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    }
    let sdp = &body[body.find("v=0").expect("SDP")..body.find("\r\n--part").expect("a second part")];
    let head = head.replace("multipart/mixed;boundary=part", "application/sdp");
    format!("{head}\r\nContent-Length: {}\r\n\r\n{sdp}", sdp.len())
}

pub fn compare() {
    let text = invite(1, false);
    // rsip refuses a URN and an IPv6 host.
    let plain = text.replacen("urn:service:sos.police", "sip:sos@ims.test", 1);
    let parsers: [&dyn Fn() -> bool; 3] = [
        &|| imsos::fuzzing::parse(black_box(text.as_bytes())),
        &|| black_box(rsipstack::sip::SipMessage::try_from(black_box(text.as_bytes()))).is_ok(),
        &|| black_box(rsip::SipMessage::try_from(black_box(plain.as_bytes()))).is_ok(),
    ];
    // They take turns, and the best of each counts.
    let mut best = [f64::MAX; 3];
    for _ in 0..50 {
        for (parser, best) in parsers.iter().zip(&mut best) {
            let began = Instant::now();
            assert!((0..10_000).all(|_| parser()));
            *best = best.min(began.elapsed().as_secs_f64() * 100.0);
        }
    }
    let [own, rsipstack, rsip] = best;
    println!(
        "parse, {} bytes: imsos {own:.2} µs, rsipstack {rsipstack:.2} µs ({:.1} times), rsip {rsip:.2} µs",
        text.len(),
        rsipstack / own
    );
}
