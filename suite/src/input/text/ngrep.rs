//! ngrep's plain output: the bytes are wrapped at the terminal's width, and each CR and LF is a dot.

use super::paste::{Paste, Restored};
use crate::input::loss::Loss;
use crate::sip::MAX_MESSAGE;
use crate::sip::stream::is_start_line;

pub struct Dotted(Vec<u8>);

impl Dotted {
    pub fn start(line: &[u8]) -> Option<Self> {
        let text = line.strip_prefix(b"  ")?;
        let mut dotted = Self(Vec::new());
        is_start_line(&text[..memchr::memmem::find(text, b"..")?]).then(|| {
            dotted.add(line);
            dotted
        })
    }

    pub fn add(&mut self, line: &[u8]) {
        if self.0.len() <= MAX_MESSAGE {
            self.0.extend(line[2..].iter().filter(|byte| !b"\r\n".contains(byte)));
        }
    }

    /// A binary part, or a line that ends in LF alone, cannot be had back. The length does not show that.
    pub fn restore(self) -> Restored {
        let mut bytes = Vec::new();
        for run in self.0.trim_ascii_end().chunk_by(|a, b| (*a == b'.') == (*b == b'.')) {
            let ends = if run[0] == b'.' { run.len() / 2 } else { 0 };
            bytes.extend([&run[2 * ends..], &b"\r\n".repeat(ends)].concat());
        }
        let Restored { message, loss } = Paste::of(&bytes).restore();
        let is_xml_spoilt =
            [&b">.<"[..], b">. "].iter().any(|mark| memchr::memmem::find(message.body(), mark).is_some());
        Restored { message, loss: if is_xml_spoilt { Some(Loss::Cut) } else { loss } }
    }
}
