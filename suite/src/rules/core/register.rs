//! Emergency registration at the P-CSCF and the S-CSCF.

use crate::ims::alternative_service::{self, ANONYMOUS_CALL, AlternativeService, EMERGENCY};
use crate::rules::Level::{Note, Shall};
use crate::rules::evidence::{Register, Registration};
use crate::rules::{RuleContext, Checker, Rule};
use crate::sip::{Digest, Uri};
use crate::trace::{EventKind, Party};

pub const RULES: &[Rule] = &[
    Rule {
        id: "register.served",
        level: Shall,
        clause: "TS 24.229 5.4.8.2, 5.2.10.5",
        meaning: "Where `emergency_registration = true` is declared, credentials that are good for a normal registration \
                  get an emergency one.",
        check: served,
    },
    Rule {
        id: "register.challenged",
        level: Shall,
        clause: "TS 24.229 5.4.8.2, 5.4.1.2.1, 5.4.1.2.2A",
        meaning: "An emergency registration is authenticated as a normal one is. With IMS AKA each unprotected REGISTER \
                  is challenged, and with digest at least one for a new contact.",
        check: challenged,
    },
    Rule {
        id: "register.lifetime",
        level: Shall,
        clause: "TS 24.229 5.4.8.2; RFC 3261 10.3",
        meaning: "The 200 to an emergency registration gives the contact a lifetime above zero.",
        check: lifetime,
    },
    Rule {
        id: "register.sos-contact",
        level: Shall,
        clause: "TS 24.229 5.4.8.2",
        meaning: "The 200 to an emergency registration lists the contact, with sos as a parameter of its URI.",
        check: sos_contact,
    },
    Rule {
        id: "register.only-emergency-contact",
        level: Shall,
        clause: "TS 24.229 5.4.8.2",
        meaning: "The 200 to an emergency registration lists no other contact.",
        check: only_emergency_contact,
    },
    Rule {
        id: "register.no-temp-gruu",
        level: Shall,
        clause: "TS 24.229 5.4.8.2",
        meaning: "An emergency registration gets no temporary GRUU.",
        check: no_temp_gruu,
    },
    Rule {
        id: "register.gruu-sos",
        level: Note,
        clause: "TS 24.229 5.4.8.2",
        meaning: "The public GRUU of an emergency registration has the sos parameter. Only a NOTE says so.",
        check: gruu_sos,
    },
    Rule {
        id: "register.no-service-route",
        level: Shall,
        clause: "TS 24.229 5.4.8.2",
        meaning: "An emergency registration gets no Service-Route where `via_scscf = false` is declared.",
        check: no_service_route,
    },
    Rule {
        id: "register.path",
        level: Shall,
        clause: "TS 24.229 5.4.1.2.2F",
        meaning: "The 200 to a registration returns the Path, which the UE needs to trust a 380.",
        check: path,
    },
    Rule {
        id: "register.associated-uri",
        level: Shall,
        clause: "TS 24.229 5.4.1.2.2F",
        meaning: "The 200 to a registration lists the registered identities in P-Associated-URI.",
        check: associated_uri,
    },
    Rule {
        id: "register.tel-uri",
        level: Shall,
        clause: "TS 23.167 4.2",
        meaning: "The implicit set of an emergency registration holds a tel URI for a call-back.",
        check: tel_uri,
    },
    Rule {
        id: "register.keeps-normal",
        level: Shall,
        clause: "TS 24.229 5.4.8.2",
        meaning: "An emergency registration leaves the normal registration in place.",
        check: keeps_normal,
    },
    Rule {
        id: "register.no-deregistration",
        level: Shall,
        clause: "TS 24.229 5.4.8.3",
        meaning: "An attempt to remove an emergency registration gets 501.",
        check: no_deregistration,
    },
    Rule {
        id: "register.no-subscription",
        level: Shall,
        clause: "TS 24.229 5.4.8.6, 5.2.10.3",
        meaning: "A subscription to `reg` from an emergency contact gets the S-CSCF's 489 or the P-CSCF's 403.",
        check: no_subscription,
    },
    Rule {
        id: "refusal.status",
        level: Shall,
        clause: "TS 24.229 5.2.10.5",
        meaning: "An emergency registration that policy refuses gets 403, or 420 with sec-agree as unsupported.",
        check: refusal_status,
    },
    Rule {
        id: "refusal.body",
        level: Shall,
        clause: "TS 24.229 5.2.10.5",
        meaning: "Where anonymous calls are served, the refusal has the emergency body, marked as optional, and the \
                  P-CSCF's identity.",
        check: refusal_body,
    },
];

fn emergency<'a>(evidence: &'a RuleContext) -> impl Iterator<Item = Registration<'a>> {
    evidence.registrations().filter(Registration::is_emergency)
}

fn served(evidence: &RuleContext, judge: &mut Checker) {
    let lab = evidence.lab;
    let is_own = |register: &Register| {
        register.is_emergency() && !register.is_removal() && register.message().uri() == format!("sip:{}", lab.domain)
    };
    for register in evidence.registers().filter(is_own) {
        let Some(outcome) = register.exchange.outcome() else { continue };
        let is_normal_granted =
            evidence.registrations().any(|later| !later.is_emergency() && later.ok.index > outcome.index);
        if outcome.message.is_success() {
            judge.mark_applied();
        } else if is_normal_granted && lab.declared.emergency_registration == Some(true) {
            judge.message(false, outcome, "200, as `emergency_registration = true` is declared");
        }
    }
}

fn challenged(evidence: &RuleContext, judge: &mut Checker) {
    let has_new_contact = evidence.trace.events.iter().any(|event| matches!(event.what, EventKind::NewContact));
    if !has_new_contact && evidence.lab.subscriber.keys().is_none() {
        return;
    }
    for step in evidence.steps() {
        let message = &step.request.message;
        let is_emergency = message.address("Contact").is_some_and(|contact| contact.has_uri_param("sos"));
        let has_answer = ["Authorization", "Proxy-Authorization"].into_iter().any(|name| {
            Digest::all(message, name).any(|fields| fields.get("nonce").is_some_and(|nonce| !nonce.is_empty()))
        });
        if is_emergency && !has_answer && step.request.spi.is_none() {
            match (step.outcome(), step.status()) {
                (Some(outcome), Some(200..300)) => judge.message(false, outcome, "a challenge"),
                (_, Some(401 | 407)) => judge.mark_applied(),
                _ => {}
            }
        }
    }
}

fn lifetime(evidence: &RuleContext, judge: &mut Checker) {
    for registration in emergency(evidence).filter(|registration| registration.contact().is_some()) {
        let holds = registration.lifetime().is_some_and(|lifetime| !lifetime.is_zero());
        judge.field(holds, registration.ok, "Contact", "an expiry above 0");
    }
}

fn sos_contact(evidence: &RuleContext, judge: &mut Checker) {
    for registration in emergency(evidence) {
        let listed = registration.contact().is_some_and(|contact| contact.has_uri_param("sos"));
        judge.field(listed, registration.ok, "Contact", format_args!("<{}>", registration.register.contact.uri));
    }
}

fn only_emergency_contact(evidence: &RuleContext, judge: &mut Checker) {
    for Registration { register, ok } in emergency(evidence) {
        for contact in ok.message.addresses("Contact") {
            judge.text(contact.same_place(&register.contact), ok, contact.uri, "the emergency contact alone");
        }
    }
}

fn no_temp_gruu(evidence: &RuleContext, judge: &mut Checker) {
    for registration in emergency(evidence) {
        let gruu = registration.contact().and_then(|contact| contact.params.get("temp-gruu"));
        judge.text(gruu.is_none(), registration.ok, gruu.map_or("", |gruu| gruu.text), "no temp-gruu");
    }
}

fn gruu_sos(evidence: &RuleContext, judge: &mut Checker) {
    for registration in emergency(evidence) {
        if let Some(gruu) = registration.gruu() {
            let marked = Uri::parse(gruu).ok().and_then(Uri::sip).is_some_and(|uri| uri.param("sos").is_some());
            judge.text(marked, registration.ok, gruu, "the sos parameter in the GRUU");
        }
    }
}

fn no_service_route(evidence: &RuleContext, judge: &mut Checker) {
    for Registration { ok, .. } in emergency(evidence).filter(|_| evidence.lab.declared.via_scscf == Some(false)) {
        judge.field(ok.message.header("Service-Route").is_none(), ok, "Service-Route", "no Service-Route");
    }
}

fn path(evidence: &RuleContext, judge: &mut Checker) {
    for registration in evidence.registrations().filter(|r| r.register.message().lists("Supported", "path")) {
        judge.field(registration.last_path().is_some(), registration.ok, "Path", "the P-CSCF's Path entry");
    }
}

fn associated_uri(evidence: &RuleContext, judge: &mut Checker) {
    for registration in evidence.registrations() {
        judge.field(registration.identities().next().is_some(), registration.ok, "P-Associated-URI", "an identity");
    }
}

fn tel_uri(evidence: &RuleContext, judge: &mut Checker) {
    for registration in emergency(evidence) {
        judge.field(registration.tel().is_some(), registration.ok, "P-Associated-URI", "a tel URI");
    }
}

/// Seen in the answer to a REGISTER with no Contact, which asks for the bindings (RFC 3261 10.2.3).
fn keeps_normal(evidence: &RuleContext, judge: &mut Checker) {
    let queries =
        evidence.flows.requests(Party::Ue, "REGISTER").filter(|q| q.request.message.header("Contact").is_none());
    for query in queries {
        let Some(normal) = evidence.registration_of(query.request).filter(|r| !r.is_emergency()) else { continue };
        let between = normal.ok.index..query.request.index;
        if let Some(ok) = query.success().filter(|_| emergency(evidence).any(|e| between.contains(&e.ok.index))) {
            let kept = ok.message.addresses("Contact").any(|contact| contact.same_place(&normal.register.contact));
            judge.field(kept, ok, "Contact", format_args!("<{}> still registered", normal.register.contact.uri));
        }
    }
}

fn no_deregistration(evidence: &RuleContext, judge: &mut Checker) {
    for register in evidence.registers().filter(|register| register.is_emergency() && register.is_removal()) {
        if evidence.registration_of(register.exchange.request).is_some() {
            evidence.answered(judge, register.exchange, &[501]);
        }
    }
}

fn no_subscription(evidence: &RuleContext, judge: &mut Checker) {
    for subscribe in evidence.flows.requests(Party::Ue, "SUBSCRIBE").filter(|s| s.request.message.lists("Event", "reg"))
    {
        if evidence.registration_of(subscribe.request).is_some_and(|registration| registration.is_emergency()) {
            evidence.answered(judge, subscribe, &[489, 403]);
        }
    }
}

/// The emergency registrations that the lab declares as refused, each with its status.
fn refused<'a>(evidence: &'a RuleContext) -> impl Iterator<Item = (Register<'a>, u16)> {
    evidence.registers().filter(Register::is_emergency).filter_map(|register| {
        let home = Uri::parse(register.message().uri()).ok()?.sip()?.host.host;
        Some((register, evidence.lab.declared.refusal(home)?))
    })
}

fn refusal_status(evidence: &RuleContext, judge: &mut Checker) {
    for (register, status) in refused(evidence) {
        evidence.answered(judge, register.exchange, &[status]);
        if let Some(refusal) = register.exchange.response(|response| response.status() == Some(420)) {
            judge.field(refusal.message.lists("Unsupported", "sec-agree"), refusal, "Unsupported", "sec-agree");
        }
    }
}

fn refusal_body(evidence: &RuleContext, judge: &mut Checker) {
    for (register, _) in refused(evidence) {
        let Some(refusal) = register.exchange.response(|r| matches!(r.status(), Some(403 | 420))) else { continue };
        let Some(part) = refusal.message.part(alternative_service::MEDIA_TYPE) else {
            if evidence.lab.declared.anonymous_calls == Some(true) {
                judge.field(false, refusal, "Content-Type", alternative_service::MEDIA_TYPE);
            }
            continue;
        };
        let flaw = AlternativeService::parse(part.content).map_or_else(Some, |body| {
            let wrong_type = || (body.kind() != Some(EMERGENCY)).then(|| "another type".to_owned());
            let wrong_action =
                || body.actions().find(|action| *action != ANONYMOUS_CALL).map(|a| format!("the action {a}"));
            body.flaw().or_else(wrong_type).or_else(wrong_action)
        });
        let expected = format_args!("the type {EMERGENCY}, with no action or {ANONYMOUS_CALL}");
        judge.that(flaw.is_none(), refusal, part.content, expected, flaw.unwrap_or_default());
        judge.field(part.is_optional_render(), refusal, "Content-Disposition", "render;handling=optional");
        let is_sip =
            refusal.message.addresses("P-Asserted-Identity").any(|id| id.parsed().and_then(Uri::sip).is_some());
        judge.field(is_sip, refusal, "P-Asserted-Identity", "the P-CSCF's SIP URI");
    }
}
