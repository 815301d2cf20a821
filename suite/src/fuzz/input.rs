//! One input: a valid flow, and what is changed in its steps.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::mutation::{Action, Change};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Input {
    /// The name of a built-in flow, or the id of a case.
    pub flow: String,
    /// The step of each change that names none of its own.
    pub step: String,
    #[serde(rename = "change")]
    pub changes: Vec<Change>,
}

impl Input {
    pub fn valid(flow: &str) -> Self {
        Self { flow: flow.to_owned(), step: String::new(), changes: Vec::new() }
    }

    /// Each change names its step. The first one's becomes that of the input.
    pub fn of(flow: &str, mut changes: Vec<Change>) -> Self {
        let step = changes.first().map(|first| first.step.clone()).unwrap_or_default();
        for change in changes.iter_mut().filter(|change| change.step == step) {
            change.step.clear();
        }
        Self { flow: flow.to_owned(), step, changes }
    }

    pub fn step_of<'a>(&'a self, change: &'a Change) -> &'a str {
        if change.step.is_empty() { &self.step } else { &change.step }
    }

    /// The changes, each with its step.
    pub fn changes_with_steps(&self) -> Vec<Change> {
        self.changes.iter().map(|change| Change { step: self.step_of(change).to_owned(), ..change.clone() }).collect()
    }

    /// Whether it may have our PSAP send a failure that the valid flow does not have.
    pub fn may_fail_psap(&self) -> bool {
        self.changes.iter().any(|change| match change.action {
            Action::Then => change.text == "PSAP 500",
            _ => self.step_of(change).starts_with("PSAP") && change.area() == "status",
        })
    }

    /// Whether it is changed, and still means what the valid flow means.
    pub fn is_respelling(&self) -> bool {
        !self.changes.is_empty() && self.changes.iter().all(|change| change.action == Action::Respell)
    }
}

impl fmt::Display for Input {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "the {} of the flow `{}`", self.step, self.flow)?;
        let mut step = self.step.as_str();
        for (at, change) in self.changes.iter().enumerate() {
            match (at, self.step_of(change)) {
                (0, own) if own == step => write!(f, " with {change}")?,
                (_, own) if own == step => write!(f, ", and {change}")?,
                (_, own) => write!(f, ", and its {own} with {change}")?,
            }
            step = self.step_of(change);
        }
        Ok(())
    }
}
