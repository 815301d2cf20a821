//! The one record of what happened. Cases and captures write it, and the analysis reads nothing else.

mod capture;
mod deviation;
mod entry;
mod event;
mod participant;
mod record;
mod transport;
mod voice;

pub use capture::{CaptureContext, SentOn, SourcePosition};
pub use deviation::Deviation;
pub use entry::Entry;
pub use event::{Change, Event, EventKind, Keyed, Listened, Medium};
pub use participant::{Participant, Role};
pub use record::Trace;
pub use transport::Transport;
pub use voice::{MediaWindow, RtpLog};
