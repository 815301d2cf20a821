//! What the guard does only for the fuzzer's calls. Those go wrong in too many ways for its guesses behind a B2BUA, so
//! each is known again by its marks.

use super::marks::Marks;
use super::records::Sign;
use super::{CallGuard, Scope};
use crate::sip::Message;

/// How many of the latest calls an arrival's marks are compared with.
const RECENT_CALLS: usize = 2000;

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

    pub(super) fn marks_of(&self, invite: &Message) -> Marks {
        if self.is_fuzzing() { Marks::of(invite) } else { Marks::default() }
    }

    /// The fuzzer may give two calls one Call-ID, such as `0`. The end of one is then not the end of the other.
    pub(super) fn note_shared_call_id(&mut self, invite: &Message) {
        if self.is_fuzzing()
            && let Some(call) = self.calls.get_mut(invite.call_id())
        {
            call.is_shared |= !call.marks.share_one_with(&Marks::of(invite));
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

    /// A core that rings first may then refuse what the fuzzer has changed, so its own 180 puts no call in doubt.
    pub(super) fn is_cores_own_ringing(&self, call_id: &str, status: u16) -> bool {
        let is_first_180 = status == 180 && !self.calls[call_id].has_had_local_ringback;
        self.is_fuzzing() && self.declared.local_ringback && is_first_180
    }
}
