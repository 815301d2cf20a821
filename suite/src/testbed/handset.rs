//! The network around a handset, and the steps that involve both.

use crate::analysis::CallFlow;
use crate::verdict::Confidence;
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use tokio::task::AbortHandle;

use super::clean_up::{CLEAN_UP, end_sessions};
use crate::ims::conditions::{CallKind, Conditions};
use crate::ims::{Digits, contact};
use crate::lab::{Device, Lab};
use crate::roles::{Abort, Admission, CallLeg, Endpoint, FlowResult, Handset, Network, RunContext};
use crate::sip::{Message, MessageBuilder};
use crate::stack::{Session, UserAgent, listen_for, unique};
use crate::trace::{EventKind, Role, Trace};
use std::net::SocketAddr;
use std::time::Instant;

/// The longest pause between two looks at the CS domain.
const POLL: Duration = Duration::from_millis(500);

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

pub struct HandsetTestbed {
    pub context: Rc<RunContext>,
    pub network: Network,
    handset: Rc<Handset>,
    dialling: RefCell<Option<Dialling>>,
    /// A call of this run has arrived, so the handset is on the lab's network.
    has_called: Cell<bool>,
    /// The handset may be in a call that has not been seen to end.
    may_be_calling: Cell<bool>,
}

impl HandsetTestbed {
    pub fn open(lab: &Lab, device: &Device) -> FlowResult<Self> {
        let context = RunContext::new(lab.clone(), Role::Ue);
        let network = Network::open(&context, &Vec::from_iter(lab.listen.pcscfs()))?;

        Ok(Self {
            context,
            network,
            handset: Rc::new(Handset::new(lab, device)),
            dialling: RefCell::default(),
            has_called: Cell::new(false),
            may_be_calling: Cell::new(false),
        })
    }

    pub fn device(&self) -> &Device {
        &self.handset.device
    }

    pub fn admit(&self, admission: Admission) {
        self.network.registrar.borrow_mut().admission = admission;
    }

    /// The conditions of a case that sets none.
    pub fn ordinary_conditions(&self, case_id: &str) -> Conditions {
        let addresses: Vec<_> = self.network.endpoints.iter().map(|endpoint| endpoint.address).collect();
        let ordinary = self.context.lab.ordinary_conditions(addresses[0], addresses[addresses.len() - 1]);
        Conditions { case: case_id.to_owned(), ..ordinary }
    }

    /// Puts the handset under these conditions, if the lab has a way to.
    pub async fn set_conditions(&self, conditions: Conditions) -> FlowResult {
        let registrar = &self.network.registrar;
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
            if end.is_ok() {
                context.recorder.note(EventKind::Dialled);
            }
            slot.replace(Some(end));
            context.recorder.wake();
        });
        self.dialling.replace(Some(Dialling { task: task.abort_handle(), result }));
    }

    /// Waits for the `dial` hook to end.
    pub async fn dialled(&self) -> FlowResult {
        self.context
            .recorder
            .when(|| self.dialling.borrow().as_ref().map_or(Some(Ok(())), |dialling| dialling.result.borrow().clone()))
            .await
    }

    /// The handset's next INVITE, if one comes within `limit` of the end of the dialling.
    pub async fn call_within(&self, limit: Duration) -> FlowResult<Option<CallLeg>> {
        let time_limit = async {
            self.dialled().await?;
            listen_for(limit).await;
            Ok(None)
        };
        let leg = tokio::select! {
            biased;
            leg = self.context.recorder.when(|| self.network.next_call()) => leg.map(Some),
            nothing = time_limit => nothing,
        }?;
        self.has_called.set(self.has_called.get() || leg.is_some());
        Ok(leg)
    }

    pub async fn incoming(&self) -> FlowResult<CallLeg> {
        let wait = self.context.lab.timers.wait;
        let leg = self.call_within(wait).await?;
        leg.ok_or_else(|| Abort::Timeout(format!("no INVITE from the handset in {}", humantime::format_duration(wait))))
    }

    pub async fn answer(&self, leg: &CallLeg) -> FlowResult {
        leg.ring().await?;
        leg.answer().await
    }

    /// Watches for a call that the handset should not make.
    pub async fn unwanted_call(&self) -> FlowResult<Option<CallLeg>> {
        self.context.watch(self.context.lab.timers.observe, async |limit| self.call_within(limit).await).await
    }

    /// The handset hangs up by itself or through its hook. Failing both, the network does.
    pub async fn release(&self, leg: &CallLeg) -> FlowResult {
        let is_over = || leg.read(Session::is_over).then_some(());
        if self.context.recorder.within(self.context.lab.timers.observe, is_over).await.is_none()
            && self.handset.hang_up().await?
        {
            self.context.recorder.within(self.context.lab.timers.wait, is_over).await;
        }
        // Whether BYE is answered is no matter of emergency calling.
        let _ = leg.hang_up().await;
        self.may_be_calling.set(false);
        Ok(())
    }

    pub async fn serve(&self, leg: &CallLeg) -> FlowResult {
        self.answer(leg).await?;
        self.release(leg).await
    }

    /// Dials the lab's emergency number, and takes the call from INVITE to BYE.
    pub async fn emergency_call(&self) -> FlowResult {
        self.dial(&self.device().number);
        self.serve(&self.incoming().await?).await
    }

    /// A request outside any dialog, with the P-CSCF that sends it and the handset's address. Both are those of the
    /// handset's latest request.
    pub fn request_to_handset(
        &self,
        method: &str,
        uri: &str,
    ) -> FlowResult<(Rc<Endpoint>, MessageBuilder, SocketAddr)> {
        let latest = self.context.recorder.read(|trace| {
            trace.entries.iter().rfind(|entry| entry.from == Role::Ue && entry.message.method().is_some()).cloned()
        });
        let latest = latest
            .ok_or_else(|| Abort::Unexpected("the handset has sent nothing, so its address is not known".to_owned()))?;
        // A protected port is no endpoint's own, so it may take an earlier request to show which one the handset uses.
        let used = self.context.recorder.read(|trace| {
            let mut sent =
                trace.entries.iter().rev().filter(|entry| entry.from == Role::Ue && entry.message.method().is_some());
            sent.find_map(|entry| {
                self.network.endpoints.iter().find(|own| own.driver.local().port() == entry.destination.port())
            })
        });
        let endpoint = used.unwrap_or(&self.network.endpoints[0]);
        let request = MessageBuilder::request(method, uri)
            .with("Max-Forwards", 70)
            .with("From", format!("<sip:pcscf@{}>;tag={}", self.context.lab.domain, unique()))
            .with("To", format!("<{uri}>"))
            .with("Call-ID", unique())
            .with("CSeq", format!("1 {method}"));
        Ok((endpoint.clone(), request, latest.source))
    }

    /// Asks what has been tried in the CS domain, and returns how often. `None` where the lab cannot tell.
    pub async fn check_cs(&self) -> FlowResult<Option<usize>> {
        let Some(attempts) = self.handset.cs_attempts().await? else { return Ok(None) };
        let count = attempts.len();
        self.context.recorder.note(EventKind::CsAttempts(attempts));
        Ok(Some(count))
    }

    /// How many registrations of this kind have been granted in this case.
    pub fn grants(&self, emergency: bool) -> usize {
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

    /// Waits for an INVITE, or for more than `known` attempts in CS. The CS domain is looked at last in either case.
    pub async fn next_attempt(&self, known: usize, limit: Duration) -> FlowResult<Option<CallLeg>> {
        // An operator is asked once, at the end.
        let mut pause = if self.device().cs_attempts.is_some() { Duration::from_millis(5) } else { limit };
        let mut began = None;
        loop {
            let leg = self.call_within(pause).await?;
            let is_over = began.get_or_insert_with(|| Instant::now() - pause).elapsed() >= limit;
            if self.check_cs().await? > Some(known) || leg.is_some() || is_over {
                return Ok(leg);
            }
            pause = (pause * 2).min(POLL);
        }
    }

    /// Decides whether the way in which a flow ended is the lab's fault, and whether it stops the run.
    pub fn explain(&self, end: FlowResult, trace: &Trace) -> FlowResult {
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
        let is_unknown = |message: &Message| message.is("INVITE") && contact::claims_emergency_registration(message);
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
    pub fn confidence(&self) -> Confidence {
        Confidence { is_route_in_doubt: true, ..Confidence::default() }
    }

    pub async fn clean_up(&self) {
        end_sessions(&self.context, &self.network.endpoints, CLEAN_UP.min(self.context.lab.timers.wait)).await;
        if self.dialling.take().is_some() && self.may_be_calling.take() {
            self.handset.stop_calling().await;
        }
        self.network.for_each_agent(UserAgent::end_all);
        self.network.for_each_agent(UserAgent::forget_ended);
        self.network.revive();
        let mut registrar = self.network.registrar.borrow_mut();
        registrar.admission = Admission::Grant;
        registrar.has_refused = false;
    }
}
