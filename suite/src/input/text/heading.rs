//! The lines that a tool prints between messages, and the addresses and the time in them.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use crate::sip::grammar::{number, unwrap};

/// No tool's heading is longer.
const MAX_LENGTH: usize = 400;

#[derive(Clone, Copy, Debug, Default)]
pub struct Heading {
    pub ends: Option<[SocketAddr; 2]>,
    pub time: Option<Duration>,
    pub is_ngrep: bool,
    /// Wireshark names these on lines of their own.
    hosts: Option<[IpAddr; 2]>,
    ports: Option<[u16; 2]>,
}

/// An address with its port after a colon or, as tcpdump has it, a dot.
fn socket(word: &str) -> Option<SocketAddr> {
    let word = word.trim_end_matches([':', ',']);
    let (host, port) = word.split_at(word.rfind([':', '.'])?);
    Some(SocketAddr::new(unwrap(host, '[', ']').parse().ok()?, number(&port[1..])?))
}

/// Hours, minutes and seconds.
fn time(word: &str) -> Option<Duration> {
    let mut parts = word.rsplit('T').next()?.splitn(3, ':');
    let (hours, minutes): (u8, u8) = (number(parts.next()?)?, number(parts.next()?)?);
    let seconds = Duration::try_from_secs_f32(parts.next()?.parse().ok().filter(|seconds| *seconds < 61.0)?).ok()?;
    Some(Duration::from_secs(u64::from(hours) * 3600 + u64::from(minutes) * 60) + seconds)
}

impl Heading {
    pub fn parse(line: &[u8]) -> Option<Self> {
        let text = str::from_utf8(line).ok().filter(|text| text.len() <= MAX_LENGTH)?;
        let words = Vec::from_iter(text.split_ascii_whitespace());
        let pair = |source: &'_ str, destination: &'_ str| {
            let after = |label| Some(text.split_once(label)?.1.split(',').next()?.trim());
            Some([after(source)?, after(destination)?])
        };
        let mut heading = Self { time: words.iter().take(6).find_map(|word| time(word)), ..Self::default() };
        let is_field = words.first().is_some_and(|first| first.ends_with(':') || first.contains('='));
        match words[..] {
            // Wireshark.
            ["Internet", "Protocol", ..] => {
                let [source, destination] = pair("Src: ", "Dst: ")?.map(|host| host.rsplit('(').next().unwrap_or(host));
                let host = |text: &str| text.trim_end_matches(')').parse().ok();
                heading.hosts = Some([host(source)?, host(destination)?]);
            }
            ["User", "Datagram", ..] | ["Transmission", "Control", ..] => {
                let [source, destination] = pair("Src Port: ", "Dst Port: ")?;
                heading.ports = Some([number(source)?, number(destination)?]);
            }
            ["Arrival", "Time:", ..] | ["Frame", _, _, "bytes", ..] => {}
            // SIPp.
            [rule, ..] if rule.len() > 20 && rule.bytes().all(|byte| byte == b'-') && heading.time.is_some() => {}
            ["UDP" | "TCP" | "TLS", "message", ..] | ["Unexpected", _, "message", ..] => {}
            // The first of the two lines of tcpdump -v.
            [_, "IP" | "IP6", third, ..] if third.starts_with("(tos") && heading.time.is_some() => {}
            _ if is_field => return None,
            // ngrep, sngrep and tcpdump.
            _ => {
                let arrow = |three: &[&str]| match three {
                    [source, "->" | ">", destination] => Some([socket(source)?, socket(destination)?]),
                    _ => None,
                };
                heading.ends = Some(words.windows(3).find_map(arrow)?);
                heading.is_ngrep = matches!(words[0], "U" | "T");
            }
        }
        Some(heading)
    }

    /// Takes in what a further line says.
    pub fn add(&mut self, line: Self) {
        (self.time, self.hosts, self.is_ngrep) = (line.time.or(self.time), line.hosts.or(self.hosts), line.is_ngrep);
        let named =
            self.hosts.zip(line.ports).map(|(hosts, ports)| [0, 1].map(|at| SocketAddr::new(hosts[at], ports[at])));
        self.ends = line.ends.or(named).or(self.ends);
    }
}
