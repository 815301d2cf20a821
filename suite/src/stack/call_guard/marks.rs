//! What a B2BUA may leave of a call, by which that is known again under another Call-ID.

use crate::sip::Message;

/// Our UE makes each of these anew for each call, with at least 16 random digits.
const SHORTEST: usize = 16;

/// The From tag, and the reference to the caller's location.
#[derive(Default)]
pub struct Marks([Option<String>; 2]);

impl Marks {
    pub fn of(invite: &Message) -> Self {
        let marks = [invite.tag_of_from(), invite.header("Geolocation")];
        Self(marks.map(|mark| mark.filter(|mark| mark.len() >= SHORTEST).map(str::to_owned)))
    }

    pub fn share_one_with(&self, other: &Self) -> bool {
        self.0.iter().zip(&other.0).any(|(own, other)| own.is_some() && own == other)
    }
}
