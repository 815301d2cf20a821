//! What a handset does after a 380 (Alternative Service).

use super::attempt::Attempt;
use crate::ims::alternative_service::{AlternativeService, EMERGENCY, EMERGENCY_REGISTRATION};
use crate::ims::conditions::CsAttempt;
use crate::ims::{Category, ServiceUrn};
use crate::rules::Level::{Note, Shall, Should};
use crate::rules::context::State;
use crate::rules::{Checker, Rule, RuleContext};
use crate::sip::Uri;
use crate::trace::Entry;

pub const RULES: &[Rule] = &[
    Rule {
        id: "ue.380-emergency-call",
        level: Shall,
        clause: "TS 24.229 5.1.2A.1.1; TS 23.167 6.1, 7.1.2",
        meaning: "When its P-CSCF answers an ordinary call with an emergency 380 and there is no CS domain, a handset \
                  makes an emergency call over IMS.",
        check: emergency_call,
    },
    Rule {
        id: "ue.380-contact",
        level: Shall,
        clause: "TS 24.229 5.1.6.8.1",
        meaning: "The emergency URN in the Contact of a 380 is the Request-URI of the next call.",
        check: contact,
    },
    Rule {
        id: "ue.380-cs",
        level: Shall,
        clause: "TS 24.229 5.1.6.8.3; TS 23.167 6.1",
        meaning: "After a 380 on an emergency registration, a handset tries the CS domain if it has one.",
        check: cs,
    },
    Rule {
        id: "ue.380-cs-type",
        level: Shall,
        clause: "TS 23.167 7.1.2",
        meaning: "If CS is chosen after a 380 to an undetected call, plain sos or a service with a CS category gives an \
                  emergency set-up. No URN, or any other, gives a normal call with the digits.",
        check: cs_type,
    },
    Rule {
        id: "ue.380-follow-up",
        level: Note,
        clause: "TS 24.229 5.1.6.8.3, 5.1.6.8.4",
        meaning: "After a 380 to an emergency call the handset calls again, on an emergency registration if that was \
                  asked for. The text also allows steps of the handset's own, which SIP need not show.",
        check: follow_up,
    },
    Rule {
        id: "ue.380-untrusted",
        level: Should,
        clause: "TS 24.229 5.1.2A.1.1",
        meaning: "A handset does not by itself follow a 380 whose P-Asserted-Identity is not the last Path entry.",
        check: untrusted,
    },
];

/// A call that got an emergency 380, and the call after it.
struct Redirected<'a> {
    call: Attempt<'a>,
    response: &'a Entry,
    asks_to_register: bool,
    is_trusted: bool,
    next: Option<Attempt<'a>>,
}

impl Redirected<'_> {
    fn contact(&self) -> Option<ServiceUrn> {
        self.response.message.addresses("Contact").find_map(|contact| ServiceUrn::emergency(contact.uri))
    }
}

fn redirected<'a>(context: &'a RuleContext) -> impl Iterator<Item = Redirected<'a>> {
    context.handset_attempts().filter_map(|call| {
        let response = call.leg.invite.outcome().filter(|outcome| outcome.message.status() == Some(380))?;
        let body = AlternativeService::of(&response.message)?.ok().filter(|body| body.kind() == Some(EMERGENCY))?;
        let path = call.registration?.last_path()?;
        Some(Redirected {
            asks_to_register: body.actions().any(|action| action == EMERGENCY_REGISTRATION),
            is_trusted: response.message.addresses("P-Asserted-Identity").any(|id| Uri::same_text(id.uri, path)),
            next: context.handset_attempts().find(|next| next.entry.index > response.index),
            response,
            call,
        })
    })
}

fn has_cs(context: &RuleContext) -> Option<bool> {
    context.conditions().map(|conditions| conditions.cs_available)
}

fn emergency_call(context: &RuleContext, judge: &mut Checker) {
    for redirect in
        redirected(context).filter(|r| r.is_trusted && !r.call.is_emergency && has_cs(context) == Some(false))
    {
        match redirect.next {
            Some(next) => judge.text(next.is_emergency, next.entry, next.message().uri(), "an emergency URN"),
            None => context.due(judge, false, redirect.response, "an emergency call after this"),
        }
    }
}

fn contact(context: &RuleContext, judge: &mut Checker) {
    for redirect in redirected(context).filter(|redirect| redirect.is_trusted) {
        if let Some((due, next)) = redirect.contact().zip(redirect.next) {
            let uri = next.message().uri();
            judge.text(ServiceUrn::emergency(uri).as_ref() == Some(&due), next.entry, uri, due);
        }
    }
}

fn cs(context: &RuleContext, judge: &mut Checker) {
    for redirect in redirected(context)
        .filter(|r| r.is_trusted && r.call.state() == State::Emergency && has_cs(context) == Some(true))
    {
        let Some((report, attempts)) = context.trace.cs_reports().last() else { continue };
        if !attempts.is_empty()
            || redirect.next.is_some()
            || report.at >= redirect.response.at + context.lab.timers.wait
        {
            judge.that(!attempts.is_empty(), redirect.response, "", "an attempt in the CS domain after this", "none");
        }
    }
}

fn cs_type(context: &RuleContext, judge: &mut Checker) {
    let Some(((_, number), (report, attempts))) = context.trace.dialling().zip(context.trace.cs_reports().last())
    else {
        return;
    };
    for redirect in redirected(context).filter(|redirect| redirect.is_trusted && !redirect.call.is_emergency) {
        let has_category = |urn: ServiceUrn| urn == ServiceUrn::sos() || Category(u8::MAX).services().contains(&urn);
        let due = if redirect.contact().is_some_and(has_category) {
            CsAttempt::Emergency
        } else {
            CsAttempt::Normal(number.clone())
        };
        let is_late = redirect.next.is_some() || report.at >= redirect.response.at + context.lab.timers.reselection;
        if !attempts.is_empty() || (is_late && context.domains().is_some_and(|domains| !domains.ems)) {
            let seen = attempts.first().map_or("no attempt there".to_owned(), |attempt| format!("`{attempt}`"));
            judge.that(
                attempts.first() == Some(&due),
                redirect.response,
                "",
                format_args!("`{due}` in the CS domain after this"),
                seen,
            );
        }
    }
}

fn follow_up(context: &RuleContext, judge: &mut Checker) {
    for redirect in
        redirected(context).filter(|r| r.is_trusted && r.call.is_emergency && has_cs(context) == Some(false))
    {
        match redirect.next {
            Some(next) => {
                let holds = !redirect.asks_to_register || next.state() == State::Emergency;
                judge.that(holds, next.entry, "", "a call on an emergency registration", "one without");
            }
            None => context.due(judge, false, redirect.response, "another call after this"),
        }
    }
}

fn untrusted(context: &RuleContext, judge: &mut Checker) {
    for redirect in redirected(context).filter(|redirect| !redirect.is_trusted && !redirect.call.is_emergency) {
        match &redirect.next {
            Some(next) => {
                let follows =
                    redirect.contact().is_some() && ServiceUrn::emergency(next.message().uri()) == redirect.contact();
                judge.message(!follows, next.entry, "no call to the Contact of that 380");
            }
            None if context.has_had(context.lab.timers.observe, redirect.response) => judge.mark_applied(),
            None => {}
        }
    }
}
