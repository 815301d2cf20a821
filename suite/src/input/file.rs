//! Tells the kind of a file from its first bytes, and hands it to the reader for that kind.

use super::captured::peek;
use std::io::{BufReader, Read};

use flate2::bufread::MultiGzDecoder;

use super::{CapturedMessage, Reading, Source, notes, packets, text};

/// A file whose kind has been told from its first bytes.
pub enum Input<'a> {
    Packets(Box<packets::Frames<'a>>),
    Text(Source<'a>),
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
