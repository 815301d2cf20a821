//! The ciphers of ESP between a handset and its P-CSCF, with the keys of TS 33.203 annex I.
//!
//! Release 14 no longer has Triple DES, and equipment still offers it. Its key is CK and then the first half of CK.

use std::borrow::Cow;

use aes::Aes128;
use aes::cipher::block_padding::NoPadding;
use aes::cipher::{BlockModeDecrypt, KeyIvInit};
use des::TdesEde3;
use etherparse::IpNumber;

use crate::ims::aka::Key;
use crate::input::packets::number;

/// The SPI and the sequence number.
const HEADER: usize = 8;

/// What an ESP packet carries.
pub struct Payload<'a> {
    pub protocol: IpNumber,
    pub bytes: Cow<'a, [u8]>,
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

#[derive(Clone, Copy)]
pub enum Cipher {
    Null,
    /// Each with CK.
    AesCbc(Key),
    TripleDesCbc(Key),
}

fn decrypt<Mode: KeyIvInit + BlockModeDecrypt>(key: &[u8], iv_length: usize, body: &[u8]) -> Option<Vec<u8>> {
    let (iv, blocks) = body.split_at_checked(iv_length)?;
    let mut plain = blocks.to_vec();
    Mode::new_from_slices(key, iv).ok()?.decrypt_padded::<NoPadding>(&mut plain).ok()?;
    Some(plain)
}

impl Cipher {
    /// The payload of a packet, if it was made with this cipher. A packet does not say how long its checksum is, so
    /// each length is tried. The checksum itself is not verified.
    pub fn open(self, packet: &[u8]) -> Option<Payload<'_>> {
        let body = |checksum: usize| packet.get(HEADER..packet.len().checked_sub(checksum)?);
        let decrypted = |plain: Vec<u8>| {
            let (protocol, payload) = without_trailer(&plain)?;
            Some(Payload { protocol, bytes: payload.to_vec().into() })
        };
        match self {
            // With AES-GMAC a packet has an IV, though it is not encrypted.
            Self::Null => [(0, 12), (0, 16), (8, 16), (0, 24), (0, 32)].into_iter().find_map(|(iv, checksum)| {
                let (protocol, payload) = without_trailer(body(checksum)?.get(iv..)?)?;
                Some(Payload { protocol, bytes: payload.into() })
            }),
            Self::AesCbc(ck) => [12, 16]
                .into_iter()
                .find_map(|checksum| decrypted(decrypt::<cbc::Decryptor<Aes128>>(&ck, 16, body(checksum)?)?)),
            Self::TripleDesCbc(ck) => {
                let key = [&ck[..], &ck[..8]].concat();
                decrypted(decrypt::<cbc::Decryptor<TdesEde3>>(&key, 8, body(12)?)?)
            }
        }
    }
}
