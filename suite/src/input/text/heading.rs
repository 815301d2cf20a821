//! What a tool says of a message before it: the time, the addresses, the transport and the size.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use crate::input::captured::{Ends, transport_named};
use crate::input::loss::Loss;
use crate::input::output::Direction;
use crate::sip::grammar::{number, unwrap};
use crate::trace::Transport;

#[derive(Clone, Copy, Debug, Default)]
pub struct Heading {
    pub time: Option<Duration>,
    pub ends: Option<Ends>,
    /// For a tool that names only the far end, or no address.
    pub direction: Option<Direction>,
    pub transport: Option<Transport>,
    /// How many bytes were sent or received.
    pub size: Option<usize>,
    /// What the record shows to be lost of its message.
    pub loss: Option<Loss>,
    /// Wireshark names these on lines of their own.
    pub hosts: Option<[IpAddr; 2]>,
    pub ports: Option<[u16; 2]>,
    /// It is a further line of a heading that has begun before.
    pub is_continuation: bool,
}

/// An address with its port after a colon or, as tcpdump has it, a dot. IPv6 may lack its brackets.
pub fn socket(word: &str) -> Option<SocketAddr> {
    let word = word.trim_end_matches([':', ',', ';', ')']).trim_start_matches('(');
    let (host, port) = word.split_at(word.rfind([':', '.'])?);
    let host = unwrap(host, '[', ']');
    // A link-local address may name its interface.
    let address: IpAddr = host.split('%').next()?.parse().ok()?;
    Some(SocketAddr::new(address, number(&port[1..])?))
}

/// An address that may have its transport before it, as in `UDP:192.0.2.1:5060`, `tcp/[192.0.2.1]:5060` or
/// `[UDP://192.0.2.1:5060]`.
pub fn transport_and_socket(word: &str) -> Option<(Option<Transport>, SocketAddr)> {
    let bare = unwrap(word.trim_end_matches([':', ',']), '[', ']');
    let named = bare.split_once([':', '/']).and_then(|(name, rest)| Some((transport_named(name)?, rest)));
    match named {
        Some((transport, rest)) => Some((Some(transport), socket(rest.trim_start_matches('/'))?)),
        None => Some((None, socket(word)?)),
    }
}

/// The first time of day in a text, as the time since midnight.
pub fn time_in(text: &str) -> Option<Duration> {
    let bytes = text.as_bytes();
    let two_digits = |at: usize| number::<u64>(text.get(at..at + 2)?);
    memchr::memchr_iter(b':', bytes).find_map(|colon| {
        let (hours, minutes, seconds) =
            (two_digits(colon.checked_sub(2)?)?, two_digits(colon + 1)?, two_digits(colon + 4)?);
        if bytes[colon + 3] != b':' || hours > 23 || minutes > 59 || seconds > 60 {
            return None;
        }
        let fraction = text[colon + 6..].strip_prefix(['.', ',']).map_or(Duration::ZERO, fraction);
        Some(Duration::from_secs(hours * 3600 + minutes * 60 + seconds) + fraction)
    })
}

/// The digits after a decimal point, as a part of a second.
fn fraction(text: &str) -> Duration {
    let digits = text.bytes().take_while(u8::is_ascii_digit).chain(std::iter::repeat(b'0')).take(9);
    Duration::from_nanos(digits.fold(0, |nanoseconds, digit| nanoseconds * 10 + u64::from(digit - b'0')))
}

/// Seconds since 1970, with a fraction.
pub fn epoch_time(text: &str) -> Option<Duration> {
    let (seconds, rest) = text.split_once('.').unwrap_or((text, ""));
    Some(Duration::from_secs(number::<u32>(seconds)?.into()) + fraction(rest))
}

/// The two addresses on either side of an arrow.
pub fn arrow_in(text: &str) -> Option<Ends> {
    if !text.contains('>') && !text.contains('→') {
        return None;
    }
    let words = Vec::from_iter(text.split_ascii_whitespace());
    words.windows(3).find_map(|three| match three {
        [source, ">" | "->" | "-->" | "--->" | "=>" | "→", destination] => {
            Some([transport_and_socket(source)?.1, transport_and_socket(destination)?.1])
        }
        _ => None,
    })
}

impl Heading {
    pub fn timed_by(line: &str) -> Self {
        Self { time: time_in(line), ..Self::default() }
    }

    /// The heading of a node that names only the far end. Where that is hidden, its legs cannot be told apart.
    pub fn with_far_end(self, is_sent: bool, far_end: Option<SocketAddr>) -> Self {
        let heading = self.of_handset(is_sent, far_end);
        Self { direction: heading.direction.filter(|direction| direction.far_end.is_some()), ..self }
    }

    /// The heading of a handset. All its messages are to or from the network, so their direction is enough. A tool
    /// that hides addresses puts zeros there.
    pub fn of_handset(self, is_sent: bool, far_end: Option<SocketAddr>) -> Self {
        let far_end = far_end.filter(|far| !far.ip().is_unspecified());
        Self { direction: Some(Direction { is_sent, far_end }), ..self }
    }

    /// What the free text before a start line says, such as a Kamailio script's `received from $si:$sp`.
    pub fn in_own_words(text: &str) -> Self {
        let mut heading = Self { ends: arrow_in(text), ..Self::timed_by(text) };
        let words = Vec::from_iter(text.split_ascii_whitespace());
        let (mut from, mut to) = (None, None);
        for (at, word) in words.iter().enumerate() {
            // The transport may stand between, as a word of its own.
            let address = || words[at + 1..].iter().take(2).find_map(|word| transport_and_socket(word));
            let end = match word.to_ascii_lowercase().trim_end_matches(':') {
                "from" => &mut from,
                "to" => &mut to,
                _ => continue,
            };
            if let Some((transport, socket)) = address() {
                *end = Some(socket);
                heading.transport = heading.transport.or(transport);
            }
        }
        match (from, to) {
            _ if heading.ends.is_some() => heading,
            (Some(source), Some(destination)) => Self { ends: Some([source, destination]), ..heading },
            (None, None) => heading,
            _ => heading.with_far_end(to.is_some(), from.or(to)),
        }
    }

    /// This line of a heading, together with what the lines before it have said.
    pub fn after(self, earlier: Option<Self>) -> Self {
        let Some(earlier) = earlier.filter(|_| self.is_continuation) else { return self };
        // What this line says of the addresses counts alone.
        let earlier = if self.direction.is_some() { Self { ends: None, ..earlier } } else { earlier };
        let hosts = self.hosts.or(earlier.hosts);
        let named = hosts.zip(self.ports).map(|(hosts, ports)| [0, 1].map(|at| SocketAddr::new(hosts[at], ports[at])));
        Self {
            time: self.time.or(earlier.time),
            ends: self.ends.or(named).or(earlier.ends),
            direction: self.direction.or(earlier.direction),
            transport: self.transport.or(earlier.transport),
            size: self.size.or(earlier.size),
            loss: self.loss.or(earlier.loss),
            hosts,
            ..self
        }
    }
}
