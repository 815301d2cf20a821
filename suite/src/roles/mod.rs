//! The parties that imsos plays, each as a few verbs. A role makes things happen and judges nothing.

mod call_leg;
mod context;
mod ecall;
mod endpoint;
mod handset;
pub mod hook;
mod invite_builder;
mod location_server;
mod msc;
mod network;
mod psap;
mod refusal;
mod text_terminal;
mod ue;
mod voice;

pub use call_leg::CallLeg;
pub use context::RunContext;
pub use endpoint::Endpoint;
pub use handset::Handset;
pub use invite_builder::{Form, InviteBuilder};
pub use location_server::LocationServer;
pub use msc::{Msc, Subject};
pub use network::{Admission, Network, Redirection, Sender};
pub use psap::Psap;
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
        let (Self::NotApplicable(reason) | Self::Unexpected(reason) | Self::Timeout(reason) | Self::StopRun(reason)) =
            self;
        reason
    }
}

pub type FlowResult<T = ()> = Result<T, Abort>;
