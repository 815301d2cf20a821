//! The roles around a core, and the steps that involve more than one of them.

use crate::verdict::Confidence;
use std::cell::{Cell, RefCell};
use std::collections::{HashMap, VecDeque};
use std::rc::Rc;
use std::sync::Arc;

use crate::cases::Case;
use crate::cases::case::Flow;
use crate::cases::run::{CLEAN_UP, Sut};
use crate::lab::{Ims, Lab, UeKind};
use crate::roles::{Abort, CallLeg, Endpoint, FlowResult, InviteBuilder, Msc, Psap, RunContext, Ue};
use crate::rules::RINGING_TRIES;
use crate::sip::Message;
use crate::stack::{Session, UserAgent};
use crate::trace::{Role, Trace};

/// How many UEs of earlier cases stay up, to answer what comes late.
const LINGERING: usize = 16;

pub struct Bench {
    pub context: Rc<RunContext>,
    psap: Option<Psap>,
    msc: Option<Msc>,
    pub(super) ues: RefCell<VecDeque<Rc<Ue>>>,
    /// The latest UE on each subscriber's emergency contact.
    pub(super) usual_ues: RefCell<HashMap<u32, Rc<Ue>>>,
    pub(super) latest_kind: Cell<UeKind>,
    /// A call is under way that is to show that the core routes to our PSAP.
    pub(super) is_finding_route: Cell<bool>,
    /// Such a call has arrived in this run.
    pub(super) has_had_route: Cell<bool>,
    /// Our PSAP has been silent or has refused a call, so the core may have taken it out of service.
    has_failed_a_call: Cell<bool>,
    /// This case has placed a call, so the lab's `pause` comes before its next.
    has_called: Cell<bool>,
    /// The core has begun to answer every request with 403.
    pub(super) is_shut_out: Cell<bool>,
    /// Why there is no emergency registration to be had.
    pub(super) refusal: RefCell<Option<String>>,
}

/// What the core did with a call.
pub(super) enum CallOutcome {
    Delivered(CallLeg),
    /// It rings at a PSAP that imsos does not play.
    Taken,
    Refused(Arc<Message>),
}

impl Bench {
    pub fn open(lab: &Lab, ims: &Ims) -> FlowResult<Self> {
        let context = RunContext::new(lab.clone(), Role::Core);
        Ok(Self {
            psap: Psap::open(&context, ims)?,
            msc: Msc::open(&context, ims)?,
            context,
            ues: RefCell::default(),
            usual_ues: RefCell::default(),
            latest_kind: Cell::new(UeKind::Normal),
            is_finding_route: Cell::new(false),
            has_had_route: Cell::new(false),
            has_failed_a_call: Cell::new(false),
            has_called: Cell::new(false),
            is_shut_out: Cell::new(false),
            refusal: RefCell::default(),
        })
    }

    pub(super) fn lab(&self) -> &Lab {
        &self.context.lab
    }

    pub(super) fn psap(&self) -> FlowResult<&Psap> {
        self.psap
            .as_ref()
            .ok_or_else(|| Abort::NotApplicable("imsos does not play the PSAP (`external_psap`)".to_owned()))
    }

    pub(super) fn msc(&self) -> FlowResult<&Msc> {
        self.msc.as_ref().ok_or_else(|| Abort::NotApplicable("there is no `e_stn_sr` under [ims]".to_owned()))
    }

    /// From now on in this case, our PSAP does not even send 100.
    pub(super) fn silence_psap(&self) -> FlowResult {
        self.has_failed_a_call.set(true);
        self.psap().map(|psap| psap.set_silent(true))
    }

    async fn send(&self, dial: InviteBuilder<'_>) -> FlowResult<CallLeg> {
        if self.has_called.replace(true) && !self.lab().timers.pause.is_zero() {
            tokio::time::sleep(self.lab().timers.pause).await;
        }
        dial.send()
    }

    /// Places a call and waits to see what becomes of it.
    pub(super) async fn place(&self, dial: InviteBuilder<'_>) -> FlowResult<(CallLeg, CallOutcome)> {
        let may_be_ignored = self.may_go_unserved(dial.is_anonymous());
        let caller = self.send(dial).await?;
        let outcome = || {
            let taken = match &self.psap {
                Some(psap) => psap.next_call().map(|line| line.map(CallOutcome::Delivered)),
                None => caller.has_status(180..300).then_some(Ok(CallOutcome::Taken)),
            };
            taken.or_else(|| {
                caller
                    .outcome()
                    .filter(|outcome| !outcome.is_success())
                    .map(|refusal| Ok(CallOutcome::Refused(refusal)))
            })
        };
        let what = "call at the PSAP and no final response";
        let mut end = self.context.expect(what, outcome).await;
        // An announcement has its own time, which the guard keeps.
        if end.is_err() && caller.has_status(101..200) {
            end = self.context.expect_within(self.lab().timers.announcement(), what, outcome).await;
        }
        if end.is_err() && may_be_ignored && self.probe_pcscf().await?.is_some() {
            return Err(Self::unserved("ignores"));
        }
        // Whatever follows now is the outcome of this call, and no reason to place it again.
        caller.act(|session, _| session.redials = false);
        Ok((caller, end??))
    }

    /// Waits for the call from the CS domain that `caller` has placed.
    pub(super) async fn arrival(&self, caller: &CallLeg, psap: &Psap) -> FlowResult<CallLeg> {
        let refusal = || {
            caller.outcome().map(|refusal| Err(Abort::Unexpected(format!("the call ended with {}", refusal.summary()))))
        };
        self.context.expect("call at the PSAP", || psap.next_call().or_else(refusal)).await?
    }

    /// Whether policy may refuse or ignore a call. That is so for an anonymous one, unless the lab declares otherwise.
    fn may_go_unserved(&self, is_anonymous: bool) -> bool {
        is_anonymous && self.lab().declared.anonymous_calls != Some(true)
    }

    fn unserved(how: &str) -> Abort {
        Abort::NotApplicable(format!("the core {how} this unregistered call, as its policy may; see `anonymous_calls`"))
    }

    /// Why a case that needs the call at the PSAP ends at this refusal.
    fn refused(&self, anonymous: bool, refusal: &Message) -> Abort {
        match refusal.status() {
            _ if self.may_go_unserved(anonymous) => Self::unserved("refuses"),
            Some(380) => Abort::NotApplicable(
                "the core answers this call with 380, as its policy may; see `redirected`, `served_accesses` and `served_numbers`".to_owned(),
            ),
            _ => Abort::Unexpected(format!("the call ended with {}", refusal.summary())),
        }
    }

    /// Places a call that must get to our PSAP. Returns the caller's end and the PSAP's.
    pub(super) async fn deliver(&self, dial: InviteBuilder<'_>) -> FlowResult<(CallLeg, CallLeg)> {
        self.psap()?;
        let anonymous = dial.is_anonymous();
        match self.place(dial).await? {
            (caller, CallOutcome::Delivered(psap)) => Ok((caller, psap)),
            (caller, _) => Err(self.refused(anonymous, &*caller.concluded().await?)),
        }
    }

    /// Rings until the caller hears it: a 180 is not repeated by any transaction. A B2BUA may turn it into a 183.
    pub(super) async fn ring(&self, caller: &CallLeg, psap: &CallLeg) -> FlowResult {
        let timers = self.lab().timers;
        psap.ring().await?;
        // Where the PSAP has sent a 183 before, the caller's first 183 is that one.
        let progress = |session: &Session| session.responses.iter().filter(|own| own.status() == Some(183)).count();
        let has_rung = || caller.has_status(180..183) || caller.read(progress) > psap.read(progress);
        let heard = || (has_rung() || caller.has_status(200..700)).then_some(());
        let repeat = async {
            while self.context.recorder.within(timers.t1, heard).await.is_none() {
                psap.ring().await?;
            }
            Ok(())
        };
        // The rules decide whether anything is missing.
        tokio::time::timeout(timers.wait, repeat).await.unwrap_or(Ok(()))
    }

    pub(super) async fn answer(&self, caller: &CallLeg, psap: &CallLeg) -> FlowResult {
        self.ring(caller, psap).await?;
        let (acknowledged, answered) = tokio::join!(psap.answer(), caller.answered());
        acknowledged.and(answered)
    }

    /// Places a call and brings it up. Returns the caller's end and the PSAP's.
    pub(super) async fn connect(&self, dial: InviteBuilder<'_>) -> FlowResult<(CallLeg, CallLeg)> {
        let (caller, psap) = self.deliver(dial).await?;
        self.answer(&caller, &psap).await.map(|()| (caller, psap))
    }

    /// `first` hangs up, and `second` must hear of it.
    pub(super) async fn release(&self, first: &CallLeg, second: &CallLeg) -> FlowResult {
        let (sent, heard) = tokio::join!(first.hang_up(), second.released());
        sent.and(heard)
    }

    /// Takes a call that is under way to its end. Returns the refusal, if that is what it got.
    pub(super) async fn finish_call(&self, caller: &CallLeg, outcome: CallOutcome) -> FlowResult<Option<Arc<Message>>> {
        match outcome {
            CallOutcome::Delivered(psap) => {
                self.answer(caller, &psap).await?;
                self.release(caller, &psap).await?;
            }
            CallOutcome::Taken => {
                caller.answered().await?;
                caller.hang_up().await?;
            }
            CallOutcome::Refused(refusal) => {
                self.context.settle().await?;
                return Ok(Some(refusal));
            }
        }
        Ok(None)
    }

    /// A whole call: it rings, is answered, and the caller hangs up.
    pub(super) async fn complete(&self, dial: InviteBuilder<'_>) -> FlowResult {
        let anonymous = dial.is_anonymous();
        let (caller, outcome) = self.place(dial).await?;
        self.finish_call(&caller, outcome).await?.map_or(Ok(()), |refusal| Err(self.refused(anonymous, &refusal)))
    }

    /// Whole calls, until one shows whether the core passes the ringing on.
    pub(super) async fn complete_with_ringing<'a>(&self, dial: impl Fn() -> InviteBuilder<'a>) -> FlowResult {
        for _ in 0..RINGING_TRIES {
            let (caller, psap) = self.connect(dial()).await?;
            self.release(&caller, &psap).await?;
            if caller.has_status(101..200) || psap.invite().is_proxied(&caller.invite()) {
                break;
            }
        }
        Ok(())
    }

    /// A whole call, or a refusal for the rules to judge.
    pub(super) async fn attempt(&self, dial: InviteBuilder<'_>) -> FlowResult {
        self.attempt_each([dial]).await.map(drop)
    }

    /// The same for several calls in turn. Returns the INVITEs that have come to our PSAP.
    pub(super) async fn attempt_each<'a>(
        &self,
        dials: impl IntoIterator<Item = InviteBuilder<'a>>,
    ) -> FlowResult<Vec<Arc<Message>>> {
        let (mut invites, mut has_refusal) = (Vec::new(), false);
        for dial in dials {
            let may_be_refused = self.may_go_unserved(dial.is_anonymous());
            let (caller, outcome) = self.place(dial).await?;
            match &outcome {
                CallOutcome::Refused(_) if may_be_refused => return Err(Self::unserved("refuses")),
                CallOutcome::Refused(_) => {
                    has_refusal = true;
                    continue;
                }
                CallOutcome::Delivered(psap) => invites.push(psap.invite()),
                CallOutcome::Taken => {}
            }
            self.finish_call(&caller, outcome).await?;
        }
        if has_refusal {
            self.context.settle().await?;
        }
        Ok(invites)
    }

    /// Places a call that is no emergency, and waits for the first sign of what the core does with it.
    pub(super) async fn try_ordinary(&self, dial: InviteBuilder<'_>) -> FlowResult {
        let caller = self.send(dial).await?;
        let arrived = || self.psap.as_ref().and_then(Psap::next_call).is_some();
        self.context
            .expect("response to the call", || (caller.has_status(180..700) || arrived()).then_some(()))
            .await?;
        self.context.settle().await
    }

    /// The PSAP refuses the call, and each further try of the core, until the caller has a final response.
    pub(super) async fn reject_at_psap(&self, dial: InviteBuilder<'_>, status: u16) -> FlowResult {
        let (caller, line) = self.deliver(dial).await?;
        self.refuse_each(&caller, line, |line| line.refuse(status)).await
    }

    pub(super) async fn refuse_each(
        &self,
        caller: &CallLeg,
        mut line: CallLeg,
        refuse: impl Fn(&CallLeg),
    ) -> FlowResult {
        self.has_failed_a_call.set(true);
        loop {
            refuse(&line);
            let psap = self.psap()?;
            let next = || caller.outcome().map(|_| None).or_else(|| psap.next_call().map(Some));
            match self.context.expect("final response at the UE", next).await? {
                Some(another) => line = another?,
                None => return Ok(()),
            }
        }
    }

    async fn end_calls(&self, endpoints: &[Rc<Endpoint>]) {
        endpoints.iter().for_each(|endpoint| endpoint.driver.act(UserAgent::end_all));
        self.context
            .recorder
            .within(CLEAN_UP, || endpoints.iter().all(|endpoint| endpoint.driver.get().is_idle()).then_some(()))
            .await;
    }

    pub(super) async fn end_calls_and_registrations(&self) {
        let mut callers = Vec::from_iter(self.ues.borrow().iter().map(|ue| ue.endpoint.clone()));
        callers.extend(self.msc.iter().map(|msc| msc.endpoint.clone()));
        self.psap.iter().for_each(|psap| psap.set_silent(false));
        // The callers go first. A call that the PSAP refused might be sent on to another centre.
        self.end_calls(&callers).await;
        self.end_calls(&Vec::from_iter(self.psap.iter().map(|psap| psap.endpoint.clone()))).await;
        let registered: Vec<_> = self.ues.borrow().iter().filter(|ue| ue.must_deregister()).cloned().collect();
        for ue in registered {
            // Whether the core lets go is not what any case is about.
            let _ = tokio::time::timeout(CLEAN_UP, ue.deregister()).await;
        }
    }
}

impl Sut for Bench {
    fn context(&self) -> &RunContext {
        &self.context
    }

    async fn play(&self, case: &Case) -> FlowResult {
        let Flow::Ims(flow) = &case.flow else { return Err(Abort::NotApplicable("the lab has no handset".to_owned())) };
        self.has_called.set(false);
        if case.places_calls && self.has_failed_a_call.take() {
            // All that counts is that this call arrives. The cases show what else is wrong with a call.
            let end = self.reach_psap("after a case in which the PSAP failed, no call reaches it any more").await;
            if self.is_finding_route.get() {
                return end;
            }
            self.end_calls_and_registrations().await;
            self.context.recorder.restart();
        }
        flow(self).await
    }

    fn missing_case(&self) -> Option<Case> {
        self.refusal.borrow().as_ref().map(|_| super::opening_registration())
    }

    async fn explain(&self, end: FlowResult, trace: &Trace) -> FlowResult {
        self.stop_if_lost(end, trace).await
    }

    /// Until a call has arrived, wrong routing is as likely the lab's doing as the core's. So is flood protection.
    fn confidence(&self) -> Confidence {
        Confidence {
            is_route_in_doubt: self.is_finding_route.get(),
            is_shut_out: self.is_shut_out.get(),
            ..Confidence::default()
        }
    }

    async fn clean_up(&self) {
        self.end_calls_and_registrations().await;
        self.psap.iter().for_each(|psap| psap.endpoint.driver.act(UserAgent::forget_ended));
        self.msc.iter().for_each(|msc| msc.endpoint.driver.act(UserAgent::forget_ended));
        self.usual_ues.borrow().values().for_each(|ue| ue.endpoint.driver.act(UserAgent::forget_ended));
        let mut ues = self.ues.borrow_mut();
        let surplus = ues.len().saturating_sub(LINGERING);
        ues.drain(..surplus);
    }
}
