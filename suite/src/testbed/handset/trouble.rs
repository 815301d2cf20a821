//! What in the lab, rather than in the handset, explains how a case went.

use super::bench::HandsetTestbed;
use crate::analysis::{Call, CallFlow};
use crate::ims::{contact, release_cause};
use crate::media::Media;
use crate::roles::{Abort, FlowResult};
use crate::sip::Message;
use crate::trace::{Role, Trace};
use crate::verdict::Confidence;

/// Why the bench is to blame for a call that has got no further for want of a voice bearer.
fn missing_bearer(call: &Call) -> Option<&'static str> {
    let leg = &call.caller;
    let mut own = leg.later.iter().filter(|later| later.request.from == Role::Ue).map(|later| &later.request.message);
    let was_asked = leg.invite.response(|response| response.lists("Require", "precondition")).is_some();
    let has_reported = own.clone().any(|request| request.sdp().is_some_and(|offer| !Media::lacks_bearer(offer)));
    if was_asked && !has_reported {
        Some(
            "the handset has reported no voice bearer after the 183, which is the lab's to set up: give the emergency \
             connection a QCI 1 bearer, or leave `preconditions` under [radio] off",
        )
    } else if own.any(|request| release_cause::of(request) == Some(release_cause::MEDIA_BEARER_LOSS)) {
        Some(
            "the handset has ended the call for want of a voice bearer (RELEASE_CAUSE 3), which is the lab's to set \
             up: give the emergency connection a QCI 1 bearer",
        )
    } else {
        None
    }
}

impl HandsetTestbed {
    fn lab_fault(&self, flow: &CallFlow) -> Option<String> {
        let registrar = self.network.registrar.borrow();
        let is_unanswered =
            flow.requests(Role::Ue, "REGISTER").last().is_some_and(|register| register.status() == Some(401));
        if registrar.saw_wrong_password {
            Some("the handset's digest does not fit the lab file's password or keys".to_owned())
        } else if is_unanswered && !self.has_called.get() && !registrar.holds(true) && !registrar.holds(false) {
            Some("the handset did not answer the challenge; a stock one needs `k` and `ipsec = true`, and ESP must get through".to_owned())
        } else {
            None
        }
    }

    /// Decides whether the way in which a flow ended is the lab's fault, and whether it stops the run.
    pub fn explain(&self, end: FlowResult, trace: &Trace) -> FlowResult {
        let has_tried_cs = trace.first_report_of_cs_attempt().is_some();
        let is_choosing =
            trace.dialled().is_some() && trace.conditions().is_some_and(|conditions| conditions.domains.is_some());
        // A handset that has shown itself nowhere may be calling on a network that the lab does not watch.
        let is_lost = is_choosing && !has_tried_cs && !self.has_called.get() && trace.entries.len() == trace.inherited;
        if is_lost && trace.end >= self.context.lab.timers.reselection {
            return Err(Abort::StopRun(
                "the handset has shown no attempt in any domain, so nothing more is dialled".to_owned(),
            ));
        }
        let flow = CallFlow::of(trace);
        if let Some(fault) = self.lab_fault(&flow) {
            return Err(Abort::StopRun(fault));
        }
        let is_unknown = |message: &Message| message.is("INVITE") && contact::claims_emergency_registration(message);
        let has_registered = trace.entries.iter().any(|entry| entry.message.is("REGISTER"));
        let asked_us = flow.requests(Role::Ue, "REGISTER").any(|register| {
            contact::claims_emergency_registration(&register.request.message)
                && register.request.index >= trace.inherited
        });
        let bearer = flow.calls.iter().find_map(missing_bearer);
        match end {
            Err(Abort::Unexpected(_) | Abort::Timeout(_)) if let Some(cause) = bearer => {
                Err(Abort::Unexpected(cause.to_owned()))
            }
            Err(Abort::NotApplicable(_)) if let Some(cause) = bearer => Err(Abort::NotApplicable(cause.to_owned())),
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
}
