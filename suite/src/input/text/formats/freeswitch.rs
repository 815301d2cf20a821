//! FreeSWITCH and other programs on Sofia-SIP:
//!
//! ```text
//! recv 1100 bytes from tcp/[192.0.2.118]:5060 at 10:00:00.100000:
//! ```
//!
//! In `siptrace` a row of dashes and one message follow, and in older versions another row. In the file that
//! `TPORT_DUMP` names, the bytes of one read or write follow, and then a vertical tab and a line end.

use super::{Heading, LogFormat, Record, around, is_rule};
use crate::input::text::heading::{time_in, transport_and_socket};
use crate::sip::grammar::number;

const VERTICAL_TAB: u8 = 0x0b;
const DASHES: usize = 72;

pub struct FreeSwitch;

impl LogFormat for FreeSwitch {
    fn heading(&self, line: &str) -> Option<Heading> {
        let (before, after) = around(line.strip_suffix(':')?, "bytes")?;
        let ([.., verb @ ("recv" | "send" | "sent"), size], ["from" | "to", address, "at", .., time]) =
            (&before[..], &after[..])
        else {
            return None;
        };
        let (transport, far_end) = transport_and_socket(address)?;
        let heading = Heading { time: time_in(time), size: Some(number(size)?), transport, ..Heading::default() };
        Some(heading.with_far_end(*verb != "recv", Some(far_end)))
    }

    fn end_mark(&self, line: &[u8], record: &Record) -> Option<usize> {
        let is_trace = record.lines.first().is_some_and(|first| is_rule(&first.bytes, b'-', DASHES));
        (is_trace && is_rule(line, b'-', DASHES)).then_some(0)
    }

    fn unwrap(&self, record: &mut Record) {
        record.is_delimited = false;
        if record.lines.first().is_some_and(|first| is_rule(&first.bytes, b'-', DASHES)) {
            record.lines.remove(0);
            return;
        }
        // A binary part may hold the same mark, so the last one counts.
        if let Some(last) = record.lines.iter().rposition(|line| line.text().ends_with(&[VERTICAL_TAB])) {
            record.lines.truncate(last + 1);
            let length = record.lines[last].text().len() - 1;
            record.lines[last].bytes.truncate(length);
            record.is_delimited = true;
        }
        record.is_from_stream = true;
    }
}
