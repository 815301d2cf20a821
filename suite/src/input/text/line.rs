//! A line of text, and the three ways in which one ends.

#[derive(Clone, Debug)]
pub struct Line {
    pub number: u64,
    /// With its line end.
    pub bytes: Vec<u8>,
    /// It is the last of several lines that the log has written as one.
    pub ends_record: bool,
}

/// A line without its end.
pub fn without_end(line: &[u8]) -> &[u8] {
    let mut line = line.strip_suffix(b"\n").unwrap_or(line);
    while let Some(shorter) = line.strip_suffix(b"\r") {
        line = shorter;
    }
    line
}

impl Line {
    pub fn text(&self) -> &[u8] {
        without_end(&self.bytes)
    }

    pub fn is_blank(&self) -> bool {
        self.bytes.trim_ascii().is_empty()
    }
}

/// The length of the first line with its end, if it has one. Each of CRLF, LF and CR ends a line.
pub fn first_line(text: &[u8]) -> Option<usize> {
    let at = memchr::memchr2(b'\r', b'\n', text)?;
    Some(if text[at..].starts_with(b"\r\n") { at + 2 } else { at + 1 })
}

/// Each line with its end.
pub fn split(mut text: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (line, rest) = text.split_at(first_line(text).unwrap_or(text.len()));
        text = rest;
        (!line.is_empty()).then_some(line)
    })
}
