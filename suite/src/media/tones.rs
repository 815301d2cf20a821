//! DTMF digits as telephone events in RTP (RFC 4733).

use super::rtp;

/// In the order of their event codes (3.2).
const DIGITS: &str = "0123456789*#ABCD";
/// In dB below the reference level.
const VOLUME: u8 = 10;

/// How many packet intervals a key is held down.
const HELD: u32 = 4;
/// The last packet of a digit goes three times (2.5.1.4).
const PACKETS: u32 = HELD + 2;
/// How many packet intervals one digit takes, with the pause after it.
pub const INTERVALS: u32 = PACKETS + 2;

pub fn event_code(digit: char) -> Option<u8> {
    DIGITS.find(digit.to_ascii_uppercase()).map(|code| code as u8)
}

/// The payload for the interval with this number since the key was pressed. `None` in the pause after the digit.
pub fn payload(code: u8, interval: u32, ticks_per_interval: u32) -> Option<[u8; 4]> {
    let held = (interval + 1).min(HELD);
    let end = if held == HELD { 0x80 } else { 0 };
    let [high, low] = ((held * ticks_per_interval) as u16).to_be_bytes();
    (interval < PACKETS).then_some([code, end | VOLUME, high, low])
}

/// The digit in a packet with one of these payload types, and the timestamp that all its packets share.
pub fn read(datagram: &[u8], payload_types: &[u8]) -> Option<(char, u32)> {
    let (header, [code, _, _, _, ..]) = rtp::split(datagram)? else { return None };
    let digit = DIGITS.chars().nth(usize::from(*code))?;
    payload_types.contains(&header.payload_type).then_some((digit, header.timestamp))
}

#[test]
fn a_digit_grows_and_then_ends_three_times() {
    let payloads = Vec::from_iter((0..INTERVALS).filter_map(|at| payload(event_code('#')?, at, 160)).map(hex::encode));
    assert_eq!(payloads, ["0b0a00a0", "0b0a0140", "0b0a01e0", "0b8a0280", "0b8a0280", "0b8a0280"]);
}
