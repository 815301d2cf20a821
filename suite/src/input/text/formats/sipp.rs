//! SIPp's message log: a row of dashes with the time, and then a line such as `UDP message sent (695 bytes):`.

use super::{Heading, LogFormat, is_rule};

pub struct Sipp;

impl LogFormat for Sipp {
    fn heading(&self, line: &str) -> Option<Heading> {
        let mut words = line.split_ascii_whitespace();
        match [words.next()?, words.next()?] {
            [rule, _] if is_rule(rule.as_bytes(), b'-', 21) => {
                Some(Heading::timed_by(line)).filter(|own| own.time.is_some())
            }
            ["UDP" | "TCP" | "TLS", "message"] => Some(Heading { is_continuation: true, ..Heading::default() }),
            ["Unexpected", _] if words.next() == Some("message") => {
                Some(Heading { is_continuation: true, ..Heading::default() })
            }
            _ => None,
        }
    }
}
