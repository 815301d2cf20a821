//! Which key belongs to which SPI, as the registrations in a capture show it (TS 33.203 7.2).
//!
//! Security-Client and Security-Server give the SPIs of a handset. The 401 with the same Call-ID gives the nonce. CK
//! stands beside that nonce in the 401 that the S-CSCF sends to the P-CSCF, or follows from its RAND and the
//! subscriber's keys.

use std::net::IpAddr;

use hashlink::LruCache;

use super::cipher::{Cipher, Payload};
use crate::ims::aka::{Challenge, Key, Keys};
use crate::ims::sec_agree;
use crate::input::CapturedMessage;
use crate::sip::{Digest, Message};

/// How many of the latest registrations are remembered. Each has four SPIs.
const MAX_REGISTRATIONS: usize = 10_000;
/// How many challenges of one Call-ID, and how many Call-IDs of one SPI, are tried.
const MAX_TRIED: usize = 4;

#[derive(Default)]
struct Association {
    /// Hashes of the Call-IDs that have named its SPI, the latest first.
    call_ids: Vec<u64>,
    /// What has opened its last packet.
    cipher: Option<Cipher>,
}

pub struct Associations {
    subscriber: Option<Keys>,
    /// By the handset's address and the SPI.
    by_spi: LruCache<(IpAddr, u32), Association>,
    /// The RANDs of the challenges for each Call-ID, the latest first.
    challenges: LruCache<u64, Vec<Key>>,
    /// CK by RAND.
    seen_keys: LruCache<Key, Key>,
}

fn call_id_hash(message: &Message) -> u64 {
    std::hash::BuildHasher::hash_one(&foldhash::fast::FixedState::default(), message.call_id())
}

fn put_first<T: PartialEq>(list: &mut Vec<T>, item: T) {
    list.retain(|own| *own != item);
    list.insert(0, item);
    list.truncate(MAX_TRIED);
}

impl Associations {
    pub fn new(subscriber: Option<Keys>) -> Self {
        Self {
            subscriber,
            by_spi: LruCache::new(4 * MAX_REGISTRATIONS),
            challenges: LruCache::new(MAX_REGISTRATIONS),
            seen_keys: LruCache::new(MAX_REGISTRATIONS),
        }
    }

    pub fn learn(&mut self, captured: &CapturedMessage) {
        let (message, Some([source, destination])) = (&captured.message, captured.ends) else { return };
        if message.is("REGISTER") {
            self.learn_spis(message, sec_agree::CLIENT, source.ip());
        } else if message.status() == Some(401) {
            self.learn_spis(message, sec_agree::SERVER, destination.ip());
            self.learn_challenges(message);
        }
    }

    fn learn_spis(&mut self, message: &Message, header: &str, handset: IpAddr) {
        for entry in sec_agree::Entry::all(message, header) {
            let Some(ports) = entry.ports() else { continue };
            for spi in [ports.spi_c, ports.spi_s] {
                let mut association = self.by_spi.remove(&(handset, spi)).unwrap_or_default();
                put_first(&mut association.call_ids, call_id_hash(message));
                self.by_spi.insert((handset, spi), association);
            }
        }
    }

    fn learn_challenges(&mut self, message: &Message) {
        for digest in Digest::all(message, "WWW-Authenticate").filter(|digest| digest.is_aka()) {
            let Some(challenge) = digest.get("nonce").and_then(Challenge::from_nonce) else { continue };
            if let Some(ck) = digest.get("ck").and_then(|ck| Key::try_from(hex::decode(ck).ok()?).ok()) {
                self.seen_keys.insert(challenge.rand, ck);
            }
            let mut rands = self.challenges.remove(&call_id_hash(message)).unwrap_or_default();
            put_first(&mut rands, challenge.rand);
            self.challenges.insert(call_id_hash(message), rands);
        }
    }

    /// The ciphers that the association of these Call-IDs may have.
    fn candidates(&mut self, call_ids: &[u64]) -> Vec<Cipher> {
        let mut ciphers = Vec::new();
        for call_id in call_ids {
            for rand in self.challenges.get(call_id).into_iter().flatten() {
                let derived = || Some(self.subscriber.as_ref()?.derive(rand).ck);
                if let Some(ck) = self.seen_keys.get(rand).copied().or_else(derived) {
                    ciphers.extend([Cipher::AesCbc(ck), Cipher::TripleDesCbc(ck)]);
                }
            }
        }
        ciphers.push(Cipher::Null);
        ciphers
    }

    /// The SPI and the payload of an ESP packet between two hosts.
    pub fn open<'a>(&mut self, hosts: [IpAddr; 2], packet: &'a [u8]) -> Option<(u32, Payload<'a>)> {
        let spi = u32::from_be_bytes(*packet.first_chunk()?);
        let Some(handset) = hosts.into_iter().find(|host| self.by_spi.contains_key(&(*host, spi))) else {
            return Some((spi, Cipher::Null.open(packet)?));
        };
        let association = self.by_spi.get(&(handset, spi))?;
        if let Some(payload) = association.cipher.and_then(|cipher| cipher.open(packet)) {
            return Some((spi, payload));
        }
        let call_ids = association.call_ids.clone();
        for cipher in self.candidates(&call_ids) {
            if let Some(payload) = cipher.open(packet) {
                self.by_spi.get_mut(&(handset, spi))?.cipher = Some(cipher);
                return Some((spi, payload));
            }
        }
        None
    }
}
