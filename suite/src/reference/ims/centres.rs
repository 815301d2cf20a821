//! The E-CSCF's choice of a centre (TS 24.229 5.11.2 steps 5 and 6).

use std::net::SocketAddr;

use super::fault::Fault;
use super::habit::Habit;
use super::setting::Setting;
use crate::ims::ServiceUrn;
use crate::ims::access::AccessInfo;
use crate::ims::location::{self, Position};
use crate::sip::Message;

/// The centres of the lab file. A PSAP in the PSTN is reached by way of the usual one's address.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Centre {
    Usual,
    /// It has an address of its own.
    North,
    /// It has the address of the usual one, and is known by its Route.
    South,
}

impl Centre {
    pub fn address(self, setting: &Setting) -> SocketAddr {
        if self == Self::North { setting.north } else { setting.psap }
    }

    pub fn route(self, setting: &Setting) -> String {
        let user = if self == Self::South { "south" } else { "psap" };
        format!("<sip:{user}@{};lr>", self.address(setting))
    }

    /// The centre that gets a call as well, or when this one fails.
    pub fn partner(self) -> Self {
        if self == Self::Usual { Self::South } else { Self::Usual }
    }

    /// The centre that has the call when this one has failed it.
    pub fn next(self, setting: &Setting) -> Option<Self> {
        let overflows = self == Self::North || setting.does(Habit::Overflows);
        let is_forked = setting.does(Habit::ForksToCentres);
        (overflows && !is_forked && !setting.has(Fault::NoOverflow)).then(|| self.partner())
    }

    pub fn choose(setting: &Setting, service: &ServiceUrn, invite: &Message) -> Self {
        if setting.lab.centres.is_empty() || setting.has(Fault::OneCentre) {
            return Self::Usual;
        }
        if *service == ServiceUrn::sub_service("mountain") && !setting.has(Fault::IgnoresService) {
            return Self::South;
        }
        let by_location = Self::by_position(setting, invite).or_else(|| Self::by_cell(setting, invite));
        by_location.unwrap_or(if setting.has(Fault::WrongDefault) { Self::South } else { Self::Usual })
    }

    fn by_position(setting: &Setting, invite: &Message) -> Option<Self> {
        let is_allowed = location::allows_routing(invite) || setting.has(Fault::IgnoresRoutingBan);
        if !is_allowed || setting.has(Fault::IgnoresPosition) {
            return None;
        }
        match Position::of(invite)?.latitude {
            50.0.. => Some(Self::North),
            ..0.0 => Some(Self::South),
            _ => None,
        }
    }

    fn by_cell(setting: &Setting, invite: &Message) -> Option<Self> {
        let access = AccessInfo::of_ue(invite)?.access()?;
        let cell = access.cell()?;
        let centre = match u32::from_str_radix(&cell.area, 16).ok()? {
            0x8000..0xC000 => Self::North,
            0xC000.. => Self::South,
            _ => Self::Usual,
        };
        let is_misplaced = setting.has(Fault::WrongCell) && cell.id.eq_ignore_ascii_case("0BADCE1");
        Some(if is_misplaced { centre.partner() } else { centre })
    }
}
