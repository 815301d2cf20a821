//! Datagrams that only keep a path open (RFC 5626 4.4), and their answers.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use crate::sip::Message;

const STUN_COOKIE: [u8; 4] = [0x21, 0x12, 0xa4, 0x42];

/// The seconds between keep-alives when the peer leaves that to us (RFC 5626 4.4.2).
const USUAL_INTERVAL: u32 = 29;

/// How often the peer wants a keep-alive, if its 2xx has given a value to our `keep` (RFC 6223 4.2).
pub fn interval(response: &Message) -> Option<Duration> {
    // The text is searched first, as parsing the Via of every response would cost more.
    if !response.is_success() || !response.header("Via")?.contains("keep=") {
        return None;
    }
    let seconds: u32 = response.via()?.params.value("keep")?.parse().ok()?;
    Some(Duration::from_secs(if seconds == 0 { USUAL_INTERVAL } else { seconds }.into()))
}

/// The keep-alive over UDP.
pub fn binding_request() -> Vec<u8> {
    [&[0, 1, 0, 0], &STUN_COOKIE[..], &fastrand::u128(..).to_be_bytes()[..12]].concat()
}

/// The answer to a keep-alive, which is empty if none is due. `None` if the datagram is no keep-alive.
pub fn answer(datagram: &[u8], source: SocketAddr) -> Option<Vec<u8>> {
    // Some proxies send a few NULs, or one blank.
    if datagram.len() <= 8 && datagram.iter().all(|b| b"\r\n\0 ".contains(b)) {
        return Some(if datagram == b"\r\n\r\n" { b"\r\n".to_vec() } else { Vec::new() });
    }
    let mask = datagram.get(4..20).filter(|mask| mask.starts_with(&STUN_COOKIE) && datagram[0] < 0x40)?;
    Some(if datagram.starts_with(&[0, 1]) { binding_success(mask, source) } else { Vec::new() })
}

/// A STUN Binding response with XOR-MAPPED-ADDRESS. `mask` is the cookie and the transaction id (RFC 5389 15.2).
fn binding_success(mask: &[u8], source: SocketAddr) -> Vec<u8> {
    let (family, address) = match source.ip() {
        IpAddr::V4(ip) => (1, ip.octets().to_vec()),
        IpAddr::V6(ip) => (2, ip.octets().to_vec()),
    };
    let xor = |bytes: &[u8]| bytes.iter().zip(mask).map(|(byte, mask)| byte ^ mask).collect::<Vec<_>>();
    let length = 4 + address.len() as u8;
    [&[1, 1, 0, 4 + length], mask, &[0, 0x20, 0, length, 0, family], &xor(&source.port().to_be_bytes()), &xor(&address)]
        .concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pings_are_answered_and_sip_is_left_alone() {
        let source = "192.0.2.1:32853".parse().unwrap();
        assert_eq!(answer(b"\r\n\r\n", source), Some(b"\r\n".to_vec()));
        assert_eq!(answer(b"\0\0\0\0", source), Some(Vec::new()));
        assert_eq!(answer(b"OPTIONS sip:ims.test SIP/2.0\r\n\r\n", source), None);
        let binding = [&[0, 1, 0, 0], &STUN_COOKIE[..], &[7; 12]].concat();
        let expected =
            [&[1, 1, 0, 12], &binding[4..], &[0, 0x20, 0, 8, 0, 1, 0xa1, 0x47, 0xe1, 0x12, 0xa6, 0x43]].concat();
        assert_eq!(answer(&binding, source), Some(expected));
    }
}
