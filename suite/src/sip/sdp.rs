//! Session descriptions (RFC 4566).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::grammar::{is_digits, number, strip_prefix};
use super::{ParseError, SyntaxClass};

pub const MEDIA_TYPE: &str = "application/sdp";

/// One `m=` section.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stream<'a> {
    pub line: &'a str,
    pub kind: &'a str,
    pub port: u16,
    pub protocol: &'a str,
    pub formats: Vec<&'a str>,
    /// The address in the section's own `c=` line, or else the session's.
    pub host: Option<&'a str>,
    /// The values of the section's own `b=` lines.
    pub bandwidths: Vec<&'a str>,
    /// The section's own attributes, then the session's.
    pub attributes: Vec<&'a str>,
}

impl<'a> Stream<'a> {
    /// The values of the attributes with this name.
    pub fn values(&self, name: &str) -> impl Iterator<Item = &'a str> {
        self.attributes.iter().filter_map(move |attribute| attribute.strip_prefix(name)?.strip_prefix(':'))
    }

    /// What an attribute such as `rtpmap` or `fmtp` says of one format.
    pub fn of_format(&self, name: &str, format: &str) -> Option<&'a str> {
        self.values(name).find_map(|value| Some(value.strip_prefix(format)?.strip_prefix(' ')?.trim()))
    }

    /// A format's encoding and clock rate, such as `AMR-WB/16000`.
    pub fn encoding(&self, format: &str) -> Option<&'a str> {
        let fixed = match format {
            "0" => Some("PCMU/8000"),
            "8" => Some("PCMA/8000"),
            _ => None,
        };
        self.of_format("rtpmap", format).map(|map| map.strip_suffix("/1").unwrap_or(map)).or(fixed)
    }

    /// The encodings that carry more than tones or comfort noise.
    pub fn codecs(&self) -> impl Iterator<Item = &'a str> {
        let is_codec = |own: &&str| ["telephone-event/", "CN/"].iter().all(|name| strip_prefix(own, name).is_none());
        self.formats.iter().filter_map(|format| self.encoding(format)).filter(is_codec)
    }

    pub fn direction(&self) -> &'a str {
        let is_direction = |attribute: &&&str| ["sendrecv", "sendonly", "recvonly", "inactive"].contains(attribute);
        self.attributes.iter().find(is_direction).unwrap_or(&"sendrecv")
    }

    /// Where the stream's packets go, unless it is switched off or names a host.
    pub fn address(&self) -> Option<SocketAddr> {
        let ip: IpAddr = self.host?.parse().ok()?;
        (self.port != 0 && !ip.is_unspecified()).then_some(SocketAddr::new(ip, self.port))
    }

    /// Where the stream's RTCP goes: to the next port, or as `a=rtcp` says (RFC 3605). A bandwidth of 0 for senders
    /// and receivers turns it off (RFC 3556 clause 2).
    pub fn rtcp_address(&self) -> Option<SocketAddr> {
        let is_zero = |line: &&str| self.bandwidths.iter().any(|own| own.eq_ignore_ascii_case(line));
        if ["RS:0", "RR:0"].iter().all(is_zero) {
            return None;
        }
        let rtp = self.address()?;
        let mut words = self.values("rtcp").next().unwrap_or("").split_ascii_whitespace();
        let port = words.next().and_then(number).or(rtp.port().checked_add(1))?;
        let ip = words.nth(2).and_then(|ip| ip.parse().ok()).filter(|ip: &IpAddr| !ip.is_unspecified());
        Some(SocketAddr::new(ip.unwrap_or(rtp.ip()), port))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sdp<'a> {
    pub origin: &'a str,
    pub streams: Vec<Stream<'a>>,
    pub errors: Vec<ParseError<'a>>,
}

/// Whether a connection's address is a name, or an address of this type.
fn fits(kind: &str, address: &str) -> bool {
    let is_name = || !address.contains(':') && address.contains(|c: char| c.is_ascii_alphabetic());
    match kind {
        "IP4" => address.parse::<Ipv4Addr>().is_ok() || is_name(),
        "IP6" => address.parse::<Ipv6Addr>().is_ok() || is_name(),
        _ => true,
    }
}

impl<'a> Sdp<'a> {
    pub fn parse(content: &'a [u8]) -> Self {
        let mut sdp = Self::default();
        let mut words = Vec::with_capacity(12);
        // The address and the attributes of the session as a whole.
        let mut host = None;
        let mut attributes = Vec::new();
        // The letter of each line so far.
        let mut seen = String::with_capacity(16);
        // Receivers are asked to take LF as a line end too. Only free text may be other than UTF-8.
        let (whole, mut start) = (simdutf8::basic::from_utf8(content), 0);
        let lines = memchr::memchr_iter(b'\n', content).chain([content.len()]).map(|end| {
            let line = std::mem::replace(&mut start, end + 1)..end;
            match whole {
                Ok(text) => &text[line],
                Err(_) => content[line].utf8_chunks().next().map_or("", |text| text.valid()),
            }
        });
        for line in lines.map(|line| line.trim_end_matches('\r')).filter(|line| !line.is_empty()) {
            // Most lines are attributes, which need no more than to be kept.
            if let Some(attribute) = line.strip_prefix("a=") {
                if seen.len() < 3 {
                    seen.push('a');
                }
                sdp.streams
                    .last_mut()
                    .map_or(&mut attributes, |stream| &mut stream.attributes)
                    .push(attribute.trim_end());
                continue;
            }
            let [letter @ b'a'..=b'z', b'=', ..] = *line.as_bytes() else {
                sdp.errors.push(ParseError::new(
                    SyntaxClass::Sdp,
                    line,
                    "a line is not a letter, an equals sign and a value",
                ));
                continue;
            };
            let (letter, value) = (char::from(letter), &line[2..]);
            seen.push(letter);
            words.clear();
            words.extend(value.split_ascii_whitespace());
            let mut complain = |what| sdp.errors.push(ParseError::new(SyntaxClass::Sdp, line, what));
            match (letter, &words[..]) {
                ('v' | 'o' | 's' | 't', _) if !sdp.streams.is_empty() => complain("a session's line follows a stream"),
                ('t', [start, stop]) if is_digits(start) && is_digits(stop) => {}
                ('t', _) => complain("a time is not two numbers"),
                ('v', ["0"]) => {}
                ('v', _) => complain("the version is not 0"),
                ('o', [_, id, version, _, _, _]) if is_digits(id) && is_digits(version) => sdp.origin = value,
                ('o', _) => complain("the origin is not a user, two numbers and an address in three words"),
                ('c', [_, kind, address]) => {
                    let address = address.split('/').next().unwrap_or(address);
                    if !fits(kind, address) {
                        complain("the address is not of the type that stands before it");
                    }
                    *sdp.streams.last_mut().map_or(&mut host, |stream| &mut stream.host) = Some(address);
                }
                ('c', _) => complain("a connection is not a network, an address type and an address"),
                ('m', [kind, ports, protocol, formats @ ..]) if !formats.is_empty() => {
                    let port = ports.split('/').next().and_then(number);
                    if port.is_none() {
                        complain("the port is no number up to 65535");
                    }
                    let is_payload_type = |format: &&str| number::<u8>(format).is_some_and(|own| own < 128);
                    if protocol.starts_with("RTP/") && !formats.iter().all(is_payload_type) {
                        complain("an RTP format is no number up to 127");
                    }
                    let (port, formats) = (port.unwrap_or(0), formats.to_vec());
                    let (bandwidths, attributes) = (Vec::new(), Vec::with_capacity(20));
                    sdp.streams.push(Stream { line, kind, port, protocol, formats, host, bandwidths, attributes });
                }
                ('m', _) => complain("a media line is not a kind, a port, a protocol and formats"),
                ('b', [bandwidth]) => {
                    if let Some(stream) = sdp.streams.last_mut() {
                        stream.bandwidths.push(bandwidth);
                    }
                }

                _ => {}
            }
        }
        let first_line = content.split(|b| matches!(b, b'\r' | b'\n')).next().unwrap_or(content);
        if !seen.starts_with("vos") || !seen.contains('t') {
            sdp.errors.push(ParseError::new(
                SyntaxClass::Sdp,
                first_line,
                "it does not open with v=, o= and s=, or has no t=",
            ));
        }
        for stream in &mut sdp.streams {
            stream.attributes.extend(&attributes);
            if stream.host.is_none() && stream.port != 0 {
                sdp.errors.push(ParseError::new(SyntaxClass::Sdp, stream.line, "a stream has no connection address"));
            }
        }
        sdp
    }

    /// The first audio stream that is not switched off.
    pub fn audio(&self) -> Option<&Stream<'a>> {
        self.streams.iter().find(|stream| stream.kind == "audio" && stream.port != 0)
    }
}
