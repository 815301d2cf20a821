//! Puts TCP segments in order, within bounded buffers, and finds the messages in each direction.

use std::collections::HashMap;

use super::tunnels::hep;
use crate::input::captured::{Ends, Stamp, transport_of};
use crate::input::loss::{Loss, contains_via};
use crate::input::output::Output;
use crate::input::recorded_stream::{RecordedStream, begins_as_message};
use crate::sip::stream::{Piece, find_start};
use crate::trace::Transport;

const MAX_STREAMS: usize = 20_000;
/// The most bytes that all streams hold together.
const MAX_BYTES: usize = 16 * 1024 * 1024;
/// How many segments may wait for an earlier one.
const MAX_EARLY: usize = 256;

/// A segment as a packet or a tool's report shows it.
#[derive(Default)]
pub struct TcpSegment<'a> {
    /// `None` for bytes that follow the last ones.
    pub sequence: Option<u32>,
    pub is_syn: bool,
    pub is_fin: bool,
    pub payload: &'a [u8],
}

struct Segment {
    sequence: u32,
    bytes: Vec<u8>,
    stamp: Stamp,
}

/// One direction of one connection.
struct Stream {
    /// The next byte that is due. It is unknown until a SYN or the first sign of SIP has shown it.
    next: Option<u32>,
    syn: Option<u32>,
    /// The sequence number after the last byte, once a FIN has shown it.
    fin: Option<u32>,
    early: Vec<Segment>,
    sip: RecordedStream,
    /// The bytes of a connection that carries HEP in place of SIP.
    hep: Option<Vec<u8>>,
    latest: Stamp,
    /// The frame with the last of the bytes that wait in `sip`.
    filled: Stamp,
    has_sip: bool,
}

/// How far `a` lies after `b`.
fn ahead(a: u32, b: u32) -> i32 {
    a.wrapping_sub(b).cast_signed()
}

impl Stream {
    fn new(syn: Option<u32>, latest: Stamp) -> Self {
        let sip = RecordedStream::default();
        Self { next: syn, syn, fin: None, early: Vec::new(), sip, hep: None, latest, filled: latest, has_sip: false }
    }

    fn size(&self) -> usize {
        let early: usize = self.early.iter().map(|segment| segment.bytes.len()).sum();
        self.sip.rest().len() + self.hep.as_ref().map_or(0, Vec::len) + early
    }

    fn add(&mut self, ends: Ends, segment: Segment, output: &mut Output) {
        self.latest = segment.stamp;
        if self.hep.is_none() && !self.has_sip && segment.bytes.starts_with(hep::MAGIC) {
            self.hep = Some(Vec::new());
        }
        let has_start_line = || segment.bytes.split(|byte| *byte == b'\n').any(|line| find_start(line).is_some());
        let is_sip = || begins_as_message(&segment.bytes) || contains_via(&segment.bytes) || has_start_line();
        let is_unplaced = self.next.is_none();
        if is_unplaced && (self.hep.is_some() || is_sip()) {
            self.next = Some(segment.sequence);
        }
        // The start line may have begun in an earlier segment.
        while is_unplaced
            && let Some(next) = self.next
            && let Some(earlier) =
                self.early.iter().find(|own| own.sequence.wrapping_add(own.bytes.len() as u32) == next)
        {
            self.next = Some(earlier.sequence);
        }
        self.early.push(segment);
        self.drain(ends, output);
        if self.early.len() > MAX_EARLY {
            self.skip(ends, output);
        }
    }

    fn drain(&mut self, ends: Ends, output: &mut Output) {
        let mut stamp: Option<Stamp> = None;
        while let Some(next) = self.next
            && let Some(at) = self.early.iter().position(|segment| ahead(segment.sequence, next) <= 0)
        {
            let segment = self.early.swap_remove(at);
            let Some(new) = segment.bytes.get(next.wrapping_sub(segment.sequence) as usize..) else { continue };
            // A message belongs to the frame that has made it whole.
            let stamp = *stamp.insert(stamp.filter(|old| old.place > segment.stamp.place).unwrap_or(segment.stamp));
            self.next = Some(next.wrapping_add(new.len() as u32));
            if let Some(bytes) = &mut self.hep {
                bytes.extend(new);
            } else if !new.is_empty() {
                let waiting = self.sip.rest().len();
                self.sip.push(new);
                self.show_messages(ends, waiting, stamp, output);
                self.filled = stamp;
            }
        }
        if self.fin.is_some() && self.fin == self.next {
            self.sip.close();
            self.show_messages(ends, 0, self.filled, output);
        }
    }

    /// `waiting` bytes had come before the frame of `stamp`.
    fn show_messages(&mut self, ends: Ends, mut waiting: usize, stamp: Stamp, output: &mut Output) {
        while let Some(piece) = self.sip.pop() {
            match piece {
                Piece::Message(message) => {
                    self.has_sip = true;
                    // A message that is shorter than it says shows as such only once the next one comes.
                    let stamp = if message.bytes().len() <= waiting { self.filled } else { stamp };
                    let transport = match message.has("Content-Length") {
                        true => Transport::Tcp,
                        false => transport_of(&message, Some(Transport::Tcp)),
                    };
                    output.show(stamp, ends, transport, message, false);
                }
                Piece::Garbage(bytes) if contains_via(&bytes) => output.losses.count(Loss::Segments, stamp.place),
                _ => {}
            }
            waiting = 0;
        }
    }

    /// The HEP packets that are whole. After a gap they begin at the next magic number.
    fn take_hep_packets(&mut self) -> Vec<Vec<u8>> {
        let mut packets = Vec::new();
        let Some(bytes) = &mut self.hep else { return packets };
        let mut at = 0;
        while let Some(start) = memchr::memmem::find(&bytes[at..], hep::MAGIC) {
            at += start;
            let Some(packet) = hep::length(&bytes[at..]).and_then(|length| bytes.get(at..at + length)) else { break };
            packets.push(packet.to_vec());
            at += packet.len();
        }
        // No packet is longer than this, so what lies further back is not the start of one.
        bytes.drain(..at.max(bytes.len().saturating_sub(u16::MAX.into())));
        packets
    }

    /// Gives up on the bytes that are due, and goes on with the earliest that wait.
    fn skip(&mut self, ends: Ends, output: &mut Output) {
        let base = self.next.or(self.early.first().map(|segment| segment.sequence)).unwrap_or(0);
        let first = self.early.iter().min_by_key(|segment| ahead(segment.sequence, base));
        let rest = std::mem::take(&mut self.sip);
        let is_lost = if let Some(bytes) = &mut self.hep {
            bytes.clear();
            true
        } else if self.has_sip {
            first.is_some() || !rest.rest().trim_ascii().is_empty()
        } else {
            contains_via(rest.rest())
        };
        if is_lost {
            output.losses.count(Loss::Segments, first.map_or(self.latest, |first| first.stamp).place);
        }
        self.next = first.map(|first| first.sequence);
        self.drain(ends, output);
    }

    fn finish(mut self, ends: Ends, output: &mut Output) {
        while self.size() > 0 {
            self.skip(ends, output);
        }
    }
}

#[derive(Default)]
pub struct Streams {
    open: HashMap<Ends, Stream>,
    bytes: usize,
}

impl Streams {
    /// Shows the messages that a segment makes whole. Returns the HEP packets that it makes whole.
    pub fn add(&mut self, ends: Ends, tcp: &TcpSegment, stamp: Stamp, output: &mut Output) -> Vec<Vec<u8>> {
        let mut hep_packets = Vec::new();
        let stated = tcp.sequence.map(|sequence| sequence.wrapping_add(tcp.is_syn.into()));
        if tcp.is_syn && self.open.get(&ends).is_none_or(|old| old.syn != stated) {
            self.close(ends, output);
            self.open.insert(ends, Stream::new(stated, stamp));
        }
        if !tcp.payload.is_empty() || (tcp.is_fin && self.open.contains_key(&ends)) {
            let first = if stated.is_none() { Some(0) } else { None };
            let stream = self.open.entry(ends).or_insert_with(|| Stream::new(first, stamp));
            let sequence = stated.or(stream.next).unwrap_or(0);
            self.bytes -= stream.size();
            if tcp.is_fin {
                stream.fin = Some(sequence.wrapping_add(tcp.payload.len() as u32));
            }
            if tcp.payload.is_empty() {
                stream.drain(ends, output);
            } else {
                stream.add(ends, Segment { sequence, bytes: tcp.payload.to_vec(), stamp }, output);
            }
            hep_packets = stream.take_hep_packets();
            self.bytes += stream.size();
        }
        if self.open.len() > MAX_STREAMS || self.bytes > MAX_BYTES {
            self.close_oldest(self.open.len().div_ceil(2), output);
        }
        hep_packets
    }

    fn close(&mut self, ends: Ends, output: &mut Output) {
        if let Some(stream) = self.open.remove(&ends) {
            self.bytes -= stream.size();
            stream.finish(ends, output);
        }
    }

    fn close_oldest(&mut self, count: usize, output: &mut Output) {
        let mut all = Vec::from_iter(self.open.iter().map(|(ends, stream)| (stream.latest.place, *ends)));
        all.sort_unstable();
        for (_, ends) in all.into_iter().take(count) {
            self.close(ends, output);
        }
    }

    pub fn finish(mut self, output: &mut Output) {
        self.close_oldest(usize::MAX, output);
    }
}
