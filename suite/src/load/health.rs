//! Notices when imsos itself cannot keep up, so that the target is not blamed for it.

use std::net::SocketAddr;
use std::time::Duration;

/// A call that starts this much too late, or a pause as long, is more than a scheduler's jitter.
pub const SLACK: Duration = Duration::from_millis(100);
const STANDSTILL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct GeneratorHealth {
    started: u64,
    late: u64,
    /// The longest time in which nothing was read.
    longest_pause: Duration,
    /// How often that was long enough for the core to find us silent.
    standstills: u64,
    /// Datagrams that found a socket of ours full.
    dropped: u64,
}

impl GeneratorHealth {
    pub fn note_start(&mut self, lag: Duration) {
        (self.started, self.late) = (self.started + 1, self.late + u64::from(lag > SLACK));
    }

    pub fn note_delay(&mut self, delay: Duration) {
        self.longest_pause = self.longest_pause.max(delay);
        self.standstills += u64::from(delay > STANDSTILL);
    }

    /// A count that rises each time that imsos may have missed a message, or answered one too late.
    pub fn lapses(&self) -> u64 {
        self.standstills + self.dropped
    }

    /// Only Linux tells of drops.
    pub fn look_at(&mut self, sockets: &[SocketAddr]) {
        let tables = ["/proc/net/udp", "/proc/net/udp6"].map(|path| std::fs::read_to_string(path).unwrap_or_default());
        let drops = |row: &str| {
            let mut columns = row.split_ascii_whitespace();
            let (host, port) = columns.nth(1)?.split_once(':')?;
            // Each group of four bytes is printed as a number.
            let words = (0..host.len() / 8).filter_map(|at| u32::from_str_radix(&host[at * 8..][..8], 16).ok());
            let octets = Vec::from_iter(words.flat_map(u32::to_ne_bytes));
            let ip = <[u8; 4]>::try_from(&octets[..])
                .map(Into::into)
                .or_else(|_| <[u8; 16]>::try_from(&octets[..]).map(Into::into))
                .ok()?;
            let is_ours = sockets.contains(&SocketAddr::new(ip, u16::from_str_radix(port, 16).ok()?));
            if is_ours { columns.next_back()?.parse::<u64>().ok() } else { None }
        };
        self.dropped = tables.iter().flat_map(|table| table.lines()).filter_map(drops).sum();
    }

    pub fn complaint(&self, rate: f64) -> Option<String> {
        let signs = [
            (self.late * 100 > self.started, format!("{} calls started over {} ms late", self.late, SLACK.as_millis())),
            (self.standstills > 0, format!("it stood still for {} ms", self.longest_pause.as_millis())),
            (self.dropped > 0, format!("its own sockets dropped {} datagrams", self.dropped)),
        ];
        let signs = Vec::from_iter(signs.into_iter().filter(|(shows, _)| *shows).map(|(_, sign)| sign)).join(", and ");
        let advice = "Times, missing messages and refusals are not held against the core. Lower the rate, or give imsos \
                      a core of its own";
        (!signs.is_empty())
            .then(|| format!("imsos itself could not keep up with {rate} calls a second: {signs}. {advice}"))
    }
}
