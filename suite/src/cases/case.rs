//! One case: an id, the rules that it is about, and a call flow.

use crate::verdict::CaseInfo;
use std::pin::Pin;
use std::rc::Rc;

use super::device::{self, Preconditions};
use super::ims;
use crate::lab::{Lab, Preference};
use crate::roles::FlowResult;
use crate::rules::{self, Rule};
use crate::trace::Role;

type Script<B> = Rc<dyn Fn(&B) -> Pin<Box<dyn Future<Output = FlowResult> + '_>>>;
type Test = fn(&Lab) -> bool;
type Condition = (Test, &'static str);
pub(super) type Setup = fn(&mut Preconditions) -> &mut Preconditions;

/// A case that has no flow yet.
#[derive(Clone)]
pub struct Plan {
    pub info: CaseInfo,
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
    info: Plan,
    pub(super) flow: Flow,
}

impl std::ops::Deref for Case {
    type Target = Plan;

    fn deref(&self) -> &Plan {
        &self.info
    }
}

impl std::ops::Deref for Plan {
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

pub(super) fn case(id: impl Into<String>, title: impl Into<String>) -> Plan {
    Plan {
        info: CaseInfo::named(id.into(), title.into(), []),
        places_calls: true,
        conditions: Vec::new(),
        setup: Rc::new(Preconditions::ordinary),
    }
}

impl Plan {
    pub(super) fn judges(mut self, rules: &[&str]) -> Self {
        self.info.required.extend(named(rules));
        self
    }

    pub(super) fn may_judge(mut self, rules: &[&str]) -> Self {
        self.info.optional.extend(named(rules));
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
    pub fn target(&self) -> Role {
        match self.flow {
            Flow::Ims(_) => Role::Core,
            Flow::Device(_) => Role::Ue,
        }
    }
}
