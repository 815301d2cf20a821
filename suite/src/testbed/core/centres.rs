//! Calls that one centre does not take as they come.

use std::time::Duration;

use super::CoreTestbed;
use crate::media::Media;
use crate::roles::{Abort, CallLeg, FlowResult};

impl CoreTestbed {
    fn centre_of(&self, leg: &CallLeg) -> &str {
        self.lab().centre_at(leg.endpoint.driver.local(), &leg.invite())
    }

    /// Waits for the core's next try at a centre. `None` if it gives the call up instead.
    pub(super) async fn next_try(&self, caller: &CallLeg, limit: Duration) -> FlowResult<Option<CallLeg>> {
        let psap = self.psap()?;
        let next = || caller.outcome().map(|_| None).or_else(|| psap.next_call(caller).map(Some));
        self.context.expect_within(limit, "final response at the UE", next).await?.transpose()
    }

    /// The centre of `first` refuses each try with `status`, or with none leaves it alone. Returns the first leg at
    /// another centre.
    pub async fn fail_over(&self, caller: &CallLeg, first: &CallLeg, status: Option<u16>) -> FlowResult<CallLeg> {
        let timers = self.lab().timers;
        let fail = |leg: &CallLeg| {
            if let Some(status) = status {
                leg.refuse(status);
            }
        };
        self.note_failed_call();
        fail(first);
        while let Some(next) =
            self.next_try(caller, if status.is_some() { timers.wait } else { timers.silent_psap }).await?
        {
            if self.centre_of(&next) != self.centre_of(first) {
                self.psap()?.set_silent(false);
                return Ok(next);
            }
            fail(&next);
        }
        Err(Abort::Unexpected("the core gave the call up, and tried no other centre".to_owned()))
    }

    /// The PSAP refuses each offer that has no G.711, since a core may transcode only then. Returns the leg that has
    /// it, or `None` if the core gives the call up.
    pub async fn insist_on_g711(&self, caller: &CallLeg, first: CallLeg) -> FlowResult<Option<CallLeg>> {
        let mut leg = first;
        while !leg.invite().sdp().is_some_and(Media::has_g711) {
            self.note_failed_call();
            leg.refuse(488);
            match self.next_try(caller, self.lab().timers.wait).await? {
                Some(next) => leg = next,
                None => return Ok(None),
            }
        }
        leg.change_media(Media::keep_to_g711);
        Ok(Some(leg))
    }
}
