//! Who sends and receives the messages of a trace.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// What a participant does in a call. The order is that of a call flow, from left to right.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Ue,
    Msc,
    #[serde(rename = "p-cscf")]
    Pcscf,
    /// The IMS as a whole, where its nodes cannot be told apart from outside.
    Core,
    #[serde(rename = "e-cscf")]
    Ecscf,
    Lrf,
    Eatf,
    Psap,
    /// Either end of SIP in a capture that has no sign of IMS.
    Unknown,
}

impl Role {
    /// Whether it is a part of the IMS, which passes calls on. The others begin or end a call.
    pub fn is_in_network(self) -> bool {
        matches!(self, Self::Pcscf | Self::Core | Self::Ecscf | Self::Lrf | Self::Eatf)
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Ue => "UE",
            Self::Msc => "MSC",
            Self::Pcscf => "P-CSCF",
            Self::Core => "core",
            Self::Ecscf => "E-CSCF",
            Self::Lrf => "LRF",
            Self::Eatf => "EATF",
            Self::Psap => "PSAP",
            Self::Unknown => "node",
        })
    }
}

/// One lane of a call flow.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Participant {
    pub role: Role,
    /// Tells it from others of the same role, such as a second PSAP.
    pub name: Option<Arc<str>>,
}

impl From<Role> for Participant {
    fn from(role: Role) -> Self {
        Self { role, name: None }
    }
}

/// `entry.from == Role::Psap` holds for any PSAP, whatever its name.
impl PartialEq<Role> for Participant {
    #[inline]
    fn eq(&self, role: &Role) -> bool {
        self.role == *role
    }
}

impl fmt::Display for Participant {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.name {
            Some(name) => f.pad(&format!("{} {name}", self.role)),
            None => self.role.fmt(f),
        }
    }
}
