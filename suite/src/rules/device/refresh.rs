//! When a handset refreshes its emergency registration, and when it must not (TS 24.229 5.1.6.4).

use std::time::Duration;

use super::register::{emergency, granted};
use crate::analysis::Registration;
use crate::rules::Level::Shall;
use crate::rules::{Check, Checker, Needs, Rule, RuleContext};
use crate::trace::Entry;

pub const RULES: &[Rule] = &[REFRESH_IN_CALL, REFRESH_FOR_CALL, NO_IDLE_REFRESH];

/// A refresh is due when half of the time is over, or 600 s before the end of a long one (5.1.1.4.1).
fn refresh_time(registration: &Registration, expiry: Duration) -> Duration {
    expiry - ((expiry - registration.ok.at) / 2).min(Duration::from_secs(600))
}

/// The emergency registrations of this case, each with the time of its end.
fn expiries<'a>(context: &'a RuleContext) -> impl Iterator<Item = (Registration<'a>, Duration)> {
    let own = granted(context).filter(|registration| registration.ok.index >= context.trace.inherited);
    own.filter_map(|registration| Some((registration, registration.ok.at + registration.lifetime()?)))
}

const REFRESH_IN_CALL: Rule = Rule {
    id: "ue.refresh-in-call",
    level: Shall,
    clause: "TS 24.229 5.1.1.4.1, 5.1.6.4",
    meaning: "While the call lasts, an emergency registration is refreshed when half of its time is over.",
    needs: Needs::LiveRun,
    check: Check::Trace(refresh_in_call),
};

fn refresh_in_call(context: &RuleContext, checker: &mut Checker) {
    for (registration, expiry) in expiries(context) {
        let running = |time| context.handset.emergency_calls().find(|call| call.lasts_until(time));
        let lasts_until = |time| running(time).is_some();
        match emergency(context)
            .map(|register| register.transaction.request)
            .find(|next| next.index > registration.ok.index)
        {
            Some(next) if let Some(call) = running(next.at) => {
                let timers = context.lab.timers;
                // The handset counts from when the 200 got to it.
                let is_in_force = next.at <= expiry + timers.t1;
                let is_prompt = next.at <= refresh_time(&registration, expiry).max(call.entry.at) + timers.wait;
                checker.at_start_line(next).require(
                    is_in_force && is_prompt,
                    "a refresh when half of the registration's time was over",
                    if is_in_force { "one much later" } else { "one after it had run out" },
                );
            }
            None if lasts_until(expiry + context.lab.timers.wait)
                && context.watched_until() >= expiry + context.lab.timers.wait =>
            {
                checker.field(false, registration.ok, "Contact", "a refresh before this ran out");
            }
            _ => {}
        }
    }
}

const REFRESH_FOR_CALL: Rule = Rule {
    id: "ue.refresh-for-call",
    level: Shall,
    clause: "TS 24.229 5.1.6.2, 5.1.6.4",
    meaning: "A new emergency call brings a REGISTER if the registration is due for a refresh, and none is made on \
              one that has run out.",
    needs: Needs::LiveRun,
    check: Check::Trace(refresh_for_call),
};

fn refresh_for_call(context: &RuleContext, checker: &mut Checker) {
    let timers = context.lab.timers;
    for (dialling, _) in context.trace.diallings() {
        let earlier = expiries(context).filter(|(registration, _)| registration.ok.index < dialling.before).last();
        let Some((registration, expiry)) = earlier.filter(|(own, expiry)| refresh_time(own, *expiry) <= dialling.at)
        else {
            continue;
        };
        let Some(call) = context.handset.emergency_calls().find(|call| call.entry.index >= dialling.before) else {
            continue;
        };
        let mut registers = emergency(context).map(|register| register.transaction.request);
        let next = registers.find(|next| next.index > registration.ok.index);
        if call.entry.at > expiry + timers.t1 || dialling.at > expiry {
            let is_first = next.is_some_and(|next| next.index < call.entry.index);
            checker.at_start_line(call.entry).require(is_first, "a REGISTER first, as the last has run out", "none");
        } else if next.is_some() || call.lasts_until(call.entry.at + timers.wait) {
            context.due(checker, next.is_some(), call.entry, "a refresh of the registration for this call");
        }
    }
}

const NO_IDLE_REFRESH: Rule = Rule {
    id: "ue.no-idle-refresh",
    level: Shall,
    clause: "TS 24.229 5.1.6.4",
    meaning: "An emergency registration is not refreshed once the call is over.",
    needs: Needs::LiveRun,
    check: Check::Trace(no_idle_refresh),
};

fn no_idle_refresh(context: &RuleContext, checker: &mut Checker) {
    let Some(idle) = context
        .handset
        .calls
        .iter()
        .last()
        .filter(|call| call.leg.invite.success().is_some())
        .and_then(|call| call.end())
    else {
        return;
    };
    let timers = context.lab.timers;
    // One that crosses the release on the wire was begun during the call. So was one that had fallen due by then
    // (5.1.1.4.1), which lost tries may hold up.
    let is_late = |entry: &&Entry| {
        let refreshed = expiries(context).filter(|(registration, _)| registration.ok.index < entry.index).last();
        let was_due =
            refreshed.is_some_and(|(registration, expiry)| refresh_time(&registration, expiry) <= idle + timers.settle);
        entry.at > idle + if was_due { timers.wait.max(timers.settle) } else { timers.settle }
    };
    for entry in emergency(context).map(|register| register.transaction.request).filter(is_late) {
        checker.message(false, entry, "no REGISTER after the call");
    }
    if expiries(context).last().is_some_and(|(_, expiry)| context.watched_until() >= expiry) {
        checker.mark_applied();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use rstest::rstest;

    use super::*;
    use crate::lab::Lab;
    use crate::sip::MessageBuilder;
    use crate::trace::{Role, Trace};

    /// Each registration lasts 30 s. The times are in milliseconds.
    #[rstest]
    #[case::left_to_run_out(3000, &[], 0)]
    #[case::refreshed_when_idle(3000, &[15_000], 1)]
    #[case::crosses_the_release(3000, &[3200], 0)]
    #[case::due_in_the_call_and_held_up(15_100, &[16_500], 0)]
    #[case::and_refreshed_again(15_100, &[16_500, 31_500], 1)]
    #[case::due_but_long_after(15_100, &[26_000], 1)]
    #[case::done_in_the_call_and_again(16_000, &[15_000, 17_000], 1)]
    fn a_refresh_belongs_to_the_call_if_it_fell_due_there(
        #[case] release: u64,
        #[case] refreshes: &[u64],
        #[case] findings: usize,
    ) {
        let mut requests = vec![(0, "REGISTER"), (100, "INVITE"), (release, "BYE")];
        requests.extend(refreshes.iter().map(|at| (*at, "REGISTER")));
        requests.sort();
        let (mut trace, contact) = (Trace::new(Role::Ue), "<sip:127.0.0.1:5061;sos>;expires=30");
        for (at, method) in requests {
            let request = MessageBuilder::request(method, "urn:service:sos").with("CSeq", format!("{at} {method}"));
            let request = Arc::new(request.with("Call-ID", method == "REGISTER").with("Contact", contact).build());
            trace.tell(at, Role::Ue, &request);
            trace.tell(
                at,
                Role::Core,
                &Arc::new(MessageBuilder::response(&request, 200, "x").with("Contact", contact).build()),
            );
        }
        trace.end = Duration::from_secs(70);
        let results = crate::rules::judge(&trace, &Lab::minimal(""));
        let is_own = |rule: &Rule| rule.id == "ue.no-idle-refresh";
        assert!(results.judged.iter().any(|rule| is_own(rule)));
        assert_eq!(results.findings.iter().filter(|finding| is_own(finding.rule)).count(), findings);
    }
}
