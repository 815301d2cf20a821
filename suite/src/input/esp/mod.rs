//! ESP in a capture: with the null cipher, or encrypted with a key that the capture or the lab file gives away.

mod associations;
mod cipher;

pub use associations::Associations;
use etherparse::IpNumber;

use super::packets::number;

/// The SPI and the sequence number.
const HEADER: usize = 8;

/// What an ESP packet carries.
pub struct Payload<'a> {
    pub protocol: IpNumber,
    pub bytes: std::borrow::Cow<'a, [u8]>,
}

/// The protocol and the payload, if the bytes end in an ESP trailer and begin with the header that it names. Nothing
/// else tells whether they are clear text (RFC 5879).
fn without_trailer(plain: &[u8]) -> Option<(IpNumber, &[u8])> {
    let [padded @ .., padding, next] = plain else { return None };
    let (payload, padding) = padded.split_at(padded.len().checked_sub(usize::from(*padding))?);
    let is_padding = padding.iter().zip(1..=255).all(|(byte, due)| [0, due].contains(byte));
    let has_length = |at, more| number(payload, at).is_some_and(|own| usize::from(own) + more == payload.len());
    let fits = match IpNumber(*next) {
        IpNumber::UDP => has_length(4, 0),
        IpNumber::IPV4 => has_length(2, 0),
        IpNumber::IPV6 => has_length(4, 40),
        IpNumber::TCP => etherparse::TcpSlice::from_slice(payload).is_ok(),
        IpNumber::ICMP | IpNumber::IPV6_ICMP => payload.len() >= 8,
        _ => false,
    };
    (is_padding && fits).then_some((IpNumber(*next), payload))
}
