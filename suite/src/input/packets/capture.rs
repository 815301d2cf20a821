//! What the file formats of captures have in common.

use std::error::Error;
use std::io;
use std::time::Duration;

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

/// The innermost cause.
pub fn cause(error: &(dyn Error + 'static)) -> String {
    match (error.source(), error.downcast_ref::<io::Error>()) {
        (_, Some(error)) if error.kind() == io::ErrorKind::UnexpectedEof => {
            "the file is cut off, or a length in it is wrong".to_owned()
        }
        (Some(source), None) => cause(source),
        _ => error.to_string(),
    }
}
