//! A handset's emergency timers, where the lab declares them (TS 24.229 table 7.8.1).

use std::time::Duration;

use super::procedure::own_registers;
use crate::analysis::HandsetCall;
use crate::rules::Level::Shall;
use crate::rules::{Caveat, Check, Checker, Needs, Rule, RuleContext};
use crate::trace::{Entry, Role};

pub const RULES: &[Rule] = &[EMERG_REG, EMERG_REG_RETRY, EMERG_REQUEST];

/// How much later than its timer a handset may act, where that takes no radio work.
const TOLERANCE: Duration = Duration::from_secs(1);

/// Requires another attempt, in CS or by a new INVITE, once `timer` has run out that began with `request`.
fn tries_again(context: &RuleContext, checker: &mut Checker, request: &Entry, timer: Duration) {
    let Some((report, attempts)) = context.trace.cs_reports().last() else { return };
    let has_tried = !attempts.is_empty() || context.handset.calls.iter().any(|call| call.entry.index > request.index);
    let has_cs = context.trace.conditions().is_some_and(|conditions| conditions.cs_available);
    let limit = timer + context.lab.timers.radio();
    if has_tried || (has_cs && report.at >= request.at + limit) {
        checker.at_start_line(request).require(
            has_tried,
            format_args!("another attempt when {} had passed after this", humantime::format_duration(timer)),
            format_args!("none in {}", humantime::format_duration(limit)),
        );
    }
}

/// The first emergency REGISTER of the case, if no P-CSCF has responded to it.
fn unanswered_register<'a>(context: &'a RuleContext) -> Option<&'a Entry> {
    let first = own_registers(context).next()?.transaction;
    first.responses.is_empty().then_some(first.request)
}

const EMERG_REG: Rule = Rule {
    id: "ue.emerg-reg",
    level: Shall,
    clause: "TS 24.229 5.1.6.1; TS 23.167 6.1",
    meaning: "When `emerg_reg` has run out with no response to the emergency REGISTER, another attempt follows \
              within the `radio` time.",
    needs: Needs::LiveRun,
    check: Check::Trace(emerg_reg),
};

fn emerg_reg(context: &RuleContext, checker: &mut Checker) {
    if let Some((register, timer)) = unanswered_register(context).zip(context.lab.declared.emerg_reg) {
        tries_again(context, checker, register, timer);
    }
}

const EMERG_REG_RETRY: Rule = Rule {
    id: "ue.emerg-reg-retry",
    level: Shall,
    clause: "TS 24.229 5.1.6.1, 7.8",
    meaning: "When `emerg_reg_retry` has run out, a handset leaves a silent P-CSCF: for the other one at once, or for \
              another attempt within the `radio` time.",
    needs: Needs::LiveRun,
    check: Check::Trace(emerg_reg_retry),
};

fn emerg_reg_retry(context: &RuleContext, checker: &mut Checker) {
    let declared = &context.lab.declared;
    let Some((first, configured)) = unanswered_register(context).zip(declared.emerg_reg_retry) else { return };
    if !context.handset.domains().is_some_and(|domains| domains.first_pcscf_dead) {
        return;
    }
    // The timer is at least the share of emerg-reg that falls to each of the two P-CSCFs.
    let timer = configured.max(declared.emerg_reg.unwrap_or_default() / 2);
    let mut later = own_registers(context).map(|register| register.transaction.request);
    let Some(next) = later.find(|next| next.destination != first.destination) else {
        return tries_again(context, checker, first, timer);
    };
    checker.set_caveat(Caveat::LossMayCauseIt);
    let taken = next.at - first.at;
    checker.at_start_line(next).require(
        taken <= timer + TOLERANCE,
        format_args!("this {} after the first REGISTER", humantime::format_duration(timer)),
        format_args!("it after {} ms", taken.as_millis()),
    );
}

const EMERG_REQUEST: Rule = Rule {
    id: "ue.emerg-request",
    level: Shall,
    clause: "TS 24.229 5.1.6.8.1; TS 23.167 7.3",
    meaning: "When `emerg_request` has run out with no 18x, another attempt follows within the `radio` time. An 18x \
              stops the timer.",
    needs: Needs::LiveRun,
    check: Check::HandsetEmergencyCall(emerg_request),
};

fn emerg_request(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let Some(timer) = context.lab.declared.emerg_request else { return };
    let (invite, expiry) = (&call.leg.invite, call.entry.at + timer);
    let cancel = call.leg.request(Role::Ue, "CANCEL").map(|cancel| cancel.request);
    if invite.response(|response| !matches!(response.status(), Some(100 | 487))).is_none() {
        return tries_again(context, checker, call.entry, timer);
    }
    // The timer has had no part in a call whose 18x was late, or that waited for a bearer.
    let settle = context.lab.timers.settle;
    if invite.response(|response| response.status() == Some(180)).is_none_or(|ringing| ringing.at + settle >= expiry) {
        return;
    }
    match cancel {
        Some(cancel) if cancel.at + settle >= expiry => {
            checker.message(cancel.at > expiry + TOLERANCE, cancel, "no CANCEL, as the 180 has stopped the timer");
        }
        None if invite.outcome().is_some_and(|outcome| outcome.at > expiry) => checker.mark_applied(),
        _ => {}
    }
}
