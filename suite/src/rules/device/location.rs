//! Where a handset says that it is, in its INVITE and in the UPDATE after an undetected emergency call.

use super::access::names_point;
use crate::analysis::HandsetCall;
use crate::ims::ecall::MSD_TYPE;
use crate::ims::location::{self, Conveyed, Pidf, Position};
use crate::ims::telephone;
use crate::rules::Level::{Shall, Should};
use crate::rules::{Check, Checker, Needs, Rule, RuleContext};
use crate::sip::Message;
use crate::trace::{Entry, Role};

const CLAUSE: &str = "TS 24.229 5.1.6.8.2, 5.1.6.8.3, 5.1.6.8.4";

pub const RULES: &[Rule] = &[KNOWN_LOCATION, LOCATION_FORM, POSITION, UPDATE_RULE];

fn has_location(entry: &Entry) -> bool {
    entry.message.has(location::HEADER)
}

const KNOWN_LOCATION: Rule = Rule {
    id: "ue.location",
    level: Shall,
    clause: CLAUSE,
    meaning: "Geolocation is there when the handset knows its location, and not when it does not.",
    needs: Needs::LiveRun,
    check: Check::HandsetCall(known_location),
};

fn known_location(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let Some(is_known) = context.trace.conditions().and_then(|conditions| conditions.location_known) else { return };
    if !call.is_emergency {
        return;
    }
    let expected = if is_known { "the location" } else { "no Geolocation" };
    checker.field(has_location(call.entry) == is_known, call.entry, location::HEADER, expected);
}

const LOCATION_FORM: Rule = Rule {
    id: "ue.location-form",
    level: Shall,
    clause: CLAUSE,
    meaning: "Geolocation comes with Geolocation-Routing: yes, and a PIDF-LO has a shape or an address, and is \
              marked render;handling=optional.",
    needs: Needs::Condition("if the file shows that the call is an emergency"),
    check: Check::Trace(location_form),
};

fn location_form(context: &RuleContext, checker: &mut Checker) {
    let invites = context.handset.calls.iter().filter(|attempt| attempt.is_emergency).map(|call| call.entry);
    let updates = context.flow.requests(Role::Ue, "UPDATE").map(|update| update.request);
    for entry in invites.chain(updates).filter(|entry| has_location(entry)) {
        checker.field(location::allows_routing(&entry.message), entry, location::ROUTING_HEADER, "yes");
        for conveyed in &context.facts(entry).locations {
            let Conveyed::Value { part, uri } = *conveyed else { continue };
            // One that cannot be read is left to the rule on its form.
            let is_empty = Pidf::parse(part.content).is_ok_and(|pidf| !pidf.has_place());
            checker.at(entry, part.content).require(!is_empty, "a shape or a civic address", "a PIDF-LO with no place");
            let disposition = part.header("Content-Disposition");
            let actual = disposition.unwrap_or("no Content-Disposition on this part");
            // For an eCall, RFC 8147 clause 6 asks for By-Reference instead.
            let holds = part.is_optional_render() || (part.is_optional() && entry.message.part(MSD_TYPE).is_some());
            checker.at(entry, disposition.unwrap_or(uri)).require(holds, "render;handling=optional", actual);
        }
    }
}

const POSITION: Rule = Rule {
    id: "ue.position",
    level: Should,
    clause: CLAUSE,
    meaning: "The coordinates lie within 10 km of the lab's `position`. The clauses set no accuracy, so this finds \
              only a place that is plainly another, such as one with its latitude and longitude swapped.",
    needs: Needs::LiveRun,
    check: Check::HandsetEmergencyCall(position),
};

fn position(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    const FARTHEST_KM: f64 = 10.0;
    let real = context.trace.conditions().map_or(context.lab.radio.position, |conditions| conditions.position);
    if let Some((real, sent)) = real.zip(Position::of(call.message())) {
        let field = call.message().header(location::HEADER).unwrap_or("");
        checker.at(call.entry, field).require(
            sent.kilometres_to(real) <= FARTHEST_KM,
            format_args!("a place near {real}"),
            sent,
        );
    }
}

const UPDATE_RULE: Rule = Rule {
    id: "ue.update",
    level: Shall,
    clause: "TS 24.229 5.1.6.10",
    meaning: "When an ordinary call is answered as an emergency, by a 1xx or a 200, an UPDATE brings what the INVITE \
              left out: the location if it is known, and the GRUU or the protected port.",
    needs: Needs::LiveRun,
    check: Check::HandsetCall(update),
};

fn update(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let Some(conditions) = context.trace.conditions() else { return };
    let names_emergency = |response: &Message| {
        response.status() < Some(300)
            && response.addresses("P-Asserted-Identity").any(|id| telephone(id.uri).as_deref() == Some("112"))
    };
    let Some(first) = call.leg.invite.response(names_emergency).filter(|_| !call.is_emergency) else { return };
    let answer = call.leg.invite.success();
    let limit = context.lab.timers.radio();
    // Where the call was kept ringing for it, the UPDATE belongs to the early dialog.
    let was_held = answer.is_none_or(|answer| answer.at >= first.at + limit);
    let (trigger, end) = match answer {
        Some(answer) if was_held => (first, answer.index),
        Some(answer) => (answer, usize::MAX),
        None if call.lasts_until(first.at + limit) => (first, usize::MAX),
        None => return,
    };
    let all = call.leg.requests(Role::Ue, "UPDATE").map(|update| update.request);
    let updates = Vec::from_iter(all.filter(|update| update.index < end));
    if conditions.location_known == Some(false) {
        for update in &updates {
            checker.field(!has_location(update), update, location::HEADER, "no Geolocation");
        }
    }
    let is_complete =
        |entry: &Entry| call.has_due_contact(entry) && (has_location(entry) || conditions.location_known != Some(true));
    let expected = "an UPDATE with the location, the cell, and the public GRUU or the protected port";
    let came = is_complete(call.entry) || updates.iter().any(|own| is_complete(own) && names_point(context, own));
    // An UPDATE for preconditions is another matter, and the right one may still follow it.
    match updates.last() {
        Some(update) if context.has_had(context.lab.timers.wait, trigger) || has_location(update) => {
            checker.at_start_line(update).require(came, expected, "one that lacks some of them");
        }
        _ => context.due_after_radio(checker, came, trigger, expected),
    }
}
