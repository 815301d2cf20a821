//! The parties that imsos plays, each as a few verbs. A role makes things happen and judges nothing.

mod dial;
mod ecall;
mod handset;
pub mod hook;
mod line;
mod location_server;
mod msc;
mod network;
mod psap;
mod refusal;
mod site;
mod station;
mod ue;
mod voice;

pub use dial::{Dial, Form};
pub use handset::Handset;
pub use line::Line;
pub use location_server::LocationServer;
pub use msc::{Msc, Subject};
pub use network::{Admission, Network, Redirection, Sender};
pub use psap::Psap;
pub use site::Site;
pub use station::Station;
pub use ue::Ue;

/// Why a case cannot go on. The rules still judge what has happened up to there.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Halt {
    /// The case does not apply to this target.
    Skip(String),
    /// The target did something that the flow has no next step for.
    Stall(String),
    /// The target did nothing in its time. It may be dead.
    Silence(String),
    /// No further case can run, or may.
    Stop(String),
}

impl Halt {
    pub fn reason(&self) -> &str {
        let (Self::Skip(reason) | Self::Stall(reason) | Self::Silence(reason) | Self::Stop(reason)) = self;
        reason
    }
}

pub type Step<T = ()> = Result<T, Halt>;
