//! `sipmsg.log` of an Oracle (Acme Packet) SBC. The bytes of one read or write are followed by a line end and 40
//! dashes.
//!
//! ```text
//! Jan  1 10:00:00.100 On [1:0]192.0.2.1:5060 received from 192.0.2.114:5060
//! Jan  1 10:00:01.107 On [1:0]192.0.2.1:5060 sent to 192.0.2.9:5060
//! ```

use super::{Heading, LogFormat, Record, around, is_rule};
use crate::input::text::heading::{socket, time_in};
use crate::input::text::start::is_message_field;
use crate::sip::grammar::is_digits;

fn end_mark(line: &[u8]) -> Option<usize> {
    (line.trim_ascii().len() == 40 && is_rule(line, b'-', 40)).then_some(0)
}

/// An address without the slot and the VLAN before it.
fn without_interface(word: &str) -> &str {
    let interface = word.strip_prefix('[').and_then(|rest| rest.split_once(']'));
    match interface.and_then(|(inside, address)| Some((inside.split_once(':')?, address))) {
        Some(((slot, vlan), address)) if is_digits(slot) && is_digits(vlan) => address,
        _ => word,
    }
}

pub struct Oracle;

impl LogFormat for Oracle {
    fn heading(&self, line: &str) -> Option<Heading> {
        let (before, after) = around(line, "On")?;
        let [own, verb @ ("received" | "sent"), "from" | "to", far, ..] = after[..] else { return None };
        let (own, far) = (socket(without_interface(own))?, socket(without_interface(far))?);
        // A log that is followed on the console has only minutes and seconds.
        let time = time_in(line).or_else(|| time_in(&format!("00:{}", before.last()?)));
        Some(Heading { time, ends: Some(if verb == "sent" { [own, far] } else { [far, own] }), ..Heading::default() })
    }

    fn end_mark(&self, line: &[u8], _: &Record) -> Option<usize> {
        end_mark(line)
    }

    fn unwrap(&self, record: &mut Record) {
        if record.is_delimited {
            record.remove_last_line_end();
        }
        record.is_from_stream = true;
    }
}

/// A message as it stands before or after the SBC's own rewriting of addresses. It was never on the wire so.
pub struct NatBlock;

impl LogFormat for NatBlock {
    fn heading(&self, line: &str) -> Option<Heading> {
        let is_named = line.contains("-NAT") && (line.contains("Pre-NAT") || line.contains("Post-NAT"));
        let is_in_message =
            || is_message_field(line.as_bytes()) && !line.starts_with("Pre-NAT") && !line.starts_with("Post-NAT");
        (is_named && !is_in_message()).then(Heading::default)
    }

    fn end_mark(&self, line: &[u8], record: &Record) -> Option<usize> {
        end_mark(line).filter(|_| !record.lines.is_empty())
    }

    fn unwrap(&self, record: &mut Record) {
        if record.is_delimited {
            record.lines.clear();
        }
    }
}
