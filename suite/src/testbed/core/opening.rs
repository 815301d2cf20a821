//! The opening call, which shows that the core routes emergency calls to the lab's own PSAP. No other call is placed
//! before it has arrived there.

use std::rc::Rc;
use std::time::{Duration, Instant};

use super::{CallOutcome, CoreTestbed};
use crate::roles::{Abort, FlowResult, Ue};
use crate::sip::Message;
use crate::trace::{Entry, Role};

/// The most calls that are placed until one arrives.
const MAX_TRIES: u32 = 12;
/// The time before the second of them, where no probe says that the PSAP is back. It doubles from then on.
const FIRST_DELAY: Duration = Duration::from_secs(1);

/// Whether a core says so when its next hop is out of service. On a normal registration, a 480 becomes a 380.
fn may_mean_out_of_service(refusal: &Message) -> bool {
    matches!(refusal.status(), Some(380 | 408 | 480 | 500..600))
}

impl CoreTestbed {
    /// With an emergency registration if the core grants one. Otherwise with none, or else with a normal one.
    async fn opening_ue(&self) -> FlowResult<Rc<Ue>> {
        match self.emergency_ue().await {
            Err(Abort::NotApplicable(_) | Abort::Unexpected(_)) if !self.serves_emergency_registration() => {}
            ue => return ue,
        }
        if self.lab().declared.anonymous_calls == Some(false) {
            self.registered_ue().await
        } else {
            self.anonymous_ue()
        }
    }

    /// Makes one whole call, or stops the run with `failure`. A core that probes its PSAP has marked ours as down
    /// while it was not listening, so a refused call is tried again for the `psap_recovery` time.
    pub async fn reach_psap(&self, failure: &str) -> FlowResult {
        self.is_finding_route.set(true);
        let end = Instant::now() + self.lab().timers.psap_recovery();
        let mut tries = 0;
        loop {
            let probes = self.probes();
            let ue = self.opening_ue().await.map_err(|abort| match abort {
                Abort::Unexpected(reason) | Abort::NotApplicable(reason) => Abort::StopRun(reason),
                abort => abort,
            })?;
            let (caller, outcome) = match self.place(ue.emergency_call()).await {
                Ok(placed) => placed,
                Err(abort @ Abort::StopRun(_)) => return Err(abort),
                // A core that has died has no fault in its routing.
                Err(abort @ Abort::Timeout(_)) if self.probe_pcscf().await?.is_none() => return Err(abort),
                Err(abort) => return Err(self.no_route(failure, abort.reason(), false)),
            };
            let CallOutcome::Refused(refusal) = &outcome else {
                self.is_finding_route.set(false);
                self.has_had_route.set(true);
                return self.finish_call(&caller, outcome).await.map(drop);
            };
            tries += 1;
            if tries == MAX_TRIES || !self.wait_for_service(refusal, tries, probes, end).await {
                let reason = format!("it ended with {}", refusal.summary());
                return Err(self.no_route(failure, &reason, self.may_recover(refusal)));
            }
            self.end_calls_and_registrations().await;
            self.context.recorder.restart();
        }
    }

    fn probes(&self) -> u64 {
        self.psap().map_or(0, |psap| psap.probes())
    }

    /// Whether the core may only have taken our PSAP out of service. Some say 404 when none of their next hops is up.
    fn may_recover(&self, refusal: &Message) -> bool {
        self.psap().is_ok() && (may_mean_out_of_service(refusal) || refusal.status() == Some(404) || self.probes() > 0)
    }

    /// Waits for the moment to try again, and says whether there is one. That is just after the core's next probe,
    /// or after a while if the refusal itself says that the PSAP is out of service.
    async fn wait_for_service(&self, refusal: &Message, tries: u32, probes_before: u64, end: Instant) -> bool {
        let left = end.saturating_duration_since(Instant::now());
        if left.is_zero() || !self.may_recover(refusal) {
            return false;
        }
        if tries == 1 {
            let seconds = left.as_secs_f64().round();
            tracing::warn!(
                "the call got {}; the core has {seconds} s to take the PSAP into service",
                refusal.summary()
            );
        }
        let limit = if may_mean_out_of_service(refusal) { left.min(FIRST_DELAY * (1 << (tries - 1))) } else { left };
        let is_probed =
            self.context.recorder.within(limit, || (self.probes() > probes_before).then_some(())).await.is_some();
        tokio::time::sleep(self.lab().timers.settle + self.lab().timers.pause).await;
        is_probed || may_mean_out_of_service(refusal)
    }

    /// `has_waited` says whether the core has had the `psap_recovery` time.
    fn no_route(&self, failure: &str, reason: &str, has_waited: bool) -> Abort {
        let (lab, service) = (self.lab(), self.lab().declared.main_service());
        let is_call_at_psap = |entry: &Entry| entry.to == Role::Psap && entry.message.is("INVITE");
        if self.context.recorder.read(|trace| trace.without_retransmissions().any(is_call_at_psap)) {
            return Abort::StopRun(format!(
                "the call arrived at the PSAP, which could not take it: {reason}. `-vv` shows what the core sent"
            ));
        }
        let psap = lab.own_psap().map_or("the lab's PSAP".to_owned(), ToString::to_string);
        let recovery = "raise `psap_recovery` under [timers]";
        let cure = if let Some(refusal) = &*self.refusal.borrow() {
            format!("Besides, {refusal}")
        } else if !has_waited && self.has_had_route.get() {
            "Calls arrived before, so the core may have taken it out of service: use --exclude for that case".to_owned()
        } else if !has_waited {
            format!("The core must route {service} to {psap}. If it probes that first, run `imsos serve psap` before")
        } else if self.has_had_route.get() {
            format!("Calls arrived before, so the core may have taken it out of service: {recovery}, or use --exclude")
        } else if self.probes() > 0 {
            format!("The core probes {psap}, and may need longer to take it into service: {recovery}")
        } else {
            format!("The core must route {service} to {psap}. If it only probes that seldom, {recovery}")
        };
        Abort::StopRun(format!("{failure}: {reason}. {cure}"))
    }
}
