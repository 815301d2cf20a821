//! From the frames of a capture, through every layer, to SIP messages.

mod buffer;
mod capture;
mod fragments;
mod layers;
pub mod link;
mod pcap;
mod pcapng;
mod sctp;
mod streams;
mod tunnels;

pub use capture::Capture;
use capture::{Frame, cause};
pub use layers::Layers;
pub use link::number;
pub use pcap::Pcap;
pub use pcapng::PcapNg;
pub use streams::TcpSegment;

use super::captured::Stamp;
use crate::trace::SourcePosition;

pub fn read(capture: &mut dyn Capture, layers: &mut Layers) -> Result<(), String> {
    let mut count = 0;
    let end = capture.for_each(&mut |frame| {
        count += 1;
        layers.frame(Stamp::new(SourcePosition::Frame(count), frame.time), frame.link_type, frame.bytes);
    });
    end.map_err(|error| format!("it breaks off after frame {count}: {}", cause(&*error)))
}
