//! One case: an id, the rules that it is about, and a call flow.

use std::pin::Pin;
use std::rc::Rc;

use wildmatch::WildMatch;

use super::device::{self, Preconditions};
use super::ims;
use crate::lab::{Lab, Preference};
use crate::roles::FlowResult;
use crate::rules::{self, Rule};
use crate::trace::Party;

type Script<B> = Rc<dyn Fn(&B) -> Pin<Box<dyn Future<Output = FlowResult> + '_>>>;
type Test = fn(&Lab) -> bool;
type Condition = (Test, &'static str);
pub(super) type Setup = fn(&mut Preconditions) -> &mut Preconditions;

/// A case that has no flow yet.
#[derive(Clone)]
pub struct CaseInfo {
    pub id: String,
    pub title: String,
    /// The case passes only if each of these was put to the test.
    pub required: Vec<&'static Rule>,
    /// These apply or not, by the lab's declarations and the target's choices.
    optional: Vec<&'static Rule>,
    /// Whether its flow may place a call, so that the opening call must come first.
    pub places_calls: bool,
    conditions: Vec<Condition>,
    setup: Rc<dyn Fn(&mut Preconditions) -> &mut Preconditions>,
}

#[derive(Clone)]
pub(super) enum Flow {
    Ims(Script<ims::Bench>),
    Device(Script<device::Bench>),
}

#[derive(Clone)]
pub struct Case {
    info: CaseInfo,
    pub(super) flow: Flow,
}

impl std::ops::Deref for Case {
    type Target = CaseInfo;

    fn deref(&self) -> &CaseInfo {
        &self.info
    }
}

fn named<'a>(ids: &'a [&str]) -> impl Iterator<Item = &'static Rule> + 'a {
    ids.iter().map(|id| rules::find(id).unwrap_or_else(|| panic!("a case names the unknown rule {id}")))
}

fn script<B: 'static>(flow: impl AsyncFn(&B) -> FlowResult + 'static) -> Script<B> {
    let flow = Rc::new(flow);
    Rc::new(move |bench| {
        let flow = flow.clone();
        Box::pin(async move { flow(bench).await })
    })
}

pub(super) fn case(id: impl Into<String>, title: impl Into<String>) -> CaseInfo {
    let (required, optional, conditions) = Default::default();
    CaseInfo {
        id: id.into(),
        title: title.into(),
        required,
        optional,
        places_calls: true,
        conditions,
        setup: Rc::new(Preconditions::ordinary),
    }
}

impl CaseInfo {
    /// For an outcome that no case of the catalogue stands behind.
    pub fn named(id: String, title: String, rules: impl IntoIterator<Item = &'static Rule>) -> Self {
        Self { optional: rules.into_iter().collect(), ..case(id, title) }
    }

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

    pub(super) fn without_calls(self) -> Self {
        Self { places_calls: false, ..self }
    }

    pub(super) fn at_psap(self) -> Self {
        self.only_if(|lab| !lab.has_external_psap(), "imsos does not play the PSAP (`external_psap`)")
    }

    pub(super) fn unregistered(self) -> Self {
        self.only_if(|lab| lab.declared.anonymous_calls != Some(false), "`anonymous_calls = false` is declared")
    }

    /// The case needs whichever of AKA, IPsec and TCP its id names.
    pub(super) fn with_means(self) -> Self {
        let means: [(_, Test, _); 3] = [
            ("aka", |lab| lab.subscriber.keys().is_some(), "the subscriber has no `k` for IMS AKA"),
            ("ipsec", |lab| lab.signalling.ipsec, "`ipsec` under [signalling] is off"),
            ("tcp", |lab| lab.signalling.transport != Preference::Udp, "`transport` under [signalling] is udp"),
        ];
        let id = self.id.clone();
        means
            .into_iter()
            .filter(|(word, ..)| id.contains(word))
            .fold(self, |info, (_, holds, otherwise)| info.only_if(holds, otherwise))
    }

    /// The case needs the handset put under these conditions.
    pub(super) fn given(self, setup: impl Fn(&mut Preconditions) -> &mut Preconditions + 'static) -> Self {
        let can_prepare = |lab: &Lab| lab.device.as_ref().is_some_and(|device| device.can_prepare());
        Self { setup: Rc::new(setup), ..self }.only_if(can_prepare, "there is no `prepare` hook to set its conditions")
    }

    pub(super) fn set(&self, preconditions: &mut Preconditions) {
        (self.setup)(preconditions);
    }

    pub(super) fn play(self, flow: impl AsyncFn(&ims::Bench) -> FlowResult + 'static) -> Case {
        Case { info: self, flow: Flow::Ims(script(flow)) }
    }

    pub(super) fn play_device(self, flow: impl AsyncFn(&device::Bench) -> FlowResult + 'static) -> Case {
        Case { info: self, flow: Flow::Device(script(flow)) }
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

    pub fn unmet(&self, lab: &Lab) -> Option<&'static str> {
        self.conditions.iter().find(|(holds, _)| !holds(lab)).map(|(_, otherwise)| *otherwise)
    }
}

impl Case {
    /// The party that the case tests.
    pub fn target(&self) -> Party {
        match self.flow {
            Flow::Ims(_) => Party::Core,
            Flow::Device(_) => Party::Ue,
        }
    }
}

/// Whether a filter, which is a prefix or a glob, picks this id.
pub fn matches(filter: &str, id: &str) -> bool {
    let filter = filter.trim().to_ascii_lowercase();
    id.starts_with(&filter) || WildMatch::new(&filter).matches(id)
}
