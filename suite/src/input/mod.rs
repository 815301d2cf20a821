//! Captures and logs in, as messages and then as traces.

mod ahead;
mod correlator;
mod crowding;
mod group;
mod loss;
pub mod notes;
mod packets;
mod parties;
mod registrations;
#[cfg(test)]
mod tests;
mod text;

use std::io::{self, BufReader, Cursor, Read};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

pub use correlator::Correlator;
use flate2::bufread::MultiGzDecoder;
use loss::{Loss, Losses};

use crate::sip::Message;
use crate::trace::{Entry, Party, SourcePosition, Transport};

/// A message as a file shows it.
#[derive(Clone, Debug)]
pub struct CapturedMessage {
    pub place: SourcePosition,
    /// Since 1970, or since midnight in a log with no dates.
    pub time: Option<Duration>,
    /// Source and destination.
    pub ends: Option<[SocketAddr; 2]>,
    pub transport: Transport,
    /// The security association that it came over.
    pub spi: Option<u32>,
    pub message: Message,
    /// The tool that recorded it has left some of it out, so it cannot be judged.
    pub is_cut: bool,
}

/// How the reading of a file went.
#[derive(Debug, Default)]
pub struct Reading {
    pub losses: Losses,
    /// Where and why it ended before the end of the file.
    pub broken: Option<String>,
}

type Source<'a> = Box<dyn Read + Send + 'a>;

/// A file whose kind has been told from its first bytes.
pub enum Input<'a> {
    Packets(Box<packets::Frames<'a>>),
    Text(Source<'a>),
}

/// The first bytes, and the whole again.
fn peek(mut source: Source<'_>) -> io::Result<(Vec<u8>, Source<'_>)> {
    let mut start = Vec::new();
    source.by_ref().take(16).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(source))))
}

impl<'a> Input<'a> {
    pub fn open(source: impl Read + Send + 'a) -> Result<Self, String> {
        let failed = |error| format!("cannot read it: {error}");
        let (mut start, mut source) = peek(Box::new(source)).map_err(failed)?;
        if start.starts_with(&[0x1f, 0x8b]) {
            (start, source) = peek(Box::new(MultiGzDecoder::new(BufReader::new(source)))).map_err(failed)?;
        }
        let unpack = |kind| Err(format!("it is packed with {kind}; unpack it, or use gzip"));
        match &start[..] {
            [0x0a, 0x0d, 0x0d, 0x0a, ..] => packets::Frames::pcapng(source).map(Box::new).map(Self::Packets),
            [0xa1, 0xb2, ..] | [_, _, 0xb2, 0xa1, ..] => packets::Frames::pcap(source).map(Box::new).map(Self::Packets),
            [0xef, 0xbf, 0xbd, ..] | [0xc3, 0x94, 0xc3, 0x83, ..] | [0x0d, 0x0a, 0x0d, 0x0d, ..] => {
                Err("it is damaged from its first byte, as a capture is once it has been saved or copied as text"
                    .into())
            }
            [0x1f, 0x8b, ..] => Err("it is gzipped twice; unpack it once".into()),
            [b'P', b'K', 3, 4, ..] => unpack("zip"),
            [0xfd, b'7', b'z', ..] => unpack("xz"),
            [0x28, 0xb5, 0x2f, 0xfd, ..] => unpack("zstd"),
            _ => Ok(Self::Text(source)),
        }
    }

    /// What imsos has noted in a capture of its own.
    pub fn notes(&self) -> Option<notes::Notes> {
        let Self::Packets(frames) = self else { return None };
        frames.comments().find_map(notes::Notes::parse)
    }

    /// Hands over each message as it is found. With `is_all_sip`, so it does with every other datagram.
    pub fn read(self, is_all_sip: bool, sink: &mut dyn FnMut(CapturedMessage)) -> Reading {
        match self {
            Self::Packets(frames) => packets::read(*frames, is_all_sip, sink),
            Self::Text(source) => text::read(source, sink),
        }
    }
}

impl CapturedMessage {
    /// About how much memory it takes.
    fn size(&self) -> usize {
        2 * self.message.bytes().len() + 200 * self.message.syntax_errors().len() + 1000
    }

    /// An entry whose parties are still to be found.
    fn into_entry(self) -> Entry {
        let [source, destination] = self.ends.unwrap_or([Entry::NOWHERE; 2]);
        let entry = Entry::new((Party::Unknown, source), (Party::Unknown, destination), Rc::new(self.message));
        // A damaged time must not overflow when a timer is added to it.
        let at = self.time.unwrap_or_default().min(Duration::from_secs(1 << 36));
        Entry { at, place: Some(self.place), transport: self.transport, spi: self.spi, ..entry }
    }
}
