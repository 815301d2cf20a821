//! The voice of a call: what offer and answer settle, and the packets that follow from it.

mod format;
mod offer;
mod precondition;
pub mod rtcp;
pub mod rtp;
pub mod text;
pub mod tones;

pub use offer::Media;
