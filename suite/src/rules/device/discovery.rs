//! Current location discovery during an emergency call (TS 24.229 5.1.6.12).

use crate::analysis::HandsetCall;
use crate::ims::location::{self, Pidf};
use crate::ims::location_discovery::{self, MEDIA_TYPE, PACKAGE};
use crate::rules::Level::Shall;
use crate::rules::{Caveat, Check, Checker, Needs, Rule, RuleContext};
use crate::trace::Role;

pub const RULES: &[Rule] = &[OFFER, PUBLISH];

const OFFER: Rule = Rule {
    id: "ue.discovery-offer",
    level: Shall,
    clause: "TS 24.229 5.1.6.8.2, 5.1.6.8.3, 5.1.6.8.4",
    meaning: "Where `location_discovery` is declared, the INVITE has its package in Recv-Info and its body in Accept.",
    needs: Needs::LiveRun,
    check: Check::HandsetEmergencyCall(offer),
};

fn offer(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    if !context.lab.declared.location_discovery {
        return;
    }
    // The annex of another case's access may not allow it.
    checker.set_caveat(Caveat::OwnCaseOnly);
    for (name, word) in [("Recv-Info", PACKAGE), ("Accept", MEDIA_TYPE)] {
        checker.field(call.message().lists(name, word), call.entry, name, word);
    }
}

const PUBLISH: Rule = Rule {
    id: "ue.discovery-publish",
    level: Shall,
    clause: "TS 24.229 5.1.6.12.2, 5.1.6.12.3",
    meaning: "A request for the current location is answered. After a 200, a PUBLISH in the dialog has a PIDF, with \
              the location if the handset knows it, and with none if it does not.",
    needs: Needs::LiveRun,
    check: Check::HandsetEmergencyCall(publish),
};

fn publish(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let mut requests = call.leg.requests(Role::Core, "INFO");
    let Some(info) = requests.find(|info| location_discovery::is_request(&info.request.message)) else { return };
    let Some(outcome) = info.outcome() else { return context.due(checker, false, info.request, "a response") };
    if !outcome.message.is_success() {
        return checker.doubt(format_args!(
            "the handset refused the request for its location with {}",
            outcome.message.summary()
        ));
    }
    let Some(publish) = call.leg.request(Role::Ue, "PUBLISH").map(|publish| publish.request) else {
        return context.due_after_radio(checker, false, info.request, "a PUBLISH in the dialog after this");
    };
    checker.field(publish.message.tag_of_to().is_some(), publish, "To", "the tag of the call's dialog");
    let Some(part) = publish.message.part(location::MEDIA_TYPE) else {
        return checker.at_start_line(publish).fail(format_args!("a body of {}", location::MEDIA_TYPE), "none");
    };
    let is_known = context.trace.conditions().and_then(|conditions| conditions.location_known);
    let body = checker.at(publish, part.content);
    match (Pidf::parse(part.content), is_known) {
        (Err(error), _) => body.fail("a PIDF", error),
        (Ok(pidf), Some(true)) => body.require(pidf.has_place(), "the location", "a PIDF with no place"),
        (Ok(pidf), Some(false)) => body.require(!pidf.has_place(), "a PIDF with no location", "one with a place"),
        (Ok(_), None) => checker.mark_applied(),
    }
}
