//! What came of one input.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use crate::sip::Message;
use crate::stack::Path;
use crate::trace::Role;

/// What became of one change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// The flow did not get to its step.
    NotReached,
    /// It found no field, could not be carried, or was held back by the guard.
    LeftOut,
    Sent,
}

/// The message of one step.
#[derive(Clone)]
pub struct Sent {
    pub step: String,
    pub role: Role,
    pub path: Path,
    pub original: Arc<Message>,
    /// Its first copy, as it went out.
    pub message: Arc<Message>,
    /// The target has passed the first copy on, or granted it.
    pub is_taken: bool,
    pub is_repeated: bool,
}

#[derive(Clone, Default)]
pub struct Reaction {
    /// The flow got to its end.
    pub is_complete: bool,
    /// The call was answered, or rightly sent elsewhere by a 380.
    pub is_through: bool,
    /// The status of the last refusal, other than a challenge.
    pub refusal: Option<u16>,
    /// What the target sent from the first changed step on.
    pub kinds: BTreeSet<String>,
    /// The defects in what the target sent while all that we had sent was well-formed.
    pub syntax_errors: Vec<String>,
    pub sent: Vec<Sent>,
    /// One for each change of the input.
    pub fates: Vec<Fate>,
    /// The first INVITE that came to the PSAP.
    pub at_psap: Option<Arc<Message>>,
    /// The longest time that a handset took to answer OPTIONS after a changed message.
    pub silence: Duration,
}

impl Reaction {
    pub fn step(&self, name: &str) -> Option<&Sent> {
        self.sent.iter().find(|sent| sent.step == name)
    }

    /// Whether our PSAP has sent a response after which a core may take it out of service (RFC 3261 21.5.4).
    pub fn has_psap_failure(&self) -> bool {
        self.sent
            .iter()
            .any(|sent| sent.role == Role::Psap && matches!(sent.message.status(), Some(408 | 480 | 500..600)))
    }
}
