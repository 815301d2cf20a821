//! From the frames of a capture, through every layer, to SIP messages.

mod buffer;
mod fragments;
mod frames;
mod layers;
mod output;
mod streams;
mod tunnels;

use std::time::Duration;

pub use frames::Frames;

use super::{CapturedMessage, Reading};
use crate::trace::SourcePosition;

/// Where and when a packet was seen.
#[derive(Clone, Copy, Debug)]
struct Stamp {
    place: SourcePosition,
    time: Option<Duration>,
    spi: Option<u32>,
}

pub fn read(mut frames: Frames, is_all_sip: bool, sink: &mut dyn FnMut(CapturedMessage)) -> Reading {
    let mut layers = layers::Layers::new(is_all_sip, sink);
    let broken = frames.for_each(|stamp, link, data| layers.link(stamp, link, data)).err();
    Reading { losses: layers.finish(), broken }
}
