//! The pcap file format.

use std::error::Error;
use std::time::Duration;

use pcap_file::pcap::{PcapParseError, PcapParser, PcapTsResolution};

use super::buffer::Buffer;
use super::{Capture, Frame, cause};
use crate::input::Source;

pub struct Pcap<'a> {
    parser: PcapParser,
    buffer: Buffer<'a>,
}

impl<'a> Pcap<'a> {
    pub fn open(source: Source<'a>) -> Result<Self, String> {
        let damaged = |why| format!("its pcap header is damaged: {why}");
        let mut buffer = Buffer::new(source);
        loop {
            match PcapParser::new(buffer.unparsed()) {
                Ok((rest, parser)) => {
                    buffer.keep_last(rest.len());
                    return Ok(Self { parser, buffer });
                }
                Err(PcapParseError::IncompleteBuffer(..)) => {
                    buffer.read_more().map_err(|error| damaged(cause(&error)))?;
                }
                Err(error) => return Err(damaged(cause(&error))),
            }
        }
    }
}

impl Capture for Pcap<'_> {
    fn for_each(&mut self, take: &mut dyn FnMut(Frame)) -> Result<(), Box<dyn Error>> {
        let header = self.parser.header();
        let tick = if header.ts_resolution == PcapTsResolution::MicroSecond { 1000 } else { 1 };
        // The upper bits tell of a frame check sequence.
        let link_type = u32::from(header.datalink) & 0xffff;
        while !self.buffer.is_at_end()? {
            let (rest, packet) = match self.parser.next_raw_packet(self.buffer.unparsed()) {
                Err(PcapParseError::IncompleteBuffer(..)) => {
                    self.buffer.read_more()?;
                    continue;
                }
                parsed => parsed?,
            };
            let fraction = Duration::from_nanos(u64::from(packet.ts_frac) * tick);
            let time = Duration::from_secs(packet.ts_sec.into()) + fraction;
            take(Frame { time: Some(time), link_type, bytes: &packet.data });
            self.buffer.keep_last(rest.len());
        }
        Ok(())
    }
}
