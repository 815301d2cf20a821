//! Which group gives way when the memory is full, and whether that has cut an emergency call in two.

use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use foldhash::HashSet;
use foldhash::quality::RandomState;
use hashlink::LinkedHashMap;

use super::group::CallGroup;

/// The most bytes that wait for the rest of their call, and the most of those that emergency calls which are still up
/// may take. The others need some room too: a call's first message does not always show what it is.
const MAX_BYTES: usize = 24 * 1024 * 1024;
const MAX_LIVE_BYTES: usize = MAX_BYTES / 4 * 3;
/// From so many bytes on, a group that is complete does not wait until the memory is full. Below, all groups wait for the
/// end of the file, and are reported in the order of their first messages.
const BUSY_BYTES: usize = 4 * 1024 * 1024;
/// After 64 times T1 every transaction has timed out, and nothing is retransmitted (RFC 3261 17).
const SETTLED_AFTER: Duration = Duration::from_secs(32);
/// The most Call-IDs and IMEIs of calls that were judged before their end that are remembered.
const MAX_CUT: usize = 200_000;

/// A group's latest message.
struct Latest {
    /// Its number in the file.
    index: usize,
    at: Duration,
}

#[derive(Default)]
struct Queue {
    /// By the id of the group. The one that has been silent for longest is first.
    groups: LinkedHashMap<usize, Latest>,
    bytes: usize,
}

#[derive(Default)]
pub struct Crowding {
    /// Emergency calls that are still up. They give way last.
    live: Queue,
    /// Calls that have ended, and registrations that have been granted.
    complete: Queue,
    others: Queue,
    hasher: RandomState,
    cut: HashSet<u64>,
}

impl Crowding {
    fn queue(&mut self, group: &CallGroup) -> &mut Queue {
        if group.is_live_emergency() {
            &mut self.live
        } else if group.is_complete() {
            &mut self.complete
        } else {
            &mut self.others
        }
    }

    /// A group must be taken out before it is changed.
    pub fn insert(&mut self, id: usize, group: &CallGroup) {
        let queue = self.queue(group);
        let Some(latest) = group.entries.last() else { return };
        queue.groups.insert(id, Latest { index: latest.index, at: latest.at });
        queue.bytes += group.bytes;
    }

    pub fn remove(&mut self, id: usize, group: &CallGroup) {
        let queue = self.queue(group);
        queue.groups.remove(&id);
        queue.bytes -= group.bytes;
    }

    /// The group that is to be judged at the time `now` of the file, if any.
    pub fn surplus(&self, now: Duration) -> Option<usize> {
        let bytes = self.live.bytes + self.complete.bytes + self.others.bytes;
        if bytes <= BUSY_BYTES {
            return None;
        }
        let oldest_complete = self.complete.groups.front();
        if let Some((id, latest)) = oldest_complete
            && now.saturating_sub(latest.at) > SETTLED_AFTER
        {
            return Some(*id);
        }
        if bytes <= MAX_BYTES {
            return None;
        }
        let oldest = if self.live.bytes > MAX_LIVE_BYTES {
            self.live.groups.front()
        } else {
            oldest_complete.into_iter().chain(self.others.groups.front()).min_by_key(|(_, latest)| latest.index)
        };
        oldest.map(|(id, _)| *id)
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

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use rstest::rstest;

    use super::*;
    use crate::sip::MessageBuilder;
    use crate::trace::{Entry, Role};

    /// A group of these messages, all at the time 0. "486" refuses the INVITE on the caller's hop, and "486 inside" on
    /// a later one.
    fn group(messages: &[&str], bytes: usize) -> CallGroup {
        let mut group = CallGroup { bytes, call_ids: ["1".into()].into(), ..CallGroup::default() };
        let request = |method| {
            MessageBuilder::request(method, "tel:+15555550100")
                .with("Via", "SIP/2.0/UDP ue.test")
                .with("Call-ID", "1")
                .with("CSeq", format!("1 {method}"))
        };
        for name in messages {
            let message = Arc::new(match *name {
                "486" => MessageBuilder::response(&request("INVITE").build(), 486, "x").build(),
                "486 inside" => {
                    MessageBuilder::response(&request("INVITE").with("Via", "SIP/2.0/UDP core.test").build(), 486, "x")
                        .build()
                }
                method => request(method).build(),
            });
            group.follow(&message);
            group.add(Entry::new((Role::Ue, Entry::NOWHERE), (Role::Core, Entry::NOWHERE), message));
        }
        group
    }

    #[rstest]
    #[case::ended_and_silent(&["INVITE", "BYE"], BUSY_BYTES + 1, 33, true)]
    #[case::refused(&["INVITE", "486"], BUSY_BYTES + 1, 33, true)]
    #[case::one_branch_refused(&["INVITE", "486 inside"], MAX_BYTES, 3600, false)]
    #[case::just_ended(&["INVITE", "BYE"], BUSY_BYTES + 1, 32, false)]
    #[case::small_file(&["INVITE", "BYE"], BUSY_BYTES, 3600, false)]
    #[case::still_up(&["INVITE", "ACK"], MAX_BYTES, 3600, false)]
    #[case::unanswered_register(&["REGISTER"], MAX_BYTES, 3600, false)]
    #[case::memory_full(&["INVITE", "BYE"], MAX_BYTES + 1, 0, true)]
    fn only_a_complete_group_is_judged_before_the_memory_is_full(
        #[case] messages: &[&str],
        #[case] bytes: usize,
        #[case] seconds: u64,
        #[case] is_judged: bool,
    ) {
        let mut crowding = Crowding::default();
        crowding.insert(7, &group(messages, bytes));
        assert_eq!(crowding.surplus(Duration::from_secs(seconds)), is_judged.then_some(7));
    }
}
