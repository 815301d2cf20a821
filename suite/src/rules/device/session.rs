//! What a handset does in an emergency call that is up, and how it ends one.

use crate::analysis::HandsetCall;
use crate::ims::release_cause;
use crate::rules::Level::Shall;
use crate::rules::{Caveat, Check, Checker, Needs, Rule, RuleContext};
use crate::trace::{EventKind, Role};

pub const RULES: &[Rule] = &[ANSWERS, RELEASE_CAUSE];

const ANSWERS: Rule = Rule {
    id: "ue.answers",
    level: Shall,
    clause: "RFC 3261 12.2.1.2, 14.2, 15.1.2; RFC 3311 5.2",
    meaning: "The network's BYE gets a 200, and its re-INVITE or UPDATE a response that keeps the dialog.",
    needs: Needs::LiveRun,
    check: Check::HandsetEmergencyCall(answers),
};

fn answers(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    // In other cases the network hangs up only because the handset has not.
    checker.set_caveat(Caveat::OwnCaseOnly);
    for later in call.leg.later.iter().filter(|later| later.request.from == Role::Core) {
        match later.request.message.method() {
            // The two ends may hang up at once.
            Some("BYE") if call.leg.request(Role::Ue, "BYE").is_some() => {}
            Some("BYE") => context.answered(checker, later, &[200]),
            Some("INVITE" | "UPDATE") => match later.outcome() {
                None => context.due(checker, false, later.request, "a final response"),
                Some(outcome) if outcome.message.is_success() => checker.mark_applied(),
                Some(outcome) if matches!(later.status(), Some(408 | 481)) && call.lasts_until(outcome.at) => {
                    checker.message(false, outcome, "a response that keeps the dialog");
                }
                Some(outcome) => checker.doubt(format_args!("the handset refused with {}", outcome.message.summary())),
            },
            _ => {}
        }
    }
}

const RELEASE_CAUSE: Rule = Rule {
    id: "ue.release-cause",
    level: Shall,
    clause: "TS 24.229 5.1.5, 5.1.6.9",
    meaning: "When its user hangs up, the handset's BYE has a Reason with RELEASE_CAUSE and a cause.",
    needs: Needs::LiveRun,
    check: Check::HandsetEmergencyCall(release_cause),
};

fn release_cause(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    checker.set_caveat(Caveat::OwnCaseOnly);
    if let Some(told) = context.trace.event(|what| matches!(what, EventKind::HangingUp))
        && let Some(bye) = call.leg.request(Role::Ue, "BYE").map(|bye| bye.request)
        && bye.index >= told.before
    {
        let expected = release_cause::reason(release_cause::USER_ENDS_CALL);
        checker.field(release_cause::of(&bye.message).is_some(), bye, "Reason", expected);
    }
}
