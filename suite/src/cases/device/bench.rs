//! The network around a handset, and the steps that involve both.

use crate::analysis::CallFlow;
use crate::verdict::Confidence;
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use tokio::task::AbortHandle;

use super::Preconditions;
use crate::cases::Case;
use crate::cases::case::Flow;
use crate::cases::run::{CLEAN_UP, Sut};
use crate::ims::conditions::CallKind;
use crate::ims::{Digits, contact};
use crate::lab::{Device, Lab};
use crate::roles::{Abort, Admission, CallLeg, FlowResult, Handset, Network, RunContext};
use crate::sip::Message;
use crate::stack::{Session, UserAgent, listen_for};
use crate::trace::{EventKind, Role, Trace};

/// The `dial` hook runs beside the case: it may last as long as the call.
struct Dialling {
    task: AbortHandle,
    result: Rc<RefCell<Option<FlowResult>>>,
}

impl Drop for Dialling {
    fn drop(&mut self) {
        self.task.abort();
    }
}

pub struct Bench {
    pub(super) context: Rc<RunContext>,
    pub network: Network,
    handset: Rc<Handset>,
    dialling: RefCell<Option<Dialling>>,
    /// A call of this run has arrived, so the handset is on the lab's network.
    has_called: Cell<bool>,
    /// The handset may be in a call that has not been seen to end.
    may_be_calling: Cell<bool>,
}

impl Bench {
    pub fn open(lab: &Lab, device: &Device) -> FlowResult<Self> {
        let context = RunContext::new(lab.clone(), Role::Ue);
        let network = Network::open(&context, &Vec::from_iter(lab.listen.pcscfs()))?;
        let (dialling, has_called, may_be_calling) = Default::default();
        Ok(Self { context, network, handset: Rc::new(Handset::new(lab, device)), dialling, has_called, may_be_calling })
    }

    pub fn device(&self) -> &Device {
        &self.handset.device
    }

    pub(super) fn admit(&self, admission: Admission) {
        self.network.registrar.borrow_mut().admission = admission;
    }

    pub async fn set_preconditions(&self, case: &Case) -> FlowResult {
        let addresses: Vec<_> = self.network.endpoints.iter().map(|endpoint| endpoint.address).collect();
        let ordinary = self.context.lab.ordinary_conditions(addresses[0], addresses[addresses.len() - 1]);
        let mut preconditions =
            Preconditions::new(&case.id, ordinary, self.device(), self.context.lab.declared.domain_selection);
        case.set(&mut preconditions);
        let (conditions, registrar) = (preconditions.conditions, &self.network.registrar);
        if !conditions.sim || conditions.limited_service {
            registrar.borrow_mut().forget();
        }
        self.context.recorder.inherit(registrar.borrow().in_force());
        if !self.device().can_prepare() {
            return Ok(());
        }
        // A case that has not begun has nothing to judge.
        self.handset.prepare(&conditions).await.inspect_err(|_| self.context.recorder.restart())?;
        let must_register = conditions.registered;
        self.context.recorder.note(EventKind::Prepared(Box::new(conditions)));
        // A handset that has been restarted registers again, and one that has kept its registration does not.
        self.context
            .recorder
            .within(self.context.lab.timers.observe, || (!must_register || self.grants(false) > 0).then_some(()))
            .await;
        let is_ready = || (!must_register || registrar.borrow().holds(false)).then_some(());
        self.context
            .expect("normal registration after `prepare`", is_ready)
            .await
            .map_err(|abort| Abort::Unexpected(abort.reason().to_owned()))
    }

    pub fn dial(&self, number: &Digits) {
        let (context, handset, number, result) =
            (self.context.clone(), self.handset.clone(), number.clone(), Rc::new(RefCell::new(None)));
        context.recorder.note(EventKind::Dialling(number.clone()));
        self.may_be_calling.set(true);
        let slot = result.clone();
        let task = tokio::task::spawn_local(async move {
            let kind =
                context.recorder.read(|trace| trace.conditions().map_or(CallKind::Voice, |conditions| conditions.call));
            let end = handset.dial(&number, kind).await;
            end.iter().for_each(|()| context.recorder.note(EventKind::Dialled));
            slot.replace(Some(end));
            context.recorder.wake();
        });
        self.dialling.replace(Some(Dialling { task: task.abort_handle(), result }));
    }

    /// Waits for the `dial` hook to end.
    async fn dialled(&self) -> FlowResult {
        self.context
            .recorder
            .when(|| self.dialling.borrow().as_ref().map_or(Some(Ok(())), |dialling| dialling.result.borrow().clone()))
            .await
    }

    /// The handset's next INVITE, if one comes within `limit` of the end of the dialling.
    pub(super) async fn call_within(&self, limit: Duration) -> FlowResult<Option<CallLeg>> {
        let patience = async {
            self.dialled().await?;
            listen_for(limit).await;
            Ok(None)
        };
        let line = tokio::select! {
            biased;
            line = self.context.recorder.when(|| self.network.next_call()) => line.map(Some),
            nothing = patience => nothing,
        }?;
        self.has_called.set(self.has_called.get() || line.is_some());
        Ok(line)
    }

    pub async fn incoming(&self) -> FlowResult<CallLeg> {
        let wait = self.context.wait.get();
        let line = self.call_within(wait).await?;
        line.ok_or_else(|| {
            Abort::Timeout(format!("no INVITE from the handset in {}", humantime::format_duration(wait)))
        })
    }

    pub async fn answer(&self, line: &CallLeg) -> FlowResult {
        line.ring().await?;
        line.answer().await
    }

    /// Watches for a call that the handset should not make.
    pub(super) async fn unwanted_call(&self) -> FlowResult<Option<CallLeg>> {
        self.context.watch(self.context.lab.timers.observe, async |limit| self.call_within(limit).await).await
    }

    /// The handset hangs up by itself or through its hook. Failing both, the network does.
    pub(super) async fn release(&self, line: &CallLeg) -> FlowResult {
        let is_over = || line.read(Session::is_over).then_some(());
        if self.context.recorder.within(self.context.lab.timers.observe, is_over).await.is_none()
            && self.handset.hang_up().await?
        {
            self.context.recorder.within(self.context.lab.timers.wait, is_over).await;
        }
        // Whether BYE is answered is no matter of emergency calling.
        let _ = line.hang_up().await;
        self.may_be_calling.set(false);
        Ok(())
    }

    pub(super) async fn serve(&self, line: &CallLeg) -> FlowResult {
        self.answer(line).await?;
        self.release(line).await
    }

    /// Dials, and takes the call from INVITE to BYE.
    pub(super) async fn whole_call(&self, number: &Digits) -> FlowResult {
        self.dial(number);
        self.serve(&self.incoming().await?).await
    }

    pub(super) async fn emergency_call(&self) -> FlowResult {
        self.whole_call(&self.device().number).await
    }

    /// Asks what has been tried in the CS domain, and returns how often. `None` where the lab cannot tell.
    pub(super) async fn check_cs(&self) -> FlowResult<Option<usize>> {
        let Some(attempts) = self.handset.cs_attempts().await? else { return Ok(None) };
        let count = attempts.len();
        self.context.recorder.note(EventKind::CsAttempts(attempts));
        Ok(Some(count))
    }

    /// How many registrations of this kind have been granted in this case.
    pub(super) fn grants(&self, emergency: bool) -> usize {
        let is_grant = |message: &Message| {
            let has_kind =
                message.address("Contact").is_some_and(|contact| contact::is_emergency(contact) == emergency);
            message.is_success() && message.transaction_method() == "REGISTER" && has_kind
        };
        self.context.recorder.read(|trace| {
            trace.without_retransmissions().skip(trace.inherited).filter(|entry| is_grant(&entry.message)).count()
        })
    }

    /// What in the lab, rather than in the handset, explains how a case went.
    fn lab_fault(&self, trace: &Trace) -> Option<String> {
        let analysis = CallFlow::of(trace);
        let registrar = self.network.registrar.borrow();
        let is_unanswered =
            analysis.requests(Role::Ue, "REGISTER").last().is_some_and(|register| register.status() == Some(401));
        if registrar.saw_wrong_password {
            Some("the handset's digest does not fit the lab file's password or keys".to_owned())
        } else if is_unanswered && !self.has_called.get() && !registrar.holds(true) && !registrar.holds(false) {
            Some("the handset did not answer the challenge; a stock one needs `k` and `ipsec = true`, and ESP must get through".to_owned())
        } else {
            None
        }
    }
}

impl Sut for Bench {
    fn context(&self) -> &RunContext {
        &self.context
    }

    async fn play(&self, case: &Case) -> FlowResult {
        let Flow::Device(flow) = &case.flow else { return Err(Abort::NotApplicable("the lab has no core".to_owned())) };
        self.set_preconditions(case).await?;
        flow(self).await?;
        self.dialled().await
    }

    async fn explain(&self, end: FlowResult, trace: &Trace) -> FlowResult {
        let has_tried_cs = trace.cs_reports().any(|(_, attempts)| !attempts.is_empty());
        let is_choosing =
            trace.dialled().is_some() && trace.conditions().is_some_and(|conditions| conditions.domains.is_some());
        // A handset that has shown itself nowhere may be calling on a network that the lab does not watch.
        let is_lost = is_choosing && !has_tried_cs && !self.has_called.get() && trace.entries.len() == trace.inherited;
        if is_lost && trace.end >= self.context.lab.timers.reselection {
            return Err(Abort::StopRun(
                "the handset has shown no attempt in any domain, so nothing more is dialled".to_owned(),
            ));
        }
        if let Some(fault) = self.lab_fault(trace) {
            return Err(Abort::StopRun(fault));
        }
        let is_unknown = |message: &Message| message.is("INVITE") && contact::claims_emergency_registration(&message);
        let has_registered = trace.entries.iter().any(|entry| entry.message.is("REGISTER"));
        let asked_us = CallFlow::of(trace).requests(Role::Ue, "REGISTER").any(|register| {
            contact::claims_emergency_registration(&register.request.message)
                && register.request.index >= trace.inherited
        });
        match end {
            Err(Abort::Timeout(reason)) if !self.has_called.get() && !asked_us => Err(Abort::StopRun(format!(
                "{reason}, so nothing more is dialled: the call may have gone to another network. The handset must use {} as its P-CSCF",
                self.network.endpoints[0].address
            ))),
            Ok(()) if !has_registered && trace.entries.iter().any(|entry| is_unknown(&entry.message)) => {
                Err(Abort::Unexpected(
                    "the handset called on an emergency registration from before this run: restart it".to_owned(),
                ))
            }
            end => end,
        }
    }

    /// A handset whose registration has failed may call without one.
    fn confidence(&self) -> Confidence {
        Confidence { is_route_in_doubt: true, ..Confidence::default() }
    }

    async fn clean_up(&self) {
        self.network.for_each_agent(UserAgent::end_all);
        let is_quiet = || self.network.endpoints.iter().all(|endpoint| endpoint.driver.get().is_idle()).then_some(());
        self.context.recorder.within(CLEAN_UP.min(self.context.lab.timers.wait), is_quiet).await;
        if self.dialling.take().is_some() && self.may_be_calling.take() {
            self.handset.stop_calling().await;
        }
        self.network.for_each_agent(UserAgent::end_all);
        self.network.for_each_agent(UserAgent::forget_ended);
        self.network.revive();
        let mut registrar = self.network.registrar.borrow_mut();
        (registrar.admission, registrar.has_refused) = Default::default();
    }
}
