//! The 380 (Alternative Service): when it is due, and what it holds.

use crate::analysis::{Attempt, Leg, State};
use crate::ims::ServiceUrn;
use crate::ims::alternative_service::{AlternativeService, EMERGENCY, EMERGENCY_REGISTRATION, MEDIA_TYPE};
use crate::rules::Level::{Note, Shall};
use crate::rules::{Check, Checker, Needs, Rule, RuleContext};
use crate::sip::Uri;
use crate::trace::Entry;

const CLAUSE: &str = "TS 24.229 5.2.10.5";

pub const RULES: &[Rule] = &[
    CONTENT_TYPE,
    BODY,
    KIND,
    ACTION,
    CONTACT,
    ASSERTED_IDENTITY,
    NOT_FORWARDED,
    DECLARED,
    ROAMING,
    CS_MEDIA,
    AFTER_FAILURE,
];

/// A 380 whose body can be read.
struct Redirection<'a> {
    entry: &'a Entry,
    content: &'a [u8],
    body: &'a AlternativeService,
}

fn readable_380<'a>(context: &'a RuleContext, attempt: &Attempt<'a>) -> Option<Redirection<'a>> {
    let entry = attempt.redirection()?;
    Some(Redirection {
        entry,
        content: entry.message.part(MEDIA_TYPE)?.content,
        body: context.facts(entry).alternative()?,
    })
}

/// The element with this name, or else all of `content`.
fn element<'a>(content: &'a [u8], name: &str) -> &'a [u8] {
    let find = |text: String| memchr::memmem::find(content, text.as_bytes());
    let range = find(format!("<{name}>")).zip(find(format!("</{name}>")));
    range.and_then(|(start, end)| content.get(start..end + name.len() + 3)).unwrap_or(content)
}

const CONTENT_TYPE: Rule = Rule {
    id: "380.content-type",
    level: Shall,
    clause: CLAUSE,
    meaning: "A 380 to an emergency call has a body of the type application/3gpp-ims+xml.",
    needs: Needs::Nothing,
    check: Check::EmergencyCall(content_type),
};

fn content_type(_: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    let Some(entry) = attempt.redirection() else { return };
    let holds = entry.message.part(MEDIA_TYPE).is_some();
    checker.field(holds, entry, "Content-Type", format_args!("a body of the type {MEDIA_TYPE}"));
}

const BODY: Rule = Rule {
    id: "380.body",
    level: Shall,
    clause: "TS 24.229 5.2.10.5, 7.6",
    meaning: "The body is ims-3gpp in version 1, with an alternative-service that starts with a type and a reason.",
    needs: Needs::Nothing,
    check: Check::EmergencyCall(body),
};

fn body(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    let Some(entry) = attempt.redirection() else { return };
    if let Some(part) = entry.message.part(MEDIA_TYPE)
        && let Some(body) = &context.facts(entry).alternative_service
    {
        let error = body.as_ref().map_or_else(|error| Some(error.clone()), AlternativeService::error);
        checker.at(entry, part.content).require(error.is_none(), "a body by the schema", error.unwrap_or_default());
    }
}

const KIND: Rule = Rule {
    id: "380.type",
    level: Shall,
    clause: CLAUSE,
    meaning: "The type in the body is emergency.",
    needs: Needs::Nothing,
    check: Check::EmergencyCall(kind),
};

fn kind(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    let Some(Redirection { entry, content, body }) = readable_380(context, attempt) else { return };
    let holds = body.kind() == Some(EMERGENCY);
    checker.at(entry, element(content, "type")).require(holds, EMERGENCY, body.kind().unwrap_or("no type"));
}

const ACTION: Rule = Rule {
    id: "380.action",
    level: Shall,
    clause: "TS 24.229 5.2.10.5, 7.6",
    meaning: "An action is emergency-registration, stands third, and is there or not as `redirect_action` declares.",
    needs: Needs::Condition("yes; whether there is one, with `--lab`"),
    check: Check::EmergencyCall(action),
};

fn action(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    let Some(Redirection { entry, content, body }) = readable_380(context, attempt) else { return };
    let declared = if attempt.is_turned_away_at_home() { context.lab.declared.redirect_action } else { None };
    let at = element(content, "action");
    match body.actions().next() {
        None => checker.at(entry, at).require(declared != Some(true), EMERGENCY_REGISTRATION, "no action"),
        Some(action) if declared == Some(false) => checker.at(entry, at).fail("no action", action),
        Some(action) if action != EMERGENCY_REGISTRATION => checker.at(entry, at).fail(EMERGENCY_REGISTRATION, action),
        Some(_) => {
            let is_third = body.children.get(2).is_some_and(|(name, _)| name == "action");
            checker.at(entry, at).require(is_third, "the action as the third child", "it in another place");
        }
    }
}

const CONTACT: Rule = Rule {
    id: "380.contact",
    level: Shall,
    clause: CLAUSE,
    meaning: "A URN in Contact is an emergency URN that fits the call, and is there or not as `redirect_contact` declares.",
    needs: Needs::Condition("yes; whether there is one, with `--lab`"),
    check: Check::EmergencyCall(contact),
};

fn contact(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    let Some(entry) = attempt.redirection() else { return };
    let declared = if attempt.is_turned_away_at_home() { context.lab.declared.redirect_contact } else { None };
    let Some(uri) = entry.message.addresses("Contact").map(|c| c.uri).find(|uri| ServiceUrn::parse(uri).is_some())
    else {
        checker.field(declared != Some(true), entry, "Contact", "an emergency URN");
        return;
    };
    checker.text(declared != Some(false), entry, uri, "no URN in Contact");
    // The sub-service is named only where policy asks for it.
    let fits = |urn: ServiceUrn| attempt.service().is_none_or(|due| *due == urn || urn == ServiceUrn::sos());
    let expected = attempt.service().map_or("an emergency URN".to_owned(), ServiceUrn::to_string);
    checker.text(ServiceUrn::emergency(uri).is_some_and(fits), entry, uri, expected);
}

const ASSERTED_IDENTITY: Rule = Rule {
    id: "380.asserted-identity",
    level: Shall,
    clause: CLAUSE,
    meaning: "P-Asserted-Identity is the URI that the P-CSCF put in Path. Without it a handset ignores the 380.",
    needs: Needs::GRANT,
    check: Check::EmergencyCall(asserted_identity),
};

fn asserted_identity(_: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    let Some(entry) = attempt.redirection() else { return };
    if let Some(path) = attempt.registration.and_then(|registration| registration.last_path()) {
        let holds = entry.message.addresses("P-Asserted-Identity").any(|id| Uri::same_text(id.uri, path));
        checker.field(holds, entry, "P-Asserted-Identity", format_args!("<{path}>, the last Path entry"));
    }
}

const NOT_FORWARDED: Rule = Rule {
    id: "380.not-forwarded",
    level: Shall,
    clause: CLAUSE,
    meaning: "A call that gets a 380 is not also left with the PSAP.",
    needs: Needs::LiveRun,
    check: Check::EmergencyCall(not_forwarded),
};

fn not_forwarded(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    if attempt.redirection().is_none() || context.lab.has_external_psap() {
        return;
    }
    checker.mark_applied();
    let is_refused_outright = attempt.is_declared_redirected() == Some(true) || attempt.is_roaming();
    // Any other 380 may follow a PSAP that refused, stayed silent or was cancelled.
    let has_failed = |leg: &Leg| leg.invite.responses.is_empty() || leg.invite.status() >= Some(300);
    for leg in attempt.call.at_psap().filter(|leg| is_refused_outright || !has_failed(leg)) {
        checker.at_start_line(leg.invite.request).fail("no call at the PSAP, as the UE got a 380", "this INVITE");
    }
}

fn is_due(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    match attempt.call.at_psap().next() {
        Some(leg) if attempt.redirection().is_none() => {
            checker.at_start_line(leg.invite.request).fail("380 to the UE", "the call at the PSAP")
        }
        _ => context.answered(checker, attempt.invite(), &[380]),
    }
}

const AFTER_FAILURE: Rule = Rule {
    id: "380.after-failure",
    level: Shall,
    clause: "TS 24.229 5.2.10.4",
    meaning: "On a normal registration, a 480 from every next hop becomes a 380. So does any other failure if the \
              UE dialled a number. A node behind the P-CSCF may change the PSAP's 480, so another status is only noted.",
    needs: Needs::LiveRun,
    check: Check::EmergencyCall(after_failure),
};

fn after_failure(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    if attempt.state() != State::Normal || !attempt.is_delivered() {
        return;
    }
    let leads_to_380 = |status| status == 480 || (status >= 400 && status != 487 && attempt.dialled_a_number());
    if attempt.call.at_psap().all(|leg| leg.invite.status().is_some_and(leads_to_380)) {
        let is_changed = attempt.invite().status().is_some_and(|status| status >= 400 && !leads_to_380(status));
        checker.at_level(if is_changed { Note } else { Shall }, |checker| {
            context.answered(checker, attempt.invite(), &[380])
        });
    }
}

const DECLARED: Rule = Rule {
    id: "380.declared",
    level: Shall,
    clause: "TS 24.229 5.2.10.4",
    meaning: "On a normal registration, what `redirected` declares gets a 380.",
    needs: Needs::LAB_AND_REGISTRATION,
    check: Check::EmergencyCall(declared),
};

fn declared(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    if attempt.is_declared_redirected() == Some(true) {
        is_due(context, attempt, checker);
    }
}

const ROAMING: Rule = Rule {
    id: "380.roaming",
    level: Shall,
    clause: "TS 24.229 5.2.10.4",
    meaning: "On a normal registration, a roaming UE's emergency call gets a 380 from its home P-CSCF.",
    needs: Needs::LAB_AND_REGISTRATION,
    check: Check::EmergencyCall(roaming),
};

fn roaming(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    if attempt.state() == State::Normal && attempt.is_roaming() && attempt.is_listed() {
        is_due(context, attempt, checker);
    }
}

const CS_MEDIA: Rule = Rule {
    id: "380.cs-media",
    level: Shall,
    clause: "TS 24.229 5.2.10.4, 5.2.10.5",
    meaning: "On a normal registration, an emergency call whose offer asks for a circuit gets a 380.",
    needs: Needs::Condition("if the file has the registration; for a sub-service, with `--lab`"),
    check: Check::EmergencyCall(cs_media),
};

fn cs_media(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    if attempt.state() == State::Normal && attempt.is_listed() && attempt.offers_cs_media() {
        is_due(context, attempt, checker);
    }
}
