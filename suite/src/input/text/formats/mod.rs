//! The headings and end marks of the tools whose logs are read. Each tool has a file, and a row in [`FORMATS`].

mod android;
mod asterisk;
mod freeswitch;
mod homer;
mod oracle;
mod own_words;
mod pjsua;
mod qcat;
mod sipdump;
mod sipp;
mod sniffers;
mod wireshark;

pub use own_words::OwnWords;

use super::heading::Heading;
use super::record::Record;

/// No tool's heading is longer, with any prefix.
const MAX_HEADING: usize = 600;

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

static FORMATS: [&dyn LogFormat; 12] = [
    &oracle::NatBlock,
    &oracle::Oracle,
    &asterisk::Asterisk,
    &pjsua::Pjsua,
    &freeswitch::FreeSwitch,
    &sipdump::Sipdump,
    &homer::Homer,
    &android::Android,
    &qcat::Qcat,
    &wireshark::Wireshark,
    &sipp::Sipp,
    &sniffers::Sniffer,
];

/// The text of a line that may be a heading.
pub fn heading_text(line: &[u8]) -> Option<&str> {
    let text = line.trim_ascii();
    if text.is_empty() || text.len() > MAX_HEADING { None } else { str::from_utf8(text).ok() }
}

pub fn heading(line: &[u8]) -> Option<(&'static dyn LogFormat, Heading)> {
    let text = heading_text(line)?;
    FORMATS.iter().find_map(|format| Some((*format, format.heading(text)?)))
}

/// Whether a line is nothing but this character, at least `count` times.
fn is_rule(line: &[u8], mark: u8, count: usize) -> bool {
    let text = line.trim_ascii();
    text.len() >= count && text.iter().all(|byte| *byte == mark)
}

/// The words before and after the first that is `word`.
fn around<'a>(line: &'a str, word: &str) -> Option<(Vec<&'a str>, Vec<&'a str>)> {
    if !line.contains(word) {
        return None;
    }
    let mut before = Vec::from_iter(line.split_ascii_whitespace());
    let after = before.split_off(before.iter().position(|own| *own == word)?);
    Some((before, after[1..].to_vec()))
}
