//! The text that a logger puts before each line, learnt from the lines of one message.
//!
//! Its words must be the same in each line, and so must its numbers, such as a process id: that is what keeps apart
//! the lines of two processes. The date and the time may change, and so may a number that is seen to count up.

use std::ops::Range;

const DATE_NAMES: [&[u8; 3]; 19] = [
    b"Jan", b"Feb", b"Mar", b"Apr", b"May", b"Jun", b"Jul", b"Aug", b"Sep", b"Oct", b"Nov", b"Dec", b"Mon", b"Tue",
    b"Wed", b"Thu", b"Fri", b"Sat", b"Sun",
];
/// No logger's prefix is longer.
const MAX_LENGTH: usize = 400;

#[derive(Clone, Debug, PartialEq)]
enum Piece {
    Byte(u8),
    /// With `None`, any number.
    Number(Option<Vec<u8>>),
    DateName,
    /// At least this many. The count matters only at the end, before the text that was logged.
    Blanks(usize),
}

#[derive(Clone, Debug, Default)]
pub struct Prefix(Vec<Piece>);

fn run(text: &[u8], is_part: fn(&u8) -> bool) -> usize {
    text.iter().take_while(|byte| is_part(byte)).count()
}

fn is_blank(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t')
}

fn begins_with_date_name(text: &[u8]) -> bool {
    text.first_chunk().is_some_and(|name| DATE_NAMES.contains(&name))
        && !text.get(3).is_some_and(u8::is_ascii_alphabetic)
}

/// Whether the digits at this place are a part of a time such as `10:00:00.100`, or of seconds with a fraction.
fn is_in_time(text: &[u8], digits: &Range<usize>) -> bool {
    matches!(text[..digits.start], [.., b'0'..=b'9', b':' | b'.' | b','])
        || matches!(text[digits.end..], [b':' | b'.' | b',', b'0'..=b'9', ..])
}

impl Prefix {
    /// The prefix that is exactly this text, at any date and time.
    pub fn like(text: &[u8]) -> Option<Self> {
        if text.len() > MAX_LENGTH {
            return None;
        }
        let (mut pieces, mut at) = (Vec::new(), 0);
        // The numbers before the time are the date, or a collector's own counter. One in a name, such as `ue-1`,
        // is not.
        let mut date = Some(Vec::new());
        while let Some(byte) = text.get(at) {
            let digits = at..at + run(&text[at..], u8::is_ascii_digit);
            let (piece, length) = if is_blank(byte) {
                let count = run(&text[at..], is_blank);
                (Piece::Blanks(count), count)
            } else if begins_with_date_name(&text[at..]) {
                (Piece::DateName, 3)
            } else if digits.is_empty() {
                (Piece::Byte(*byte), 1)
            } else if is_in_time(text, &digits) {
                for place in date.take().unwrap_or_default() {
                    pieces[place] = Piece::Number(None);
                }
                (Piece::Number(None), digits.len())
            } else {
                let is_in_name =
                    text[..at].iter().rev().take(2).any(u8::is_ascii_lowercase) && !is_blank(&text[at - 1]);
                if let Some(date) = date.as_mut().filter(|_| !is_in_name) {
                    date.push(pieces.len());
                }
                (Piece::Number(Some(text[digits.clone()].to_vec())), digits.len())
            };
            pieces.push(piece);
            at += length;
        }
        Some(Self(pieces))
    }

    /// The start of a log line, up to its third number, with any numbers. Lines that begin so are the log's own. `None`
    /// if the line has too few numbers for that to be sure.
    pub fn lead_of(line: &[u8]) -> Option<Self> {
        let mut pieces = Self::like(&line[..line.len().min(60)])?.0;
        let numbers = Vec::from_iter((0..pieces.len()).filter(|at| matches!(pieces[*at], Piece::Number(_))).take(3));
        if numbers.len() < 2 {
            return None;
        }
        for at in &numbers {
            pieces[*at] = Piece::Number(None);
        }
        // The mark after the last number belongs to it, as in `3(4410)`.
        let last = numbers[numbers.len() - 1];
        pieces.truncate(last + if matches!(pieces.get(last + 1), Some(Piece::Byte(_))) { 2 } else { 1 });
        Some(Self(pieces))
    }

    /// The length of the prefix in a line that has it.
    pub fn length_in(&self, line: &[u8]) -> Option<usize> {
        self.walk(line, &mut |_| false)
    }

    /// How many numbers differ in a line, and the prefix in which those may be any. `None` if more than numbers differ.
    pub fn widened_to(&self, line: &[u8]) -> Option<(usize, Self)> {
        let (mut count, mut wider) = (0, self.clone());
        self.walk(line, &mut |at| {
            wider.0[at] = Piece::Number(None);
            count += 1;
            true
        })?;
        Some((count, wider))
    }

    /// `accepts_other_number` is asked about each piece whose number differs.
    fn walk(&self, line: &[u8], accepts_other_number: &mut dyn FnMut(usize) -> bool) -> Option<usize> {
        let mut at = 0;
        for (place, piece) in self.0.iter().enumerate() {
            let rest = &line[at..];
            at += match piece {
                // The blanks after the prefix of an empty line may have been trimmed.
                Piece::Blanks(count) if place + 1 == self.0.len() => run(rest, is_blank).min(*count),
                // Columns are padded to their width.
                Piece::Blanks(_) => run(rest, is_blank),
                Piece::Byte(byte) => (rest.first() == Some(byte)).then_some(1)?,
                Piece::DateName => begins_with_date_name(rest).then_some(3)?,
                Piece::Number(own) => {
                    let padding = run(rest, is_blank);
                    let digits = &rest[padding..padding + run(&rest[padding..], u8::is_ascii_digit)];
                    let is_other = own.as_ref().is_some_and(|own| own != digits);
                    if digits.is_empty() || (is_other && !accepts_other_number(place)) {
                        return None;
                    }
                    padding + digits.len()
                }
            };
        }
        Some(at)
    }
}
