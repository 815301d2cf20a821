//! Shows a message once where a file has both its packet and a copy, such as HEP beside the SIP that it reports.
//!
//! Each packet cancels one copy, so retransmissions stay. The packet is the better of the two, since only it shows
//! the security association. A copy that comes first therefore waits a little.

use std::collections::VecDeque;
use std::hash::BuildHasher;

use foldhash::fast::FixedState;

use crate::input::CapturedMessage;

/// How many messages may lie between a packet and its copy.
const MAX_REMEMBERED: usize = 1024;
const MAX_WAITING: usize = 64;

#[derive(Default)]
pub struct Copies {
    /// Hashes of the messages that have been shown, and have had no counterpart yet.
    packets: VecDeque<u64>,
    copies: VecDeque<u64>,
    waiting: VecDeque<(u64, CapturedMessage)>,
}

fn remember(hashes: &mut VecDeque<u64>, hash: u64) {
    if hashes.len() == MAX_REMEMBERED {
        hashes.pop_front();
    }
    hashes.push_back(hash);
}

/// Returns whether the hash was there.
fn forget(hashes: &mut VecDeque<u64>, hash: u64) -> bool {
    let Some(at) = hashes.iter().rposition(|own| *own == hash) else { return false };
    hashes.remove(at);
    true
}

impl Copies {
    pub fn add(&mut self, captured: CapturedMessage, is_copy: bool, show: &mut impl FnMut(CapturedMessage)) {
        let hash = FixedState::default().hash_one(captured.message.bytes());
        if is_copy {
            if !forget(&mut self.packets, hash) {
                self.waiting.push_back((hash, captured));
                self.release(self.waiting.len().saturating_sub(MAX_WAITING), show);
            }
        } else if let Some(at) = self.waiting.iter().position(|(own, _)| *own == hash) {
            self.release(at, show);
            self.waiting.pop_front();
            show(captured);
        } else if !forget(&mut self.copies, hash) {
            self.release_all(show);
            remember(&mut self.packets, hash);
            show(captured);
        }
    }

    fn release(&mut self, count: usize, show: &mut impl FnMut(CapturedMessage)) {
        for _ in 0..count {
            let Some((hash, captured)) = self.waiting.pop_front() else { return };
            remember(&mut self.copies, hash);
            show(captured);
        }
    }

    pub fn release_all(&mut self, show: &mut impl FnMut(CapturedMessage)) {
        self.release(self.waiting.len(), show);
    }
}
