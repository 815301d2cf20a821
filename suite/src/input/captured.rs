//! What a reader makes of a file: its messages, and how the reading went.

use std::io::{self, Cursor, Read};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::loss::Losses;
use crate::sip::Message;
use crate::trace::{Entry, Role, SourcePosition, Transport};

pub(super) type Source<'a> = Box<dyn Read + Send + 'a>;

/// Where and when a packet or a message was seen.
#[derive(Clone, Copy, Debug)]
pub(super) struct Stamp {
    pub place: SourcePosition,
    pub time: Option<Duration>,
    pub spi: Option<u32>,
    /// A node or a tool has reported the message, as with HEP. The file may also hold the packet itself.
    pub is_copy: bool,
}

impl Stamp {
    pub fn new(place: SourcePosition, time: Option<Duration>) -> Self {
        Self { place, time, spi: None, is_copy: false }
    }
}

/// Source and destination. Both are [`Entry::NOWHERE`] if the file names none.
pub(super) type Ends = [SocketAddr; 2];

pub(super) const NO_ENDS: Ends = [Entry::NOWHERE; 2];

/// A message as a file shows it.
#[derive(Clone, Debug)]
pub struct CapturedMessage {
    pub place: SourcePosition,
    /// Since 1970, or since midnight in a log with no dates.
    pub time: Option<Duration>,
    /// Source and destination.
    pub ends: Option<[SocketAddr; 2]>,
    /// Which of the two the file itself names. A node's log often has only the far end, and the other is inferred.
    pub is_named: [bool; 2],
    pub transport: Transport,
    /// The security association that it came over.
    pub spi: Option<u32>,
    pub message: Message,
    /// The tool that recorded it has left some of it out, so it cannot be judged.
    pub is_cut: bool,
    /// It was put together again from a log or a paste, so a binary part may not be as it was sent.
    pub is_restored: bool,
    /// See [`size_of_message`].
    pub size: usize,
}

/// About how much memory a message takes, with its parsed values and its syntax errors.
fn size_of_message(message: &Message) -> usize {
    // Each line and each value of a list takes room once it is parsed. The base covers as many as real messages have.
    const USUAL_VALUES: usize = 200;
    let bytes = message.bytes();
    let count = |block: &[u8; 64]| {
        block.iter().fold(0_u8, |count, byte| count.wrapping_add(u8::from(*byte == b'\n') | u8::from(*byte == b',')))
    };
    // Blocks of a fixed size let the compiler look at many bytes at a time. The few bytes after the last do not matter.
    let values: usize = bytes.as_chunks().0.iter().map(|block| usize::from(count(block))).sum();
    1000 + 2 * bytes.len() + 400 * values.saturating_sub(USUAL_VALUES)
}

/// The transport of a message, by the one that the file states and by its top Via. WebSocket runs over TCP, so only
/// the Via shows it. TLS counts as TCP.
pub(super) fn transport_of(message: &Message, stated: Option<Transport>) -> Transport {
    let by_via = message.via().and_then(|via| transport_named(via.transport));
    match (stated, by_via) {
        (Some(Transport::Tcp), Some(Transport::WebSocket)) => Transport::WebSocket,
        _ => stated.or(by_via).unwrap_or(Transport::Udp),
    }
}

/// A transport by its name in a Via or in a log.
pub(super) fn transport_named(name: &str) -> Option<Transport> {
    match name.to_ascii_uppercase().as_str() {
        "UDP" | "DTLS" => Some(Transport::Udp),
        "TCP" | "TLS" => Some(Transport::Tcp),
        "SCTP" | "TLS-SCTP" => Some(Transport::Sctp),
        "WS" | "WSS" => Some(Transport::WebSocket),
        _ => None,
    }
}

impl CapturedMessage {
    /// A message that is whole, with the bytes that it had on the wire.
    pub(super) fn new(stamp: Stamp, ends: Ends, transport: Transport, message: Message) -> Self {
        let has_ends = ends[0] != Entry::NOWHERE;
        Self {
            size: size_of_message(&message),
            place: stamp.place,
            time: stamp.time,
            ends: has_ends.then_some(ends),
            is_named: [has_ends; 2],
            transport,
            spi: stamp.spi,
            message,
            is_cut: false,
            is_restored: false,
        }
    }

    /// The source and the destination, as far as the file names them.
    pub fn named_ends(&self) -> [Option<SocketAddr>; 2] {
        [0, 1].map(|side| self.ends.filter(|_| self.is_named[side]).map(|ends| ends[side]))
    }

    /// An entry whose parties are still to be found.
    pub(super) fn into_entry(self) -> Entry {
        let [source, destination] = self.ends.unwrap_or(NO_ENDS);
        let entry = Entry::new((Role::Unknown, source), (Role::Unknown, destination), Arc::new(self.message));
        // A damaged time must not overflow when a timer is added to it.
        let at = self.time.unwrap_or_default().min(Duration::from_secs(1 << 36));
        Entry {
            at,
            place: Some(self.place),
            transport: self.transport,
            spi: self.spi,
            is_restored: self.is_restored,
            ..entry
        }
    }
}

/// How the reading of a file went.
#[derive(Debug, Default)]
pub struct Reading {
    pub losses: Losses,
    /// Where and why it ended before the end of the file.
    pub broken: Option<String>,
}

/// The first bytes, as many as the header of a tar archive has, and the whole again.
pub(super) fn peek(mut source: Source<'_>) -> io::Result<(Vec<u8>, Source<'_>)> {
    let mut start = Vec::new();
    source.by_ref().take(512).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(source))))
}
