//! The state of a case while it is played: its UEs, its calls, and how far each role has read the trace.

use std::any::Any;
use std::rc::Rc;
use std::sync::Arc;

use super::expectation::Expectations;
use super::format::Step;
use super::inbox::Inbox;
use crate::lab::Lab;
use crate::roles::{Abort, CallLeg, Endpoint, FlowResult, RunContext, Ue};
use crate::rules::CaseLine;
use crate::testbed::{CallOutcome, CoreTestbed, HandsetTestbed, Testbed};
use crate::trace::{Entry, Role};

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
    /// Why it never arrived, if that was found out before a step needed it.
    pub failure: Option<Abort>,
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
    pub inbox: Inbox,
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
            inbox: Inbox::default(),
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
        self.inbox.start_at(role, self.context().recorder.read(|trace| trace.entries.len()));
    }

    /// Notes the request that a step has just responded to.
    pub fn note_answered(&mut self, step: &Step) {
        let Some(method) = step.method_name() else {
            return self.inbox.answered.extend_from_slice(&self.inbox.arrived);
        };
        let is_open = |entry: &Entry| {
            entry.to == step.role()
                && entry.message.is(&method)
                && !self.inbox.answered.contains(&entry.index)
                && !self.inbox.arrived.contains(&entry.index)
        };
        let request = self.context().recorder.read(|trace| {
            Some(
                trace
                    .without_retransmissions()
                    .skip_while(|entry| entry.index < trace.inherited)
                    .find(|entry| is_open(entry))?
                    .index,
            )
        });
        self.inbox.answered.extend(request);
    }

    /// Waits for each earlier call that has a name to arrive, so that it is not taken for the one that is placed next.
    pub async fn await_named_calls(&mut self) {
        for at in 0..self.calls.len() {
            let call = &self.calls[at];
            if call.name.is_some() && call.caller.as_ref().is_some_and(|caller| caller.outcome().is_none()) {
                self.calls[at].failure = self.arrival_of(at).await.err();
            }
        }
    }

    /// Waits for `release` to end, or for its BYE to be at a role that keeps it back for a `respond` step.
    pub async fn until_bye_is_held(&self, receiver: &CallLeg, release: impl Future<Output = FlowResult>) -> FlowResult {
        let is_held = || receiver.endpoint.driver.get().has_held("BYE").then_some(());
        tokio::select! {
            end = release => end,
            () = self.context().recorder.when(is_held) => Ok(()),
        }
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
        let at = self.position_of_call(step)?;
        Ok(&mut self.calls[at])
    }

    fn position_of_call(&self, step: &Step) -> FlowResult<usize> {
        let found = self.calls.iter().rposition(|call| step.call.is_none() || call.name == step.call);
        found.ok_or_else(|| Abort::Unexpected("there is no call for this step".to_owned()))
    }

    /// The end that has placed the step's call.
    pub fn caller(&mut self, step: &Step) -> FlowResult<Rc<CallLeg>> {
        self.call(step)?.caller.clone().ok_or_else(|| Abort::Unexpected("imsos has not placed this call".to_owned()))
    }

    /// Waits for the step's call to arrive. Returns the end that it has come to, unless that is a PSAP of the lab's.
    pub async fn arrival(&mut self, step: &Step) -> FlowResult<Option<Rc<CallLeg>>> {
        self.arrival_of(self.position_of_call(step)?).await
    }

    async fn arrival_of(&mut self, at: usize) -> FlowResult<Option<Rc<CallLeg>>> {
        let call = &self.calls[at];
        if let Some(failure) = &call.failure {
            return Err(failure.clone());
        }
        if call.callee.is_some() || call.is_external {
            return Ok(call.callee.clone());
        }
        let is_anonymous = call.is_anonymous;
        let arrived = match call.caller.clone() {
            None => Some(self.handset()?.incoming().await?),
            Some(caller) => self.arrival_through_core(&caller, is_anonymous).await?,
        };
        if let Some(invite) = arrived.as_ref().map(CallLeg::invite) {
            let index = self
                .context()
                .recorder
                .read(|trace| trace.entries.iter().position(|entry| Arc::ptr_eq(&entry.message, &invite)));
            self.inbox.arrived.extend(index);
        }
        let call = &mut self.calls[at];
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
                CallOutcome::Delivered(psap) => Ok(Some(*psap)),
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
