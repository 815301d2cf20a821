//! Tells trouble in the lab from a fault of the core, and stops a run that cannot go on.

use super::CoreTestbed;
use crate::lab::Preference;
use crate::roles::{Abort, FlowResult, Ue};
use crate::sip::Message;
use crate::trace::{Entry, Role, Trace};
use std::sync::Arc;

/// After so many refused registrations in a row, the further cases would only repeat that.
const MAX_REFUSALS: u32 = 3;

const FLOOD_PROTECTION: &str = "If the core has flood protection, it may have shut imsos out: wait for that to end, and \
    set `pause` under [timers]";

impl CoreTestbed {
    /// What the P-CSCF says to a query for bindings from the address that was used last. `None` for silence.
    pub async fn probe_pcscf(&self) -> FlowResult<Option<Arc<Message>>> {
        let ue = self.new_ue(self.latest_kind.get(), self.lab().subscriber.imei)?;
        ue.endpoint.driver.act(|agent| agent.ua.profile.postpones = false);
        Ok(ue.fetch_bindings().await.ok())
    }

    /// Whether the core has answered an emergency call with 403.
    fn has_forbidden_call(&self, trace: &Trace) -> bool {
        let is_emergency = |entry: &&Entry| {
            entry.from == Role::Ue
                && entry.message.is("INVITE")
                && self.lab().declared.identifier(entry.message.uri()).is_some()
        };
        let is_forbidden = |invite: &Entry| {
            trace
                .without_retransmissions()
                .any(|entry| entry.message.status() == Some(403) && entry.message.answers(&invite.message))
        };
        trace.without_retransmissions().filter(is_emergency).any(is_forbidden)
    }

    /// Whether an emergency registration, which has worked before, now gets 403 too.
    async fn is_banned(&self) -> bool {
        if !self.context.history.has_emergency_grant.get() {
            return false;
        }
        let Ok(ue) = self.ue_for_emergency() else { return false };
        let response = ue.try_register(self.lab().domain.as_str(), true).await;
        response.is_ok_and(|response| response.status() == Some(403))
    }

    /// Turns the end of a flow into the end of the run, if the core was never reached, has died or has shut us out.
    pub async fn stop_if_lost(&self, end: FlowResult, trace: &Trace) -> FlowResult {
        let history = &self.context.history;
        let has_worked = history.has_grant() || self.has_had_route.get();
        let refusals = history.refusals_in_a_row.get();
        let is_turned_away = trace
            .without_retransmissions()
            .any(|entry| entry.to == Role::Ue && entry.message.is_overload() && !entry.message.is_postponement());
        match end {
            Err(Abort::StopRun(_)) => end,
            Err(Abort::Timeout(reason)) if !has_worked => {
                Err(Abort::StopRun(format!("{reason}: {}", unreachable_hint(self.lab()))))
            }
            Err(Abort::Unexpected(reason)) if refusals >= MAX_REFUSALS || (refusals > 0 && !history.has_grant()) => {
                Err(Abort::StopRun(reason))
            }
            Err(Abort::Timeout(reason)) if self.probe_pcscf().await?.is_none() => {
                let (_, pcscf) = Ue::addresses(self.lab(), self.latest_kind.get())?;
                Err(Abort::StopRun(format!(
                    "{reason}, and the P-CSCF at {pcscf} no longer answers at all. {FLOOD_PROTECTION}"
                )))
            }
            _ if is_turned_away
                && let Some(refusal) = self.probe_pcscf().await?.filter(|response| response.is_overload()) =>
            {
                Err(Abort::StopRun(format!(
                    "the core now answers even a query for bindings with {}. {FLOOD_PROTECTION}",
                    refusal.summary()
                )))
            }
            _ if self.has_forbidden_call(trace) && self.is_banned().await => {
                self.is_shut_out.set(true);
                Err(Abort::StopRun(format!(
                    "the core now forbids even a registration that worked earlier in this run. {FLOOD_PROTECTION}"
                )))
            }
            // A flow that has ended before its first call has arrived leaves the routing unknown.
            Err(abort) if self.is_finding_route.get() => Err(Abort::StopRun(abort.reason().to_owned())),
            end => end,
        }
    }
}

/// What to check when a P-CSCF has never answered.
pub fn unreachable_hint(lab: &crate::lab::Lab) -> String {
    let transport = if lab.signalling.transport == Preference::Tcp { "TCP" } else { "UDP" };
    let esp = if lab.signalling.ipsec { ", and that ESP gets through" } else { "" };
    format!("check that the P-CSCF is running, and listens there on {transport}{esp}")
}
