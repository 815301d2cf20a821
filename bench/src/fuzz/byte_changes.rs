//! Changes to the bytes of a message, made with no knowledge of its structure.

use fastrand::Rng;

const SEPARATORS: &[u8] = b" \t\r\n:;,=<>\"@/\\?&%()[].";
const LONGEST_DELETION: usize = 8;
const LONGEST_SPLICE: usize = 40;

/// The message with one to four changes. A splice takes its bytes from one of `others`.
pub fn apply(message: &[u8], others: &[&str], random: &mut Rng) -> Vec<u8> {
    let mut bytes = message.to_vec();
    for _ in 0..random.usize(1..=4) {
        let at = random.usize(..bytes.len());
        match random.usize(..5) {
            0 => bytes[at] = random.u8(..),
            1 => bytes[at] ^= 1 << random.u8(..8),
            2 => bytes.insert(at, SEPARATORS[random.usize(..SEPARATORS.len())]),
            3 => {
                let end = bytes.len().min(at + random.usize(1..=LONGEST_DELETION));
                bytes.drain(at..end);
            }
            _ => {
                let other = others[random.usize(..others.len())].as_bytes();
                let start = random.usize(..other.len());
                let end = other.len().min(start + random.usize(1..=LONGEST_SPLICE));
                bytes.splice(at..at, other[start..end].iter().copied());
            }
        }
    }
    bytes
}
