//! Putting a handset under the conditions of a case.

use super::bench::{HandsetTestbed, Standing};
use crate::ims::conditions::{Conditions, NormalRegistration};
use crate::roles::{Abort, FlowResult};
use crate::trace::EventKind;

impl HandsetTestbed {
    /// The conditions of a case that sets none.
    pub fn ordinary_conditions(&self, case_id: &str) -> Conditions {
        let addresses: Vec<_> = self.network.endpoints.iter().map(|endpoint| endpoint.address).collect();
        let ordinary = self.context.lab.ordinary_conditions(addresses[0], addresses[addresses.len() - 1]);
        Conditions { case: case_id.to_owned(), ..ordinary }
    }

    /// Puts the handset under these conditions, if the lab has a way to.
    pub async fn set_conditions(&self, asked: Conditions) -> FlowResult {
        let (recorder, registrar) = (&self.context.recorder, &self.network.registrar);
        self.standing.take();
        registrar.borrow_mut().normal_registration = asked.normal_registration;
        if !asked.sim || asked.limited_service {
            registrar.borrow_mut().forget();
        }
        recorder.inherit(registrar.borrow().in_force());
        if !self.device().can_prepare() {
            return Ok(());
        }
        // A case that has not begun has nothing to judge.
        let real = self.handset.prepare(&asked, false).await.inspect_err(|_| recorder.restart())?;
        recorder.note(EventKind::Prepared(Box::new(real.clone())));
        self.await_registration(&real).await?;
        self.standing.replace(Some(Box::new(Standing { asked, real, is_undisturbed: false })));
        Ok(())
    }

    /// Waits until the normal registration is as the conditions say. A handset that has been restarted registers
    /// again, and one that has kept its registration does not.
    async fn await_registration(&self, conditions: &Conditions) -> FlowResult {
        let (timers, wanted) = (self.context.lab.timers, conditions.normal_registration);
        let is_registered = || self.network.registrar.borrow().holds(false);
        let is_refused = wanted == NormalRegistration::Refused;
        if !conditions.registered && !is_refused {
            return Ok(());
        }
        let limit = if self.keeps_registration.get() && is_registered() { timers.observe } else { timers.radio() };
        let is_settled = || if is_refused { !is_registered() } else { self.grants(false) > 0 };
        let has_settled = self.context.recorder.within(limit, || is_settled().then_some(())).await.is_some();
        if !has_settled && !is_registered() {
            let limit = humantime::format_duration(limit);
            return Err(Abort::Unexpected(format!("no normal registration after `prepare` in {limit}")));
        }
        self.keeps_registration.set(!has_settled);
        if !has_settled && wanted != NormalRegistration::Granted {
            let reason = "the handset made no new normal registration; `prepare` must end the one that it holds";
            return Err(Abort::NotApplicable(reason.to_owned()));
        }
        Ok(())
    }

    /// As [`Self::set_conditions`], but with no restart if the case before has left the handset under the same ones.
    pub async fn share_conditions(&self, asked: Conditions) -> FlowResult {
        let fits = |standing: &Standing| {
            let has_lost_registration = standing.real.registered && !self.network.registrar.borrow().holds(false);
            standing.is_undisturbed && standing.asked.is_same_as(&asked) && !has_lost_registration
        };
        let Some(standing) = self.standing.take().filter(|standing| fits(standing)) else {
            return self.set_conditions(asked).await;
        };
        let recorder = &self.context.recorder;
        recorder.inherit(self.network.registrar.borrow().in_force());
        recorder.note(EventKind::Prepared(Box::new(Conditions { case: asked.case, ..standing.real.clone() })));
        self.standing.replace(Some(Box::new(Standing { is_undisturbed: false, ..*standing })));
        Ok(())
    }

    /// Lets the next case do without a restart.
    pub fn offer_conditions(&self) {
        if let Some(standing) = &mut *self.standing.borrow_mut() {
            // `cs_attempts` counts from the last `prepare`.
            standing.is_undisturbed = self.device().share_restarts && !standing.real.cs_available;
        }
    }

    /// Asks `prepare` whether it can set these conditions up.
    pub async fn try_conditions(&self, asked: &Conditions) -> FlowResult {
        self.handset.prepare(asked, true).await.map(drop)
    }
}
