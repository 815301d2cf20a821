//! What the guard does only for the fuzzer's calls. Those go wrong in too many ways for its guesses behind a B2BUA, so
//! each is known again by its marks.

use std::time::Duration;

use super::marks::Marks;
use super::records::Sign;
use super::{CallGuard, Scope, leg_key};
use crate::sip::Message;
use crate::trace::Role;

/// How many of the latest calls an arrival's marks are compared with.
const RECENT_CALLS: usize = 2000;
/// Nobody has been rung if a refusal follows its 18x this soon.
const TOO_SHORT_TO_RING: Duration = Duration::from_millis(200);

impl CallGuard {
    fn is_fuzzing(&self) -> bool {
        self.scope == Scope::Every
    }

    /// The fuzzer has changed or added a message in a call that is at our PSAP. The caller may take that, or the
    /// response to it, for a further party that rings or answers.
    pub fn allow_further_party(&mut self, call_id: &str) {
        if let Some(call) = self.calls.get_mut(call_id) {
            call.credits[Sign::Ringing as usize] += 1;
            call.credits[Sign::Answer as usize] += 1;
        }
    }

    /// The fuzzer has changed or added a refusal of our PSAP's in this call.
    pub fn note_changed_refusal(&mut self, call_id: &str) {
        if let Some(call) = self.calls.get_mut(call_id) {
            call.has_changed_refusal = true;
        }
    }

    /// Whether it is one of the fuzzer's calls at our own UE, or that UE's response. A change may lead a call there,
    /// and the UE is then no more a stranger than our PSAP is.
    pub(super) fn has_come_back(&self, role: Role, message: &Message, sent: bool) -> bool {
        if !self.is_fuzzing() || role != Role::Ue {
            return false;
        }
        if sent {
            return message.status().is_some() && self.legs.contains_key(&leg_key(message));
        }
        message.is_initial_invite()
            && (self.calls.contains_key(message.call_id()) || self.call_with_marks_of(message).is_some())
    }

    pub(super) fn marks_of(&self, invite: &Message) -> Marks {
        if self.is_fuzzing() { Marks::of(invite) } else { Marks::default() }
    }

    /// Takes note of an INVITE with a Call-ID that is known. The fuzzer may give two calls one Call-ID, such as `0`,
    /// and the end of one is then not the end of the other. A core may also take a valid copy of a changed INVITE for
    /// a new one, and ring for each.
    pub(super) fn note_further_invite(&mut self, invite: &Message) {
        if self.is_fuzzing()
            && let Some(call) = self.calls.get_mut(invite.call_id())
        {
            call.is_shared |= !call.marks.share_one_with(&Marks::of(invite));
            call.own_rings_left += 1;
            call.own_announcements_left += 1;
        }
    }

    /// The Call-ID of the one recent call that shares a mark with this INVITE.
    pub(super) fn call_with_marks_of(&self, invite: &Message) -> Option<String> {
        if !self.is_fuzzing() {
            return None;
        }
        let (marks, recent) = (Marks::of(invite), self.calls.iter().rev().take(RECENT_CALLS));
        let mut sharing = recent.filter(|(_, call)| call.marks.share_one_with(&marks));
        let (call_id, _) = sharing.next()?;
        sharing.next().is_none().then(|| call_id.clone())
    }

    /// After a sign of harm the fuzzer's PSAP forgets its calls, and takes a repeated INVITE as a new party, with a
    /// new To tag. That party gives credits of its own.
    pub(super) fn note_psap_tag(&mut self, leg_key: &str, response: &Message) {
        if !self.is_fuzzing() {
            return;
        }
        let (Some(leg), Some(tag)) = (self.legs.get_mut(leg_key), response.tag_of_to()) else { return };
        let earlier_tag = leg.tag.replace(tag.to_owned());
        if earlier_tag.is_some_and(|earlier| earlier != tag) {
            leg.credited[Sign::Ringing as usize] = false;
            leg.credited[Sign::Answer as usize] = false;
        }
    }

    /// Whether the core has been seen to send a 181, 182 or 183 for a call before our PSAP gets and answers that.
    fn announces_first(&self) -> bool {
        self.is_fuzzing() && self.usual_doubt.is_some()
    }

    /// A core that rings or announces first may then refuse or lose what the fuzzer has changed. So its own 18x puts
    /// no call in doubt.
    pub(super) fn excuses_18x(&mut self, call_id: &str, status: u16) -> bool {
        if !self.is_fuzzing() {
            return false;
        }
        if status == 180 {
            return self.declared.local_ringback && self.calls[call_id].own_rings_left > 0;
        }
        if self.announces_first() && self.calls[call_id].own_announcements_left > 0 {
            self.calls[call_id].own_announcements_left -= 1;
            return true;
        }
        self.announces_refusals
    }

    /// A core that announces first may announce a refusal too, just before it sends that.
    pub(super) fn excuses_failure(&self, since_18x: Duration) -> bool {
        self.announces_first() && since_18x < TOO_SHORT_TO_RING
    }

    pub(super) fn hint_at_announcements(&self) -> &'static str {
        match self.is_fuzzing() {
            true => {
                ". If the core plays an announcement for calls that it refuses, set `announcements = true` under [fuzz]"
            }
            false => "",
        }
    }
}
