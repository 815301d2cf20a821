//! Tells a capture from a log by its first bytes, and hands it to the reader for that kind.

use std::io::Read;

use super::captured::peek;
use super::output::Output;
use super::packets::{Capture, Layers};
use super::{CapturedMessage, Reading, Source, notes, packets, text, unread};
use crate::ims::aka::Keys;
use crate::lab::Lab;

/// A file, out of any container, whose kind has been told from its first bytes.
pub enum Input<'a> {
    Packets(Box<dyn Capture + 'a>),
    Text(Source<'a>),
}

#[derive(Clone, Default)]
pub struct ReadOptions {
    /// Every datagram is handed over as a message, as in a capture that imsos has written.
    pub is_all_sip: bool,
    /// The subscriber's keys, from which those of ESP follow.
    pub keys: Option<Keys>,
}

impl ReadOptions {
    pub fn for_lab(lab: Option<&Lab>) -> Self {
        Self { is_all_sip: false, keys: lab.and_then(|lab| lab.subscriber.keys()) }
    }
}

impl<'a> Input<'a> {
    pub fn open(source: impl Read + Send + 'a) -> Result<Self, String> {
        let (start, source) = peek(Box::new(source)).map_err(|error| format!("cannot read it: {error}"))?;
        match &start[..] {
            [0x0a, 0x0d, 0x0d, 0x0a, ..] => Ok(Self::Packets(Box::new(packets::PcapNg::open(source)?))),
            [0xa1, 0xb2, ..] | [_, _, 0xb2, 0xa1, ..] => Ok(Self::Packets(Box::new(packets::Pcap::open(source)?))),
            _ => match unread::advice(&start) {
                Some(advice) => Err(advice),
                None => Ok(Self::Text(source)),
            },
        }
    }

    /// What imsos has noted in a capture of its own.
    pub fn notes(&self) -> Option<notes::Notes> {
        let Self::Packets(capture) = self else { return None };
        capture.comments().iter().find_map(|comment| notes::Notes::parse(comment))
    }

    /// Hands over each message as it is found.
    pub fn read(self, options: &ReadOptions, sink: &mut dyn FnMut(CapturedMessage)) -> Reading {
        let mut layers = Layers::new(options.is_all_sip, Output::new(options.keys.clone(), sink));
        let end = match self {
            Self::Packets(mut capture) => packets::read(&mut *capture, &mut layers),
            Self::Text(source) => text::read(source, &mut layers),
        };
        Reading { losses: layers.finish(), broken: end.err() }
    }
}
