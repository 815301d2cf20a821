//! The text export of Homer. An empty line stands before the bytes, and a line end after them.
//!
//! ```text
//! proto:UDP 2026-01-01T10:00:00.100Z  192.0.2.116:5060 ---> 192.0.2.1:5060
//! ```

use super::{Heading, LogFormat, Record};
use crate::input::captured::transport_named;
use crate::input::text::heading::arrow_in;

pub struct Homer;

impl LogFormat for Homer {
    fn heading(&self, line: &str) -> Option<Heading> {
        if !line.contains("proto:") {
            return None;
        }
        let (_, rest) = line.split_once("proto:")?;
        let transport = rest.split_ascii_whitespace().next().and_then(transport_named);
        Some(Heading { ends: Some(arrow_in(rest)?), transport, ..Heading::timed_by(rest) })
    }

    fn unwrap(&self, record: &mut Record) {
        if record.lines.first().is_some_and(|first| first.is_blank()) {
            record.lines.remove(0);
        }
        // The last record of a file may have lost that line end.
        let has_own_end = record.lines.last().is_some_and(|last| last.is_blank());
        if has_own_end || record.heading.transport == Some(crate::trace::Transport::Tcp) {
            record.remove_last_line_end();
        }
        record.is_delimited = true;
        record.is_from_stream = true;
    }
}
