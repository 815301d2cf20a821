//! tar archives.
//!
//! The `tar` crate reads each header. Its own loop over the members is not used: those members cannot go to the
//! reading thread, and it holds a name of any length in memory.

use std::io::{self, Read};

use tar::{EntryType, Header, PaxExtensions};

use super::container::{Container, Place, Walker};
use crate::input::Source;

const BLOCK: u64 = 512;
/// The most that is read of a long name or of a member's further attributes.
const MAX_ATTRIBUTES: u64 = 1 << 20;

pub struct Tar;

/// What the headers before a member say of it, where its own has too little room.
#[derive(Default)]
struct Extended {
    name: Option<Vec<u8>>,
    size: Option<u64>,
}

impl Extended {
    fn read(&mut self, kind: EntryType, content: impl Read) -> io::Result<()> {
        let mut bytes = Vec::new();
        content.take(MAX_ATTRIBUTES).read_to_end(&mut bytes)?;
        if kind.is_gnu_longname() {
            self.name = bytes.split(|byte| *byte == 0).next().map(<[u8]>::to_vec);
            return Ok(());
        }
        for attribute in PaxExtensions::new(&bytes).flatten() {
            match attribute.key_bytes() {
                b"path" => self.name = Some(attribute.value_bytes().to_vec()),
                b"size" => self.size = attribute.value().ok().and_then(|size| size.parse().ok()),
                _ => {}
            }
        }
        Ok(())
    }
}

fn read(mut source: Source, place: &Place, walk: &mut dyn Walker) -> io::Result<()> {
    let mut extended = Extended::default();
    loop {
        let mut block = Vec::new();
        source.by_ref().take(BLOCK).read_to_end(&mut block)?;
        if block.iter().all(|byte| *byte == 0) {
            // A packed file has its checksum at its end.
            return io::copy(&mut source, &mut io::sink()).map(drop);
        }
        if block.len() as u64 != BLOCK {
            return Err(io::Error::other("it is cut off"));
        }
        walk.count_members(1).map_err(io::Error::other)?;
        let header = Header::from_byte_slice(&block);
        let kind = header.entry_type();
        let is_extension = kind.is_gnu_longname() || kind.is_pax_local_extensions();
        let size = match extended.size {
            Some(size) if !is_extension => size,
            _ => header.entry_size()?,
        };
        let mut content = source.by_ref().take(size);
        if is_extension {
            extended.read(kind, &mut content)?;
        } else {
            let name = std::mem::take(&mut extended).name.unwrap_or_else(|| header.path_bytes().into_owned());
            if kind.is_file() || kind.is_contiguous() || kind.is_gnu_sparse() {
                walk.source(Box::new(&mut content), &place.of_member(&name));
            }
        }
        if walk.is_over_limit() {
            return Ok(());
        }
        io::copy(&mut content, &mut io::sink())?;
        if content.limit() > 0 {
            return Err(io::Error::other("it is cut off"));
        }
        io::copy(&mut source.by_ref().take((BLOCK - size % BLOCK) % BLOCK), &mut io::sink())?;
    }
}

impl Container for Tar {
    fn begins(&self, start: &[u8]) -> bool {
        matches!(start.get(257..263), Some(b"ustar\0" | b"ustar "))
    }

    fn unpack(&self, source: Source, place: &Place, walk: &mut dyn Walker) -> Result<(), String> {
        read(source, place, walk).map_err(|error| format!("the tar archive breaks off: {error}"))
    }
}
