//! Puts TCP segments in order, within bounded buffers, and finds the messages in each direction.

use std::collections::HashMap;
use std::net::SocketAddr;

use super::Stamp;
use super::output::Output;
use crate::input::loss::{Loss, contains_via};
use crate::sip::stream::{Framer, Piece, find_start};
use crate::trace::Transport;

const MAX_STREAMS: usize = 20_000;
/// The most bytes that all streams hold together.
const MAX_BYTES: usize = 16 * 1024 * 1024;
/// How many segments may wait for an earlier one.
const MAX_EARLY: usize = 256;

type Ends = [SocketAddr; 2];

struct Segment {
    sequence: u32,
    bytes: Vec<u8>,
    stamp: Stamp,
}

/// One direction of one connection.
struct Stream {
    /// The next byte that is due. It is unknown until a SYN or a start line has shown it.
    next: Option<u32>,
    syn: Option<u32>,
    early: Vec<Segment>,
    framer: Framer,
    latest: Stamp,
    has_sip: bool,
}

/// How far `a` lies after `b`.
fn ahead(a: u32, b: u32) -> i32 {
    a.wrapping_sub(b).cast_signed()
}

impl Stream {
    fn new(syn: Option<u32>, latest: Stamp) -> Self {
        Self { next: syn, syn, early: Vec::new(), framer: Framer::default(), latest, has_sip: false }
    }

    fn size(&self) -> usize {
        self.framer.rest().len() + self.early.iter().map(|segment| segment.bytes.len()).sum::<usize>()
    }

    fn add(&mut self, ends: Ends, segment: Segment, output: &mut Output) {
        self.latest = segment.stamp;
        if self.next.is_none() && segment.bytes.split(|byte| *byte == b'\n').any(|line| find_start(line).is_some()) {
            self.next = Some(segment.sequence);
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
            self.framer.push(new);
            while let Some(piece) = self.framer.pop() {
                match piece {
                    Piece::Message(message) => {
                        self.has_sip = true;
                        output.show(stamp, ends, Transport::Tcp, message, false);
                    }
                    Piece::Garbage(bytes) if contains_via(&bytes) => output.losses.count(Loss::Segments, stamp.place),
                    _ => {}
                }
            }
        }
    }

    /// Gives up on the bytes that are due, and goes on with the earliest that wait.
    fn skip(&mut self, ends: Ends, output: &mut Output) {
        let base = self.next.or(self.early.first().map(|segment| segment.sequence)).unwrap_or(0);
        let first = self.early.iter().min_by_key(|segment| ahead(segment.sequence, base));
        let rest = std::mem::take(&mut self.framer);
        let is_lost = if self.has_sip {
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
    pub fn add(&mut self, ends: Ends, tcp: &etherparse::TcpSlice, stamp: Stamp, output: &mut Output) {
        let (sequence, bytes) = (tcp.sequence_number().wrapping_add(tcp.syn().into()), tcp.payload());
        if tcp.syn() && self.open.get(&ends).is_none_or(|old| old.syn != Some(sequence)) {
            self.close(ends, output);
            self.open.insert(ends, Stream::new(Some(sequence), stamp));
        }
        if !bytes.is_empty() {
            let stream = self.open.entry(ends).or_insert_with(|| Stream::new(None, stamp));
            self.bytes -= stream.size();
            stream.add(ends, Segment { sequence, bytes: bytes.to_vec(), stamp }, output);
            self.bytes += stream.size();
        }
        if self.open.len() > MAX_STREAMS || self.bytes > MAX_BYTES {
            self.close_oldest(self.open.len().div_ceil(2), output);
        }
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
