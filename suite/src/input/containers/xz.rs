//! xz.

use std::io::BufReader;

use lzma_rust2::XzReader;

use super::container::{Container, MAX_WINDOW, Place, Walker};
use crate::input::Source;

pub struct Xz;

impl Container for Xz {
    fn begins(&self, start: &[u8]) -> bool {
        start.starts_with(b"\xfd7zXZ\0")
    }

    fn unpack(&self, source: Source, place: &Place, walk: &mut dyn Walker) -> Result<(), String> {
        let (has_several_streams, limit_in_kib) = (true, (MAX_WINDOW >> 10) as u32);
        walk.unpacked(
            Box::new(XzReader::new_mem_limit(BufReader::new(source), has_several_streams, limit_in_kib)),
            place,
        );
        Ok(())
    }
}
