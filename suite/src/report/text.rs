//! A target's bytes as text that is safe in a terminal and in XML, and findings drawn on them.

use std::fmt::Write;

use annotate_snippets::{AnnotationKind, Level as Style, Renderer, Snippet};

use crate::rules::Level;
use crate::sip::Span;
use crate::trace::{Entry, SourcePosition};
use crate::verdict::WeighedFinding;

/// The most characters of a target's text that are quoted in one place.
const MAX_QUOTE: usize = 300;
/// The most lines of a message that one finding marks.
const MAX_LINES: usize = 12;

/// Controls, the characters that XML forbids, and those that reorder or hide text.
fn is_unsafe(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}')
}

/// One line of text, with everything unsafe as a visible escape.
pub fn visible(bytes: impl AsRef<[u8]>) -> String {
    let mut text = String::new();
    for chunk in bytes.as_ref().utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                c if !is_unsafe(c) => text.push(c),
                c if c.is_ascii() => text.extend((c as u8).escape_ascii().map(char::from)),
                c => text.extend(c.escape_unicode()),
            }
        }
        let _ = write!(text, "{}", chunk.invalid().escape_ascii());
    }
    text
}

/// [`visible`], cut to a length that fits a line of a report.
pub fn quote(text: &str) -> String {
    let mut shown = visible(text);
    if let Some((at, _)) = shown.char_indices().nth(MAX_QUOTE) {
        shown.replace_range(at.., "...");
    }
    shown
}

/// [`visible`] for each line, joined by line feeds.
pub fn visible_lines(bytes: &[u8]) -> String {
    let lines = bytes.split_inclusive(|byte| *byte == b'\n');
    let line = |line: &[u8]| match line.strip_suffix(b"\n") {
        Some(line) => visible(line.strip_suffix(b"\r").unwrap_or(line)) + "\n",
        None => visible(line),
    };
    lines.map(line).collect()
}

/// The number of the line that `at` lies in.
pub fn line_number(bytes: &[u8], at: usize) -> usize {
    memchr::memchr_iter(b'\n', &bytes[..at]).count() + 1
}

/// The line of the text file that a place in a message was read from.
pub fn file_line(entry: &Entry, bytes: &[u8], at: usize) -> Option<usize> {
    let SourcePosition::Line(first) = entry.place? else { return None };
    Some(first as usize + line_number(bytes, at) - 1)
}

/// The lines that `span` touches, and its place in them.
fn excerpt(bytes: &[u8], span: &Span) -> (String, Span) {
    let start = memchr::memrchr(b'\n', &bytes[..span.start]).map_or(0, |at| at + 1);
    let cut =
        memchr::memchr_iter(b'\n', &bytes[span.clone()]).nth(MAX_LINES - 1).map_or(span.end, |at| span.start + at);
    let marked = bytes[span.start..cut].trim_ascii_end();
    let cut = if marked.is_empty() { cut } else { span.start + marked.len() };
    let end = memchr::memchr2(b'\r', b'\n', &bytes[cut..]).map_or(bytes.len(), |at| cut + at);
    let [before, marked, after] =
        [start..span.start, span.start..cut, cut..end].map(|piece| visible_lines(&bytes[piece]));
    let place = before.len()..before.len() + marked.len();
    ([before, marked, after].concat(), place)
}

impl WeighedFinding {
    /// The finding in one line.
    pub fn summary(&self) -> String {
        let finding = &self.finding;
        let (rule, expected, actual) = (finding.rule, quote(&finding.expected), quote(&finding.actual));
        let source = match &finding.step {
            Some(step) => format!("{}:{}", visible(&step.file), step.number),
            None => rule.clause.to_owned(),
        };
        format!("{} ({source}): expected {expected}; found {actual}", rule.id)
    }

    /// The finding on its bytes, as a compiler shows an error.
    pub fn draw(&self, renderer: &Renderer) -> String {
        let finding = &self.finding;
        let style = match finding.level {
            _ if self.waived.is_some() => Style::NOTE.with_name("waived"),
            _ if self.fails => Style::ERROR,
            Level::Note => Style::NOTE,
            _ => Style::WARNING,
        };
        let (title, found) =
            (format!("expected {}", quote(&finding.expected)), format!("found {}", quote(&finding.actual)));
        let snippet = finding.entry.as_ref().map(|entry| {
            let bytes = &entry.message.without_secrets();
            let (source, place) = excerpt(bytes, &finding.span);
            let name =
                format!("{} ({} to {}: {})", entry.name(), entry.from, entry.to, quote(&entry.message.summary()));
            // The marks show it already when what was found is the marked text.
            let is_marked = source.get(place.clone()) == Some(&visible(&finding.actual));
            let mark = AnnotationKind::Primary.span(place).label((!is_marked).then_some(&found));
            Snippet::source(source)
                .line_start(
                    file_line(entry, bytes, finding.span.start).unwrap_or(line_number(bytes, finding.span.start)),
                )
                .path(name)
                .fold(false)
                .annotation(mark)
        });
        let rule = format!("{} ({}): {}", finding.rule.clause, finding.level, finding.rule.meaning);
        let waiver = self.waived.as_ref().map(|reason| format!("waived: {}", quote(reason)));
        let notes = snippet.is_none().then(|| found.clone()).into_iter().chain([rule]).chain(waiver);
        let step = finding.step.as_ref().map(|step| {
            let (source, place) = excerpt(step.text.replace('\t', " ").as_bytes(), &step.span);
            Snippet::source(source)
                .line_start(step.number)
                .path(visible(&step.file))
                .annotation(AnnotationKind::Primary.span(place).label("this step"))
        });
        let group = style.primary_title(title).id(finding.rule.id).elements(snippet).elements(step);
        renderer.render(&[group.elements(notes.map(|note| Style::NOTE.no_name().message(note)))])
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    #[rstest]
    #[case::plain(b"caf\xc3\xa9 \"x\"", "café \"x\"")]
    #[case::escape_sequence(b"\x1b[2J\0", "\\x1b[2J\\x00")]
    #[case::not_utf_8(b"\xff\xed\xa0\x80", "\\xff\\xed\\xa0\\x80")]
    #[case::not_xml("\u{ffff}\u{85}".as_bytes(), "\\u{ffff}\\u{85}")]
    #[case::reordering("\u{202e}".as_bytes(), "\\u{202e}")]
    #[case::line_ends(b"a\r\nb", "a\\r\\nb")]
    fn unsafe_bytes_become_escapes(#[case] bytes: &[u8], #[case] shown: &str) {
        assert_eq!(visible(bytes), shown);
    }

    #[test]
    fn the_mark_follows_its_bytes_through_escapes() {
        let (source, place) = excerpt(b"first\r\n\x00\xffab\x1bcd\r\nlast", &(9..12));
        assert_eq!((&*source, &source[place]), ("\\x00\\xffab\\x1bcd", "ab\\x1b"));
    }
}
