//! The steps of a call through the core, which involve both of its ends.

use std::sync::Arc;

use super::CoreTestbed;
use crate::roles::{Abort, CallLeg, FlowResult, InviteBuilder, Psap, Ue};
use crate::rules::RINGING_TRIES;
use crate::sip::{Message, MessageBuilder};
use crate::stack::Session;

/// What the core did with a call.
pub enum CallOutcome {
    Delivered(Box<CallLeg>),
    /// It rings at a PSAP that imsos does not play.
    Taken,
    Refused(Arc<Message>),
}

impl CoreTestbed {
    /// Sends the INVITE, after the lab's `pause` if the case has called before.
    pub async fn send(&self, invite: InviteBuilder<'_>) -> FlowResult<CallLeg> {
        if self.has_called.replace(true) && !self.lab().timers.pause.is_zero() {
            tokio::time::sleep(self.lab().timers.pause).await;
        }
        invite.send()
    }

    /// Places a call and waits to see what becomes of it.
    pub async fn place(&self, invite: InviteBuilder<'_>) -> FlowResult<(CallLeg, CallOutcome)> {
        let is_anonymous = invite.is_anonymous();
        let caller = self.send(invite).await?;
        let outcome = self.outcome_of(&caller, is_anonymous).await?;
        Ok((caller, outcome))
    }

    /// Waits to see what becomes of a call that has been sent.
    pub async fn outcome_of(&self, caller: &CallLeg, is_anonymous: bool) -> FlowResult<CallOutcome> {
        let may_be_ignored = self.may_go_unserved(is_anonymous);
        let outcome = || {
            let taken = match &self.psap {
                Some(psap) => psap.next_call(caller).map(|leg| Ok(CallOutcome::Delivered(Box::new(leg?)))),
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
        end?
    }

    /// Waits for the call from the CS domain that `caller` has placed.
    pub async fn arrival(&self, caller: &CallLeg, psap: &Psap) -> FlowResult<CallLeg> {
        let refusal = || {
            caller.outcome().map(|refusal| Err(Abort::Unexpected(format!("the call ended with {}", refusal.summary()))))
        };
        self.context.expect("call at the PSAP", || psap.next_call(caller).or_else(refusal)).await?
    }

    /// Waits for the call that the PSAP has placed to come to one of these UEs.
    pub async fn arrival_at_ue(&self, caller: &CallLeg, ues: &[std::rc::Rc<Ue>]) -> FlowResult<CallLeg> {
        let refusal =
            || Some(Err(Abort::Unexpected(format!("the call-back ended with {}", caller.outcome()?.summary()))));
        let arrival = || ues.iter().find_map(|ue| ue.endpoint.next_call()).or_else(refusal);
        self.context.expect("call-back at the UE", arrival).await?
    }

    /// Whether policy may refuse or ignore a call. That is so for an anonymous one, unless the lab declares otherwise.
    fn may_go_unserved(&self, is_anonymous: bool) -> bool {
        is_anonymous && self.lab().declared.anonymous_calls != Some(true)
    }

    fn unserved(how: &str) -> Abort {
        Abort::NotApplicable(format!("the core {how} this unregistered call, as its policy may; see `anonymous_calls`"))
    }

    /// Why a case that needs the call at the PSAP ends at this refusal.
    pub fn refused(&self, anonymous: bool, refusal: &Message) -> Abort {
        match refusal.status() {
            _ if self.may_go_unserved(anonymous) => Self::unserved("refuses"),
            Some(380) => Abort::NotApplicable(
                "the core answers this call with 380, as its policy may; see `redirected`, `served_accesses` and `served_numbers`".to_owned(),
            ),
            Some(488) => Abort::NotApplicable(
                "the core refuses this offer with 488, as its policy may; see `video` and `real_time_text`".to_owned(),
            ),
            _ => Abort::Unexpected(format!("the call ended with {}", refusal.summary())),
        }
    }

    /// Places a call that must get to our PSAP. Returns the caller's end and the PSAP's.
    pub async fn deliver(&self, invite: InviteBuilder<'_>) -> FlowResult<(CallLeg, CallLeg)> {
        self.psap()?;
        let anonymous = invite.is_anonymous();
        match self.place(invite).await? {
            (caller, CallOutcome::Delivered(psap)) => Ok((caller, *psap)),
            (caller, _) => Err(self.refused(anonymous, &*caller.concluded().await?)),
        }
    }

    /// Rings until the caller hears it: a 180 is not repeated by any transaction. A B2BUA may turn it into a 183.
    pub async fn ring_with(&self, caller: &CallLeg, psap: &CallLeg, edit: impl Fn(&mut MessageBuilder)) -> FlowResult {
        let timers = self.lab().timers;
        psap.ring_with(&edit).await?;
        // Where the PSAP has sent a 183 before, the caller's first 183 is that one.
        let progress = |session: &Session| session.responses.iter().filter(|own| own.status() == Some(183)).count();
        let has_rung = || caller.has_status(180..183) || caller.read(progress) > psap.read(progress);
        let heard = || (has_rung() || caller.has_status(200..700)).then_some(());
        let repeat = async {
            while self.context.recorder.within(timers.t1, heard).await.is_none() {
                psap.ring_with(&edit).await?;
            }
            Ok(())
        };
        // The rules decide whether anything is missing.
        tokio::time::timeout(timers.wait, repeat).await.unwrap_or(Ok(()))
    }

    pub async fn ring(&self, caller: &CallLeg, psap: &CallLeg) -> FlowResult {
        self.ring_with(caller, psap, |_| {}).await
    }

    pub async fn answer(&self, caller: &CallLeg, psap: &CallLeg) -> FlowResult {
        self.ring(caller, psap).await?;
        let (acknowledged, answered) = tokio::join!(psap.answer(), caller.answered());
        acknowledged.and(answered)
    }

    /// Places a call and brings it up. Returns the caller's end and the PSAP's.
    pub async fn connect(&self, invite: InviteBuilder<'_>) -> FlowResult<(CallLeg, CallLeg)> {
        let (caller, psap) = self.deliver(invite).await?;
        self.answer(&caller, &psap).await.map(|()| (caller, psap))
    }

    /// `first` hangs up, and `second` must hear of it.
    pub async fn release(&self, first: &CallLeg, second: &CallLeg) -> FlowResult {
        let (sent, heard) = tokio::join!(first.hang_up(), second.released());
        sent.and(heard)
    }

    /// Takes a call that is under way to its end. Returns the refusal, if that is what it got.
    pub async fn finish_call(&self, caller: &CallLeg, outcome: CallOutcome) -> FlowResult<Option<Arc<Message>>> {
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
    pub async fn complete(&self, invite: InviteBuilder<'_>) -> FlowResult {
        let anonymous = invite.is_anonymous();
        let (caller, outcome) = self.place(invite).await?;
        self.finish_call(&caller, outcome).await?.map_or(Ok(()), |refusal| Err(self.refused(anonymous, &refusal)))
    }

    /// A whole call, or a refusal for the rules to judge. A refusal that policy is free to give skips the case.
    pub async fn attempt_unless_redirected(&self, invite: InviteBuilder<'_>) -> FlowResult {
        let anonymous = invite.is_anonymous();
        let (caller, outcome) = self.place(invite).await?;
        match self.finish_call(&caller, outcome).await?.map(|refusal| self.refused(anonymous, &refusal)) {
            Some(skip @ Abort::NotApplicable(_)) => Err(skip),
            _ => Ok(()),
        }
    }

    /// Whole calls, until one shows whether the core passes the ringing on.
    pub async fn complete_with_ringing<'a>(&self, invite: impl Fn() -> InviteBuilder<'a>) -> FlowResult {
        for _ in 0..RINGING_TRIES {
            let (caller, psap) = self.connect(invite()).await?;
            self.release(&caller, &psap).await?;
            if caller.has_status(101..200) || psap.invite().is_proxied(&caller.invite()) {
                break;
            }
        }
        Ok(())
    }

    /// Places calls in turn. Each is a whole call, or gets a refusal for the rules to judge. Returns the INVITEs that have come to our PSAP.
    pub async fn attempt_each<'a>(
        &self,
        invites: impl IntoIterator<Item = InviteBuilder<'a>>,
    ) -> FlowResult<Vec<Arc<Message>>> {
        let mut arrived = Vec::new();
        let mut has_refusal = false;
        for invite in invites {
            let may_be_refused = self.may_go_unserved(invite.is_anonymous());
            let (caller, outcome) = self.place(invite).await?;
            match &outcome {
                CallOutcome::Refused(_) if may_be_refused => return Err(Self::unserved("refuses")),
                CallOutcome::Refused(_) => {
                    has_refusal = true;
                    continue;
                }
                CallOutcome::Delivered(psap) => arrived.push(psap.invite()),
                CallOutcome::Taken => {}
            }
            self.finish_call(&caller, outcome).await?;
        }
        if has_refusal {
            self.context.settle().await?;
        }
        Ok(arrived)
    }

    /// Places a call that is no emergency, and waits for the first sign of what the core does with it.
    pub async fn try_ordinary(&self, invite: InviteBuilder<'_>) -> FlowResult {
        let caller = self.send(invite).await?;
        let arrived = || self.psap.as_ref().and_then(|psap| psap.next_call(&caller)).is_some();
        self.context
            .expect("response to the call", || (caller.has_status(180..700) || arrived()).then_some(()))
            .await?;
        self.context.settle().await
    }

    /// The PSAP refuses the call, and each further try of the core, until the caller has a final response.
    pub async fn refuse_each(&self, caller: &CallLeg, first: &CallLeg, refuse: impl Fn(&CallLeg)) -> FlowResult {
        self.note_failed_call();
        refuse(first);
        while let Some(another) = self.next_try(caller, self.lab().timers.wait).await? {
            refuse(&another);
        }
        Ok(())
    }
}
