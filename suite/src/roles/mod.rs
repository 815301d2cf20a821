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

pub use dial::{InviteBuilder, Form};
pub use handset::Handset;
pub use line::CallLeg;
pub use location_server::LocationServer;
pub use msc::{Msc, Subject};
pub use network::{Admission, Network, Redirection, Sender};
pub use psap::Psap;
pub use site::RunContext;
pub use station::Endpoint;
pub use ue::Ue;

/// Why a case cannot go on. The rules still judge what has happened up to there.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Abort {
    /// The case does not apply to this target.
    NotApplicable(String),
    /// The target did something that the flow has no next step for.
    Unexpected(String),
    /// The target did nothing in its time. It may be dead.
    Timeout(String),
    /// No further case can run, or may.
    StopRun(String),
}

impl Abort {
    pub fn reason(&self) -> &str {
        let (Self::NotApplicable(reason) | Self::Unexpected(reason) | Self::Timeout(reason) | Self::StopRun(reason)) = self;
        reason
    }
}

pub type FlowResult<T = ()> = Result<T, Abort>;
