//! What a verdict is about: an id, a title and some rules.

use wildmatch::WildMatch;

use crate::rules::{EXPECTATION, Rule};

#[derive(Clone, Debug)]
pub struct CaseInfo {
    pub id: String,
    pub title: String,
    /// The case passes only if each of these was put to the test.
    pub required: Vec<&'static Rule>,
    /// These apply or not, by the lab's declarations and the target's choices.
    pub optional: Vec<&'static Rule>,
    /// It stands for a call in a file, and its id has that file's path.
    pub is_from_file: bool,
    /// A run starts with it, to show that the lab works.
    pub is_opening: bool,
}

impl CaseInfo {
    /// A case that requires no rule, and is about these.
    pub fn named(id: String, title: String, rules: impl IntoIterator<Item = &'static Rule>) -> Self {
        Self {
            id,
            title,
            required: Vec::new(),
            optional: rules.into_iter().collect(),
            is_from_file: false,
            is_opening: false,
        }
    }

    pub fn rules(&self) -> impl Iterator<Item = &'static Rule> {
        self.required.iter().chain(&self.optional).copied()
    }

    /// Whether this rule is what the case is about. Any rule can fail any case.
    pub fn is_about(&self, rule: &Rule) -> bool {
        self.rules().any(|own| own.id == rule.id)
    }

    /// The clauses of its rules, each with the name of its document.
    pub fn clauses(&self) -> Vec<String> {
        let mut clauses: Vec<String> = Vec::new();
        for clause in self.rules().filter(|rule| rule.id != EXPECTATION.id).flat_map(Rule::clauses) {
            if !clauses.contains(&clause) {
                clauses.push(clause);
            }
        }
        clauses
    }
}

/// Whether a filter, which is a prefix or a glob, picks this id.
pub fn matches(filter: &str, id: &str) -> bool {
    let filter = filter.trim().to_ascii_lowercase();
    id.starts_with(&filter) || WildMatch::new(&filter).matches(id)
}
