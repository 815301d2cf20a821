//! Puts IP fragments together, within a bounded buffer.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::Duration;

use etherparse::defrag::IpDefragBuf;
use etherparse::{IpFragOffset, IpNumber};

use crate::input::captured::Stamp;
use crate::input::loss::{Loss, Losses, contains_via};

/// The most datagrams that are under way. Each has at most 64 KiB.
const MAX_OPEN: usize = 256;
/// The most fragments of one datagram that are told apart. A path with the least MTU of IPv4 makes 120.
const MAX_PIECES: usize = 256;
/// After this time an identifier may stand for another datagram (RFC 8200 4.5).
const LIFETIME: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq)]
pub struct Key {
    pub hosts: [IpAddr; 2],
    pub id: u32,
    pub protocol: IpNumber,
    /// How many tunnels it is in.
    pub depth: usize,
}

pub struct Fragment<'a> {
    pub offset: IpFragOffset,
    pub has_more: bool,
    pub payload: &'a [u8],
}

struct Open {
    key: Key,
    since: Stamp,
    buffer: IpDefragBuf,
    is_sip: bool,
    /// A hash of each fragment.
    pieces: Vec<u64>,
}

#[derive(Default)]
pub struct Fragments {
    open: VecDeque<Open>,
    /// The pieces of the latest whole datagrams. A fragment that was captured twice may come after its datagram is
    /// whole, and only its bytes tell it from one of a new datagram with the same identifier.
    done: VecDeque<(Key, Vec<u64>)>,
    hasher: RandomState,
}

impl Fragments {
    /// Returns the datagram once it is whole.
    pub fn add(&mut self, key: Key, fragment: Fragment, stamp: Stamp, losses: &mut Losses) -> Option<Vec<u8>> {
        let is_old =
            |open: &Open| stamp.time.zip(open.since.time).is_some_and(|(now, then)| now.abs_diff(then) > LIFETIME);
        while self.open.len() >= MAX_OPEN || self.open.front().is_some_and(is_old) {
            self.give_up(losses);
        }
        let at = self.open.iter().rposition(|open| open.key == key).unwrap_or_else(|| {
            let buffer = IpDefragBuf::new(key.protocol, Vec::new(), Vec::new());
            self.open.push_back(Open { key, since: stamp, buffer, is_sip: false, pieces: Vec::new() });
            self.open.len() - 1
        });
        let open = &mut self.open[at];
        open.is_sip |= contains_via(fragment.payload);
        let piece = self.hasher.hash_one((fragment.offset.value(), fragment.payload));
        if open.pieces.len() < MAX_PIECES && !open.pieces.contains(&piece) {
            open.pieces.push(piece);
        }
        // A fragment that does not fit the others leaves its datagram unfinished, and that is counted.
        open.buffer.add(fragment.offset, fragment.has_more, fragment.payload).ok()?;
        if !open.buffer.is_complete() {
            return None;
        }
        let whole = self.open.remove(at)?;
        self.done.push_front((key, whole.pieces));
        self.done.truncate(MAX_OPEN);
        Some(whole.buffer.take_bufs().0)
    }

    fn give_up(&mut self, losses: &mut Losses) {
        let is_known =
            |key: Key, piece: &u64| self.done.iter().any(|(own, pieces)| *own == key && pieces.contains(piece));
        if let Some(open) =
            self.open.pop_front().filter(|open| !open.pieces.iter().all(|piece| is_known(open.key, piece)))
        {
            let is_sip = open.is_sip || open.key.protocol == IpNumber::ENCAPSULATING_SECURITY_PAYLOAD;
            losses.count(if is_sip { Loss::SipFragments } else { Loss::OtherFragments }, open.since.place);
        }
    }

    pub fn finish(mut self, losses: &mut Losses) {
        while !self.open.is_empty() {
            self.give_up(losses);
        }
    }
}
