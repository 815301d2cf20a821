//! Which calls go to the PSAP, and with which Request-URI.

use crate::analysis::{Attempt, Delivery, State};
use crate::ims::alternative_service::EMERGENCY;
use crate::ims::ecall::TEST_URN;
use crate::ims::{ServiceUrn, has_same_number, telephone};
use crate::lab::Identifier;
use crate::rules::Level::{Note, Shall, Should};
use crate::rules::{Caveat, Check, Checker, Needs, Rule, RuleContext};
use crate::sip::{Message, Uri};
use crate::trace::Entry;

pub const RULES: &[Rule] = &[
    REACHES_PSAP,
    IMPERFECT_CALL,
    EMERGENCY_URN,
    PSTN_ADDRESS,
    RECORD_ROUTE,
    ORDINARY_REFUSED,
    NO_FALSE_EMERGENCY,
    KEPT,
    FROM_NUMBER,
    NOT_LISTED,
];

fn is_imei_checked(context: &RuleContext, attempt: &Attempt) -> bool {
    context.lab.declared.pcrf_checks_imei && attempt.facts.imei() != Some(context.lab.subscriber.imei)
}

/// Each part of `sent` must be in the request that the core has made of it.
pub(super) fn has_same_body(sent: &Message, seen: &Entry, checker: &mut Checker) {
    let is_intact = sent.parts().all(|part| seen.message.parts().any(|other| other.content == part.content));
    let actual = if seen.message.body().is_empty() { "no body" } else { "another" };
    checker.at(seen, seen.message.body()).require(is_intact, "the body as it was sent", actual);
}

/// The statuses that may stand in for a delivery. `None` where the core owes this call nothing.
fn allowed_refusals(context: &RuleContext, attempt: &Attempt) -> Option<&'static [u16]> {
    let serves_anonymous = context.lab.declared.anonymous_calls == Some(true);
    Some(match (attempt.state(), attempt.is_listed()) {
        (State::Unregistered, listed) if !listed || !serves_anonymous => return None,
        (State::Normal, false) => return None,
        (State::Unregistered, _) if is_imei_checked(context, attempt) => &[403],
        _ if attempt.offers_cs_media() => &[380],
        (State::Emergency, false) => &[380, 403],
        (State::Normal, _) if attempt.is_roaming() => &[380],
        _ if !attempt.is_on_served_access() => &[380],
        // The core cannot tell whether it serves an access that is not named.
        _ if attempt.facts.access.is_empty() && context.lab.routing.no_location.is_none() => &[380],
        (State::Normal, _) if attempt.is_declared_redirected() == Some(false) => &[],
        (State::Normal, _) => &[380],
        // A network may serve URNs alone (5.2.10.5 note 3).
        _ if attempt.dialled_a_number() && !attempt.is_served_number() => &[380],
        _ => &[],
    })
}

const REACHES_PSAP: Rule = Rule {
    id: "route.reaches-psap",
    level: Shall,
    clause: "TS 24.229 5.2.10.2, 5.2.10.3, 5.2.10.4, 5.2.10.5, 5.11.2, 6.2",
    meaning: "An emergency call reaches the PSAP. It may get a 380 where policy has that choice and no declaration \
              rules it out, and a 403 if its service is not in the core's list. A 488 to an offer with EVS first, \
              or with video or text that is not declared, only warns.",
    needs: Needs::LiveRun,
    check: Check::EmergencyCall(reaches_psap),
};

fn reaches_psap(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    // The core may have sent the call to an address where the lab has no PSAP.
    checker.set_caveat(Caveat::LabMayCauseIt);
    let invite = attempt.invite();
    let is_taken = invite.response(|response| matches!(response.status(), Some(180..300))).is_some();
    if attempt.is_delivered() || (context.lab.has_external_psap() && is_taken) {
        checker.mark_applied();
    } else if let Some(allowed) = allowed_refusals(context, attempt) {
        let others: String = allowed.iter().map(|status| format!(", or {status}")).collect();
        let expected = format_args!("the call at the PSAP{others}");
        match invite.outcome() {
            // Whoever took the call is no PSAP of this lab, and the guard has that to say.
            _ if is_taken => {}
            // `route.imperfect-call` judges these two.
            Some(_) if attempt.is_imperfect() => {}
            None if attempt.is_too_large_for_udp() => {}
            Some(outcome) if invite.status() == Some(488) && attempt.offers_optional_media() => {
                checker.at_level(Should, |checker| checker.message(false, outcome, expected))
            }
            Some(outcome) => checker.message(invite.status().is_some_and(|s| allowed.contains(&s)), outcome, expected),
            None => context.due(checker, false, invite.request, expected),
        }
    } else if let Some(redirection) = attempt.redirection()
        && attempt.is_served_number()
        && attempt.is_on_served_access()
        && context.lab.declared.anonymous_calls != Some(false)
    {
        checker.message(false, redirection, "no 380, as `served_numbers` declares");
    }
}

const IMPERFECT_CALL: Rule = Rule {
    id: "route.imperfect-call",
    level: Should,
    clause: "TS 23.167 4.1; RFC 6442 4.3; RFC 3261 16.3, 18.1.1",
    meaning: "A call gets help though its location is broken, it has a part that nobody knows, or it is large. A \
              core may refuse such an INVITE, so that only warns.",
    needs: Needs::LiveRun,
    check: Check::EmergencyCall(imperfect_call),
};

fn imperfect_call(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    if attempt.is_delivered() {
        return checker.mark_applied();
    }
    let Some(allowed) = allowed_refusals(context, attempt).filter(|_| attempt.is_imperfect()) else { return };
    let (invite, expected) = (attempt.invite(), "the call at the PSAP");
    match invite.outcome() {
        Some(outcome) if !outcome.message.is_success() => {
            checker.message(invite.status().is_some_and(|status| allowed.contains(&status)), outcome, expected)
        }
        None if attempt.is_too_large_for_udp() => context.due(checker, false, invite.request, expected),
        _ => {}
    }
}

const EMERGENCY_URN: Rule = Rule {
    id: "route.emergency-urn",
    level: Shall,
    clause: "TS 24.229 5.2.10.3, 5.2.10.4, 5.11.2",
    meaning: "The PSAP gets an emergency URN as the Request-URI, or its own number if it is in the PSTN. A dialled \
              number stays as it is only towards the PSTN. Where `psap_addresses` is declared, it is one of those, or names a centre.",
    needs: Needs::Condition("yes; for a dialled number that stays one, with `--lab`"),
    check: Check::Delivery(emergency_urn),
};

fn emergency_urn(context: &RuleContext, delivery: &Delivery, checker: &mut Checker) {
    let &Delivery { attempt, entry, facts, .. } = delivery;
    let declared = &context.lab.declared;
    if facts.service.is_some() || context.lab.centres.named_by(entry.message.uri()).is_some() {
        return checker.mark_applied();
    }
    let uri = entry.message.uri();
    // An MGCF may route on the emergency number itself.
    let may_keep_number = || declared.mgcf_services.iter().flatten().any(|own| *own == declared.main_service());
    let is_psap_address = match delivery.is_for_pstn() {
        _ if telephone(uri).is_none() => declared.is_psap_address(uri),
        Some(false) => false,
        _ if !declared.psap_addresses.is_empty() => declared.is_psap_address(uri),
        Some(true) => true,
        None => !has_same_number(uri, attempt.message().uri()) || may_keep_number(),
    };
    let expected = "an emergency URN, or the address of a PSAP (see `mgcf_services` and `psap_addresses`)";
    checker.text(is_psap_address, entry, uri, expected);
}

const PSTN_ADDRESS: Rule = Rule {
    id: "route.pstn-address",
    level: Shall,
    clause: "TS 24.229 5.11.2",
    meaning: "A PSAP that is declared to be in the PSTN gets a telephone number as the Request-URI.",
    needs: Needs::Core,
    check: Check::Delivery(pstn_address),
};

fn pstn_address(_: &RuleContext, delivery: &Delivery, checker: &mut Checker) {
    let entry = delivery.entry;
    if delivery.is_for_pstn() != Some(true) {
        return;
    }
    checker.text(telephone(entry.message.uri()).is_some(), entry, entry.message.uri(), "a tel URI");
}

const RECORD_ROUTE: Rule = Rule {
    id: "route.record-route",
    level: Shall,
    clause: "TS 24.229 5.11.2",
    meaning: "The core stays in the path of an emergency call, by Record-Route or as the Contact.",
    needs: Needs::Nothing,
    check: Check::Delivery(record_route),
};

fn record_route(_: &RuleContext, &Delivery { attempt, entry, .. }: &Delivery, checker: &mut Checker) {
    let contacts = entry.message.address("Contact").zip(attempt.message().address("Contact"));
    let is_b2bua = contacts.is_some_and(|(seen, sent)| !Uri::same_text(seen.uri, sent.uri));
    checker.field(is_b2bua || entry.message.has("Record-Route"), entry, "Record-Route", "the E-CSCF's URI");
}

const ORDINARY_REFUSED: Rule = Rule {
    id: "route.ordinary-refused",
    level: Shall,
    clause: "TS 24.229 5.2.10.3",
    meaning: "On an emergency registration, a call that is no emergency gets 403.",
    needs: Needs::Core,
    check: Check::OrdinaryCall(ordinary_refused),
};

fn ordinary_refused(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    if attempt.state() != State::Emergency {
        return;
    }
    let progress = attempt.invite().response(|response| matches!(response.status(), Some(180 | 183)));
    match attempt.call.deliveries.first().map(|leg| leg.invite.request).or(progress) {
        Some(sign) => checker.at_start_line(sign).fail("403 to the UE", "the call was passed on"),
        None => context.answered(checker, attempt.invite(), &[403]),
    }
}

const NO_FALSE_EMERGENCY: Rule = Rule {
    id: "route.no-false-emergency",
    level: Shall,
    clause: "TS 24.229 5.2.10.4; RFC 5031 3",
    meaning: "A URI that only looks like an emergency is not sent to the PSAP as one, and gets no 380.",
    needs: Needs::Core,
    check: Check::OrdinaryCall(no_false_emergency),
};

fn no_false_emergency(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    if attempt.state() != State::Normal {
        return;
    }
    let expected = format_args!("no emergency handling of {}", attempt.message().uri());
    // An ordinary number may come out at the same address, if that is also the lab's way to the PSTN.
    for entry in attempt.call.at_psap().map(|leg| leg.invite.request) {
        // So may a test call, whose test centre the lab may have put there.
        let is_test = attempt.message().uri() == TEST_URN && ServiceUrn::emergency(entry.message.uri()).is_none();
        checker.message(is_test || has_same_number(entry.message.uri(), attempt.message().uri()), entry, expected);
    }
    if let Some(outcome) = attempt.invite().outcome() {
        let body = context.facts(outcome).alternative();
        let is_emergency_380 =
            outcome.message.status() == Some(380) && body.is_some_and(|body| body.kind() == Some(EMERGENCY));
        checker.message(!is_emergency_380, outcome, expected);
    }
}

fn has_due_service(&Delivery { attempt, entry, facts, .. }: &Delivery, checker: &mut Checker) {
    if let (Some(due), Some(seen)) = (attempt.service(), &facts.service) {
        checker.text(due == seen, entry, entry.message.uri(), due);
    }
}

const NOT_LISTED: Rule = Rule {
    id: "urn.not-listed",
    level: Note,
    clause: "TS 24.229 5.2.10.3",
    meaning: "The core refused or replaced a standard sub-service. That is allowed unless `services` declares it.",
    needs: Needs::Condition("a replaced one; a refusal with `--lab`"),
    check: Check::EmergencyCall(not_listed),
};

fn not_listed(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    if attempt.is_listed() {
        return;
    }
    let Some(Identifier::Service(sent)) = &attempt.identifier else { return };
    if !sent.labels().strip_prefix("sos.").is_some_and(|labels| ServiceUrn::SUB_SERVICES.contains(&labels)) {
        return;
    }
    let expected = format_args!("{sent} at the PSAP, if the core offers it");
    match attempt.call.at_psap().next().map(|leg| leg.invite.request) {
        Some(entry) => {
            let uri = entry.message.uri();
            checker.text(ServiceUrn::emergency(uri).is_none_or(|seen| seen == *sent), entry, uri, expected);
        }
        // With no lab file, a refusal may have any other reason.
        None if context.trace.capture.as_ref().is_some_and(|capture| !capture.knows_core) => {}
        None => {
            if let Some(refusal) = attempt.invite().response(|response| matches!(response.status(), Some(380 | 403))) {
                checker.message(false, refusal, expected);
            }
        }
    }
}

const KEPT: Rule = Rule {
    id: "urn.kept",
    level: Shall,
    clause: "TS 24.229 5.2.10.2, 5.2.10.3, 5.2.10.4",
    meaning: "A URN in the core's list reaches the PSAP as the UE sent it.",
    needs: Needs::Condition(
        "for plain `sos`; a sub-service needs `--lab` with `services`, or else `urn.not-listed` notes it",
    ),
    check: Check::Delivery(kept),
};

fn kept(_: &RuleContext, delivery: &Delivery, checker: &mut Checker) {
    if !delivery.attempt.dialled_a_number() {
        has_due_service(delivery, checker);
    }
}

const FROM_NUMBER: Rule = Rule {
    id: "urn.from-number",
    level: Shall,
    clause: "TS 24.229 5.2.10.3, 5.2.10.4",
    meaning: "A dialled number becomes the URN that is declared for it.",
    needs: Needs::Core,
    check: Check::Delivery(from_number),
};

fn from_number(_: &RuleContext, delivery: &Delivery, checker: &mut Checker) {
    if delivery.attempt.dialled_a_number() {
        has_due_service(delivery, checker);
    }
}
