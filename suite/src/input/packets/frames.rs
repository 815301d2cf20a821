//! The pcap and pcapng containers.

use std::error::Error;
use std::io::{self, Read};
use std::time::Duration;

use pcap_file::pcap::{PcapReader, PcapTsResolution};
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::pcapng::blocks::section_header::SectionHeaderOption;
use pcap_file::pcapng::{Block, PcapNgReader};

use super::Stamp;
use crate::input::Source;
use crate::trace::SourcePosition;

/// The largest block that is read.
const MAX_BLOCK: usize = 4 * 1024 * 1024;
const MAX_INTERFACES: usize = 10_000;

pub enum Frames<'a> {
    Pcap(PcapReader<Source<'a>>),
    PcapNg(PcapNgReader<Source<'a>>),
}

/// A reader's buffer has room for the largest block. Short reads keep to its start, which stays in the cache.
struct ShortReads<'a>(Source<'a>);

impl Read for ShortReads<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = buffer.len().min(64 * 1024);
        self.0.read(&mut buffer[..length])
    }
}

/// The innermost cause.
fn cause(error: &(dyn Error + 'static)) -> String {
    match (error.source(), error.downcast_ref::<io::Error>()) {
        (_, Some(error)) if error.kind() == io::ErrorKind::UnexpectedEof => {
            "the file is cut off, or a length in it is wrong".to_owned()
        }
        (Some(source), None) => cause(source),
        _ => error.to_string(),
    }
}

impl<'a> Frames<'a> {
    pub fn pcap(source: Source<'a>) -> Result<Self, String> {
        let reader = PcapReader::with_capacity(Box::new(ShortReads(source)) as Source, MAX_BLOCK);
        reader.map(Self::Pcap).map_err(|error| format!("its pcap header is damaged: {}", cause(&error)))
    }

    pub fn pcapng(source: Source<'a>) -> Result<Self, String> {
        let reader = PcapNgReader::with_capacity(Box::new(ShortReads(source)) as Source, MAX_BLOCK);
        reader.map(Self::PcapNg).map_err(|error| format!("its pcapng header is damaged: {}", cause(&error)))
    }

    /// The comments on the file as a whole.
    pub fn comments(&self) -> impl Iterator<Item = &str> {
        let options = if let Self::PcapNg(reader) = self { &reader.section().options[..] } else { &[] };
        options.iter().filter_map(|option| match option {
            SectionHeaderOption::Common(CommonOption::Comment(text)) => Some(&**text),
            _ => None,
        })
    }

    /// Hands over each frame with its link type. Frames are numbered as Wireshark does it.
    pub(super) fn for_each(&mut self, mut take: impl FnMut(Stamp, u32, &[u8])) -> Result<(), String> {
        let mut count = 0;
        let broke = |count, why: String| format!("it breaks off after frame {count}: {why}");
        let stamp = |count, time| Stamp { place: SourcePosition::Frame(count), time, spi: None };
        match self {
            Self::Pcap(reader) => {
                let header = reader.header();
                let tick = if header.ts_resolution == PcapTsResolution::MicroSecond { 1000 } else { 1 };
                while let Some(packet) = reader.next_raw_packet() {
                    let packet = packet.map_err(|error| broke(count, cause(&error)))?;
                    let fraction = Duration::from_nanos(u64::from(packet.ts_frac) * tick);
                    let time = Duration::from_secs(packet.ts_sec.into()) + fraction;
                    count += 1;
                    // The upper bits tell of a frame check sequence.
                    take(stamp(count, Some(time)), u32::from(header.datalink) & 0xffff, &packet.data);
                }
            }
            Self::PcapNg(reader) => {
                while let Some(block) = reader.next_block() {
                    let (block, state) = block.map_err(|error| broke(count, cause(&error)))?;
                    let (interface, time, data) = match &block {
                        Block::EnhancedPacket(packet) => (packet.interface_id, Some(packet.timestamp), &packet.data),
                        Block::Packet(packet) => (packet.interface_id.into(), Some(packet.timestamp), &packet.data),
                        Block::SimplePacket(packet) => (0, None, &packet.data),
                        Block::SystemdJournalExport(_) | Block::CustomCopiable(_) | Block::CustomNonCopiable(_) => {
                            count += 1;
                            continue;
                        }
                        _ if state.interfaces().len() <= MAX_INTERFACES => continue,
                        _ => return Err(broke(count, format!("it has over {MAX_INTERFACES} interfaces"))),
                    };
                    let interface = state.interfaces().get(interface as usize);
                    let interface = interface.ok_or_else(|| broke(count, "a frame names no interface".to_owned()))?;
                    count += 1;
                    take(stamp(count, time), interface.linktype.into(), data);
                }
            }
        }
        Ok(())
    }
}
