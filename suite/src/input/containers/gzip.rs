//! gzip (RFC 1952).

use std::io::BufReader;

use flate2::bufread::MultiGzDecoder;

use super::container::{Container, Place, Walker};
use crate::input::Source;

pub struct Gzip;

impl Container for Gzip {
    fn begins(&self, start: &[u8]) -> bool {
        start.starts_with(&[0x1f, 0x8b])
    }

    fn unpack(&self, source: Source, place: &Place, walk: &mut dyn Walker) -> Result<(), String> {
        walk.unpacked(Box::new(MultiGzDecoder::new(BufReader::new(source))), place);
        Ok(())
    }
}
