//! Searches in short texts, sixteen bytes at a time. A header value is so short that memchr would spend more on its
//! set-up than it saves.

use wide::u8x16;

/// The position of the first wanted byte. `matches` tests sixteen bytes at once, and `is_match` is the same test for one.
#[inline(always)]
fn find_by(bytes: &[u8], matches: impl Fn(u8x16) -> u8x16, is_match: impl Fn(u8) -> bool) -> Option<usize> {
    let first_in = |block: [u8; 16]| {
        let hits = matches(u8x16::from_array(block)).to_bitmask();
        if hits == 0 { None } else { Some(hits.trailing_zeros() as usize) }
    };
    if let Some(last_block) = bytes.last_chunk::<16>() {
        for (count, block) in bytes.as_chunks::<16>().0.iter().enumerate() {
            if let Some(at) = first_in(*block) {
                return Some(16 * count + at);
            }
        }
        return Some(bytes.len() - 16 + first_in(*last_block)?);
    }
    // From eight bytes on, the first eight and the last eight make one block.
    if let (Some(first), Some(last)) = (bytes.first_chunk::<8>(), bytes.last_chunk::<8>()) {
        let mut block = [0; 16];
        block[..8].copy_from_slice(first);
        block[8..].copy_from_slice(last);
        let at = first_in(block)?;
        return Some(if at < 8 { at } else { bytes.len() + at - 16 });
    }
    bytes.iter().position(|byte| is_match(*byte))
}

/// The position of the first byte that is one of `wanted`.
#[inline(always)]
pub fn find_any<const COUNT: usize>(wanted: [u8; COUNT], bytes: &[u8]) -> Option<usize> {
    let matches = |block: u8x16| {
        let mut hits = u8x16::ZERO;
        for byte in wanted {
            hits |= block.simd_eq(u8x16::splat(byte));
        }
        hits
    };
    find_by(bytes, matches, |byte| wanted.into_iter().any(|own| own == byte))
}

#[inline]
pub fn has_control_byte(bytes: &[u8]) -> bool {
    let matches = |block: u8x16| block.min(u8x16::splat(0x1f)).simd_eq(block) | block.simd_eq(u8x16::splat(0x7f));
    find_by(bytes, matches, |byte| byte.is_ascii_control()).is_some()
}

#[test]
fn a_byte_is_found_at_each_place_of_each_length() {
    for length in 0..50 {
        assert_eq!(find_any([b';', b'<'], &vec![0xbb; length]), None);
        for at in 0..length {
            let mut bytes = vec![b':'; length];
            bytes[length - 1] = b';';
            bytes[at] = b'<';
            assert_eq!(find_any([b';', b'<'], &bytes), Some(at));
        }
    }
}

#[test]
fn only_control_bytes_count_as_such() {
    for length in [1, 9, 40] {
        for byte in 0..=u8::MAX {
            let mut bytes = vec![b'a'; length];
            bytes[length - 1] = byte;
            assert_eq!(has_control_byte(&bytes), byte.is_ascii_control());
        }
    }
}
