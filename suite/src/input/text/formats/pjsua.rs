//! pjsua and other programs on PJSIP. The message is followed by a line end and `--end msg--`.
//!
//! ```text
//! 10:00:00.100 pjsua_core.c  ..TX 1443 bytes Request msg INVITE/cseq=1 (tdta0x5) to UDP 192.0.2.1:5060:
//! ```

use super::{Heading, LogFormat, Record, around};
use crate::input::captured::transport_named;
use crate::input::text::heading::socket;
use crate::sip::grammar::number;

pub struct Pjsua;

impl LogFormat for Pjsua {
    fn heading(&self, line: &str) -> Option<Heading> {
        let (before, after) = around(line.strip_suffix(':')?, "bytes")?;
        let ([.., verb, size], [.., preposition @ ("to" | "from"), transport, far_end]) = (&before[..], &after[..])
        else {
            return None;
        };
        let is_sent = *preposition == "to";
        if !verb.ends_with(if is_sent { "TX" } else { "RX" }) {
            return None;
        }
        // For IPv6 the transport has a 6 after its name.
        let transport = transport_named(transport.trim_end_matches('6'));
        let heading = Heading { size: Some(number(size)?), transport, ..Heading::timed_by(line) };
        Some(heading.with_far_end(is_sent, socket(far_end)))
    }

    fn end_mark(&self, line: &[u8], _: &Record) -> Option<usize> {
        (line.trim_ascii() == b"--end msg--").then_some(0)
    }

    fn unwrap(&self, record: &mut Record) {
        // A logger that writes line by line may have dropped the line end before the mark, so it is left for the size
        // to tell.
        record.is_delimited = false;
    }
}
