//! What a transfer must not do, and how the network says that it can move a call that is not up yet.

use crate::analysis::transfer::ending;
use crate::analysis::{Delivery, Transfer};
use crate::ims::srvcc;
use crate::rules::Level::{Shall, Should};
use crate::rules::{Caveat, Check, Checker, Needs, Rule, RuleContext};
use crate::trace::Role;

pub const RULES: &[Rule] = &[EARLY_INDICATION, EARLY_UNSUPPORTED, PRIORITY_KEPT, NO_LATE_RECALL];

const EARLY_INDICATION: Rule = Rule {
    id: "srvcc.early-indication",
    level: Should,
    clause: "TS 23.237 6c.1",
    meaning: "Where `srvcc_alerting` is declared, a UE that can have a ringing call moved is told that the network \
              can too. Stage 2 names no encoding, so the lack of the usual tag in Feature-Caps or Contact only \
              warns.",
    needs: Needs::LiveRun,
    check: Check::Delivery(early_indication),
};

fn early_indication(context: &RuleContext, &Delivery { attempt, .. }: &Delivery, checker: &mut Checker) {
    if !context.lab.declared.srvcc_alerting || !srvcc::indicates_early_transfer(attempt.message()) {
        return;
    }
    let invite = attempt.invite();
    let Some(last) = invite.responses.iter().rfind(|own| matches!(own.message.status(), Some(101..200))) else {
        return;
    };
    checker.set_caveat(Caveat::OwnCaseOnly);
    let is_indicated = invite.response(|own| !own.is_final() && srvcc::indicates_early_transfer(own)).is_some();
    checker.field(is_indicated, last, "Feature-Caps", &srvcc::ALERTING[1..]);
}

const EARLY_UNSUPPORTED: Rule = Rule {
    id: "srvcc.early-unsupported",
    level: Shall,
    clause: "TS 23.216 8.1.4",
    meaning: "A call that is not up yet is not moved if the UE or the MSC does not support that, and the MSC gets a \
              temporary failure. Another failure than 408, 480, 486, 488, 500 or 503 only warns.",
    needs: Needs::LiveRun,
    check: Check::Transfer(early_unsupported),
};

fn early_unsupported(context: &RuleContext, transfer: &Transfer, checker: &mut Checker) {
    if !transfer.is_too_early() {
        return;
    }
    let expected = "a temporary failure, such as 480";
    match (transfer.acceptance(), transfer.invite().outcome()) {
        (Some(accepted), _) => checker.message(false, accepted, expected),
        (None, Some(refusal)) => checker.at_level(Should, |checker| {
            checker.message(
                matches!(refusal.message.status(), Some(408 | 480 | 486..=488 | 500 | 503)),
                refusal,
                expected,
            )
        }),
        (None, None) => context.due(checker, false, transfer.request(), expected),
    }
}

const PRIORITY_KEPT: Rule = Rule {
    id: "srvcc.priority-kept",
    level: Shall,
    clause: "TS 23.237 6.3.1.5",
    meaning: "A priority that the MSC's transfer request has does not become that of the PSAP's leg.",
    needs: Needs::Nothing,
    check: Check::Transfer(priority_kept),
};

fn priority_kept(_: &RuleContext, transfer: &Transfer, checker: &mut Checker) {
    const PRIORITY: &str = "Resource-Priority";
    let Some(source) = transfer.source_for_cs().filter(|_| transfer.acceptance().is_some()) else { return };
    for priority in
        transfer.request().message.values(PRIORITY).filter(|own| !source.psap.message().lists(PRIORITY, own))
    {
        checker.mark_applied();
        for update in transfer.updates().map(|update| update.request) {
            checker.field(
                !update.message.lists(PRIORITY, priority),
                update,
                PRIORITY,
                "the priority that the call had",
            );
        }
    }
}

const NO_LATE_RECALL: Rule = Rule {
    id: "srvcc.no-late-recall",
    level: Shall,
    clause: "TS 23.216 8.1.3",
    meaning: "The UE's re-INVITE after a cancelled handover is not accepted if the call has ended meanwhile.",
    needs: Needs::LiveRun,
    check: Check::Transfer(no_late_recall),
};

fn no_late_recall(context: &RuleContext, transfer: &Transfer, checker: &mut Checker) {
    let (Some(source), Some(recall)) = (transfer.source_for_cs(), transfer.recall()) else { return };
    if ending(source.psap, Role::Psap).is_none_or(|end| end.index > recall.request.index) {
        return;
    }
    match recall.outcome() {
        Some(outcome) => checker.message(!outcome.message.is_success(), outcome, "a failure, as the call is over"),
        None => checker.at_level(Should, |checker| context.due(checker, false, recall.request, "a failure")),
    }
}
