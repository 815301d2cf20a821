//! Emergency registration at the P-CSCF and the S-CSCF.

use crate::ims::alternative_service::{self, ANONYMOUS_CALL, AlternativeService, EMERGENCY};
use crate::rules::Level::{Note, Shall};
use crate::rules::context::{Register, Registration};
use crate::rules::{Checker, Rule, RuleContext};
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

fn emergency<'a>(context: &'a RuleContext) -> impl Iterator<Item = Registration<'a>> {
    context.registrations().filter(Registration::is_emergency)
}

fn served(context: &RuleContext, judge: &mut Checker) {
    let lab = context.lab;
    let is_own = |register: &Register| {
        register.is_emergency() && !register.is_removal() && register.message().uri() == format!("sip:{}", lab.domain)
    };
    for register in context.registers().filter(is_own) {
        let Some(outcome) = register.transaction.outcome() else { continue };
        let is_normal_granted =
            context.registrations().any(|later| !later.is_emergency() && later.ok.index > outcome.index);
        if outcome.message.is_success() {
            judge.mark_applied();
        } else if is_normal_granted && lab.declared.emergency_registration == Some(true) {
            judge.message(false, outcome, "200, as `emergency_registration = true` is declared");
        }
    }
}

fn challenged(context: &RuleContext, judge: &mut Checker) {
    let has_new_contact = context.trace.events.iter().any(|event| matches!(event.what, EventKind::NewContact));
    if !has_new_contact && context.lab.subscriber.keys().is_none() {
        return;
    }
    for step in context.steps() {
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

fn lifetime(context: &RuleContext, judge: &mut Checker) {
    for registration in emergency(context).filter(|registration| registration.contact().is_some()) {
        let holds = registration.lifetime().is_some_and(|lifetime| !lifetime.is_zero());
        judge.field(holds, registration.ok, "Contact", "an expiry above 0");
    }
}

fn sos_contact(context: &RuleContext, judge: &mut Checker) {
    for registration in emergency(context) {
        let listed = registration.contact().is_some_and(|contact| contact.has_uri_param("sos"));
        judge.field(listed, registration.ok, "Contact", format_args!("<{}>", registration.register.contact.uri));
    }
}

fn only_emergency_contact(context: &RuleContext, judge: &mut Checker) {
    for Registration { register, ok } in emergency(context) {
        for contact in ok.message.addresses("Contact") {
            judge.text(contact.same_place(&register.contact), ok, contact.uri, "the emergency contact alone");
        }
    }
}

fn no_temp_gruu(context: &RuleContext, judge: &mut Checker) {
    for registration in emergency(context) {
        let gruu = registration.contact().and_then(|contact| contact.params.get("temp-gruu"));
        judge.text(gruu.is_none(), registration.ok, gruu.map_or("", |gruu| gruu.text), "no temp-gruu");
    }
}

fn gruu_sos(context: &RuleContext, judge: &mut Checker) {
    for registration in emergency(context) {
        if let Some(gruu) = registration.gruu() {
            let marked = Uri::parse(gruu).ok().and_then(Uri::sip).is_some_and(|uri| uri.param("sos").is_some());
            judge.text(marked, registration.ok, gruu, "the sos parameter in the GRUU");
        }
    }
}

fn no_service_route(context: &RuleContext, judge: &mut Checker) {
    for Registration { ok, .. } in emergency(context).filter(|_| context.lab.declared.via_scscf == Some(false)) {
        judge.field(ok.message.header("Service-Route").is_none(), ok, "Service-Route", "no Service-Route");
    }
}

fn path(context: &RuleContext, judge: &mut Checker) {
    for registration in context.registrations().filter(|r| r.register.message().lists("Supported", "path")) {
        judge.field(registration.last_path().is_some(), registration.ok, "Path", "the P-CSCF's Path entry");
    }
}

fn associated_uri(context: &RuleContext, judge: &mut Checker) {
    for registration in context.registrations() {
        judge.field(registration.identities().next().is_some(), registration.ok, "P-Associated-URI", "an identity");
    }
}

fn tel_uri(context: &RuleContext, judge: &mut Checker) {
    for registration in emergency(context) {
        judge.field(registration.tel().is_some(), registration.ok, "P-Associated-URI", "a tel URI");
    }
}

/// Seen in the answer to a REGISTER with no Contact, which asks for the bindings (RFC 3261 10.2.3).
fn keeps_normal(context: &RuleContext, judge: &mut Checker) {
    let queries =
        context.analysis.requests(Party::Ue, "REGISTER").filter(|q| q.request.message.header("Contact").is_none());
    for query in queries {
        let Some(normal) = context.registration_of(query.request).filter(|r| !r.is_emergency()) else { continue };
        let between = normal.ok.index..query.request.index;
        if let Some(ok) = query.success().filter(|_| emergency(context).any(|e| between.contains(&e.ok.index))) {
            let kept = ok.message.addresses("Contact").any(|contact| contact.same_place(&normal.register.contact));
            judge.field(kept, ok, "Contact", format_args!("<{}> still registered", normal.register.contact.uri));
        }
    }
}

fn no_deregistration(context: &RuleContext, judge: &mut Checker) {
    for register in context.registers().filter(|register| register.is_emergency() && register.is_removal()) {
        if context.registration_of(register.transaction.request).is_some() {
            context.answered(judge, register.transaction, &[501]);
        }
    }
}

fn no_subscription(context: &RuleContext, judge: &mut Checker) {
    for subscribe in
        context.analysis.requests(Party::Ue, "SUBSCRIBE").filter(|s| s.request.message.lists("Event", "reg"))
    {
        if context.registration_of(subscribe.request).is_some_and(|registration| registration.is_emergency()) {
            context.answered(judge, subscribe, &[489, 403]);
        }
    }
}

/// The emergency registrations that the lab declares as refused, each with its status.
fn refused<'a>(context: &'a RuleContext) -> impl Iterator<Item = (Register<'a>, u16)> {
    context.registers().filter(Register::is_emergency).filter_map(|register| {
        let home = Uri::parse(register.message().uri()).ok()?.sip()?.host.host;
        Some((register, context.lab.declared.refusal(home)?))
    })
}

fn refusal_status(context: &RuleContext, judge: &mut Checker) {
    for (register, status) in refused(context) {
        context.answered(judge, register.transaction, &[status]);
        if let Some(refusal) = register.transaction.response(|response| response.status() == Some(420)) {
            judge.field(refusal.message.lists("Unsupported", "sec-agree"), refusal, "Unsupported", "sec-agree");
        }
    }
}

fn refusal_body(context: &RuleContext, judge: &mut Checker) {
    for (register, _) in refused(context) {
        let Some(refusal) = register.transaction.response(|r| matches!(r.status(), Some(403 | 420))) else { continue };
        let Some(part) = refusal.message.part(alternative_service::MEDIA_TYPE) else {
            if context.lab.declared.anonymous_calls == Some(true) {
                judge.field(false, refusal, "Content-Type", alternative_service::MEDIA_TYPE);
            }
            continue;
        };
        let error = AlternativeService::parse(part.content).map_or_else(Some, |body| {
            let wrong_type = || (body.kind() != Some(EMERGENCY)).then(|| "another type".to_owned());
            let wrong_action =
                || body.actions().find(|action| *action != ANONYMOUS_CALL).map(|a| format!("the action {a}"));
            body.error().or_else(wrong_type).or_else(wrong_action)
        });
        let expected = format_args!("the type {EMERGENCY}, with no action or {ANONYMOUS_CALL}");
        judge.that(error.is_none(), refusal, part.content, expected, error.unwrap_or_default());
        judge.field(part.is_optional_render(), refusal, "Content-Disposition", "render;handling=optional");
        let is_sip =
            refusal.message.addresses("P-Asserted-Identity").any(|id| id.parsed().and_then(Uri::sip).is_some());
        judge.field(is_sip, refusal, "P-Asserted-Identity", "the P-CSCF's SIP URI");
    }
}
