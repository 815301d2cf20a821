//! Android's own IMS stack, in logcat:
//!
//! ```text
//! <<<==SEND:727:TCP:2001:db8::1:5060_71_s0==
//! ==RECV:432:TCP:2001:db8::1:5060_71_s0==>>>
//! ```
//!
//! An empty line and the message follow, and then `TEXT_SIP_END`. The body is logged in chunks.

use super::{Heading, LogFormat, Record};
use crate::input::captured::transport_named;
use crate::input::text::chunks;
use crate::input::text::heading::socket;
use crate::sip::grammar::number;

pub struct Android;

impl LogFormat for Android {
    fn heading(&self, line: &str) -> Option<Heading> {
        if !line.ends_with("==") && !line.ends_with(">>>") {
            return None;
        }
        let (before, after) = line.split_once("<<<==SEND:").or_else(|| line.split_once("==RECV:"))?;
        let mut fields = after.splitn(3, ':');
        let (size, transport) = (number(fields.next()?)?, transport_named(fields.next()?));
        let far_end = socket(fields.next()?.split('_').next()?);
        let heading = Heading { size: Some(size), transport, ..Heading::timed_by(before) };
        Some(heading.of_handset(line.contains("<<<==SEND:"), far_end))
    }

    fn end_mark(&self, line: &[u8], _: &Record) -> Option<usize> {
        (line.trim_ascii() == b"TEXT_SIP_END").then_some(0)
    }

    fn unwrap(&self, record: &mut Record) {
        if let Some(size) = record.heading.size.filter(|_| record.is_delimited) {
            record.is_joined = chunks::join(&mut record.lines, size);
        }
        // logcat has ended each line itself, so these are not the bytes of the wire.
        record.is_delimited = false;
    }
}
