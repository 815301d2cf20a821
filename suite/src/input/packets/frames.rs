//! The pcap and pcapng containers.

use std::error::Error;
use std::io;
use std::time::Duration;

use pcap_file::pcap::{PcapParseError, PcapParser, PcapTsResolution};
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::pcapng::blocks::section_header::SectionHeaderOption;
use pcap_file::pcapng::{Block, PcapNgParseError, PcapNgParser};

use super::Stamp;
use super::buffer::Buffer;
use crate::input::Source;
use crate::trace::SourcePosition;

const MAX_INTERFACES: usize = 10_000;

pub enum Frames<'a> {
    Pcap(PcapParser, Buffer<'a>),
    PcapNg(PcapNgParser, Buffer<'a>),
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

/// Reads until `parse` has the whole file header. Returns its parser, and the rest of the file.
fn read_header<'a, Parser, ParseError: Error + 'static>(
    format: &str,
    source: Source<'a>,
    parse: impl Fn(&[u8]) -> Result<(&[u8], Parser), ParseError>,
    is_incomplete: impl Fn(&ParseError) -> bool,
) -> Result<(Parser, Buffer<'a>), String> {
    let damaged = |why| format!("its {format} header is damaged: {why}");
    let mut buffer = Buffer::new(source);
    loop {
        match parse(buffer.unparsed()) {
            Ok((rest, parser)) => {
                buffer.keep_last(rest.len());
                return Ok((parser, buffer));
            }
            Err(error) if is_incomplete(&error) => buffer.read_more().map_err(|error| damaged(cause(&error)))?,
            Err(error) => return Err(damaged(cause(&error))),
        }
    }
}

impl<'a> Frames<'a> {
    pub fn pcap(source: Source<'a>) -> Result<Self, String> {
        let is_incomplete = |error: &PcapParseError| matches!(error, PcapParseError::IncompleteBuffer(..));
        let (parser, buffer) = read_header("pcap", source, PcapParser::new, is_incomplete)?;
        Ok(Self::Pcap(parser, buffer))
    }

    pub fn pcapng(source: Source<'a>) -> Result<Self, String> {
        let is_incomplete = |error: &PcapNgParseError| matches!(error, PcapNgParseError::IncompleteBuffer(..));
        let (parser, buffer) = read_header("pcapng", source, PcapNgParser::new, is_incomplete)?;
        Ok(Self::PcapNg(parser, buffer))
    }

    /// The comments on the file as a whole.
    pub fn comments(&self) -> impl Iterator<Item = &str> {
        let options = if let Self::PcapNg(parser, _) = self { &parser.section().options[..] } else { &[] };
        options.iter().filter_map(|option| match option {
            SectionHeaderOption::Common(CommonOption::Comment(text)) => Some(&**text),
            _ => None,
        })
    }

    /// Hands over each frame with its link type. Frames are numbered as Wireshark does it.
    pub(super) fn for_each(&mut self, mut take: impl FnMut(Stamp, u32, &[u8])) -> Result<(), String> {
        let mut count = 0;
        let end = match self {
            Self::Pcap(parser, buffer) => read_pcap(parser, buffer, &mut count, &mut take),
            Self::PcapNg(parser, buffer) => read_pcapng(parser, buffer, &mut count, &mut take),
        };
        end.map_err(|error| format!("it breaks off after frame {count}: {}", cause(&*error)))
    }
}

fn stamp(frame: u64, time: Option<Duration>) -> Stamp {
    Stamp { place: SourcePosition::Frame(frame), time, spi: None }
}

fn read_pcap(
    parser: &PcapParser,
    buffer: &mut Buffer,
    count: &mut u64,
    take: &mut impl FnMut(Stamp, u32, &[u8]),
) -> Result<(), Box<dyn Error>> {
    let header = parser.header();
    let tick = if header.ts_resolution == PcapTsResolution::MicroSecond { 1000 } else { 1 };
    // The upper bits tell of a frame check sequence.
    let link_type = u32::from(header.datalink) & 0xffff;
    while !buffer.is_at_end()? {
        let (rest, packet) = match parser.next_raw_packet(buffer.unparsed()) {
            Err(PcapParseError::IncompleteBuffer(..)) => {
                buffer.read_more()?;
                continue;
            }
            parsed => parsed?,
        };
        let time = Duration::from_secs(packet.ts_sec.into()) + Duration::from_nanos(u64::from(packet.ts_frac) * tick);
        *count += 1;
        take(stamp(*count, Some(time)), link_type, &packet.data);
        buffer.keep_last(rest.len());
    }
    Ok(())
}

fn read_pcapng(
    parser: &mut PcapNgParser,
    buffer: &mut Buffer,
    count: &mut u64,
    take: &mut impl FnMut(Stamp, u32, &[u8]),
) -> Result<(), Box<dyn Error>> {
    while !buffer.is_at_end()? {
        let (rest, block) = match parser.next_block(buffer.unparsed()) {
            Err(PcapNgParseError::IncompleteBuffer(..)) => {
                buffer.read_more()?;
                continue;
            }
            parsed => parsed?,
        };
        let frame = match &block {
            Block::EnhancedPacket(packet) => Some((packet.interface_id, Some(packet.timestamp), &packet.data)),
            Block::Packet(packet) => Some((packet.interface_id.into(), Some(packet.timestamp), &packet.data)),
            Block::SimplePacket(packet) => Some((0, None, &packet.data)),
            Block::SystemdJournalExport(_) | Block::CustomCopiable(_) | Block::CustomNonCopiable(_) => {
                *count += 1;
                None
            }
            _ if parser.interfaces().len() <= MAX_INTERFACES => None,
            _ => return Err(format!("it has over {MAX_INTERFACES} interfaces").into()),
        };
        if let Some((interface, time, data)) = frame {
            let interface = parser.interfaces().get(interface as usize).ok_or("a frame names no interface")?;
            *count += 1;
            take(stamp(*count, time), interface.linktype.into(), data);
        }
        buffer.keep_last(rest.len());
    }
    Ok(())
}
