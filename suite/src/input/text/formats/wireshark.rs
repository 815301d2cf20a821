//! The lines of Wireshark's packet details that give a packet's time, addresses and ports.

use super::{Heading, LogFormat};
use crate::sip::grammar::number;
use crate::trace::Transport;

pub struct Wireshark;

/// The values after two labels.
fn pair<'a>(line: &'a str, source: &str, destination: &str) -> Option<[&'a str; 2]> {
    let after = |label| Some(line.split_once(label)?.1.split(',').next()?.trim());
    Some([after(source)?, after(destination)?])
}

impl LogFormat for Wireshark {
    fn heading(&self, line: &str) -> Option<Heading> {
        let further_line = Heading { is_continuation: true, ..Heading::default() };
        let ports = |transport| {
            let [source, destination] = pair(line, "Src Port: ", "Dst Port: ")?;
            // With names resolved, the number follows in brackets.
            let port = |text: &str| number(text.rsplit('(').next()?.trim_end_matches(')'));
            Some(Heading {
                ports: Some([port(source)?, port(destination)?]),
                transport: Some(transport),
                ..further_line
            })
        };
        if line.starts_with("Frame ") && line.split_ascii_whitespace().nth(3) == Some("bytes") {
            Some(Heading::default())
        } else if line.starts_with("Arrival Time:") {
            Some(Heading { is_continuation: true, ..Heading::timed_by(line) })
        } else if line.starts_with("Internet Protocol") {
            let [source, destination] = pair(line, "Src: ", "Dst: ")?;
            let host = |text: &str| text.rsplit('(').next()?.trim_end_matches(')').parse().ok();
            Some(Heading { hosts: Some([host(source)?, host(destination)?]), ..further_line })
        } else if line.starts_with("User Datagram") {
            ports(Transport::Udp)
        } else if line.starts_with("Transmission Control") {
            ports(Transport::Tcp)
        } else if line.starts_with("Stream Control Transmission") {
            ports(Transport::Sctp)
        } else {
            None
        }
    }
}
