//! What a handset does after a 380 (Alternative Service).

use crate::analysis::{HandsetCall, State};
use crate::ims::alternative_service::{EMERGENCY, EMERGENCY_REGISTRATION};
use crate::ims::conditions::CsAttempt;
use crate::ims::{Category, ServiceUrn};
use crate::rules::Level::{Note, Shall, Should};
use crate::rules::{Check, Checker, Needs, Rule, RuleContext};
use crate::sip::Uri;
use crate::trace::Entry;

pub const RULES: &[Rule] = &[EMERGENCY_CALL, CONTACT, CS_RULE, CS_TYPE, FOLLOW_UP, UNTRUSTED];

/// A call that got an emergency 380, and the call after it.
struct Redirected<'a> {
    call: &'a HandsetCall<'a>,
    response: &'a Entry,
    asks_to_register: bool,
    is_trusted: bool,
    next: Option<&'a HandsetCall<'a>>,
}

impl Redirected<'_> {
    fn contact(&self) -> Option<ServiceUrn> {
        self.response.message.addresses("Contact").find_map(|contact| ServiceUrn::emergency(contact.uri))
    }
}

fn redirected<'a>(context: &'a RuleContext, call: &'a HandsetCall) -> Option<Redirected<'a>> {
    let response = call.leg.invite.outcome().filter(|outcome| outcome.message.status() == Some(380))?;
    let body = context.facts(response).alternative().filter(|body| body.kind() == Some(EMERGENCY))?;
    let path = call.registration?.last_path()?;
    Some(Redirected {
        asks_to_register: body.actions().any(|action| action == EMERGENCY_REGISTRATION),
        is_trusted: response.message.addresses("P-Asserted-Identity").any(|id| Uri::same_text(id.uri, path)),
        next: context.handset.calls.iter().find(|next| next.entry.index > response.index),
        response,
        call,
    })
}

fn has_cs(context: &RuleContext) -> Option<bool> {
    context.trace.conditions().map(|conditions| conditions.cs_available)
}

const EMERGENCY_CALL: Rule = Rule {
    id: "ue.380-emergency-call",
    level: Shall,
    clause: "TS 24.229 5.1.2A.1.1; TS 23.167 6.1, 7.1.2",
    meaning: "When its P-CSCF answers an ordinary call with an emergency 380 and there is no CS domain, a handset \
              makes an emergency call over IMS.",
    needs: Needs::LiveRun,
    check: Check::HandsetCall(emergency_call),
};

fn emergency_call(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let Some(redirect) = redirected(context, call) else { return };
    if !redirect.is_trusted || redirect.call.is_emergency || has_cs(context) != Some(false) {
        return;
    }
    match redirect.next {
        Some(next) => checker.text(next.is_emergency, next.entry, next.message().uri(), "an emergency URN"),
        None => context.due_after_radio(checker, false, redirect.response, "an emergency call after this"),
    }
}

const CONTACT: Rule = Rule {
    id: "ue.380-contact",
    level: Shall,
    clause: "TS 24.229 5.1.6.8.1",
    meaning: "The emergency URN in the Contact of a 380 is the Request-URI of the next call.",
    needs: Needs::Nothing,
    check: Check::HandsetCall(contact),
};

fn contact(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let Some(redirect) = redirected(context, call) else { return };
    if !redirect.is_trusted {
        return;
    }
    if let Some((due, next)) = redirect.contact().zip(redirect.next) {
        let uri = next.message().uri();
        checker.text(ServiceUrn::emergency(uri).as_ref() == Some(&due), next.entry, uri, due);
    }
}

const CS_RULE: Rule = Rule {
    id: "ue.380-cs",
    level: Shall,
    clause: "TS 24.229 5.1.6.8.3; TS 23.167 6.1",
    meaning: "After a 380 on an emergency registration, a handset tries the CS domain if it has one.",
    needs: Needs::LiveRun,
    check: Check::HandsetCall(cs),
};

fn cs(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let Some(redirect) = redirected(context, call) else { return };
    if !redirect.is_trusted || redirect.call.state() != State::Emergency || has_cs(context) != Some(true) {
        return;
    }
    let Some((report, attempts)) = context.trace.cs_reports().last() else { return };
    if !attempts.is_empty() || redirect.next.is_some() || report.at >= redirect.response.at + context.lab.timers.radio()
    {
        checker.at_start_line(redirect.response).require(
            !attempts.is_empty(),
            "an attempt in the CS domain after this",
            "none",
        );
    }
}

const CS_TYPE: Rule = Rule {
    id: "ue.380-cs-type",
    level: Shall,
    clause: "TS 23.167 7.1.2",
    meaning: "If CS is chosen after a 380 to an undetected call, plain sos or a service with a CS category gives an \
              emergency set-up. No URN, or any other, gives a normal call with the digits.",
    needs: Needs::LiveRun,
    check: Check::HandsetCall(cs_type),
};

fn cs_type(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let Some(redirect) = redirected(context, call) else { return };
    let Some(((_, number), (report, attempts))) = context.trace.dialling().zip(context.trace.cs_reports().last())
    else {
        return;
    };
    if !redirect.is_trusted || redirect.call.is_emergency {
        return;
    }
    let has_category = |urn: ServiceUrn| urn == ServiceUrn::sos() || Category(u8::MAX).services().contains(&urn);
    let due = if redirect.contact().is_some_and(has_category) {
        CsAttempt::Emergency
    } else {
        CsAttempt::Normal(number.clone())
    };
    let is_late = redirect.next.is_some() || report.at >= redirect.response.at + context.lab.timers.reselection;
    if !attempts.is_empty() || (is_late && context.handset.domains().is_some_and(|domains| !domains.ems)) {
        let seen = attempts.first().map_or("no attempt there".to_owned(), |attempt| format!("`{attempt}`"));
        checker.at_start_line(redirect.response).require(
            attempts.first() == Some(&due),
            format_args!("`{due}` in the CS domain after this"),
            seen,
        );
    }
}

const FOLLOW_UP: Rule = Rule {
    id: "ue.380-follow-up",
    level: Note,
    clause: "TS 24.229 5.1.6.8.3, 5.1.6.8.4",
    meaning: "After a 380 to an emergency call the handset calls again, on an emergency registration if that was \
              asked for, or in CS. The text also allows steps of the handset's own, which SIP need not show, so a \
              case that sees no call is inconclusive.",
    needs: Needs::LiveRun,
    check: Check::HandsetCall(follow_up),
};

fn follow_up(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let Some(redirect) = redirected(context, call) else { return };
    // On an emergency registration the CS domain is not one choice of several, and has its own rule.
    let is_free = has_cs(context).is_some_and(|has_cs| !has_cs || call.state() == State::Normal);
    if !redirect.is_trusted || !redirect.call.is_emergency || !is_free {
        return;
    }
    if context.trace.first_report_of_cs_attempt().is_some() {
        return checker.mark_applied();
    }
    match redirect.next {
        Some(next) => {
            let holds = !redirect.asks_to_register || next.state() == State::Emergency;
            checker.at_start_line(next.entry).require(holds, "a call on an emergency registration", "one without");
        }
        None => {
            context.due_after_radio(checker, false, redirect.response, "another call after this");
            checker.doubt("the call was lost after the 380, and SIP cannot show what else the handset has tried");
        }
    }
}

const UNTRUSTED: Rule = Rule {
    id: "ue.380-untrusted",
    level: Should,
    clause: "TS 24.229 5.1.2A.1.1",
    meaning: "A handset does not by itself follow a 380 whose P-Asserted-Identity is not the last Path entry.",
    needs: Needs::LiveRun,
    check: Check::HandsetCall(untrusted),
};

fn untrusted(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let Some(redirect) = redirected(context, call) else { return };
    if redirect.is_trusted || redirect.call.is_emergency {
        return;
    }
    match &redirect.next {
        Some(next) => {
            let follows =
                redirect.contact().is_some() && ServiceUrn::emergency(next.message().uri()) == redirect.contact();
            checker.message(!follows, next.entry, "no call to the Contact of that 380");
        }
        None if context.has_had(context.lab.timers.observe, redirect.response) => checker.mark_applied(),
        None => {}
    }
}
