//! The user messages in SCTP (RFC 9260 3.3.1). Each is one SIP message (RFC 4168).

use std::collections::VecDeque;

use hashlink::LruCache;

use super::number;
use crate::input::captured::{Ends, Stamp};
use crate::input::loss::{Loss, contains_via};
use crate::input::output::Output;
use crate::sip::stream::starts_message;
use crate::sip::{MAX_MESSAGE, Message};
use crate::trace::Transport;

const COMMON_HEADER: usize = 12;
const DATA: u8 = 0;
const DATA_HEADER: usize = 16;
const IS_LAST: u8 = 1;
const IS_FIRST: u8 = 2;
/// The most fragments that wait for the rest of their messages. Each has at most 64 KiB.
const MAX_FRAGMENTS: usize = 256;
/// How many of the latest chunks are known again when they are repeated.
const MAX_REMEMBERED: usize = 4096;

/// One direction of an association, by its two ports and its verification tag. The addresses change with the path.
type Flow = [u8; 8];

struct Fragment {
    flow: Flow,
    tsn: u32,
    flags: u8,
    bytes: Vec<u8>,
    stamp: Stamp,
}

pub struct Sctp {
    seen: LruCache<(Flow, u32), ()>,
    fragments: VecDeque<Fragment>,
}

impl Default for Sctp {
    fn default() -> Self {
        Self { seen: LruCache::new(MAX_REMEMBERED), fragments: VecDeque::new() }
    }
}

impl Sctp {
    pub fn add(&mut self, ends: Ends, packet: &[u8], stamp: Stamp, output: &mut Output) {
        let Some(flow) = packet.first_chunk() else { return };
        let mut chunks = packet.get(COMMON_HEADER..).unwrap_or(&[]);
        while let Some(length) = number(chunks, 2).map(usize::from) {
            let Some(chunk) = chunks.get(..length).filter(|_| length >= 4) else {
                return count_if_sip(chunks, Loss::Cut, stamp, output);
            };
            if let ([DATA, flags, _, _, a, b, c, d, ..], Some(bytes)) = (chunk, chunk.get(DATA_HEADER..)) {
                let tsn = u32::from_be_bytes([*a, *b, *c, *d]);
                self.data(ends, Fragment { flow: *flow, tsn, flags: *flags, bytes: bytes.to_vec(), stamp }, output);
            } else {
                count_if_sip(chunk, Loss::Encapsulation, stamp, output);
            }
            chunks = chunks.get(length.next_multiple_of(4)..).unwrap_or(&[]);
        }
    }

    fn data(&mut self, ends: Ends, fragment: Fragment, output: &mut Output) {
        let Fragment { flow, tsn, stamp, .. } = fragment;
        let is_whole = fragment.flags & (IS_FIRST | IS_LAST) == IS_FIRST | IS_LAST;
        // Most SCTP in a core is Diameter, S1AP or NGAP.
        if is_whole && !starts_message(&fragment.bytes) {
            return count_if_sip(&fragment.bytes, Loss::Encapsulation, stamp, output);
        }
        if self.seen.insert((flow, tsn), ()).is_some() {
            return;
        }
        self.fragments.push_back(fragment);
        match self.take_message(flow, tsn) {
            Some(bytes) if starts_message(&bytes) => {
                output.show(stamp, ends, Transport::Sctp, Message::parse(bytes), false);
            }
            Some(bytes) => count_if_sip(&bytes, Loss::Encapsulation, stamp, output),
            None if self.fragments.len() > MAX_FRAGMENTS => self.give_up(output),
            None => {}
        }
    }

    /// The message that has the fragment with this TSN, once all its fragments have come. Their TSNs follow each other.
    fn take_message(&mut self, flow: Flow, tsn: u32) -> Option<Vec<u8>> {
        let find = |tsn| self.fragments.iter().rfind(|own| own.flow == flow && own.tsn == tsn);
        let (mut first, mut last) = (tsn, tsn);
        while find(last)?.flags & IS_LAST == 0 {
            last = last.wrapping_add(1);
        }
        while find(first)?.flags & IS_FIRST == 0 {
            first = first.wrapping_sub(1);
        }
        let mut bytes = Vec::new();
        for step in 0..=last.wrapping_sub(first) {
            bytes.extend(&find(first.wrapping_add(step))?.bytes);
        }
        bytes.truncate(MAX_MESSAGE + 1);
        self.fragments.retain(|own| own.flow != flow || own.tsn.wrapping_sub(first) > last.wrapping_sub(first));
        Some(bytes)
    }

    fn give_up(&mut self, output: &mut Output) {
        if let Some(oldest) = self.fragments.pop_front() {
            let loss = if contains_via(&oldest.bytes) { Loss::Segments } else { Loss::OtherFragments };
            output.losses.count(loss, oldest.stamp.place);
        }
    }

    pub fn finish(mut self, output: &mut Output) {
        while !self.fragments.is_empty() {
            self.give_up(output);
        }
    }
}

fn count_if_sip(bytes: &[u8], loss: Loss, stamp: Stamp, output: &mut Output) {
    if contains_via(bytes) {
        output.losses.count(loss, stamp.place);
    }
}
