//! The requests that either end sends while an emergency call rings or is up.

use crate::analysis::transfer::ending;
use crate::analysis::{Delivery, Passing, is_target_refresh};
use crate::ims::location;
use crate::rules::Level::{Shall, Should};
use crate::rules::{Caveat, Check, Checker, Needs, Rule, RuleContext};
use crate::sip::Uri;
use crate::sip::sdp::Sdp;
use crate::trace::{Entry, Role};

pub const RULES: &[Rule] = &[TARGET_REFRESH, NEW_TARGET, LATER_REQUESTS, KEPT, OUTLIVES_REGISTRATION];

/// The requests that the core must deal with. The rules on transfers judge a call that is moved, and a P-CSCF forgets
/// the calls of a registration that has run out (TS 24.229 5.2.8.1.4).
pub(super) fn passings<'a>(context: &RuleContext, delivery: &Delivery<'a>) -> Vec<Passing<'a>> {
    let mut passings = delivery.passings();
    passings.retain(|passing| {
        !context.is_source(&delivery.attempt.call.caller)
            && !passing.is_overtaken()
            && !context.has_expired(delivery.attempt, passing.sent.request)
    });
    passings
}

/// Whether an offer asks for more than the session goes on as it is: for hold, or for a further stream.
fn changes_session(passing: &Passing) -> bool {
    let Some(offer) = passing.message().sdp() else { return false };
    let holds = offer.audio().is_some_and(|voice| voice.direction() != "sendrecv");
    holds || offer.streams.len() > passing.own.message().sdp().map_or(0, |first: &Sdp| first.streams.len())
}

/// The far end's response must come back. A proxy must not answer in its place.
fn comes_through(context: &RuleContext, delivery: &Delivery, passing: &Passing, checker: &mut Checker) {
    let far_end = passing.other.outer_end();
    match passing.seen.map(|seen| seen.status()) {
        // It has come to another of the subscriber's contacts, or with tags that the far end does not know. Another
        // case may have brought that about by itself.
        Some(Some(481)) => {
            checker.set_caveat(Caveat::OwnCaseOnly);
            context.answered(checker, passing.sent, &[200]);
        }
        // The case has had the far end refuse it, or keep it waiting.
        Some(None | Some(300..)) => {}
        Some(Some(status)) => context.answered(checker, passing.sent, &[status]),
        None => match passing.sent.success() {
            Some(ok) if delivery.is_proxied() => {
                checker.message(false, ok, format_args!("the request at the {far_end} first"))
            }
            _ => context.answered(checker, passing.sent, &[200]),
        },
    }
}

const TARGET_REFRESH: Rule = Rule {
    id: "call.target-refresh",
    level: Shall,
    clause: "TS 24.229 5.2.10.2, 5.2.10.2A, 5.2.10.3, 5.2.10.4; RFC 3261 16.12",
    meaning: "A re-INVITE or an UPDATE from either end reaches the other and gets its 200, and the ACK follows. A \
              B2BUA may answer by itself. Policy may refuse an offer of hold or of a further stream.",
    needs: Needs::LiveRun,
    check: Check::Delivery(target_refresh),
};

fn target_refresh(context: &RuleContext, delivery: &Delivery, checker: &mut Checker) {
    for passing in passings(context, delivery).iter().filter(|passing| is_target_refresh(passing.message())) {
        // That one is for `call.early-dialog`.
        let is_ues_early_one = passing.sent.request.from == Role::Ue
            && passing.own.invite.outcome().is_none_or(|outcome| outcome.index > passing.sent.request.index);
        let is_refused_by_policy =
            matches!(passing.sent.status(), Some(403 | 486 | 488 | 603 | 606)) && changes_session(passing);
        if is_ues_early_one || is_refused_by_policy {
            continue;
        }
        comes_through(context, delivery, passing, checker);
        if let Some(seen) = passing.seen.filter(|seen| seen.request.message.is("INVITE") && seen.success().is_some())
            && let Some(ack) = passing.own.ack_of(passing.sent)
        {
            let expected = format_args!("this ACK at the {}", passing.other.outer_end());
            context.due(checker, passing.other.ack_of(seen).is_some(), ack.request, expected);
        }
    }
}

const NEW_TARGET: Rule = Rule {
    id: "call.new-target",
    level: Shall,
    clause: "RFC 3261 12.2.1.1, 12.2.2",
    meaning: "Once the PSAP has named another Contact in a re-INVITE or an UPDATE, later requests go to that.",
    needs: Needs::LiveRun,
    check: Check::Delivery(new_target),
};

fn new_target(context: &RuleContext, delivery: &Delivery, checker: &mut Checker) {
    let leg = delivery.leg;
    let contact = |entry: &'_ Entry| entry.message.address("Contact").map(|contact| contact.uri.to_owned());
    let refreshes = passings(context, delivery).into_iter().map(|passing| passing.sent);
    let mut refreshes =
        refreshes.filter(|sent| sent.request.from == Role::Psap && is_target_refresh(&sent.request.message));
    let Some((refresh, ok)) = refreshes.next_back().and_then(|last| Some((last, last.success()?))) else { return };
    let Some(new) = contact(refresh.request).filter(|new| Some(new) != leg.invite.success().and_then(contact).as_ref())
    else {
        return;
    };
    for later in leg.later.iter().map(|later| later.request) {
        if later.from == Role::Core && later.index > ok.index && !later.message.is("ACK") {
            let user = |uri| Uri::parse(uri).ok().and_then(Uri::sip).and_then(|uri| uri.user);
            checker.text(user(later.message.uri()) == user(&new), later, later.message.uri(), &new);
        }
    }
}

const LATER_REQUESTS: Rule = Rule {
    id: "call.later-requests",
    level: Shall,
    clause: "TS 24.229 5.2.10.2, 5.2.10.2A, 5.2.10.3, 5.2.10.4; RFC 3261 16.6",
    meaning: "An INFO or a MESSAGE from either end reaches the other with its body, and gets its response. A B2BUA \
              need not pass it on, so there its loss only warns. So does a refusal of the method (5.2.10.1 note 7).",
    needs: Needs::LiveRun,
    check: Check::Delivery(later_requests),
};

fn later_requests(context: &RuleContext, delivery: &Delivery, checker: &mut Checker) {
    // The rules on eCall judge the INFO of its package.
    let is_judged = |passing: &&Passing| {
        passing.message().is("MESSAGE") || (passing.message().is("INFO") && !passing.message().has("Info-Package"))
    };
    for passing in passings(context, delivery).iter().filter(is_judged) {
        let expected = format_args!("this request at the {}", passing.other.outer_end());
        let is_method_refused = passing.seen.is_none() && matches!(passing.sent.status(), Some(403 | 405 | 501));
        checker.at_level(if delivery.is_proxied() && !is_method_refused { Shall } else { Should }, |checker| {
            match (passing.seen, passing.sent.outcome()) {
                (Some(seen), _) => {
                    comes_through(context, delivery, passing, checker);
                    // The rule on a new location judges that.
                    if !passing.message().has(location::HEADER) {
                        super::route::has_same_body(passing.message(), seen.request, checker);
                    }
                }
                (None, Some(outcome)) => checker.at_start_line(outcome).fail(expected, "the core's own response"),
                (None, None) => context.due(checker, false, passing.sent.request, expected),
            }
        });
    }
}

/// The first BYE with which the core has ended the call, if neither end had hung up.
fn release_by_core<'a>(delivery: &Delivery<'a>) -> Option<&'a Entry> {
    let legs = [&delivery.attempt.call.caller, delivery.leg];
    let hung_up = legs.iter().filter_map(|leg| ending(leg, leg.outer_end())).map(|end| end.index).min();
    let byes = legs.iter().filter_map(|leg| leg.request(Role::Core, "BYE")).map(|bye| bye.request);
    byes.min_by_key(|bye| bye.index).filter(|bye| hung_up.is_none_or(|hung_up| bye.index < hung_up))
}

const KEPT: Rule = Rule {
    id: "call.kept",
    level: Shall,
    clause: "TS 24.229 5.2.8.1.2; RFC 4028 8.3",
    meaning: "The core does not release a call by itself for a refresh, a new offer, a new registration or a second \
              call.",
    needs: Needs::LiveRun,
    check: Check::Delivery(kept),
};

fn kept(context: &RuleContext, delivery: &Delivery, checker: &mut Checker) {
    if delivery.leg.invite.success().is_none() || context.is_source(&delivery.attempt.call.caller) {
        return;
    }
    // In another case the core may have a reason, such as a bearer that the lab cannot set up.
    checker.set_caveat(Caveat::OwnCaseOnly);
    match release_by_core(delivery) {
        Some(bye) if !context.has_expired(delivery.attempt, bye) => checker.message(false, bye, "the call kept"),
        _ => checker.mark_applied(),
    }
}

const OUTLIVES_REGISTRATION: Rule = Rule {
    id: "call.outlives-registration",
    level: Should,
    clause: "TS 24.229 5.2.8.1.4",
    meaning: "An emergency call goes on when its registration runs out. This only warns: once the security \
              associations are gone, the clause has the P-CSCF forget the call.",
    needs: Needs::LiveRun,
    check: Check::Delivery(outlives_registration),
};

fn outlives_registration(context: &RuleContext, delivery: &Delivery, checker: &mut Checker) {
    let attempt = delivery.attempt;
    let expected = "the call kept, though its registration has run out";
    if let Some(bye) = release_by_core(delivery).filter(|bye| context.has_expired(attempt, bye)) {
        return checker.message(false, bye, expected);
    }
    for passing in delivery.passings().iter().filter(|passing| context.has_expired(attempt, passing.sent.request)) {
        match passing.sent.outcome() {
            Some(outcome) => checker.message(outcome.message.is_success(), outcome, expected),
            None => context.due(checker, false, passing.sent.request, expected),
        }
    }
}
