//! The headings and end marks of the tools whose logs are read. Each tool has a file, and a row in [`FORMATS`].

mod android;
mod asterisk;
mod format;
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

pub use format::LogFormat;
use format::{around, is_rule};
pub use own_words::OwnWords;

use super::heading::Heading;
use super::record::Record;

/// No tool's heading is longer, with any prefix.
const MAX_HEADING: usize = 600;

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
