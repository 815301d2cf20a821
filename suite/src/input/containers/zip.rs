//! zip archives whose members are stored or deflated.

use std::io::{BufReader, Cursor, Read, Seek};

use zip::{CompressionMethod, ZipArchive};

use super::container::{Container, Place, Walker};
use crate::input::Source;

pub struct Zip;

pub fn read(source: impl Read + Seek + Send, place: &Place, walk: &mut dyn Walker) -> Result<(), String> {
    let mut archive = ZipArchive::new(BufReader::new(source))
        .map_err(|error| format!("it is a zip that is damaged or cut off: {error}"))?;
    walk.count_members(archive.len())?;
    for index in 0..archive.len() {
        let (name, method) = match archive.by_index_raw(index) {
            Ok(member) if member.is_dir() => continue,
            Ok(member) => (member.name_raw().to_vec(), member.compression()),
            Err(error) => return Err(format!("its member {} is damaged: {error}", index + 1)),
        };
        let member = place.of_member(&name);
        let content = match method {
            CompressionMethod::Stored | CompressionMethod::Deflated => {
                archive.by_index(index).map_err(|error| error.to_string())
            }
            _ => Err("it is packed with another method than deflate, such as bzip2".to_owned()),
        };
        match content {
            Ok(content) => walk.unpacked(Box::new(content), &member),
            Err(why) => walk.conclude(&member, Err(format!("{why}; unpack the zip with `7z x FILE`"))),
        }
        if walk.is_over_limit() {
            break;
        }
    }
    Ok(())
}

impl Container for Zip {
    /// A zip with no member begins with its end record.
    fn begins(&self, start: &[u8]) -> bool {
        start.starts_with(b"PK\x03\x04") || start.starts_with(b"PK\x05\x06")
    }

    fn unpack(&self, source: Source, place: &Place, walk: &mut dyn Walker) -> Result<(), String> {
        walk.budget().hold(source, |bytes| read(Cursor::new(bytes), place, walk))
    }
}
