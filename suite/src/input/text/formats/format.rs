//! What the reader of one tool's log does, and what several of them need for it.

use super::{Heading, Record};

pub trait LogFormat: Sync {
    /// Reads the line that begins a record. A logger may have put its own text before it.
    fn heading(&self, line: &str) -> Option<Heading>;

    /// Where the mark that ends a record begins in one of its lines. `record` has the lines before.
    fn end_mark(&self, _line: &[u8], _record: &Record) -> Option<usize> {
        None
    }

    /// Takes the tool's other text out of the record's lines, and notes what that says.
    fn unwrap(&self, _record: &mut Record) {}
}

/// Whether a line is nothing but this character, at least `count` times.
pub fn is_rule(line: &[u8], mark: u8, count: usize) -> bool {
    let text = line.trim_ascii();
    text.len() >= count && text.iter().all(|byte| *byte == mark)
}

/// The words before and after the first that is `word`.
pub fn around<'a>(line: &'a str, word: &str) -> Option<(Vec<&'a str>, Vec<&'a str>)> {
    if !line.contains(word) {
        return None;
    }
    let mut before = Vec::from_iter(line.split_ascii_whitespace());
    let after = before.split_off(before.iter().position(|own| *own == word)?);
    Some((before, after[1..].to_vec()))
}
