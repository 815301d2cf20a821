//! The steps of a transfer to another access (TS 23.237 6c).

use super::CoreTestbed;
use crate::ims::Msisdn;
use crate::roles::{Abort, CallLeg, FlowResult, InviteBuilder, Subject};
use crate::stack::Session;

/// Whether the PSAP has been offered new media.
pub fn is_updated(psap: &Session) -> bool {
    psap.has_received("INVITE") || psap.has_received("UPDATE")
}

impl CoreTestbed {
    pub fn subject(&self) -> Subject {
        Subject::of(self.lab().subscriber.imei)
    }

    pub fn e_stn_sr(&self) -> FlowResult<&Msisdn> {
        self.lab()
            .ims
            .as_ref()
            .and_then(|ims| ims.e_stn_sr.as_ref())
            .ok_or(Abort::NotApplicable("there is no `e_stn_sr`".to_owned()))
    }

    pub fn transfer(&self, subject: Subject) -> FlowResult<CallLeg> {
        self.msc()?.transfer(&format!("tel:{}", self.e_stn_sr()?), subject, |_| {})
    }

    /// Brings up the call of a handset that supports SRVCC, with voice. Returns its end and the PSAP's.
    pub async fn anchor(&self, invite: InviteBuilder<'_>) -> FlowResult<(CallLeg, CallLeg)> {
        let (source, psap) = self.connect(invite.transferable()).await?;
        self.talk(&source, &psap).await;
        Ok((source, psap))
    }

    /// The caller leaves its access as `ask` asks for the transfer. Returns the new access leg.
    pub async fn switch(&self, source: &CallLeg, ask: impl FnOnce() -> FlowResult<CallLeg>) -> FlowResult<CallLeg> {
        source.fall_silent();
        let target = ask()?;
        self.start_voice(&target);
        // A second call at the PSAP is for the rules. Nobody answers it.
        let second_call = || {
            self.psap()
                .ok()?
                .next_call(&target)
                .map(|_| Err(Abort::Unexpected("the transfer came out as a new call".to_owned())))
        };
        tokio::select! {
            answered = target.answered() => answered,
            stalled = self.context.recorder.when(second_call) => stalled,
        }?;
        Ok(target)
    }

    /// Tries the voice on the new access leg. Unless a relay has carried it over, the PSAP is owed the new media.
    pub async fn follow_media(&self, target: &CallLeg, psap: &CallLeg) -> FlowResult {
        if self.hear_each_other(target, psap).await {
            return Ok(());
        }
        psap.expect("re-INVITE or UPDATE", is_updated).await
    }

    /// [`CoreTestbed::switch`], and then the voice is tried and the core releases the old leg.
    pub async fn hand_over(
        &self,
        source: &CallLeg,
        psap: &CallLeg,
        ask: impl FnOnce() -> FlowResult<CallLeg>,
    ) -> FlowResult<CallLeg> {
        let target = self.switch(source, ask).await?;
        self.follow_media(&target, psap).await?;
        source.released_within(self.lab().timers.source_release).await?;
        self.context.settle().await?;
        Ok(target)
    }
}
