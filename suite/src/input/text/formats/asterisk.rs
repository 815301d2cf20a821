//! Asterisk's `pjsip set logger on`, and `sip set debug on` of its older SIP channel:
//!
//! ```text
//! <--- Received SIP request (1432 bytes) from UDP:192.0.2.168:5060 --->
//! <--- Transmitting SIP response (233 bytes) to UDP:192.0.2.168:5060 --->
//! <--- SIP read from UDP:192.0.2.168:5060 --->
//! <--- Reliably Transmitting (no NAT) to 192.0.2.168:5060 --->
//! Retransmitting #1 (NAT) to 192.0.2.9:5060:
//! ```

use super::{Heading, LogFormat, Record, is_rule};
use crate::input::text::heading::transport_and_socket;
use crate::sip::grammar::number;

pub struct Asterisk;

impl LogFormat for Asterisk {
    fn heading(&self, line: &str) -> Option<Heading> {
        let text =
            line.strip_suffix(" --->").or_else(|| line.strip_suffix(':').filter(|_| line.contains("NAT) to ")))?;
        let is_sent = text.contains("ransmitting ");
        if !is_sent && !text.contains("<--- Received SIP ") && !text.contains("<--- SIP read from ") {
            return None;
        }
        let address = text.rsplit(' ').next().and_then(transport_and_socket);
        let size = text.split_once(" bytes)").and_then(|(before, _)| number(before.rsplit('(').next()?));
        let heading = Heading { size, transport: address.and_then(|own| own.0), ..Heading::timed_by(text) };
        Some(heading.with_far_end(is_sent, address.map(|own| own.1)))
    }

    /// Only the older channel has one.
    fn end_mark(&self, line: &[u8], record: &Record) -> Option<usize> {
        let text = line.trim_ascii();
        let is_arrow =
            text.strip_prefix(b"<").and_then(|text| text.strip_suffix(b">")).is_some_and(|own| is_rule(own, b'-', 9));
        (record.heading.size.is_none() && (is_arrow || text == b"---")).then_some(0)
    }

    fn unwrap(&self, record: &mut Record) {
        if record.is_delimited {
            record.remove_last_line_end();
        }
    }
}
