//! A handset's emergency timers, where the lab declares them (TS 24.229 table 7.8.1).

use std::time::Duration;

use super::procedure::own_registers;
use crate::analysis::HandsetCall;
use crate::rules::Level::{Note, Shall};
use crate::rules::{Check, Checker, Needs, Rule, RuleContext};
use crate::trace::{Entry, Role};

pub const RULES: &[Rule] = &[EMERG_REG, EMERG_REG_RETRY, EMERG_REQUEST];

/// How much later than its timer a handset may act, where that takes no radio work.
const TOLERANCE: Duration = Duration::from_secs(1);

/// When the handset first went another way after `request`: to the CS domain, to another P-CSCF, or by a new INVITE.
fn next_attempt(context: &RuleContext, request: &Entry) -> Option<Duration> {
    let in_cs = context.trace.first_report_of_cs_attempt().map(|report| report.at);
    let registers = own_registers(context).map(|register| register.transaction.request);
    let elsewhere = registers.filter(|register| register.destination != request.destination);
    let later = elsewhere.chain(context.handset.calls.iter().map(|call| call.entry));
    later.filter(|entry| entry.index > request.index).map(|entry| entry.at).chain(in_cs).min()
}

/// Requires another attempt once `timer` has run out that began with `request`.
fn tries_again(context: &RuleContext, checker: &mut Checker, request: &Entry, timer: Duration) {
    let timers = context.lab.timers;
    let (limit, shown) = (timer + timers.radio(), humantime::format_duration(timer));
    let has_cs = context.trace.conditions().is_some_and(|conditions| conditions.cs_available);
    let has_watched = context.trace.cs_reports().last().is_some_and(|(report, _)| report.at >= request.at + limit);
    match next_attempt(context, request) {
        Some(at) if request.message.is("REGISTER") && at >= request.at + (timers.t1 * 64).max(timer + timers.wait) => {
            checker
                .doubt(format_args!("the next attempt came so late that timer F may have caused it, not the {shown}"));
        }
        Some(_) => checker.mark_applied(),
        None if has_cs && has_watched => checker.at_start_line(request).fail(
            format_args!("another attempt when {shown} had passed after this"),
            format_args!("none in {}", humantime::format_duration(limit)),
        ),
        None => {}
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
    meaning: "When `emerg_reg_retry` has run out, a handset leaves a silent P-CSCF for the other one, or for another \
              attempt, within the `radio` time. A REGISTER that is over a second late is a note.",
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
    tries_again(context, checker, first, timer);
    let mut later = own_registers(context).map(|register| register.transaction.request);
    if let Some(next) = later.find(|next| next.destination != first.destination) {
        let taken = next.at.saturating_sub(first.at);
        checker.at_level(Note, |checker| {
            checker.at_start_line(next).require(
                taken <= timer + TOLERANCE,
                format_args!("this {} after the first REGISTER", humantime::format_duration(timer)),
                format_args!("it after {} ms", taken.as_millis()),
            );
        });
    }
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

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use rstest::rstest;

    use super::*;
    use crate::ims::conditions::CsAttempt;
    use crate::lab::Lab;
    use crate::sip::MessageBuilder;
    use crate::trace::{Event, EventKind, Trace};

    /// emerg-reg is 10 s, and timer F 32 s.
    #[rstest]
    #[case::by_the_timer(14, false)]
    #[case::by_timer_f(33, true)]
    fn an_attempt_that_timer_f_explains_is_no_pass(#[case] seconds: u64, #[case] is_in_doubt: bool) {
        let mut trace = Trace::new(Role::Ue);
        let register = MessageBuilder::request("REGISTER", "sip:ims.test").with("Contact", "<sip:127.0.0.1;sos>");
        trace.tell(0, Role::Ue, &Arc::new(register.with("CSeq", "1 REGISTER").build()));
        trace.end = Duration::from_secs(seconds);
        trace.events.push(Event { at: trace.end, before: 1, what: EventKind::CsAttempts(vec![CsAttempt::Emergency]) });
        let results = crate::rules::judge(&trace, &Lab::minimal("[declared]\nemerg_reg = '10s'"));
        let is_judged = results.judged.iter().any(|rule| rule.id == EMERG_REG.id);
        assert_eq!((is_judged, results.undecided.len()), (!is_in_doubt, usize::from(is_in_doubt)));
    }
}
