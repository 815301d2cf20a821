//! A request outside any dialog, with the values that decide which call it belongs to. Each is worked out once.

use std::cell::OnceCell;
use std::net::SocketAddr;

use super::group::is_emergency;
use super::parties;
use crate::ims::{Imei, ServiceUrn};
use crate::lab::Lab;
use crate::trace::Entry;

pub struct InitialRequest<'a> {
    pub entry: &'a Entry,
    /// The address in the top Via.
    pub sent_by: Option<SocketAddr>,
    pub is_first_hop: bool,
    /// It is an INVITE to an emergency service URN.
    pub is_emergency_invite: bool,
    /// The IMEI in the Contact of an INVITE.
    pub imei: Option<Imei>,
    is_from_handset: OnceCell<bool>,
}

impl<'a> InitialRequest<'a> {
    /// `None` for any other message.
    pub fn of(entry: &'a Entry) -> Option<Self> {
        let message = &entry.message;
        if !parties::is_initial(message) {
            return None;
        }
        Some(Self {
            entry,
            sent_by: parties::sent_by(message),
            is_first_hop: parties::is_first_hop(message),
            is_emergency_invite: message.is("INVITE") && ServiceUrn::is_emergency_uri(message.uri()),
            imei: if message.is("INVITE") { Imei::of(message) } else { None },
            is_from_handset: OnceCell::new(),
        })
    }

    pub fn is_from_handset(&self) -> bool {
        *self.is_from_handset.get_or_init(|| parties::is_from_handset(&self.entry.message))
    }

    /// Whether it is an INVITE to an emergency service, by a URN or by a number.
    pub fn calls_emergency(&self, lab: Option<&Lab>) -> bool {
        let message = &self.entry.message;
        (self.is_emergency_invite && lab.is_none()) || (message.is("INVITE") && is_emergency(lab, message.uri()))
    }
}
