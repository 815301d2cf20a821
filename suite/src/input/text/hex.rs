//! Packets as hex dumps: each line has an offset, up to 16 bytes in groups, and perhaps the same bytes as text.
//!
//! That is the layout of `tshark -x`, `tcpdump -X`, Open5GS, `xxd`, `hexdump -C` and `od`.

use std::sync::LazyLock;

use memchr::memmem::Finder;

use super::heading::Heading;
use super::lines::Lines;
use super::prefix::Prefix;
use crate::input::captured::{NO_ENDS, Stamp};
use crate::input::loss::Loss;
use crate::input::packets::{Layers, link};
use crate::sip::MAX_MESSAGE;
use crate::trace::SourcePosition;

const WIDTH: usize = 16;
/// How many lines of other processes may stand within a dump.
const MAX_OTHER_LINES: usize = 200;

/// The offset of a line, and its bytes.
fn parse(line: &[u8]) -> Option<(usize, Vec<u8>)> {
    let line = line.trim_ascii();
    let line = line.strip_prefix(b"0x").unwrap_or(line);
    let digits = line.iter().take_while(|byte| byte.is_ascii_hexdigit()).count();
    if !(4..=8).contains(&digits) {
        return None;
    }
    let offset = usize::from_str_radix(str::from_utf8(&line[..digits]).ok()?, 16).ok()?;
    let mut rest = line[digits..].strip_prefix(b":").unwrap_or(&line[digits..]);
    let mut bytes = Vec::new();
    while bytes.len() < WIDTH {
        let gap = rest.iter().take_while(|byte| matches!(byte, b' ' | b'\t')).count();
        // A wider gap comes before the text column. Some tools have two blanks in the middle of the line.
        let widest = if bytes.is_empty() { 4 } else { 1 + usize::from(bytes.len() == WIDTH / 2) };
        let group = rest[gap..].split(|byte| *byte == b' ').next()?;
        let Some(group) = hex::decode(group).ok().filter(|_| (1..=widest).contains(&gap)) else { break };
        rest = &rest[gap + 2 * group.len()..];
        bytes.extend(group);
    }
    (1..=WIDTH).contains(&bytes.len()).then_some((offset, bytes))
}

/// Where the offset 0 stands in the first line of a dump. A logger may have put its prefix before it.
fn first_offset(line: &[u8]) -> Option<usize> {
    static ZEROS: LazyLock<Finder> = LazyLock::new(|| Finder::new(b"0000"));
    let zeros = ZEROS.find_iter(line).take(4).map(|at| if line[..at].ends_with(b"0x") { at - 2 } else { at });
    zeros
        .filter(|at| line[..*at].last().is_none_or(u8::is_ascii_whitespace))
        .find(|at| parse(&line[*at..]).is_some_and(|(offset, bytes)| offset == 0 && bytes.len() == WIDTH))
}

pub fn begins_dump(line: &[u8]) -> bool {
    first_offset(line).is_some()
}

/// Whether a line is the title of bytes that Wireshark has put together from frames that it shows too.
pub fn titles_copy(line: &[u8]) -> bool {
    line.starts_with(b"Reassembled ") && line.trim_ascii_end().ends_with(b" bytes):")
}

/// Takes the dump that begins with the next line. Returns its first line and its bytes.
pub fn take_dump(lines: &mut Lines) -> (u64, Vec<u8>) {
    let Some(line) = lines.peek(0) else { return (0, Vec::new()) };
    let first = line.number;
    let prefix = first_offset(&line.bytes).and_then(|at| Prefix::like(&line.bytes[..at])).unwrap_or_default();
    let (mut packet, mut index) = (Vec::new(), 0);
    while let Some(line) = lines.peek(index).filter(|_| index < MAX_OTHER_LINES && packet.len() <= MAX_MESSAGE) {
        let Some(at) = prefix.length_in(&line.bytes) else {
            index += 1;
            continue;
        };
        let Some((_, bytes)) = parse(&line.bytes[at..]).filter(|(offset, _)| *offset == packet.len()) else { break };
        packet.extend(bytes);
        lines.remove(index);
    }
    (first, packet)
}

pub fn read_dump(lines: &mut Lines, heading: Heading, layers: &mut Layers) {
    let (first, packet) = take_dump(lines);
    if packet.is_empty() {
        // Its prefix is longer than any logger's.
        lines.remove(0);
        return;
    }
    let stamp = Stamp::new(SourcePosition::Record(first), heading.time);
    match link::guess(&packet) {
        _ if packet.len() > MAX_MESSAGE => layers.output.losses.count(Loss::Cut, stamp.place),
        Some(link_type) if !crate::sip::stream::starts_message(&packet) => layers.frame(stamp, link_type, &packet),
        _ => layers.payload(stamp, heading.ends.unwrap_or(NO_ENDS), &packet),
    }
}
