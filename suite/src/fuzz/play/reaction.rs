//! What came of one input.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use crate::sip::grammar::TOKEN;
use crate::sip::{Message, SyntaxError};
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
    /// The same, where the defect lies in bytes of ours that the target has copied.
    pub copied_defects: Vec<String>,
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

    /// Whether the flow's first message had to be sent again. `None` if that was changed, and so may have been refused.
    pub fn has_lost_first_message(&self) -> Option<bool> {
        self.sent.first().filter(|first| Arc::ptr_eq(&first.original, &first.message)).map(|first| first.is_repeated)
    }

    /// Whether a change has brought in the word that this defect lies in. Each hop adds to the Via that it gets, so
    /// whose a defect is cannot be told where that was changed.
    fn is_copied(&self, message: &Message, defect: &SyntaxError) -> bool {
        let (before, after) = message.bytes().split_at(defect.span.start);
        let start = before.len() - before.iter().rev().take_while(|byte| TOKEN.has(**byte)).count();
        let word = &message.bytes()[start..before.len() + after.iter().take_while(|byte| TOKEN.has(**byte)).count()];
        let count = |sent: &Message| memchr::memmem::find_iter(sent.bytes(), word).count();
        let is_in_word = defect.span.end <= start + word.len() && defect.span.len() < word.len().max(2);
        self.sent.iter().filter(|sent| !Arc::ptr_eq(&sent.original, &sent.message)).any(
            |Sent { original, message, .. }| {
                (is_in_word && count(message) > count(original))
                    || !original.values("Via").eq(message.values("Via"))
            },
        )
    }

    /// Notes the first defect in a message of the target's.
    pub(super) fn note_defects(&mut self, message: &Message) {
        // A registrar lists the contacts that it has stored, from any input of any run.
        let lists_bindings = message.is_success() && message.transaction_method() == "REGISTER";
        let is_stored = |defect: &&SyntaxError| lists_bindings && defect.what.starts_with("Contact:");
        let Some(defect) = message.syntax_errors().iter().find(|defect| !is_stored(defect)) else { return };
        let list = if self.is_copied(message, defect) { &mut self.copied_defects } else { &mut self.syntax_errors };
        if !list.contains(&defect.what) {
            list.push(defect.what.clone());
        }
    }

    /// Whether our PSAP has sent a response after which a core may take it out of service (RFC 3261 21.5.4).
    pub fn has_psap_failure(&self) -> bool {
        self.sent
            .iter()
            .any(|sent| sent.role == Role::Psap && matches!(sent.message.status(), Some(408 | 480 | 500..600)))
    }
}
