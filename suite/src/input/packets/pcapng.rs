//! The pcapng file format.
//!
//! Only what places a packet is read. Names, comments and other options are often sloppy, such as Latin-1 in place of
//! UTF-8, and must not cost the rest of the file. That is why this is not left to `pcap-file`, which checks them all.

use std::error::Error;
use std::time::Duration;

use super::buffer::Buffer;
use super::{Capture, Frame, cause};
use crate::input::Source;

const MAX_INTERFACES: usize = 10_000;

const SECTION_HEADER: u32 = 0x0a0d_0d0a;
const INTERFACE_DESCRIPTION: u32 = 1;
const OBSOLETE_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const ENHANCED_PACKET: u32 = 6;
/// The journal's entries and the custom blocks, which Wireshark counts as frames.
const OTHER_FRAMES: [u32; 3] = [9, 0x0bad, 0x4000_0bad];

const OPT_COMMENT: u64 = 1;
const IF_TSRESOL: u64 = 9;
const IF_TSOFFSET: u64 = 14;

/// The bytes of a block, in the byte order of its section.
#[derive(Clone, Copy)]
struct Fields<'a> {
    bytes: &'a [u8],
    is_big_endian: bool,
}

impl<'a> Fields<'a> {
    /// The number of `SIZE` bytes at an offset.
    fn number<const SIZE: usize>(self, at: usize) -> Option<u64> {
        let mut bytes: [u8; SIZE] = *self.bytes.get(at..)?.first_chunk()?;
        if !self.is_big_endian {
            bytes.reverse();
        }
        Some(bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte)))
    }

    /// The code and the value of each option from an offset on.
    fn options(self, mut at: usize) -> impl Iterator<Item = (u64, Fields<'a>)> {
        std::iter::from_fn(move || {
            let (code, length) = (self.number::<2>(at)?, self.number::<2>(at + 2)? as usize);
            let bytes = self.bytes.get(at + 4..at + 4 + length)?;
            at += 4 + length.next_multiple_of(4);
            Some((code, Fields { bytes, ..self }))
        })
    }
}

struct Interface {
    link_type: u32,
    ticks_per_second: u128,
    offset_seconds: i64,
}

impl Interface {
    fn parse(body: Fields) -> Option<Self> {
        let link_type = body.number::<2>(0)? as u32;
        let mut interface = Self { link_type, ticks_per_second: 1_000_000, offset_seconds: 0 };
        for (code, value) in body.options(8) {
            if let (IF_TSRESOL, [resolution, ..]) = (code, value.bytes) {
                let base: u128 = if resolution & 0x80 == 0 { 10 } else { 2 };
                interface.ticks_per_second = base.saturating_pow((resolution & 0x7f).into());
            } else if code == IF_TSOFFSET {
                interface.offset_seconds = value.number::<8>(0).unwrap_or(0).cast_signed();
            }
        }
        Some(interface)
    }

    fn time(&self, ticks: u64) -> Duration {
        let (seconds, nanoseconds) = match u32::try_from(self.ticks_per_second) {
            // The usual resolutions do without the slow division of 128 bits.
            Ok(usual) => (ticks / u64::from(usual), ticks % u64::from(usual) * 1_000_000_000 / u64::from(usual)),
            Err(_) => {
                let nanoseconds = (u128::from(ticks) * 1_000_000_000 / self.ticks_per_second) as u64;
                (nanoseconds / 1_000_000_000, nanoseconds % 1_000_000_000)
            }
        };
        Duration::new(seconds.saturating_add_signed(self.offset_seconds), nanoseconds as u32)
    }
}

pub struct PcapNg<'a> {
    buffer: Buffer<'a>,
    is_big_endian: bool,
    interfaces: Vec<Interface>,
    comments: Vec<String>,
}

/// The body of a block that is whole, without its type and its two lengths.
fn body<'a>(buffer: &'a Buffer, length: usize, is_big_endian: bool) -> Fields<'a> {
    Fields { bytes: &buffer.unparsed()[8..length - 4], is_big_endian }
}

impl<'a> PcapNg<'a> {
    pub fn open(source: Source<'a>) -> Result<Self, String> {
        let buffer = Buffer::new(source);
        let mut file = Self { buffer, is_big_endian: false, interfaces: Vec::new(), comments: Vec::new() };
        let (_, length) =
            file.read_block().map_err(|error| format!("its pcapng header is damaged: {}", cause(&*error)))?;
        for (code, value) in body(&file.buffer, length, file.is_big_endian).options(16) {
            if code == OPT_COMMENT {
                file.comments.push(String::from_utf8_lossy(value.bytes).into_owned());
            }
        }
        Ok(file)
    }

    /// Reads until the next block is whole, and returns its type and its length.
    fn read_block(&mut self) -> Result<(u32, usize), Box<dyn Error>> {
        while self.buffer.unparsed().len() < 12 {
            self.buffer.read_more()?;
        }
        match self.buffer.unparsed() {
            [0x0a, 0x0d, 0x0d, 0x0a, _, _, _, _, 0x1a, 0x2b, 0x3c, 0x4d, ..] => self.is_big_endian = true,
            [0x0a, 0x0d, 0x0d, 0x0a, _, _, _, _, 0x4d, 0x3c, 0x2b, 0x1a, ..] => self.is_big_endian = false,
            [0x0a, 0x0d, 0x0d, 0x0a, ..] => return Err("a section has no byte-order magic".into()),
            _ => {}
        }
        let word = |file: &Self, at| {
            let block = Fields { bytes: file.buffer.unparsed(), is_big_endian: file.is_big_endian };
            block.number::<4>(at).unwrap_or(0) as usize
        };
        // Some writers leave the padding out of the length.
        let stated = word(self, 4);
        let length = stated.max(12).next_multiple_of(4);
        while self.buffer.unparsed().len() < length {
            self.buffer.read_more()?;
        }
        if stated < 12 || word(self, length - 4) != stated {
            return Err("the two lengths of a block differ".into());
        }
        Ok((word(self, 0) as u32, length))
    }

    fn packet<'b>(&self, kind: u32, body: Fields<'b>) -> Result<Frame<'b>, &'static str> {
        const TOO_SHORT: &str = "a block is too short for its packet";
        let (interface, ticks, bytes) = if kind == SIMPLE_PACKET {
            let original = body.number::<4>(0).ok_or(TOO_SHORT)? as usize;
            let padded = &body.bytes[4..];
            (0, None, &padded[..original.min(padded.len())])
        } else {
            let interface = if kind == ENHANCED_PACKET { body.number::<4>(0) } else { body.number::<2>(0) };
            let ticks = body.number::<4>(4).zip(body.number::<4>(8)).map(|(high, low)| high << 32 | low);
            let captured = body.number::<4>(12).ok_or(TOO_SHORT)? as usize;
            (interface.unwrap_or(0), ticks, body.bytes.get(20..20 + captured).ok_or(TOO_SHORT)?)
        };
        let interface = self.interfaces.get(interface as usize).ok_or("a frame names no interface")?;
        Ok(Frame { time: ticks.map(|ticks| interface.time(ticks)), link_type: interface.link_type, bytes })
    }
}

impl Capture for PcapNg<'_> {
    fn comments(&self) -> &[String] {
        &self.comments
    }

    fn for_each(&mut self, take: &mut dyn FnMut(Frame)) -> Result<(), Box<dyn Error>> {
        while !self.buffer.is_at_end()? {
            let (kind, length) = self.read_block()?;
            let body = body(&self.buffer, length, self.is_big_endian);
            match kind {
                SECTION_HEADER => self.interfaces.clear(),
                INTERFACE_DESCRIPTION if self.interfaces.len() == MAX_INTERFACES => {
                    return Err(format!("it has over {MAX_INTERFACES} interfaces").into());
                }
                INTERFACE_DESCRIPTION => {
                    self.interfaces.push(Interface::parse(body).ok_or("an interface has no link type")?);
                }
                ENHANCED_PACKET | OBSOLETE_PACKET | SIMPLE_PACKET => take(self.packet(kind, body)?),
                _ if OTHER_FRAMES.contains(&kind) => take(Frame { time: None, link_type: 0, bytes: &[] }),
                _ => {}
            }
            self.buffer.keep_last(self.buffer.unparsed().len() - length);
        }
        Ok(())
    }
}
