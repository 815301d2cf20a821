//! Which calls go to the PSAP, and with which Request-URI.

use super::attempt::{Attempt, Delivery, State};
use crate::ims::ServiceUrn;
use crate::ims::ecall::TEST_URN;
use crate::lab::Identifier;
use crate::rules::Level::{Note, Shall};
use crate::rules::context::{has_same_number, telephone};
use crate::rules::{Checker, Rule, RuleContext};
use crate::sip::Uri;

pub const RULES: &[Rule] = &[
    Rule {
        id: "route.reaches-psap",
        level: Shall,
        clause: "TS 24.229 5.2.10.2, 5.2.10.3, 5.2.10.4, 5.2.10.5, 5.11.2",
        meaning: "An emergency call reaches the PSAP. It may get a 380 where policy has that choice and no declaration \
                  rules it out, and a 403 if its service is not in the core's list.",
        check: reaches_psap,
    },
    Rule {
        id: "route.emergency-urn",
        level: Shall,
        clause: "TS 24.229 5.2.10.3, 5.2.10.4, 5.11.2",
        meaning: "The PSAP gets an emergency URN as the Request-URI, or its own number if it is in the PSTN. A dialled \
                  number stays as it is only towards the PSTN. Where `psap_addresses` is declared, it is one of those.",
        check: emergency_urn,
    },
    Rule {
        id: "route.pstn-address",
        level: Shall,
        clause: "TS 24.229 5.11.2",
        meaning: "A PSAP that is declared to be in the PSTN gets a telephone number as the Request-URI.",
        check: pstn_address,
    },
    Rule {
        id: "route.record-route",
        level: Shall,
        clause: "TS 24.229 5.11.2",
        meaning: "The core stays in the path of an emergency call, by Record-Route or as the Contact.",
        check: record_route,
    },
    Rule {
        id: "route.ordinary-refused",
        level: Shall,
        clause: "TS 24.229 5.2.10.3",
        meaning: "On an emergency registration, a call that is no emergency gets 403.",
        check: ordinary_refused,
    },
    Rule {
        id: "route.no-false-emergency",
        level: Shall,
        clause: "TS 24.229 5.2.10.4; RFC 5031 3",
        meaning: "A URI that only looks like an emergency is not sent to the PSAP as one, and gets no 380.",
        check: no_false_emergency,
    },
    Rule {
        id: "urn.kept",
        level: Shall,
        clause: "TS 24.229 5.2.10.2, 5.2.10.3, 5.2.10.4",
        meaning: "A URN in the core's list reaches the PSAP as the UE sent it.",
        check: |context, judge| service_is_due(context, judge, false),
    },
    Rule {
        id: "urn.from-number",
        level: Shall,
        clause: "TS 24.229 5.2.10.3, 5.2.10.4",
        meaning: "A dialled number becomes the URN that is declared for it.",
        check: |context, judge| service_is_due(context, judge, true),
    },
    Rule {
        id: "urn.not-listed",
        level: Note,
        clause: "TS 24.229 5.2.10.3",
        meaning: "The core refused or replaced a standard sub-service. That is allowed unless `services` declares it.",
        check: not_listed,
    },
];

/// The statuses that may stand in for a delivery. `None` where the core owes this call nothing.
fn allowed_refusals(context: &RuleContext, attempt: &Attempt) -> Option<&'static [u16]> {
    let serves_anonymous = context.lab.declared.anonymous_calls == Some(true);
    Some(match (attempt.state(), attempt.is_listed()) {
        (State::Unregistered, listed) if !listed || !serves_anonymous => return None,
        (State::Normal, false) => return None,
        (State::Emergency, false) => &[380, 403],
        (State::Normal, _) if attempt.is_roaming() => &[380],
        _ if !attempt.is_on_served_access() => &[380],
        (State::Normal, _) if attempt.is_declared_redirected() == Some(false) => &[],
        (State::Normal, _) => &[380],
        // A network may serve URNs alone (5.2.10.5 note 3).
        _ if attempt.dialled_a_number() && !attempt.is_served_number() => &[380],
        _ => &[],
    })
}

fn reaches_psap(context: &RuleContext, judge: &mut Checker) {
    for attempt in context.emergency_attempts() {
        let invite = attempt.invite();
        let is_taken = invite.response(|response| matches!(response.status(), Some(180..300))).is_some();
        if attempt.is_delivered() || (context.lab.has_external_psap() && is_taken) {
            judge.mark_applied();
        } else if let Some(allowed) = allowed_refusals(context, &attempt) {
            let others: String = allowed.iter().map(|status| format!(", or {status}")).collect();
            let expected = format_args!("the call at the PSAP{others}");
            match invite.outcome() {
                // Whoever took the call is no PSAP of this lab, and the guard has that to say.
                _ if is_taken => {}
                Some(outcome) => {
                    judge.message(invite.status().is_some_and(|s| allowed.contains(&s)), outcome, expected)
                }
                None => context.due(judge, false, invite.request, expected),
            }
        } else if let Some(redirection) = invite.outcome().filter(|_| invite.status() == Some(380))
            && attempt.is_served_number()
            && attempt.is_on_served_access()
            && context.lab.declared.anonymous_calls != Some(false)
        {
            judge.message(false, redirection, "no 380, as `served_numbers` declares");
        }
    }
}

/// Whether the PSAP is declared to be in the PSTN. `None` where that is open.
pub(super) fn is_pstn(context: &RuleContext, attempt: &Attempt) -> Option<bool> {
    let declared = context.lab.declared.mgcf_services.as_ref()?;
    attempt.service().map(|service| declared.contains(service)).or(declared.is_empty().then_some(false))
}

fn emergency_urn(context: &RuleContext, judge: &mut Checker) {
    let declared = &context.lab.declared;
    for Delivery { attempt, entry, .. } in context.deliveries() {
        let uri = entry.message.uri();
        // An MGCF may route on the emergency number itself.
        let may_keep_number = || declared.mgcf_services.iter().flatten().any(|own| *own == declared.main_service());
        let is_psap_address = match is_pstn(context, &attempt) {
            _ if telephone(uri).is_none() => declared.is_psap_address(uri),
            Some(false) => false,
            _ if !declared.psap_addresses.is_empty() => declared.is_psap_address(uri),
            Some(true) => true,
            None => !has_same_number(uri, attempt.message().uri()) || may_keep_number(),
        };
        let expected = "an emergency URN, or the address of a PSAP (see `mgcf_services` and `psap_addresses`)";
        judge.text(ServiceUrn::emergency(uri).is_some() || is_psap_address, entry, uri, expected);
    }
}

fn pstn_address(context: &RuleContext, judge: &mut Checker) {
    for Delivery { entry, .. } in context.deliveries().filter(|d| is_pstn(context, &d.attempt) == Some(true)) {
        judge.text(telephone(entry.message.uri()).is_some(), entry, entry.message.uri(), "a tel URI");
    }
}

fn record_route(context: &RuleContext, judge: &mut Checker) {
    for Delivery { attempt, entry, .. } in context.deliveries() {
        let contacts = entry.message.address("Contact").zip(attempt.message().address("Contact"));
        let is_b2bua = contacts.is_some_and(|(seen, sent)| !Uri::same_text(seen.uri, sent.uri));
        judge.field(
            is_b2bua || entry.message.header("Record-Route").is_some(),
            entry,
            "Record-Route",
            "the E-CSCF's URI",
        );
    }
}

fn ordinary<'a>(context: &'a RuleContext, state: State) -> impl Iterator<Item = Attempt<'a>> {
    context.attempts().filter(move |attempt| attempt.identifier.is_none() && attempt.state() == state)
}

fn ordinary_refused(context: &RuleContext, judge: &mut Checker) {
    for attempt in ordinary(context, State::Emergency) {
        let progress = attempt.invite().response(|response| matches!(response.status(), Some(180 | 183)));
        match attempt.call.deliveries.first().map(|leg| leg.invite.request).or(progress) {
            Some(sign) => judge.that(false, sign, "", "403 to the UE", "the call was passed on"),
            None => context.answered(judge, attempt.invite(), &[403]),
        }
    }
}

fn no_false_emergency(context: &RuleContext, judge: &mut Checker) {
    for attempt in ordinary(context, State::Normal) {
        let expected = format_args!("no emergency handling of {}", attempt.message().uri());
        // An ordinary number may come out at the same address, if that is also the lab's way to the PSTN.
        for entry in attempt.call.at_psap().map(|leg| leg.invite.request) {
            // So may a test call, whose test centre the lab may have put there.
            let is_test = attempt.message().uri() == TEST_URN && ServiceUrn::emergency(entry.message.uri()).is_none();
            judge.message(is_test || has_same_number(entry.message.uri(), attempt.message().uri()), entry, expected);
        }
        if let Some(outcome) = attempt.invite().outcome() {
            judge.message(!super::redirect::says_emergency(&outcome.message), outcome, expected);
        }
    }
}

fn service_is_due(context: &RuleContext, judge: &mut Checker, from_number: bool) {
    for Delivery { attempt, entry, .. } in context.deliveries().filter(|d| d.attempt.dialled_a_number() == from_number)
    {
        if let Some((due, seen)) = attempt.service().zip(ServiceUrn::emergency(entry.message.uri())) {
            judge.text(*due == seen, entry, entry.message.uri(), due);
        }
    }
}

fn not_listed(context: &RuleContext, judge: &mut Checker) {
    for attempt in context.emergency_attempts().filter(|attempt| !attempt.is_listed()) {
        let Some(Identifier::Service(sent)) = &attempt.identifier else { continue };
        if !ServiceUrn::SUB_SERVICES.iter().any(|labels| ServiceUrn::sub_service(labels) == *sent) {
            continue;
        }
        let expected = format_args!("{sent} at the PSAP, if the core offers it");
        match attempt.call.at_psap().next().map(|leg| leg.invite.request) {
            Some(entry) => {
                let uri = entry.message.uri();
                judge.text(ServiceUrn::emergency(uri).is_none_or(|seen| seen == *sent), entry, uri, expected);
            }
            None => {
                let refusal = attempt.invite().response(|response| matches!(response.status(), Some(380 | 403)));
                refusal.into_iter().for_each(|refusal| judge.message(false, refusal, expected));
            }
        }
    }
}
