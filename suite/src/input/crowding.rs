//! Which group gives way when the memory is full, and whether that has cut an emergency call in two.

use std::collections::{BTreeMap, HashSet};
use std::hash::{BuildHasher, Hash, RandomState};

use super::group::CallGroup;

/// The most bytes that wait for the rest of their call, and the most of those that emergency calls which are still up
/// may take. The others need some room too: a call's first message does not always show what it is.
const MAX_BYTES: usize = 24 * 1024 * 1024;
const MAX_LIVE_BYTES: usize = MAX_BYTES / 4 * 3;
/// The most Call-IDs and IMEIs of calls that were judged before their end that are remembered.
const MAX_CUT: usize = 200_000;

/// The groups by the number of their latest message.
#[derive(Default)]
struct Queue {
    by_age: BTreeMap<usize, usize>,
    bytes: usize,
}

#[derive(Default)]
pub struct Crowding {
    /// Emergency calls that are still up. They give way last.
    live: Queue,
    others: Queue,
    hasher: RandomState,
    cut: HashSet<u64>,
}

impl Crowding {
    fn queue(&mut self, group: &CallGroup) -> &mut Queue {
        if group.is_live_emergency() { &mut self.live } else { &mut self.others }
    }

    /// A group must be taken out before it is changed.
    pub fn insert(&mut self, id: usize, group: &CallGroup) {
        let queue = self.queue(group);
        queue.by_age.insert(group.latest, id);
        queue.bytes += group.bytes;
    }

    pub fn remove(&mut self, group: &CallGroup) {
        let queue = self.queue(group);
        queue.by_age.remove(&group.latest);
        queue.bytes -= group.bytes;
    }

    /// The group that is to be judged now, if room must be made.
    pub fn surplus(&self) -> Option<usize> {
        if self.live.bytes + self.others.bytes <= MAX_BYTES {
            return None;
        }
        let queue = if self.live.bytes > MAX_LIVE_BYTES { &self.live } else { &self.others };
        queue.by_age.values().next().copied()
    }

    /// Remembers a Call-ID or an IMEI of a call that is judged before its end. Says no if there is no room for it.
    pub fn note_cut(&mut self, name: impl Hash) -> bool {
        let has_room = self.cut.len() < MAX_CUT;
        if has_room {
            self.cut.insert(self.hasher.hash_one(name));
        }
        has_room
    }

    pub fn has_cut_any(&self) -> bool {
        !self.cut.is_empty()
    }

    /// Whether such a Call-ID or IMEI has come again. It says so only once.
    pub fn was_cut(&mut self, name: impl Hash) -> bool {
        self.cut.remove(&self.hasher.hash_one(name))
    }
}
