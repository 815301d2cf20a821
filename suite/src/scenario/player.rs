//! The state of a case while it is played: its UEs, its calls, and how far each role has read the trace.

use std::any::Any;
use std::rc::Rc;

use super::expectation::Expectations;
use super::format::Step;
use crate::lab::Lab;
use crate::roles::{Abort, CallLeg, Endpoint, FlowResult, RunContext, Ue};
use crate::rules::CaseLine;
use crate::testbed::{CallOutcome, CoreTestbed, HandsetTestbed, Testbed};
use crate::trace::Role;

/// One call, with the ends of it that imsos plays.
#[derive(Default)]
pub struct Call {
    pub name: Option<String>,
    /// The end that has placed the call, or that has taken it over in a transfer. `None` for a handset's call.
    pub caller: Option<Rc<CallLeg>>,
    /// The end that the call has come to, once a step has needed it.
    pub callee: Option<Rc<CallLeg>>,
    pub is_anonymous: bool,
    /// It rings at a PSAP that imsos does not play.
    pub is_external: bool,
}

pub struct Player<'a> {
    testbed: &'a Testbed,
    pub expectations: &'a Expectations,
    /// The step that is being played, as it stands in its file.
    pub line: Option<CaseLine>,
    /// The UEs of this case. The last is the one that the steps are about.
    pub ues: Vec<Rc<Ue>>,
    pub calls: Vec<Call>,
    /// Servers and connections that stay open until the case ends.
    pub kept: Vec<Box<dyn Any>>,
    /// For each role, the index of the first entry that its expectations look at. The latest for a role counts.
    cursors: Vec<(Option<Role>, usize)>,
    /// The entries that an expectation has matched. Each serves one.
    pub matched: Vec<usize>,
}

impl<'a> Player<'a> {
    pub fn new(testbed: &'a Testbed, expectations: &'a Expectations) -> Self {
        let mut player = Self {
            testbed,
            expectations,
            line: None,
            ues: Vec::new(),
            calls: Vec::new(),
            kept: Vec::new(),
            cursors: Vec::new(),
            matched: Vec::new(),
        };
        player.move_cursor(None);
        player
    }

    pub fn context(&self) -> &'a RunContext {
        self.testbed.context()
    }

    pub fn lab(&self) -> &'a Lab {
        &self.context().lab
    }

    pub fn core(&self) -> FlowResult<&'a CoreTestbed> {
        match self.testbed {
            Testbed::Core(testbed) => Ok(testbed),
            Testbed::Handset(_) => Err(Abort::NotApplicable("the lab has no core".to_owned())),
        }
    }

    pub fn handset(&self) -> FlowResult<&'a HandsetTestbed> {
        match self.testbed {
            Testbed::Handset(testbed) => Ok(testbed),
            Testbed::Core(_) => Err(Abort::NotApplicable("the lab has no handset".to_owned())),
        }
    }

    /// From now on, the expectations of this role, or of all roles, look only at what is still to come.
    pub fn move_cursor(&mut self, role: Option<Role>) {
        self.cursors.push((role, self.context().recorder.read(|trace| trace.entries.len())));
    }

    pub fn cursor(&self, role: Role) -> usize {
        self.cursors.iter().rfind(|(whose, _)| whose.is_none_or(|whose| whose == role)).map_or(0, |(_, index)| *index)
    }

    /// The UE of the latest registration, or else one that has none.
    pub fn ue(&mut self) -> FlowResult<Rc<Ue>> {
        if self.ues.is_empty() {
            self.ues.push(self.core()?.anonymous_ue()?);
        }
        Ok(self.ues[self.ues.len() - 1].clone())
    }

    /// The endpoints on which imsos plays this role in this case.
    pub fn endpoints(&self, role: Role) -> Vec<Rc<Endpoint>> {
        let mut endpoints = match self.testbed {
            Testbed::Core(_) if role == Role::Ue => self.ues.iter().map(|ue| ue.endpoint.clone()).collect(),
            Testbed::Core(testbed) => testbed.endpoints(),
            Testbed::Handset(testbed) => testbed.network.endpoints.clone(),
        };
        endpoints.retain(|endpoint| endpoint.role == role);
        endpoints
    }

    /// The call that a step names, or else the latest.
    pub fn call(&mut self, step: &Step) -> FlowResult<&mut Call> {
        let found = self.calls.iter_mut().rfind(|call| step.call.is_none() || call.name == step.call);
        found.ok_or_else(|| Abort::Unexpected("there is no call for this step".to_owned()))
    }

    /// The end that has placed the step's call.
    pub fn caller(&mut self, step: &Step) -> FlowResult<Rc<CallLeg>> {
        self.call(step)?.caller.clone().ok_or_else(|| Abort::Unexpected("imsos has not placed this call".to_owned()))
    }

    /// Waits for the step's call to arrive. Returns the end that it has come to, unless that is a PSAP of the lab's.
    pub async fn arrival(&mut self, step: &Step) -> FlowResult<Option<Rc<CallLeg>>> {
        let call = self.call(step)?;
        if call.callee.is_some() || call.is_external {
            return Ok(call.callee.clone());
        }
        let is_anonymous = call.is_anonymous;
        let arrived = match call.caller.clone() {
            None => Some(self.handset()?.incoming().await?),
            Some(caller) => self.arrival_through_core(&caller, is_anonymous).await?,
        };
        let call = self.call(step)?;
        call.is_external = arrived.is_none();
        call.callee = arrived.map(Rc::new);
        Ok(call.callee.clone())
    }

    async fn arrival_through_core(&self, caller: &CallLeg, is_anonymous: bool) -> FlowResult<Option<CallLeg>> {
        let testbed = self.core()?;
        match caller.endpoint.role {
            Role::Msc => testbed.arrival(caller, testbed.psap()?).await.map(Some),
            Role::Psap => testbed.arrival_at_ue(caller, &self.ues).await.map(Some),
            _ => match testbed.outcome_of(caller, is_anonymous).await? {
                CallOutcome::Delivered(psap) => Ok(Some(psap)),
                CallOutcome::Taken => Ok(None),
                CallOutcome::Refused(refusal) => Err(testbed.refused(is_anonymous, &refusal)),
            },
        }
    }

    /// The end that the step's call has come to.
    pub async fn callee(&mut self, step: &Step) -> FlowResult<Rc<CallLeg>> {
        let external = || Abort::NotApplicable("imsos does not play the PSAP (`external_psap`)".to_owned());
        self.arrival(step).await?.ok_or_else(external)
    }

    /// The end of the step's call that its role holds.
    pub async fn own_leg(&mut self, step: &Step) -> FlowResult<Rc<CallLeg>> {
        let role = step.role();
        if let Some(caller) = self.call(step)?.caller.clone()
            && caller.endpoint.role == role
        {
            return Ok(caller);
        }
        let callee = self.callee(step).await?;
        if callee.endpoint.role == role {
            return Ok(callee);
        }
        Err(Abort::Unexpected(format!("the {role} has no part in this call")))
    }
}
