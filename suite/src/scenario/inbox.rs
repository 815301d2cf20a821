//! Which messages of the trace the `expect` and `forbid` steps of a case still look at.

use crate::trace::Role;

/// Messages are named by their index in the trace.
#[derive(Default)]
pub struct Inbox {
    /// Where a role begins to look, or with `None` all roles. The latest for a role counts.
    starts: Vec<(Option<Role>, usize)>,
    /// The messages that an `expect` has taken. Each serves one.
    pub expected: Vec<usize>,
    /// The INVITEs with which the case's calls have arrived.
    pub arrived: Vec<usize>,
    /// The requests that a step has responded to.
    pub answered: Vec<usize>,
    /// The answered requests that no step looks at any more.
    closed: Vec<usize>,
}

impl Inbox {
    pub fn start_at(&mut self, role: Option<Role>, index: usize) {
        self.starts.push((role, index));
    }

    pub fn start(&self, role: Role) -> usize {
        self.starts.iter().rfind(|(whose, _)| whose.is_none_or(|whose| whose == role)).map_or(0, |(_, index)| *index)
    }

    /// Another request may follow those that have been answered, and the next steps are about that one.
    pub fn close_answered(&mut self) {
        self.closed.clone_from(&self.answered);
    }

    pub fn is_closed(&self, index: usize) -> bool {
        self.closed.contains(&index)
    }
}
