//! What each role's voice port has sent and heard.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use super::Role;

#[derive(Clone, Debug)]
pub struct RtpLog {
    pub role: Role,
    pub call_id: String,
    /// The mark in its packets.
    pub origin: u32,
    /// Each address that the session has told it to send to, from when on, and whether the guard allows it.
    pub routes: Vec<(Duration, SocketAddr, bool)>,
    /// When each packet came, and whose mark it had.
    pub heard: Vec<(Duration, Option<u32>)>,
    /// How many datagrams have come to its RTCP port.
    pub reports: usize,
}

/// A time in which two voices were meant to hear each other.
#[derive(Clone, Debug)]
pub struct MediaWindow {
    pub origins: [u32; 2],
    pub during: Range<Duration>,
    /// The lab declares a transcoder, or the two ends have been given different codecs.
    pub is_transcoded: bool,
}

impl RtpLog {
    /// When packets from `other` came. After a transcoder any packet with no mark may be from it.
    pub fn heard_from(&self, other: &RtpLog, transcoded: bool) -> impl DoubleEndedIterator<Item = Duration> {
        let is_from = move |mark: &Option<u32>| mark.map_or(transcoded, |origin| origin == other.origin);
        self.heard.iter().filter(move |(_, mark)| is_from(mark)).map(|(at, _)| *at)
    }
}
