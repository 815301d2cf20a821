//! The text files of Kamailio's sipdump module: a row of `=`, lines such as `srcip: 192.0.2.1`, a row of `~`, the
//! bytes of one message, and a row of `|` with no line end before it.

use std::net::{IpAddr, SocketAddr};

use super::{Heading, LogFormat, Record, is_rule};
use crate::input::captured::transport_named;
use crate::input::text::heading::epoch_time;
use crate::input::text::paste::Paste;
use crate::sip::grammar::{number, unwrap};

const RULE: usize = 20;

pub struct Sipdump;

impl LogFormat for Sipdump {
    fn heading(&self, line: &str) -> Option<Heading> {
        (line.len() == RULE && is_rule(line.as_bytes(), b'=', RULE)).then(Heading::default)
    }

    fn end_mark(&self, line: &[u8], _: &Record) -> Option<usize> {
        line.trim_ascii_end().strip_suffix(&[b'|'; RULE]).map(<[u8]>::len)
    }

    fn unwrap(&self, record: &mut Record) {
        // People part the messages of a paste with such a row too.
        let Some(last) = record.lines.iter().position(|line| is_rule(&line.bytes, b'~', RULE)) else {
            record.is_paste = true;
            return;
        };
        let fields = Vec::from_iter(record.lines.drain(..=last));
        let value = |name: &str| {
            fields.iter().find_map(|line| Some(str::from_utf8(&line.bytes).ok()?.trim().strip_prefix(name)?.trim()))
        };
        let end = |host: &str, port: &str| {
            Some(SocketAddr::new(unwrap(value(host)?, '[', ']').parse::<IpAddr>().ok()?, number(value(port)?)?))
        };
        let (source, destination) = (end("srcip:", "srcport:"), end("dstip:", "dstport:"));
        let mut heading = Heading {
            time: value("time:").and_then(epoch_time),
            transport: value("proto:").and_then(|proto| transport_named(proto.split(' ').next()?)),
            ..Heading::default()
        };
        // A socket that listens on every address does not show which one was used.
        let is_sent = value("tag:") == Some("snd");
        let (own, far) = if is_sent { (source, destination) } else { (destination, source) };
        if own.is_some_and(|own| !own.ip().is_unspecified()) {
            heading.ends = source.zip(destination).map(Into::into);
        } else {
            heading = heading.with_far_end(is_sent, far);
        }
        // The file states no size, but its marks show where the bytes end.
        let text = record.text();
        if record.is_delimited && !Paste::of(&text).has_changed_line_ends() {
            heading.size = Some(text.len());
        }
        record.heading = heading;
    }
}
