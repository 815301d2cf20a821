//! Fuzzing a live target: valid flows with some messages changed, and valid emergency calls beside them as the oracle.

mod campaign;
mod command;
mod file;
pub mod finding;
mod findings;
pub mod flows;
pub mod generate;
mod heartbeat;
mod input;
mod known;
pub mod mutation;
mod oracle;
mod pace;
mod play;
mod probe;
mod shard;
mod shrink;
mod spent;
mod state;
mod triage;
mod trial;
mod warm_up;
mod watch;

pub use campaign::{Options, Progress};
pub use command::{Replay, fuzz, replay};
pub use shard::Shard;
pub use state::State;
