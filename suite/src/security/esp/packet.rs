//! One direction of ESP in transport mode (RFC 4303), with the keys of TS 33.203 annex I.

use aes::Aes128;
use aes::cipher::block_padding::NoPadding;
use aes::cipher::{BlockModeDecrypt, BlockModeEncrypt, KeyIvInit};
use hmac::{Hmac, KeyInit, Mac};

use crate::ims::aka::Key;
use crate::ims::sec_agree::{Cipher, Integrity, Suite};

const HEADER: usize = 8;
const BLOCK: usize = 16;
const CHECKSUM: usize = 12;

#[derive(Clone, Copy)]
pub struct Protection {
    pub suite: Suite,
    pub ck: Key,
    pub ik: Key,
}

impl Protection {
    fn checksum(&self, bytes: &[u8]) -> Vec<u8> {
        fn with<M: Mac + KeyInit>(key: &[u8], bytes: &[u8]) -> Vec<u8> {
            let mac = M::new_from_slice(key).expect("HMAC takes a key of any length");
            mac.chain_update(bytes).finalize().into_bytes()[..CHECKSUM].to_vec()
        }
        match self.suite.0 {
            Integrity::Sha1 => with::<Hmac<sha1::Sha1>>(&[&self.ik[..], &[0; 4]].concat(), bytes),
            Integrity::Md5 => with::<Hmac<md5::Md5>>(&self.ik, bytes),
        }
    }

    pub fn seal(&self, spi: u32, sequence: u32, protocol: u8, payload: &[u8]) -> Vec<u8> {
        let is_encrypted = self.suite.1 == Cipher::AesCbc;
        let length = (payload.len() + 2).next_multiple_of(if is_encrypted { BLOCK } else { 4 });
        let padding = Vec::from_iter(1..=(length - payload.len() - 2) as u8);
        self.seal_with_trailer(spi, sequence, [payload, &padding, &[padding.len() as u8, protocol]].concat())
    }

    pub fn seal_with_trailer(&self, spi: u32, sequence: u32, mut body: Vec<u8>) -> Vec<u8> {
        if self.suite.1 == Cipher::AesCbc {
            let length = body.len();
            let iv = fastrand::u128(..).to_be_bytes();
            let cipher = cbc::Encryptor::<Aes128>::new(&self.ck.into(), &iv.into());
            cipher.encrypt_padded::<NoPadding>(&mut body, length).expect("whole blocks");
            body.splice(..0, iv);
        }
        let packet = [&spi.to_be_bytes()[..], &sequence.to_be_bytes(), &body].concat();
        [&packet[..], &self.checksum(&packet)].concat()
    }

    /// The sequence number, the protocol and the payload of a packet whose checksum is right.
    pub fn open(&self, packet: &[u8]) -> Option<(u32, u8, Vec<u8>)> {
        let (signed, checksum) = packet.split_last_chunk::<CHECKSUM>()?;
        if self.checksum(signed) != checksum {
            return None;
        }
        let ([_, _, _, _, sequence @ ..], body) = signed.split_first_chunk::<HEADER>()?;
        let mut body = body.to_vec();
        if self.suite.1 == Cipher::AesCbc {
            let (iv, blocks) = body.split_first_chunk_mut::<BLOCK>()?;
            cbc::Decryptor::<Aes128>::new(&self.ck.into(), &(*iv).into()).decrypt_padded::<NoPadding>(blocks).ok()?;
            body.drain(..BLOCK);
        }
        let (protocol, padding) = (body.pop()?, body.pop()?);
        body.truncate(body.len().checked_sub(padding.into())?);
        Some((u32::from_be_bytes(*sequence), protocol, body))
    }
}

/// Which of the last 64 sequence numbers have come (RFC 4303 3.4.3).
#[derive(Clone, Copy, Default)]
pub struct Window {
    highest: u32,
    seen: u64,
}

impl Window {
    /// Notes a sequence number. Returns false if it has come before, or is older than the window.
    pub fn admit(&mut self, sequence: u32) -> bool {
        if sequence > self.highest {
            self.seen = self.seen.checked_shl(sequence - self.highest).unwrap_or(0);
            self.highest = sequence;
        }
        let Some(bit) = 1_u64.checked_shl(self.highest - sequence) else { return false };
        if sequence == 0 || self.seen & bit != 0 {
            return false;
        }
        self.seen |= bit;
        true
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    #[rstest]
    fn a_packet_opens_unless_any_byte_is_changed(
        #[values(Integrity::Sha1, Integrity::Md5)] integrity: Integrity,
        #[values(Cipher::AesCbc, Cipher::Null)] cipher: Cipher,
    ) {
        let protection = Protection { suite: (integrity, cipher), ck: [1; 16], ik: [2; 16] };
        let packet = protection.seal(300, 7, 17, b"INVITE");
        assert_eq!(protection.open(&packet), Some((7, 17, b"INVITE".to_vec())));
        assert_eq!(packet.windows(6).any(|word| word == b"INVITE"), cipher == Cipher::Null);
        for at in 0..packet.len() {
            let mut changed = packet.clone();
            changed[at] ^= 1;
            assert_eq!((protection.open(&changed), protection.open(&packet[..at])), (None, None));
        }
    }

    #[test]
    fn the_window_takes_each_number_once_and_none_that_is_too_old() {
        let mut window = Window::default();
        let admitted = [0, 2, 1, 2, 1, 100, 37, 36, 37, 101].into_iter().filter(|sequence| window.admit(*sequence));
        assert_eq!(Vec::from_iter(admitted), [2, 1, 100, 37, 101]);
    }
}
