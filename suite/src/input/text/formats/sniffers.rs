//! ngrep, sngrep, tcpdump, and any other tool that heads a packet with two addresses and an arrow.

use super::{Heading, LogFormat, Record};
use crate::input::text::heading::arrow_in;
use crate::input::text::paste::without_dot;
use crate::trace::Transport;

pub struct Sniffer;

impl LogFormat for Sniffer {
    fn heading(&self, line: &str) -> Option<Heading> {
        let mut words = line.split_ascii_whitespace();
        let first = words.next()?;
        // The first of the two lines of tcpdump -v.
        if matches!(words.next()?, "IP" | "IP6") && words.next()?.starts_with("(tos") {
            return Some(Heading::timed_by(first)).filter(|heading| heading.time.is_some());
        }
        // A header field or a line of SDP may have an arrow too.
        if first.ends_with(':') || first.contains('=') {
            return None;
        }
        let ends = Some(arrow_in(line)?);
        // Only ngrep names the transport.
        let transport = match first {
            "U" => Some(Transport::Udp),
            "T" => Some(Transport::Tcp),
            _ => None,
        };
        let heading = Heading { ends, transport, ..Heading::timed_by(line) };
        Some(Heading { is_continuation: heading.time.is_none(), ..heading })
    }

    /// `ngrep -W byline` shows each CR as a dot. After a packet it puts a line end, a `#` for each packet that it has
    /// seen, and another line end.
    fn unwrap(&self, record: &mut Record) {
        let is_wrapped = record.lines.first().is_none_or(|first| first.bytes.starts_with(b"  "));
        if record.heading.transport.is_none() || is_wrapped {
            return;
        }
        if record.lines.last().is_some_and(|last| last.text().iter().all(|byte| *byte == b'#')) {
            record.lines.pop();
        }
        if record.heading.transport == Some(Transport::Tcp) {
            record.remove_last_line_end();
            record.is_from_stream = true;
        }
        record.had_dots = true;
        for line in &mut record.lines {
            if let Some(text) = without_dot(&line.bytes) {
                let end: &[u8] = if line.bytes.ends_with(b".") { b"\r" } else { b"\r\n" };
                line.bytes = [text, end].concat();
            }
        }
    }
}
