//! A trace as a capture that Wireshark opens, with each finding as a comment on its packet.

use std::borrow::Cow;
use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::SystemTime;

use etherparse::PacketBuilder;
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionBlock;
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::pcapng::blocks::section_header::{SectionHeaderBlock, SectionHeaderOption};

use super::text::visible;
use crate::input::notes::Notes;
use crate::trace::{Entry, Role, Trace, Transport};
use crate::verdict::Outcome;

/// The header of each capture names this program.
pub const APPLICATION: &str = concat!("imsos ", env!("CARGO_PKG_VERSION"));
/// What fits into one packet, and into one comment.
const MAX_PAYLOAD: usize = 65_507;
const MAX_SEGMENT: usize = 32_000;
const MAX_COMMENTS: usize = 20;

fn comment(text: String) -> Option<CommonOption<'static>> {
    (text.len() <= MAX_PAYLOAD).then_some(CommonOption::Comment(Cow::Owned(text)))
}

/// A log with no addresses gets some from the range for documentation.
fn ends(entry: &Entry) -> [SocketAddr; 2] {
    let made_up = |role: Role, step: u8| SocketAddr::from(([192, 0, 2, 10 * role as u8 + 1 + step], 5060));
    let is_inward = entry.from == entry.to && entry.message.method().is_some();
    let is_outward = entry.from == entry.to && !is_inward;
    match entry.has_addresses() {
        true => [entry.source, entry.destination],
        false => [made_up(entry.from.role, is_outward.into()), made_up(entry.to.role, is_inward.into())],
    }
}

/// The packets of one message. `sent` counts the bytes in each direction over TCP.
fn packets(entry: &Entry, sent: &mut HashMap<[SocketAddr; 2], u32>) -> io::Result<Vec<Vec<u8>>> {
    let ([from, to], bytes) = (ends(entry), entry.message.without_secrets());
    let six = |ip: IpAddr| match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
        IpAddr::V6(ip) => ip.octets(),
    };
    let ip = || match (from.ip(), to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), 64),
        (from, to) => PacketBuilder::ipv6(six(from), six(to), 64),
    };
    let is_tcp = entry.transport == Transport::Tcp || bytes.len() > MAX_PAYLOAD;
    let packet = |payload: &[u8]| {
        let mut packet = Vec::new();
        let written = if is_tcp {
            let (heard, own) = (*sent.entry([to, from]).or_insert(1), sent.entry([from, to]).or_insert(1));
            let sequence = std::mem::replace(own, own.wrapping_add(payload.len() as u32));
            ip().tcp(from.port(), to.port(), sequence, u16::MAX).ack(heard).psh().write(&mut packet, payload)
        } else {
            ip().udp(from.port(), to.port()).write(&mut packet, payload)
        };
        written.map(|()| packet).map_err(io::Error::other)
    };
    bytes.chunks(if is_tcp { MAX_SEGMENT } else { MAX_PAYLOAD }).map(packet).collect()
}

/// With the settings of the lab that a live case ran in, the capture notes all that `check` needs.
pub fn write(outcome: &Outcome, trace: &Trace) -> io::Result<Vec<u8>> {
    let about = format!(
        "{}: {} ({})",
        outcome.verdict,
        outcome.case.id,
        visible(outcome.reason.as_ref().unwrap_or(&outcome.case.title))
    );
    let unplaced =
        outcome.findings.iter().filter(|weighed| weighed.finding.entry.is_none()).map(|weighed| weighed.summary());
    let notes = outcome.lab.as_ref().map(|lab| Notes::comment(&outcome.case.id, lab, trace));
    let comments = [about].into_iter().chain(unplaced.take(MAX_COMMENTS)).chain(notes).filter_map(comment);
    let application = SectionHeaderOption::UserApplication(APPLICATION.into());
    let options = [application].into_iter().chain(comments.map(SectionHeaderOption::Common)).collect();
    let mut writer =
        PcapNgWriter::with_section_header(Vec::new(), SectionHeaderBlock { options, ..Default::default() })
            .map_err(io::Error::other)?;
    writer.write_pcapng_block(InterfaceDescriptionBlock::new(DataLink::RAW, 0)).map_err(io::Error::other)?;

    let (began, mut sent) = (trace.began.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default(), HashMap::new());
    for entry in &trace.entries {
        let is_here = |weighed: &&crate::verdict::WeighedFinding| {
            weighed.finding.entry.as_ref().is_some_and(|own| own.index == entry.index)
        };
        let findings = outcome.findings.iter().filter(is_here).take(MAX_COMMENTS).map(|weighed| weighed.summary());
        let protection = entry.spi.map(|spi| format!("On the wire this was in ESP, with the SPI {spi}."));
        let mut comments =
            Vec::from_iter(findings.chain(protection).filter_map(comment).map(EnhancedPacketOption::Common));
        let mut packets = packets(entry, &mut sent)?.into_iter().peekable();
        while let Some(packet) = packets.next() {
            let options = if packets.peek().is_none() { std::mem::take(&mut comments) } else { Vec::new() };
            let (timestamp, original_len) = (began + entry.at, packet.len() as u32);
            let block = EnhancedPacketBlock { interface_id: 0, timestamp, original_len, data: packet.into(), options };
            writer.write_pcapng_block(block).map_err(io::Error::other)?;
        }
    }
    Ok(writer.into_inner())
}
