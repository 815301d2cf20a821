//! The E-CSCF's choice of a centre, held against the examples under `[routing]`.

use crate::analysis::{Attempt, Leg};
use crate::ims::location::{self, Position};
use crate::rules::Level::Shall;
use crate::rules::{Check, Checker, Needs, Rule, RuleContext};

pub const RULES: &[Rule] = &[BY_SERVICE, BY_CELL, BY_POSITION, ROUTING_FORBIDDEN, DEFAULT, NEXT];

fn centre_of<'a>(context: &RuleContext<'a>, leg: &Leg) -> &'a str {
    context.lab.centre_of(leg.invite.request)
}

/// The leg by which the core has offered the call to this centre at once, alone or beside others.
fn offer_to<'a>(context: &RuleContext, attempt: &Attempt<'a>, name: &str) -> Option<&'a Leg<'a>> {
    attempt.call.first_choice().find(|leg| Some(centre_of(context, leg)) == context.lab.find_centre(name))
}

fn reaches(context: &RuleContext, attempt: &Attempt, name: &str, checker: &mut Checker) {
    let Some(first) = attempt.call.first_choice().next() else { return };
    checker.at_start_line(first.invite.request).require(
        offer_to(context, attempt, name).is_some(),
        format_args!("the call at the centre {name}"),
        format_args!("it at {}", centre_of(context, first)),
    );
}

/// Whether this is a call for the lab's main service, with no position.
fn is_plain(context: &RuleContext, attempt: &Attempt) -> bool {
    attempt.facts.locations.is_empty() && is_for_main_service(context, attempt)
}

fn is_for_main_service(context: &RuleContext, attempt: &Attempt) -> bool {
    attempt.facts.service.as_ref() == Some(&context.lab.declared.main_service())
}

fn is_from_usual_cell(context: &RuleContext, attempt: &Attempt) -> bool {
    attempt.facts.access_of_ue().is_some_and(|info| info.is(&context.lab.home_access()))
}

const BY_SERVICE: Rule = Rule {
    id: "centre.by-service",
    level: Shall,
    clause: "TS 24.229 5.11.1, 5.11.2",
    meaning: "A call for the service of `by_service` under [routing] goes to its centre.",
    needs: Needs::Psap,
    check: Check::EmergencyCall(by_service),
};

fn by_service(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    let Some(example) = &context.lab.routing.by_service else { return };
    let is_example = attempt.facts.service.as_ref() == Some(&example.service) && attempt.facts.locations.is_empty();
    if is_example && is_from_usual_cell(context, attempt) {
        reaches(context, attempt, &example.centre, checker);
    }
}

const BY_CELL: Rule = Rule {
    id: "centre.by-cell",
    level: Shall,
    clause: "TS 24.229 5.11.2",
    meaning: "A call from the cell of `by_cell` under [routing] goes to its centre.",
    needs: Needs::Psap,
    check: Check::EmergencyCall(by_cell),
};

/// The centre of `by_cell`, if this is a call from its cell.
fn centre_for_cell<'a>(context: &RuleContext<'a>, attempt: &Attempt) -> Option<&'a str> {
    let example = context.lab.routing.by_cell.as_ref()?;
    (is_plain(context, attempt) && attempt.facts.access_of_ue()?.is(&example.access)).then_some(&example.centre)
}

fn by_cell(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    if let Some(centre) = centre_for_cell(context, attempt) {
        reaches(context, attempt, centre, checker);
    }
}

const BY_POSITION: Rule = Rule {
    id: "centre.by-position",
    level: Shall,
    clause: "TS 24.229 5.11.2",
    meaning: "A call from the position of `by_position` under [routing] goes to its centre, if Geolocation-Routing \
              allows the use of that position.",
    needs: Needs::Psap,
    check: Check::EmergencyCall(by_position),
};

/// The centre of `by_position`, if this is a call from its position.
fn centre_for_position<'a>(context: &RuleContext<'a>, attempt: &Attempt) -> Option<&'a str> {
    let example = context.lab.routing.by_position.as_ref()?;
    let is_example = is_for_main_service(context, attempt)
        && is_from_usual_cell(context, attempt)
        && Position::of(attempt.message()) == Some(example.position);
    is_example.then_some(&example.centre)
}

fn by_position(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    if let Some(centre) = centre_for_position(context, attempt)
        && location::allows_routing(attempt.message())
    {
        reaches(context, attempt, centre, checker);
    }
}

const ROUTING_FORBIDDEN: Rule = Rule {
    id: "centre.routing-forbidden",
    level: Shall,
    clause: "TS 24.229 5.11.2; RFC 6442 4.2.1",
    meaning: "Unless Geolocation-Routing says yes, the position of `by_position` does not draw the call to its \
              centre. A call with no position shows where it goes otherwise.",
    needs: Needs::Psap,
    check: Check::EmergencyCall(routing_forbidden),
};

fn routing_forbidden(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    let Some(centre) = centre_for_position(context, attempt) else { return };
    let is_control =
        |other: &&Attempt| is_plain(context, other) && is_from_usual_cell(context, other) && other.is_delivered();
    let Some(control) = context.emergency_attempts().find(is_control) else { return };
    if location::allows_routing(attempt.message()) || !attempt.is_delivered() {
        return;
    }
    match offer_to(context, attempt, centre) {
        None => checker.mark_applied(),
        Some(_) if offer_to(context, control, centre).is_some() => checker.doubt(format_args!(
            "a call with no position goes to {centre} too; give `by_position` a position that has another centre"
        )),
        Some(leg) => checker
            .at_start_line(leg.invite.request)
            .fail("the centre of a call with no position", format_args!("{centre}, that of the position")),
    }
}

const DEFAULT: Rule = Rule {
    id: "centre.default",
    level: Shall,
    clause: "TS 23.167 4.1; TS 24.229 5.11.2",
    meaning: "A call with neither cell nor position goes to the centre of `no_location` under [routing].",
    needs: Needs::Psap,
    check: Check::EmergencyCall(default),
};

fn default(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    if let Some(centre) = &context.lab.routing.no_location
        && is_plain(context, attempt)
        && attempt.facts.access.is_empty()
    {
        reaches(context, attempt, centre, checker);
    }
}

const NEXT: Rule = Rule {
    id: "centre.next",
    level: Shall,
    clause: "TS 24.229 5.11.3",
    meaning: "Where `overflow` is declared, a call that the centre of `by_cell` refuses with a 4xx or 5xx, or never \
              responds to, goes on to another centre.",
    needs: Needs::LiveRun,
    check: Check::EmergencyCall(next),
};

fn next(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    let Some(centre) = centre_for_cell(context, attempt).filter(|_| context.lab.routing.overflow) else { return };
    if offer_to(context, attempt, centre).is_none() {
        return;
    }
    if attempt.call.at_psap().any(|leg| Some(centre_of(context, leg)) != context.lab.find_centre(centre)) {
        return checker.mark_applied();
    }
    let has_failed = |leg: &&Leg| {
        leg.invite.responses.is_empty()
            || leg.invite.status().is_some_and(|status| (400..600).contains(&status) && status != 487)
    };
    let Some(failed) = attempt.call.at_psap().find(has_failed) else { return };
    let expected = format_args!("the call at another centre than {centre}");
    match (attempt.invite().outcome(), failed.invite.outcome()) {
        (Some(outcome), _) => checker.message(outcome.message.status() == Some(487), outcome, expected),
        (None, Some(refusal)) => context.due(checker, false, refusal, expected),
        (None, None) if context.has_had(context.lab.timers.silent_psap, failed.invite.request) => {
            checker.at_start_line(failed.invite.request).fail(expected, "none")
        }
        (None, None) => {}
    }
}
