//! A case that has been read and checked.

use std::ops::{Deref, Range};
use std::sync::Arc;

use super::format::Step;
use super::preconditions::Preconditions;
use super::requirement::{Means, Requirement};
use super::verbs::Verb;
use crate::ims::conditions::Conditions;
use crate::lab::toml_file::Place;
use crate::lab::{FileError, Lab};
use crate::rules::CaseLine;
use crate::trace::Role;
use crate::verdict::CaseInfo;

/// The file that a case comes from.
#[derive(Debug)]
pub struct Source {
    pub name: String,
    pub text: String,
    pub is_built_in: bool,
}

impl Source {
    /// Points an error at `word` within `span`, or at all of the span if the word is not in it.
    pub fn locate(&self, error: FileError, span: Range<usize>, word: &str) -> FileError {
        let within = self.text.get(span.clone()).unwrap_or("").to_ascii_lowercase();
        let word = word.to_ascii_lowercase();
        let quoted = within.find(&format!("\"{word}\"")).map(|at| at + 1);
        match quoted.or_else(|| within.find(&word)) {
            Some(at) if !word.is_empty() => error.at(&self.text, Some(span.start + at..span.start + at + word.len())),
            _ => error.at(&self.text, Some(span)),
        }
    }

    pub fn line(&self, span: Range<usize>) -> Option<CaseLine> {
        let Place { number, text, span } = Place::of(&self.text, span)?;
        Some(CaseLine { file: self.name.clone(), number, text, span })
    }
}

#[derive(Clone)]
pub struct CheckedStep {
    pub step: Step,
    pub verb: &'static Verb,
    /// Where it stands in its file.
    pub span: Range<usize>,
}

#[derive(Clone)]
pub struct Case {
    pub info: CaseInfo,
    pub target: Role,
    /// Whether it may place a call, so that the opening call must come first.
    pub places_calls: bool,
    /// It can do with the restart of the handset that another such case has had.
    pub shares_restart: bool,
    pub source: Arc<Source>,
    /// Where its id stands in the file.
    pub id_span: Range<usize>,
    /// For a row of a file: this case alone, as a file of its own.
    pub(super) row_text: Option<String>,
    pub(super) requirements: Vec<&'static Requirement>,
    pub(super) preconditions: Preconditions,
    pub steps: Vec<CheckedStep>,
}

impl Deref for Case {
    type Target = CaseInfo;

    fn deref(&self) -> &CaseInfo {
        &self.info
    }
}

impl Case {
    /// A case file with this case alone.
    pub fn text(&self) -> &str {
        self.row_text.as_deref().unwrap_or(&self.source.text)
    }

    pub fn requirement_names(&self) -> impl Iterator<Item = &'static str> {
        self.requirements.iter().map(|requirement| requirement.name)
    }

    /// Each reason for which a lab may skip the case.
    pub fn reasons_to_skip(&self) -> impl Iterator<Item = &'static str> {
        self.requirements.iter().map(|requirement| requirement.otherwise)
    }

    /// Why this lab skips the case, if it does.
    pub fn unmet(&self, lab: &Lab) -> Option<&'static str> {
        self.requirements.iter().find(|requirement| !(requirement.holds)(lab)).map(|unmet| unmet.otherwise)
    }

    /// Whether it puts a handset under other conditions than the ordinary ones.
    pub fn has_conditions(&self) -> bool {
        !self.preconditions.changes.is_empty() || self.preconditions.domains.is_some()
    }

    /// The `ordinary` conditions with this case's changes, or why this lab cannot have them.
    pub fn conditions(&self, lab: &Lab, mut ordinary: Conditions) -> Result<Conditions, String> {
        self.preconditions.apply(&mut ordinary, lab)?;
        Ok(ordinary)
    }

    /// What will do too, if the `prepare` hook refuses the conditions that were `asked`.
    pub fn fallback(&self, lab: &Lab, asked: &Conditions) -> Option<Conditions> {
        let has_hook = lab.device.as_ref().is_some_and(|device| device.prepare.is_some());
        (has_hook && self.preconditions.is_location_optional)
            .then(|| Conditions { location_known: None, ..asked.clone() })
    }

    pub fn needs(&self, means: Means) -> bool {
        self.requirements.iter().any(|requirement| requirement.means == Some(means))
    }
}
