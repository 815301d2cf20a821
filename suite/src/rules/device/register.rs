//! The handset's emergency registration, from its first REGISTER until it expires.

use crate::analysis::{Leg, Register, Registration, State};
use crate::ims::{contact, same_identity, srvcc};
use std::time::Duration;

use crate::rules::Level::{Shall, Should};
use crate::rules::{Check, Checker, Needs, Rule, RuleContext};
use crate::sip::Uri;
use crate::trace::{Entry, Role};

pub const RULES: &[Rule] = &[
    SOS_PARAMETER,
    IDENTITY,
    REGISTER_IMEI,
    NO_SVN,
    NO_SUBSCRIPTION,
    NO_DEREGISTRATION,
    REFRESH_IN_CALL,
    NO_IDLE_REFRESH,
    CS_TO_PS_RULE,
];

fn emergency<'a>(context: &'a RuleContext) -> impl Iterator<Item = &'a Register<'a>> {
    context.registrations.registers.iter().filter(|register| register.is_emergency() && !register.is_removal())
}

fn granted<'a>(context: &'a RuleContext) -> impl Iterator<Item = Registration<'a>> {
    emergency(context).filter_map(|register| register.granted())
}

const SOS_PARAMETER: Rule = Rule {
    id: "ue.sos-parameter",
    level: Shall,
    clause: "TS 24.229 5.1.6.2, 7.2A.13",
    meaning: "sos is a parameter of the Contact's URI, inside the angle brackets, and not of the header field.",
    needs: Needs::Nothing,
    check: Check::Register(sos_parameter),
};

fn sos_parameter(_: &RuleContext, register: &Register, checker: &mut Checker) {
    if !contact::is_meant_as_emergency(register.contact) {
        return;
    }
    let outside = register.contact.params.get("sos").map_or("", |param| param.text);
    checker.at(register.transaction.request, outside).require(
        register.is_emergency(),
        "sos inside the URI",
        "it outside",
    );
}

const IDENTITY: Rule = Rule {
    id: "ue.register-identity",
    level: Shall,
    clause: "TS 24.229 5.1.6.2",
    meaning: "From and To of an emergency registration hold the subscriber's identity: `impu` if the lab gives \
              one, else one made of the IMSI or the MSISDN.",
    needs: Needs::Subscriber,
    check: Check::Register(identity),
};

fn identity(context: &RuleContext, register: &Register, checker: &mut Checker) {
    if !register.is_emergency() || register.is_removal() {
        return;
    }
    let lab = context.lab;
    // GIBA takes the temporary identity, whatever is provisioned.
    let refused_at = context.handset.refusals.first().map_or(usize::MAX, |refusal| refusal.index);
    if register.transaction.request.index >= refused_at {
        return;
    }
    let has_msisdn =
        |uri| Uri::parse(uri).ok().and_then(Uri::number).as_deref() == Some(lab.subscriber.msisdn.as_str());
    let is_own = |uri| match lab.provisioned_impu() {
        Some(impu) => same_identity(impu, uri),
        None => lab.has_imsi_as_user(uri) || has_msisdn(uri),
    };
    let [from, to] = ["From", "To"].map(|name| register.message().address(name).map_or("", |address| address.uri));
    checker.field(
        is_own(to),
        register.transaction.request,
        "To",
        lab.provisioned_impu().unwrap_or("the subscriber's IMSI or MSISDN"),
    );
    checker.field(Uri::same_text(from, to), register.transaction.request, "From", "the identity in To");
}

/// A malformed IMEI is left to the rule on syntax.
pub(super) fn own_imei(context: &RuleContext, checker: &mut Checker, entry: &Entry) {
    let own = context.lab.subscriber.imei;
    let is_unknown = context.trace.capture.as_ref().is_some_and(|observed| !observed.knows_subscriber);
    let facts = context.facts(entry);
    match facts.instance_id {
        // Another handset than the lab's may have no IMEI, and then has another instance id.
        urn if is_unknown => {
            checker.field(urn.is_some(), entry, "Contact", "+sip.instance with the equipment identifier")
        }
        Some(_) if matches!(facts.imei_urn, Some(Err(_))) => checker.mark_applied(),
        Some(urn) => checker.text(facts.imei() == Some(own), entry, urn, format_args!("urn:gsma:imei:{own}")),
        None => checker.field(false, entry, "Contact", format_args!("+sip.instance with urn:gsma:imei:{own}")),
    }
}

const NO_SVN: Rule = Rule {
    id: "ue.imei-no-svn",
    level: Should,
    clause: "RFC 7255 5",
    meaning: "The instance id has no software version: it must stay the same after an upgrade.",
    needs: Needs::Nothing,
    check: Check::Message(no_svn),
};

fn no_svn(context: &RuleContext, entry: &Entry, checker: &mut Checker) {
    if let Some(Ok(urn)) = context.facts(entry).imei_urn {
        checker.text(!urn.params.has("svn"), entry, urn.params.0, "no svn");
    }
}

const NO_SUBSCRIPTION: Rule = Rule {
    id: "ue.no-subscription",
    level: Shall,
    clause: "TS 24.229 5.1.6.3",
    meaning: "A handset does not subscribe to `reg` for an emergency registration.",
    needs: Needs::Nothing,
    check: Check::Trace(no_subscription),
};

fn no_subscription(context: &RuleContext, checker: &mut Checker) {
    if granted(context).next().is_some() {
        checker.mark_applied();
    }
    for entry in context.flow.requests(Role::Ue, "SUBSCRIBE").map(|transaction| transaction.request) {
        if entry.message.lists("Event", "reg")
            && State::of(context.handset.registration_used(&context.registrations, entry, State::Normal))
                == State::Emergency
        {
            checker.message(false, entry, "no subscription");
        }
    }
}

const NO_DEREGISTRATION: Rule = Rule {
    id: "ue.no-deregistration",
    level: Shall,
    clause: "TS 24.229 5.1.6.6",
    meaning: "A handset does not remove its emergency registration.",
    needs: Needs::Nothing,
    check: Check::Trace(no_deregistration),
};

fn no_deregistration(context: &RuleContext, checker: &mut Checker) {
    // Its Contact may be a star, or lack the sos parameter.
    let is_of_emergency = |register: &Register| {
        register.is_emergency()
            || State::of(context.handset.registration_used(
                &context.registrations,
                register.transaction.request,
                State::Normal,
            )) == State::Emergency
    };
    if granted(context).next().is_some() {
        checker.mark_applied();
    }
    for register in
        context.registrations.registers.iter().filter(|register| register.is_removal() && is_of_emergency(register))
    {
        checker.at(register.transaction.request, register.contact.text).fail("no de-registration", "an expiry of 0");
    }
}

/// When a call was over for the handset. `None` while it lasts.
fn end_of(leg: &Leg) -> Option<Duration> {
    let released = leg
        .later
        .iter()
        .find(|transaction| transaction.request.message.is("BYE"))
        .map(|bye| bye.outcome().unwrap_or(bye.request));
    released.or(leg.invite.outcome().filter(|outcome| !outcome.message.is_success())).map(|entry| entry.at)
}

/// The emergency registrations of this case, each with the time of its end.
fn expiries<'a>(context: &'a RuleContext) -> impl Iterator<Item = (Registration<'a>, Duration)> {
    let own = granted(context).filter(|registration| registration.ok.index >= context.trace.inherited);
    own.filter_map(|registration| Some((registration, registration.ok.at + registration.lifetime()?)))
}

const REFRESH_IN_CALL: Rule = Rule {
    id: "ue.refresh-in-call",
    level: Shall,
    clause: "TS 24.229 5.1.6.4",
    meaning: "An emergency registration is refreshed while the call lasts.",
    needs: Needs::LiveRun,
    check: Check::Trace(refresh_in_call),
};

fn refresh_in_call(context: &RuleContext, checker: &mut Checker) {
    for (registration, expiry) in expiries(context) {
        let lasts_until = |time| {
            context
                .handset
                .emergency_calls()
                .any(|call| call.entry.at < time && end_of(call.leg).is_none_or(|end| end > time))
        };
        match emergency(context)
            .map(|register| register.transaction.request)
            .find(|next| next.index > registration.ok.index)
        {
            Some(next) if lasts_until(next.at) => {
                // The handset counts from when the 200 got to it.
                let late = next.at.saturating_sub(expiry + context.lab.timers.t1);
                checker.at_start_line(next).require(
                    late.is_zero(),
                    "a refresh before the registration ran out",
                    "one after that",
                );
            }
            None if lasts_until(expiry + context.lab.timers.wait)
                && context.watched_until() >= expiry + context.lab.timers.wait =>
            {
                checker.field(false, registration.ok, "Contact", "a refresh before this ran out");
            }
            _ => {}
        }
    }
}

const NO_IDLE_REFRESH: Rule = Rule {
    id: "ue.no-idle-refresh",
    level: Shall,
    clause: "TS 24.229 5.1.6.4",
    meaning: "An emergency registration is not refreshed once the call is over.",
    needs: Needs::LiveRun,
    check: Check::Trace(no_idle_refresh),
};

fn no_idle_refresh(context: &RuleContext, checker: &mut Checker) {
    let Some(idle) = context
        .handset
        .calls
        .iter()
        .last()
        .filter(|call| call.leg.invite.success().is_some())
        .and_then(|call| end_of(call.leg))
    else {
        return;
    };
    let timers = context.lab.timers;
    // One that crosses the release on the wire was begun during the call. So was one that had fallen due by then
    // (5.1.1.4.1), which lost tries may hold up.
    let is_late = |entry: &&Entry| {
        let refreshed = expiries(context).filter(|(registration, _)| registration.ok.index < entry.index).last();
        let was_due = refreshed.is_some_and(|(registration, expiry)| {
            expiry - ((expiry - registration.ok.at) / 2).min(Duration::from_secs(600)) <= idle + timers.settle
        });
        entry.at > idle + if was_due { timers.wait.max(timers.settle) } else { timers.settle }
    };
    for entry in emergency(context).map(|register| register.transaction.request).filter(is_late) {
        checker.message(false, entry, "no REGISTER after the call");
    }
    if expiries(context).last().is_some_and(|(_, expiry)| context.watched_until() >= expiry) {
        checker.mark_applied();
    }
}

const CS_TO_PS_RULE: Rule = Rule {
    id: "ue.cs-to-ps",
    level: Shall,
    clause: "TS 23.237 6.1.3.1 (proposal)",
    meaning: "With `cs_to_ps`, an emergency registration asks for an STI-rSR, and the handset gives a port and a \
              codec for the voice after a transfer.",
    needs: Needs::LiveRun,
    check: Check::Trace(cs_to_ps),
};

/// It is judged once the network has announced its own gateway, which the handset may wait for.
fn cs_to_ps(context: &RuleContext, checker: &mut Checker) {
    let Some(announcement) = context.flow.requests(Role::Core, "MESSAGE").next() else { return };
    if !context.lab.declared.cs_to_ps {
        return;
    }
    for registration in granted(context) {
        let asks = registration.contact.params.has(srvcc::CS_TO_PS);
        checker.field(asks, registration.request, "Contact", format_args!("the tag {}", srvcc::CS_TO_PS));
        let is_carrier = |entry: &&Entry| matches!(entry.message.method(), Some("REGISTER" | "MESSAGE"));
        let has_voice =
            |entry: &Entry| entry.message.sdp().is_some_and(|sdp| sdp.audio().is_some_and(|audio| audio.port != 0));
        if asks {
            context.due(
                checker,
                context.sent().filter(is_carrier).any(has_voice),
                announcement.request,
                "a MESSAGE with a port and a codec",
            );
        }
    }
}

const REGISTER_IMEI: Rule = Rule {
    id: "ue.register-imei",
    level: Shall,
    clause: "TS 24.229 5.1.1.2.1, 5.1.6.2",
    meaning: "The Contact of an emergency registration has the handset's own IMEI as its instance id.",
    needs: Needs::Nothing,
    check: Check::Register(register_imei),
};

fn register_imei(context: &RuleContext, register: &Register, checker: &mut Checker) {
    if !register.is_emergency() || register.is_removal() {
        return;
    }
    own_imei(context, checker, register.transaction.request);
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use rstest::rstest;

    use super::*;
    use crate::lab::Lab;
    use crate::sip::MessageBuilder;
    use crate::trace::Trace;

    /// Each registration lasts 30 s. The times are in milliseconds.
    #[rstest]
    #[case::left_to_run_out(3000, &[], 0)]
    #[case::refreshed_when_idle(3000, &[15_000], 1)]
    #[case::crosses_the_release(3000, &[3200], 0)]
    #[case::due_in_the_call_and_held_up(15_100, &[16_500], 0)]
    #[case::and_refreshed_again(15_100, &[16_500, 31_500], 1)]
    #[case::due_but_long_after(15_100, &[26_000], 1)]
    #[case::done_in_the_call_and_again(16_000, &[15_000, 17_000], 1)]
    fn a_refresh_belongs_to_the_call_if_it_fell_due_there(
        #[case] release: u64,
        #[case] refreshes: &[u64],
        #[case] findings: usize,
    ) {
        let mut requests = vec![(0, "REGISTER"), (100, "INVITE"), (release, "BYE")];
        requests.extend(refreshes.iter().map(|at| (*at, "REGISTER")));
        requests.sort();
        let (mut trace, contact) = (Trace::new(Role::Ue), "<sip:127.0.0.1:5061;sos>;expires=30");
        for (at, method) in requests {
            let request = MessageBuilder::request(method, "urn:service:sos").with("CSeq", format!("{at} {method}"));
            let request = Arc::new(request.with("Call-ID", method == "REGISTER").with("Contact", contact).build());
            trace.tell(at, Role::Ue, &request);
            trace.tell(
                at,
                Role::Core,
                &Arc::new(MessageBuilder::response(&request, 200, "x").with("Contact", contact).build()),
            );
        }
        trace.end = Duration::from_secs(70);
        let results = crate::rules::judge(&trace, &Lab::minimal(""));
        let is_own = |rule: &Rule| rule.id == "ue.no-idle-refresh";
        assert!(results.judged.iter().any(|rule| is_own(rule)));
        assert_eq!(results.findings.iter().filter(|finding| is_own(finding.rule)).count(), findings);
    }
}
