//! Packets as hex dumps: each line has an offset, up to 16 bytes in groups, and perhaps the same bytes as text.
//!
//! That is the layout of `tshark -x`, `tcpdump -X`, Open5GS, `xxd`, `hexdump -C` and `od`.

use super::heading::Heading;
use super::lines::Lines;
use crate::input::captured::{NO_ENDS, Stamp};
use crate::input::loss::Loss;
use crate::input::packets::{Layers, link};
use crate::sip::MAX_MESSAGE;
use crate::trace::SourcePosition;

const WIDTH: usize = 16;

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

pub fn begins_dump(line: &[u8]) -> bool {
    let may_be_zero = matches!(line.trim_ascii_start(), [b'0', b'0' | b'x', b'0', b'0', ..]);
    may_be_zero && parse(line).is_some_and(|(offset, bytes)| offset == 0 && bytes.len() == WIDTH)
}

/// Whether a line is the title of bytes that Wireshark has put together from frames that it shows too.
pub fn titles_copy(line: &[u8]) -> bool {
    line.starts_with(b"Reassembled ") && line.trim_ascii_end().ends_with(b" bytes):")
}

/// Takes the dump that begins with the next line. Returns its first line and its bytes.
pub fn take_dump(lines: &mut Lines) -> (u64, Vec<u8>) {
    let first = lines.peek(0).map_or(0, |line| line.number);
    let mut packet = Vec::new();
    while let Some((offset, bytes)) = lines.peek(0).and_then(|line| parse(&line.bytes))
        && offset == packet.len()
        && packet.len() <= MAX_MESSAGE
    {
        packet.extend(bytes);
        lines.remove(0);
    }
    (first, packet)
}

pub fn read_dump(lines: &mut Lines, heading: Heading, layers: &mut Layers) {
    let (first, packet) = take_dump(lines);
    let stamp = Stamp::new(SourcePosition::Record(first), heading.time);
    match link::guess(&packet) {
        _ if packet.len() > MAX_MESSAGE => layers.output.losses.count(Loss::Cut, stamp.place),
        Some(link_type) if !crate::sip::stream::starts_message(&packet) => layers.frame(stamp, link_type, &packet),
        _ => layers.payload(stamp, heading.ends.unwrap_or(NO_ENDS), &packet),
    }
}
