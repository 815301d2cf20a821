//! Having a handset dial, and taking its calls.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::bench::{Dialling, HandsetTestbed};
use crate::ims::Digits;
use crate::ims::conditions::CallKind;
use crate::roles::{Abort, CallLeg, FlowResult};
use crate::stack::listen_for;
use crate::trace::EventKind;

/// The longest pause between two looks at the CS domain.
const POLL: Duration = Duration::from_millis(500);

impl HandsetTestbed {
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
        self.diallings.borrow_mut().push(Dialling { task: task.abort_handle(), result });
    }

    /// Waits for the latest `dial` hook to end.
    pub async fn dialled(&self) -> FlowResult {
        let result =
            || self.diallings.borrow().last().map_or(Some(Ok(())), |dialling| dialling.result.borrow().clone());
        self.context.recorder.when(result).await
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
        if leg.is_some() {
            self.has_called.set(true);
            self.note_time_to_call();
        }
        Ok(leg)
    }

    fn note_time_to_call(&self) {
        let recorder = &self.context.recorder;
        let taken = recorder.read(|trace| {
            let (dialling, _) = trace.diallings().next_back()?;
            let invite = trace.entries[dialling.before..].iter().find(|entry| entry.message.is_initial_invite())?;
            Some(invite.at.saturating_sub(trace.dialled()?.at))
        });
        self.slowest_call.set(self.slowest_call.get().max(taken.unwrap_or_default()));
    }

    /// How long the handset is watched for a call that it should not make: the `observe` time, beyond what this handset
    /// has needed for a call.
    pub fn reaction_time(&self) -> Duration {
        self.context.lab.timers.observe + self.slowest_call.get()
    }

    pub async fn incoming(&self) -> FlowResult<CallLeg> {
        let limit = self.context.lab.timers.radio();
        let leg = self.call_within(limit).await?;
        leg.ok_or_else(|| {
            Abort::Timeout(format!("no INVITE from the handset in {}", humantime::format_duration(limit)))
        })
    }

    /// Watches for a call that the handset should not make.
    pub async fn unwanted_call(&self) -> FlowResult<Option<CallLeg>> {
        self.context.watch(self.reaction_time(), async |limit| self.call_within(limit).await).await
    }

    /// Runs the `hang_up` hook, whether or not there is a call.
    pub async fn try_hang_up(&self) -> FlowResult {
        self.handset.hang_up().await.map(drop)
    }

    pub fn has_ignored_hang_up(&self) -> bool {
        self.ignores_hang_up.get()
    }

    /// Has the hook end a call, and says whether it has. One that has failed to do so is not waited for again.
    pub async fn hang_up_by_hook(&self, leg: &CallLeg) -> FlowResult<bool> {
        if self.device().hang_up.is_none() || self.ignores_hang_up.get() {
            return Ok(false);
        }
        self.context.recorder.note(EventKind::HangingUp);
        self.handset.hang_up().await?;
        let has_ended = leg.ends_within(self.context.lab.timers.wait).await;
        // On a bad network the BYE may have been lost.
        self.ignores_hang_up.set(!has_ended && !self.context.is_lossy());
        Ok(has_ended)
    }

    /// The handset hangs up by itself or through its hook. Failing both, the network does.
    pub async fn release(&self, leg: &CallLeg) -> FlowResult {
        if !leg.ends_within(self.context.lab.timers.observe).await {
            self.hang_up_by_hook(leg).await?;
        }
        // Whether BYE is answered is no matter of emergency calling.
        let _ = leg.hang_up().await;
        self.may_be_calling.set(false);
        Ok(())
    }

    pub async fn serve(&self, leg: &CallLeg) -> FlowResult {
        leg.ring().await?;
        leg.respond(200, |_| {});
        self.start_media(leg)?;
        leg.answer().await?;
        self.release(leg).await
    }

    /// Dials the lab's emergency number, and takes the call from INVITE to BYE.
    pub async fn emergency_call(&self) -> FlowResult {
        self.dial(&self.device().number);
        self.serve(&self.incoming().await?).await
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
}
