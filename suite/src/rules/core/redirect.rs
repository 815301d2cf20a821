//! The 380 (Alternative Service): when it is due, and what it holds.

use super::attempt::{Attempt, State};
use crate::ims::ServiceUrn;
use crate::ims::alternative_service::{AlternativeService, EMERGENCY, EMERGENCY_REGISTRATION, MEDIA_TYPE};
use crate::rules::Level::{Note, Shall};
use crate::rules::{Checker, Rule, RuleContext};
use crate::sip::{Message, Uri};
use crate::trace::{Entry, Leg};

const CLAUSE: &str = "TS 24.229 5.2.10.5";

pub const RULES: &[Rule] = &[
    Rule {
        id: "380.content-type",
        level: Shall,
        clause: CLAUSE,
        meaning: "A 380 to an emergency call has a body of the type application/3gpp-ims+xml.",
        check: content_type,
    },
    Rule {
        id: "380.body",
        level: Shall,
        clause: "TS 24.229 5.2.10.5, 7.6",
        meaning: "The body is ims-3gpp in version 1, with an alternative-service that starts with a type and a reason.",
        check: body,
    },
    Rule { id: "380.type", level: Shall, clause: CLAUSE, meaning: "The type in the body is emergency.", check: kind },
    Rule {
        id: "380.action",
        level: Shall,
        clause: "TS 24.229 5.2.10.5, 7.6",
        meaning: "An action is emergency-registration, stands third, and is there or not as `redirect_action` declares.",
        check: action,
    },
    Rule {
        id: "380.contact",
        level: Shall,
        clause: CLAUSE,
        meaning: "A URN in Contact is an emergency URN that fits the call, and is there or not as `redirect_contact` declares.",
        check: contact,
    },
    Rule {
        id: "380.asserted-identity",
        level: Shall,
        clause: CLAUSE,
        meaning: "P-Asserted-Identity is the URI that the P-CSCF put in Path. Without it a handset ignores the 380.",
        check: asserted_identity,
    },
    Rule {
        id: "380.not-forwarded",
        level: Shall,
        clause: CLAUSE,
        meaning: "A call that gets a 380 is not also left with the PSAP.",
        check: not_forwarded,
    },
    Rule {
        id: "380.declared",
        level: Shall,
        clause: "TS 24.229 5.2.10.4",
        meaning: "On a normal registration, what `redirected` declares gets a 380.",
        check: |context, judge| is_due(context, judge, |attempt| attempt.is_declared_redirected() == Some(true)),
    },
    Rule {
        id: "380.roaming",
        level: Shall,
        clause: "TS 24.229 5.2.10.4",
        meaning: "On a normal registration, a roaming UE's emergency call gets a 380 from its home P-CSCF.",
        check: |context, judge| is_due(context, judge, |attempt| attempt.is_roaming() && attempt.is_listed()),
    },
    Rule {
        id: "380.after-failure",
        level: Shall,
        clause: "TS 24.229 5.2.10.4",
        meaning: "On a normal registration, a 480 from every next hop becomes a 380. So does any other failure if the \
                  UE dialled a number. A node behind the P-CSCF may change the PSAP's 480, so another status is only noted.",
        check: after_failure,
    },
];

pub(super) fn says_emergency(response: &Message) -> bool {
    let is_emergency = |body: Result<AlternativeService, _>| body.is_ok_and(|body| body.kind() == Some(EMERGENCY));
    response.status() == Some(380) && AlternativeService::of(response).is_some_and(is_emergency)
}

fn redirects<'a>(context: &'a RuleContext) -> impl Iterator<Item = (Attempt<'a>, &'a Entry)> {
    context.emergency_attempts().filter_map(|attempt| {
        attempt.invite().outcome().filter(|outcome| outcome.message.status() == Some(380)).map(|entry| (attempt, entry))
    })
}

/// Each 380 whose body can be read, with that body's bytes.
fn bodies<'a>(
    context: &'a RuleContext,
) -> impl Iterator<Item = (Attempt<'a>, &'a Entry, &'a [u8], AlternativeService)> {
    redirects(context).filter_map(|(attempt, entry)| {
        let content = entry.message.part(MEDIA_TYPE)?.content;
        Some((attempt, entry, content, AlternativeService::parse(content).ok()?))
    })
}

/// The element with this name, or else all of `content`.
fn element<'a>(content: &'a [u8], name: &str) -> &'a [u8] {
    let find = |text: String| memchr::memmem::find(content, text.as_bytes());
    let range = find(format!("<{name}>")).zip(find(format!("</{name}>")));
    range.and_then(|(start, end)| content.get(start..end + name.len() + 3)).unwrap_or(content)
}

fn content_type(context: &RuleContext, judge: &mut Checker) {
    for (_, entry) in redirects(context) {
        let holds = entry.message.part(MEDIA_TYPE).is_some();
        judge.field(holds, entry, "Content-Type", format_args!("a body of the type {MEDIA_TYPE}"));
    }
}

fn body(context: &RuleContext, judge: &mut Checker) {
    for (_, entry) in redirects(context) {
        if let Some(part) = entry.message.part(MEDIA_TYPE) {
            let error = AlternativeService::parse(part.content).map_or_else(Some, |body| body.error());
            judge.that(error.is_none(), entry, part.content, "a body by the schema", error.unwrap_or_default());
        }
    }
}

fn kind(context: &RuleContext, judge: &mut Checker) {
    for (_, entry, content, body) in bodies(context) {
        let holds = body.kind() == Some(EMERGENCY);
        judge.that(holds, entry, element(content, "type"), EMERGENCY, body.kind().unwrap_or("no type"));
    }
}

fn action(context: &RuleContext, judge: &mut Checker) {
    for (attempt, entry, content, body) in bodies(context) {
        let declared = context.lab.declared.redirect_action.filter(|_| attempt.is_turned_away_at_home());
        let at = element(content, "action");
        match body.actions().next() {
            None => judge.that(declared != Some(true), entry, at, EMERGENCY_REGISTRATION, "no action"),
            Some(action) if declared == Some(false) => judge.that(false, entry, at, "no action", action),
            Some(action) if action != EMERGENCY_REGISTRATION => {
                judge.that(false, entry, at, EMERGENCY_REGISTRATION, action)
            }
            Some(_) => {
                let is_third = body.children.get(2).is_some_and(|(name, _)| name == "action");
                judge.that(is_third, entry, at, "the action as the third child", "it in another place");
            }
        }
    }
}

fn contact(context: &RuleContext, judge: &mut Checker) {
    for (attempt, entry) in redirects(context) {
        let declared = context.lab.declared.redirect_contact.filter(|_| attempt.is_turned_away_at_home());
        let Some(uri) = entry.message.addresses("Contact").map(|c| c.uri).find(|uri| ServiceUrn::parse(uri).is_some())
        else {
            judge.field(declared != Some(true), entry, "Contact", "an emergency URN");
            continue;
        };
        judge.text(declared != Some(false), entry, uri, "no URN in Contact");
        // The sub-service is named only where policy asks for it.
        let fits = |urn: ServiceUrn| attempt.service().is_none_or(|due| *due == urn || urn == ServiceUrn::sos());
        let expected = attempt.service().map_or("an emergency URN".to_owned(), ServiceUrn::to_string);
        judge.text(ServiceUrn::emergency(uri).is_some_and(fits), entry, uri, expected);
    }
}

fn asserted_identity(context: &RuleContext, judge: &mut Checker) {
    for (attempt, entry) in redirects(context) {
        if let Some(path) = attempt.registration.and_then(|registration| registration.last_path()) {
            let holds = entry.message.addresses("P-Asserted-Identity").any(|id| Uri::same_text(id.uri, path));
            judge.field(holds, entry, "P-Asserted-Identity", format_args!("<{path}>, the last Path entry"));
        }
    }
}

fn not_forwarded(context: &RuleContext, judge: &mut Checker) {
    for (attempt, _) in redirects(context).filter(|_| !context.lab.has_external_psap()) {
        judge.mark_applied();
        let is_refused_outright = attempt.is_declared_redirected() == Some(true) || attempt.is_roaming();
        // Any other 380 may follow a PSAP that refused, stayed silent or was cancelled.
        let has_failed = |leg: &Leg| leg.invite.responses.is_empty() || leg.invite.status() >= Some(300);
        for leg in attempt.call.at_psap().filter(|leg| is_refused_outright || !has_failed(leg)) {
            judge.that(false, leg.invite.request, "", "no call at the PSAP, as the UE got a 380", "this INVITE");
        }
    }
}

fn is_due(context: &RuleContext, judge: &mut Checker, applies: fn(&Attempt) -> bool) {
    for attempt in context.emergency_attempts().filter(|attempt| attempt.state() == State::Normal && applies(attempt)) {
        match attempt.call.at_psap().next().filter(|_| attempt.invite().status() != Some(380)) {
            Some(leg) => judge.that(false, leg.invite.request, "", "380 to the UE", "the call at the PSAP"),
            None => context.answered(judge, attempt.invite(), &[380]),
        }
    }
}

fn after_failure(context: &RuleContext, judge: &mut Checker) {
    for attempt in
        context.emergency_attempts().filter(|attempt| attempt.state() == State::Normal && attempt.is_delivered())
    {
        let leads_to_380 = |status| status == 480 || (status >= 400 && status != 487 && attempt.dialled_a_number());
        if attempt.call.at_psap().all(|leg| leg.invite.status().is_some_and(leads_to_380)) {
            let is_changed = attempt.invite().status().is_some_and(|status| status >= 400 && !leads_to_380(status));
            judge.at_level(if is_changed { Note } else { Shall }, |judge| {
                context.answered(judge, attempt.invite(), &[380])
            });
        }
    }
}
