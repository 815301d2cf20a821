//! From the frames of a capture, through every layer, to SIP messages.

mod buffer;
mod fragments;
mod layers;
pub mod link;
mod pcap;
mod pcapng;
mod sctp;
mod streams;
mod tunnels;

use std::error::Error;
use std::io;
use std::time::Duration;

pub use layers::Layers;
pub use pcap::Pcap;
pub use pcapng::PcapNg;
pub use streams::TcpSegment;

use super::captured::Stamp;
use crate::trace::SourcePosition;

pub struct Frame<'a> {
    pub time: Option<Duration>,
    /// A number of the pcap registry.
    pub link_type: u32,
    pub bytes: &'a [u8],
}

/// A file format that holds frames.
pub trait Capture: Send {
    /// The comments on the file as a whole.
    fn comments(&self) -> &[String] {
        &[]
    }

    /// Hands over all that Wireshark counts as a frame. What is no packet comes with no bytes.
    fn for_each(&mut self, take: &mut dyn FnMut(Frame)) -> Result<(), Box<dyn Error>>;
}

/// The 16 bits at an offset, in network order.
pub fn number(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// The innermost cause.
fn cause(error: &(dyn Error + 'static)) -> String {
    match (error.source(), error.downcast_ref::<io::Error>()) {
        (_, Some(error)) if error.kind() == io::ErrorKind::UnexpectedEof => {
            "the file is cut off, or a length in it is wrong".to_owned()
        }
        (Some(source), None) => cause(source),
        _ => error.to_string(),
    }
}

pub fn read(capture: &mut dyn Capture, layers: &mut Layers) -> Result<(), String> {
    let mut count = 0;
    let end = capture.for_each(&mut |frame| {
        count += 1;
        layers.frame(Stamp::new(SourcePosition::Frame(count), frame.time), frame.link_type, frame.bytes);
    });
    end.map_err(|error| format!("it breaks off after frame {count}: {}", cause(&*error)))
}
