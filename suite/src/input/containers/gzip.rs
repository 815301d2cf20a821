//! gzip (RFC 1952).

use std::io::BufReader;

use flate2::bufread::MultiGzDecoder;

use super::{Container, Place, Source, Walk};

pub struct Gzip;

impl Container for Gzip {
    fn begins(&self, start: &[u8]) -> bool {
        start.starts_with(&[0x1f, 0x8b])
    }

    fn unpack(&self, source: Source, place: &Place, walk: &mut Walk) -> Result<(), String> {
        walk.unpacked(MultiGzDecoder::new(BufReader::new(source)), place);
        Ok(())
    }
}
