//! One case: an id, the rules that it is about, and a call flow.

use std::pin::Pin;
use std::rc::Rc;

use wildmatch::WildMatch;

use super::ims::Bench;
use crate::lab::Lab;
use crate::roles::Step;
use crate::rules::{self, Rule};

type Playing<'a> = Pin<Box<dyn Future<Output = Step> + 'a>>;
type Condition = (fn(&Lab) -> bool, &'static str);

/// A case that has no flow yet.
#[derive(Clone)]
pub struct Plan {
    pub id: String,
    pub title: String,
    /// The case passes only if each of these was put to the test.
    pub required: Vec<&'static Rule>,
    /// These apply or not, by the lab's declarations and the target's choices.
    optional: Vec<&'static Rule>,
    conditions: Vec<Condition>,
}

#[derive(Clone)]
pub struct Case {
    plan: Plan,
    flow: Rc<dyn Fn(&Bench) -> Playing>,
}

impl std::ops::Deref for Case {
    type Target = Plan;

    fn deref(&self) -> &Plan {
        &self.plan
    }
}

fn named<'a>(ids: &'a [&str]) -> impl Iterator<Item = &'static Rule> + 'a {
    ids.iter().map(|id| rules::find(id).unwrap_or_else(|| panic!("a case names the unknown rule {id}")))
}

pub(super) fn case(id: impl Into<String>, title: impl Into<String>) -> Plan {
    Plan { id: id.into(), title: title.into(), required: Vec::new(), optional: Vec::new(), conditions: Vec::new() }
}

impl Plan {
    pub(super) fn judges(mut self, rules: &[&str]) -> Self {
        self.required.extend(named(rules));
        self
    }

    pub(super) fn may_judge(mut self, rules: &[&str]) -> Self {
        self.optional.extend(named(rules));
        self
    }

    /// The case is skipped, for this reason, in a lab where `holds` does not.
    pub(super) fn only_if(mut self, holds: fn(&Lab) -> bool, otherwise: &'static str) -> Self {
        self.conditions.push((holds, otherwise));
        self
    }

    pub(super) fn at_psap(self) -> Self {
        self.only_if(|lab| !lab.has_external_psap(), "imsos does not play the PSAP (`external_psap`)")
    }

    pub(super) fn unregistered(self) -> Self {
        self.only_if(|lab| lab.declared.anonymous_calls != Some(false), "`anonymous_calls = false` is declared")
    }

    pub(super) fn play(self, flow: impl AsyncFn(&Bench) -> Step + 'static) -> Case {
        let flow = Rc::new(flow);
        Case {
            plan: self,
            flow: Rc::new(move |bench| {
                let flow = flow.clone();
                Box::pin(async move { flow(bench).await })
            }),
        }
    }

    pub fn rules(&self) -> impl Iterator<Item = &'static Rule> {
        self.required.iter().chain(&self.optional).copied()
    }

    /// The clauses of its rules, each with the name of its document.
    pub fn clauses(&self) -> Vec<String> {
        let mut clauses: Vec<String> = Vec::new();
        for clause in self.rules().flat_map(Rule::clauses) {
            if !clauses.contains(&clause) {
                clauses.push(clause);
            }
        }
        clauses
    }

    /// What the lab must declare or set up for the case to apply.
    pub fn prerequisites(&self) -> impl Iterator<Item = &'static str> {
        self.conditions.iter().map(|(_, otherwise)| *otherwise)
    }

    pub(super) fn unmet(&self, lab: &Lab) -> Option<&'static str> {
        self.conditions.iter().find(|(holds, _)| !holds(lab)).map(|(_, otherwise)| *otherwise)
    }
}

impl Case {
    pub(super) async fn play(&self, bench: &Bench) -> Step {
        (self.flow)(bench).await
    }
}

/// Whether a filter, which is a prefix or a glob, picks this id.
pub fn matches(filter: &str, id: &str) -> bool {
    let filter = filter.trim().to_ascii_lowercase();
    id.starts_with(&filter) || WildMatch::new(&filter).matches(id)
}
