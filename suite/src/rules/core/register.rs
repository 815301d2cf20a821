//! Emergency registration at the P-CSCF and the S-CSCF.

use crate::analysis::{Register, Registration};
use crate::ims::alternative_service::{self, ANONYMOUS_CALL, AlternativeService, EMERGENCY};
use crate::ims::{contact, sec_agree};
use crate::rules::Level::{Note, Shall};
use crate::rules::{Check, Checker, Needs, Rule, RuleContext};
use crate::sip::{Digest, Message, Uri};
use crate::trace::{EventKind, Role};

pub const RULES: &[Rule] = &[
    SERVED,
    CHALLENGED,
    LIFETIME,
    DECLARED_LIFETIME,
    SOS_CONTACT,
    ONLY_EMERGENCY_CONTACT,
    NO_TEMP_GRUU,
    GRUU_SOS,
    NO_SERVICE_ROUTE,
    PATH,
    ASSOCIATED_URI,
    TEL_URI,
    KEEPS_NORMAL,
    NO_DEREGISTRATION,
    NO_SUBSCRIPTION,
    REFUSAL_STATUS,
    REFUSAL_BODY,
];

/// What the S-CSCF must put into its 200 is not due where the P-CSCF answers by itself.
fn is_granted_by_pcscf(context: &RuleContext, registration: &Registration) -> bool {
    context.lab.declared.is_for_giba(&registration.request.message)
}

const SERVED: Rule = Rule {
    id: "register.served",
    level: Shall,
    clause: "TS 24.229 5.4.8.2, 5.2.10.5",
    meaning: "Where `emergency_registration = true` is declared, credentials that are good for a normal registration \
              get an emergency one.",
    needs: Needs::LiveRun,
    check: Check::Register(served),
};

fn served(context: &RuleContext, register: &Register, checker: &mut Checker) {
    let lab = context.lab;
    if !register.is_emergency() || register.is_removal() || register.message().uri() != format!("sip:{}", lab.domain) {
        return;
    }
    let Some(outcome) = register.transaction.outcome() else { return };
    let is_normal_granted =
        context.registrations.granted.iter().any(|later| !later.is_emergency() && later.ok.index > outcome.index);
    if outcome.message.is_success() {
        checker.mark_applied();
    } else if is_normal_granted && lab.declared.emergency_registration == Some(true) {
        checker.message(false, outcome, "200, as `emergency_registration = true` is declared");
    }
}

const CHALLENGED: Rule = Rule {
    id: "register.challenged",
    level: Shall,
    clause: "TS 24.229 5.4.8.2, 5.4.1.2.1, 5.4.1.2.2A",
    meaning: "An emergency registration is authenticated as a normal one is. With IMS AKA each unprotected REGISTER \
              is challenged, and with digest at least one for a new contact.",
    needs: Needs::Condition("if the REGISTER is an unprotected one for IMS AKA"),
    check: Check::Trace(challenged),
};

fn challenged(context: &RuleContext, checker: &mut Checker) {
    let has_new_contact = context.trace.events.iter().any(|event| matches!(event.what, EventKind::NewContact));
    let is_due = |register: &Message| match context.trace.capture {
        Some(_) => begins_aka(register),
        None => has_new_contact || context.lab.subscriber.keys().is_some(),
    };
    for step in context.authentication.steps.iter() {
        let message = &step.request.message;
        if !contact::is_emergency_in(message) {
            continue;
        }
        let has_answer = ["Authorization", "Proxy-Authorization"].into_iter().any(|name| {
            Digest::all(message, name).any(|fields| fields.get("nonce").is_some_and(|nonce| !nonce.is_empty()))
        });
        if !has_answer && is_due(message) && step.request.spi.is_none() && !context.lab.declared.is_for_giba(message) {
            match (step.outcome(), step.status()) {
                (Some(outcome), Some(200..300)) => checker.message(false, outcome, "a challenge"),
                (_, Some(401 | 407)) => checker.mark_applied(),
                _ => {}
            }
        }
    }
}

/// Whether a REGISTER shows by itself that it asks for IMS AKA, outside any security association. One for GIBA has no
/// Authorization, and one that names no mechanism may be known by its line or by an earlier digest challenge.
fn begins_aka(register: &Message) -> bool {
    let Some(credentials) = Digest::all(register, "Authorization").next() else { return false };
    let offers_ipsec = !sec_agree::Entry::all(register, sec_agree::CLIENT).is_empty();
    !register.has(sec_agree::VERIFY) && (offers_ipsec || credentials.is_aka())
}

const LIFETIME: Rule = Rule {
    id: "register.lifetime",
    level: Shall,
    clause: "TS 24.229 5.4.8.2; RFC 3261 10.3",
    meaning: "The 200 to an emergency registration gives the contact a lifetime above zero.",
    needs: Needs::Nothing,
    check: Check::EmergencyRegistration(lifetime),
};

fn lifetime(_: &RuleContext, registration: &Registration, checker: &mut Checker) {
    if registration.binding().is_none() {
        return;
    }
    let holds = registration.lifetime().is_some_and(|lifetime| !lifetime.is_zero());
    checker.field(holds, registration.ok, "Contact", "an expiry above 0");
}

const DECLARED_LIFETIME: Rule = Rule {
    id: "register.declared-lifetime",
    level: Shall,
    clause: "TS 24.229 5.4.8.2; TS 23.167 6.2.4",
    meaning: "An emergency registration that asks for more than `emergency_expires` declares is granted just that.",
    needs: Needs::Core,
    check: Check::EmergencyRegistration(declared_lifetime),
};

fn declared_lifetime(context: &RuleContext, registration: &Registration, checker: &mut Checker) {
    let (Some(declared), Some(granted)) = (context.lab.declared.emergency_expires, registration.lifetime()) else {
        return;
    };
    let asks_for_more =
        registration.request.message.expiry(registration.contact).is_some_and(|asked| asked >= declared);
    if asks_for_more && !is_granted_by_pcscf(context, registration) {
        // A registrar that counts whole seconds may have seen one pass.
        let holds = (u64::from(declared) - 1..=u64::from(declared)).contains(&granted.as_secs());
        checker.field(holds, registration.ok, "Contact", format_args!("an expiry of {declared}"));
    }
}

const SOS_CONTACT: Rule = Rule {
    id: "register.sos-contact",
    level: Shall,
    clause: "TS 24.229 5.4.8.2",
    meaning: "The 200 to an emergency registration lists the contact, with sos as a parameter of its URI.",
    needs: Needs::Nothing,
    check: Check::EmergencyRegistration(sos_contact),
};

fn sos_contact(_: &RuleContext, registration: &Registration, checker: &mut Checker) {
    let listed = registration.binding().is_some_and(contact::is_emergency);
    checker.field(listed, registration.ok, "Contact", format_args!("<{}>", registration.contact.uri));
}

const ONLY_EMERGENCY_CONTACT: Rule = Rule {
    id: "register.only-emergency-contact",
    level: Shall,
    clause: "TS 24.229 5.4.8.2",
    meaning: "The 200 to an emergency registration lists no other contact.",
    needs: Needs::Nothing,
    check: Check::EmergencyRegistration(only_emergency_contact),
};

fn only_emergency_contact(_: &RuleContext, registration: &Registration, checker: &mut Checker) {
    for contact in registration.ok.message.addresses("Contact") {
        checker.text(
            contact.same_place(registration.contact),
            registration.ok,
            contact.uri,
            "the emergency contact alone",
        );
    }
}

const NO_TEMP_GRUU: Rule = Rule {
    id: "register.no-temp-gruu",
    level: Shall,
    clause: "TS 24.229 5.4.8.2",
    meaning: "An emergency registration gets no temporary GRUU.",
    needs: Needs::Nothing,
    check: Check::EmergencyRegistration(no_temp_gruu),
};

fn no_temp_gruu(_: &RuleContext, registration: &Registration, checker: &mut Checker) {
    let gruu = registration.binding().and_then(|contact| contact.params.get("temp-gruu"));
    checker.text(gruu.is_none(), registration.ok, gruu.map_or("", |gruu| gruu.text), "no temp-gruu");
}

const GRUU_SOS: Rule = Rule {
    id: "register.gruu-sos",
    level: Note,
    clause: "TS 24.229 5.4.8.2",
    meaning: "The public GRUU of an emergency registration has the sos parameter. Only a NOTE says so.",
    needs: Needs::Nothing,
    check: Check::EmergencyRegistration(gruu_sos),
};

fn gruu_sos(_: &RuleContext, registration: &Registration, checker: &mut Checker) {
    if let Some(gruu) = registration.gruu() {
        let marked = Uri::parse(gruu).ok().and_then(Uri::sip).is_some_and(|uri| uri.param("sos").is_some());
        checker.text(marked, registration.ok, gruu, "the sos parameter in the GRUU");
    }
}

const NO_SERVICE_ROUTE: Rule = Rule {
    id: "register.no-service-route",
    level: Shall,
    clause: "TS 24.229 5.4.8.2",
    meaning: "An emergency registration gets no Service-Route where `via_scscf = false` is declared.",
    needs: Needs::Core,
    check: Check::EmergencyRegistration(no_service_route),
};

fn no_service_route(context: &RuleContext, registration: &Registration, checker: &mut Checker) {
    if context.lab.declared.via_scscf != Some(false) {
        return;
    }
    let ok = registration.ok;
    checker.field(ok.message.header("Service-Route").is_none(), ok, "Service-Route", "no Service-Route");
}

const PATH: Rule = Rule {
    id: "register.path",
    level: Shall,
    clause: "TS 24.229 5.4.1.2.2F",
    meaning: "The 200 to a registration returns the Path, which the UE needs to trust a 380.",
    needs: Needs::Nothing,
    check: Check::Registration(path),
};

fn path(context: &RuleContext, registration: &Registration, checker: &mut Checker) {
    if !registration.request.message.lists("Supported", "path") || is_granted_by_pcscf(context, registration) {
        return;
    }
    checker.field(registration.last_path().is_some(), registration.ok, "Path", "the P-CSCF's Path entry");
}

const ASSOCIATED_URI: Rule = Rule {
    id: "register.associated-uri",
    level: Shall,
    clause: "TS 24.229 5.4.1.2.2F",
    meaning: "The 200 to a registration lists the registered identities in P-Associated-URI.",
    needs: Needs::Nothing,
    check: Check::Registration(associated_uri),
};

fn associated_uri(_: &RuleContext, registration: &Registration, checker: &mut Checker) {
    checker.field(registration.identities().next().is_some(), registration.ok, "P-Associated-URI", "an identity");
}

const TEL_URI: Rule = Rule {
    id: "register.tel-uri",
    level: Shall,
    clause: "TS 23.167 4.2",
    meaning: "The implicit set of an emergency registration holds a tel URI for a call-back.",
    needs: Needs::Nothing,
    check: Check::EmergencyRegistration(tel_uri),
};

fn tel_uri(context: &RuleContext, registration: &Registration, checker: &mut Checker) {
    if is_granted_by_pcscf(context, registration) {
        return;
    }
    checker.field(registration.tel().is_some(), registration.ok, "P-Associated-URI", "a tel URI");
}

const KEEPS_NORMAL: Rule = Rule {
    id: "register.keeps-normal",
    level: Shall,
    clause: "TS 24.229 5.4.8.2",
    meaning: "An emergency registration leaves the normal registration in place.",
    needs: Needs::LiveRun,
    check: Check::Trace(keeps_normal),
};

/// Seen in the answer to a REGISTER with no Contact, which asks for the bindings (RFC 3261 10.2.3).
fn keeps_normal(context: &RuleContext, checker: &mut Checker) {
    let queries = context.flow.requests(Role::Ue, "REGISTER").filter(|q| q.request.message.header("Contact").is_none());
    for query in queries {
        let Some(normal) = context.registrations.used_by(query.request).filter(|r| !r.is_emergency()) else { continue };
        let between = normal.ok.index..query.request.index;
        if let Some(ok) = query.success()
            && context.registrations.granted.iter().any(|own| own.is_emergency() && between.contains(&own.ok.index))
        {
            let kept = ok.message.addresses("Contact").any(|contact| contact.same_place(normal.contact));
            checker.field(kept, ok, "Contact", format_args!("<{}> still registered", normal.contact.uri));
        }
    }
}

const NO_DEREGISTRATION: Rule = Rule {
    id: "register.no-deregistration",
    level: Shall,
    clause: "TS 24.229 5.4.8.3",
    meaning: "An attempt to remove an emergency registration gets 501.",
    needs: Needs::GRANT,
    check: Check::Register(no_deregistration),
};

fn no_deregistration(context: &RuleContext, register: &Register, checker: &mut Checker) {
    if !register.is_emergency() || !register.is_removal() {
        return;
    }
    if context.registrations.used_by(register.transaction.request).is_some() {
        context.answered(checker, register.transaction, &[501]);
    }
}

const NO_SUBSCRIPTION: Rule = Rule {
    id: "register.no-subscription",
    level: Shall,
    clause: "TS 24.229 5.4.8.6, 5.2.10.3",
    meaning: "A subscription to `reg` from an emergency contact gets the S-CSCF's 489 or the P-CSCF's 403.",
    needs: Needs::GRANT,
    check: Check::Trace(no_subscription),
};

fn no_subscription(context: &RuleContext, checker: &mut Checker) {
    for subscribe in context.flow.requests(Role::Ue, "SUBSCRIBE").filter(|s| s.request.message.lists("Event", "reg")) {
        if context.registrations.used_by(subscribe.request).is_some_and(|registration| registration.is_emergency()) {
            context.answered(checker, subscribe, &[489, 403]);
        }
    }
}

/// The status with which the lab declares this emergency registration to be refused.
fn declared_refusal(context: &RuleContext, register: &Register) -> Option<u16> {
    if !register.is_emergency() || context.lab.declared.is_for_giba(register.message()) {
        return None;
    }
    context.lab.declared.refusal(register.message().request_uri()?.sip()?.host.host)
}

const REFUSAL_STATUS: Rule = Rule {
    id: "refusal.status",
    level: Shall,
    clause: "TS 24.229 5.2.10.5",
    meaning: "An emergency registration that policy refuses gets 403, or 420 with sec-agree as unsupported.",
    needs: Needs::Core,
    check: Check::Register(refusal_status),
};

fn refusal_status(context: &RuleContext, register: &Register, checker: &mut Checker) {
    let Some(status) = declared_refusal(context, register) else { return };
    context.answered(checker, register.transaction, &[status]);
    if let Some(refusal) = register.transaction.response(|response| response.status() == Some(420)) {
        checker.field(refusal.message.lists("Unsupported", "sec-agree"), refusal, "Unsupported", "sec-agree");
    }
}

const REFUSAL_BODY: Rule = Rule {
    id: "refusal.body",
    level: Shall,
    clause: "TS 24.229 5.2.10.5",
    meaning: "Where anonymous calls are served, the refusal has the emergency body, marked as optional, and the \
              P-CSCF's identity.",
    needs: Needs::Core,
    check: Check::Register(refusal_body),
};

fn refusal_body(context: &RuleContext, register: &Register, checker: &mut Checker) {
    if declared_refusal(context, register).is_none() {
        return;
    }
    let Some(refusal) = register.transaction.response(|r| matches!(r.status(), Some(403 | 420))) else { return };
    let Some(part) = refusal.message.part(alternative_service::MEDIA_TYPE) else {
        if context.lab.declared.anonymous_calls == Some(true) {
            checker.field(false, refusal, "Content-Type", alternative_service::MEDIA_TYPE);
        }
        return;
    };
    let error = AlternativeService::parse(part.content).map_or_else(Some, |body| {
        let wrong_type = || (body.kind() != Some(EMERGENCY)).then(|| "another type".to_owned());
        let wrong_action =
            || body.actions().find(|action| *action != ANONYMOUS_CALL).map(|a| format!("the action {a}"));
        body.error().or_else(wrong_type).or_else(wrong_action)
    });
    let expected = format_args!("the type {EMERGENCY}, with no action or {ANONYMOUS_CALL}");
    checker.at(refusal, part.content).require(error.is_none(), expected, error.unwrap_or_default());
    checker.field(part.is_optional_render(), refusal, "Content-Disposition", "render;handling=optional");
    let is_sip = refusal.message.addresses("P-Asserted-Identity").any(|id| id.parsed().and_then(Uri::sip).is_some());
    checker.field(is_sip, refusal, "P-Asserted-Identity", "the P-CSCF's SIP URI");
}
