//! Remembers texts that have been found to be sound, so that one which comes again is not checked again.
//!
//! The messages of a call repeat most of their lines, and all messages of one product share many. What is remembered
//! changes only the time that a check takes, never its result.

/// A longer text is checked each time.
const MAX_LENGTH: usize = 2048;

/// Each text has one place, by its hash. A later text with the same place takes it.
pub(super) struct SoundTexts<const PLACES: usize>([Vec<u8>; PLACES]);

impl<const PLACES: usize> SoundTexts<PLACES> {
    pub const fn new() -> Self {
        Self([const { Vec::new() }; PLACES])
    }

    /// Runs `check`, unless it has said yes to this same text before.
    #[inline(always)]
    pub fn check_once(&mut self, text: &[u8], check: impl FnOnce() -> bool) {
        let kept = &mut self.0[hash(text) % PLACES];
        if !text.is_empty() && kept == text {
            return;
        }
        if check() && text.len() <= MAX_LENGTH {
            kept.clear();
            kept.extend_from_slice(text);
        }
    }
}

/// Mixes the length with eight bytes each from the middle and the end, where lines differ most.
#[inline(always)]
fn hash(text: &[u8]) -> usize {
    let middle = text[text.len() / 2..].first_chunk().map_or(0, |word| u64::from_le_bytes(*word));
    let end = text.last_chunk().map_or(0, |word| u64::from_le_bytes(*word));
    let mixed = middle.rotate_left(29) ^ end ^ text.len() as u64;
    (mixed.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48) as usize
}

#[test]
fn only_a_text_that_was_sound_is_spared_its_check() {
    let mut sound = SoundTexts::<1>::new();
    let mut checked = Vec::new();
    for text in ["", "good", "good", "bad", "bad", "good", "goad", "good"] {
        sound.check_once(text.as_bytes(), || {
            checked.push(text);
            text != "bad"
        });
    }
    assert_eq!(checked, ["", "good", "bad", "bad", "goad", "good"]);
}
