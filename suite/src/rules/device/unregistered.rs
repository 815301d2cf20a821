//! The transport of an emergency call with no registration (TS 24.229 5.1.6.8.2).

use std::time::Duration;

use crate::analysis::HandsetCall;
use crate::rules::Level::Shall;
use crate::rules::{Caveat, Check, Checker, Needs, Rule, RuleContext};
use crate::sip::Address;
use crate::trace::{Entry, EventKind, Role};

pub const RULES: &[Rule] = &[VIA, STRAY_REQUESTS, KEEP, KEEP_ALIVES, KEEPS_CONNECTION];

const VIA: Rule = Rule {
    id: "ue.via",
    level: Shall,
    clause: "TS 24.229 5.1.6.8.2",
    meaning: "With no registration, Via has the address of Contact and of the packet, and rport with no value. \
              The later messages of the call come from there too.",
    needs: Needs::Registration,
    check: Check::HandsetEmergencyCall(via),
};

fn via(_: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    if call.registration.is_some() {
        return;
    }
    let Some(via) = call.message().via() else { return };
    // A connection comes from any port, and its responses come back over it.
    let is_connection = call.entry.transport.is_reliable();
    checker.text(
        is_connection || via.params.get("rport").is_some_and(|rport| rport.value.is_none()),
        call.entry,
        via.text,
        "rport with no value",
    );
    let (own, source) = (via.sent_by.socket(), call.entry.source);
    // Another source address means a NAT on the way, which may have changed the port as well.
    let is_source = own.is_some_and(|own| is_connection || own.ip() != source.ip() || own.port() == source.port());
    let is_contact = call
        .message()
        .address("Contact")
        .and_then(Address::socket)
        .is_none_or(|contact| own.is_some_and(|own| own == contact || (is_connection && own.ip() == contact.ip())));
    checker.text(is_source && is_contact, call.entry, via.text, "the address of Contact, which the request came from");
    let later = call.leg.later.iter().flat_map(|later| later.responses.iter().copied().chain([later.request]));
    for entry in later.filter(|entry| entry.from == Role::Ue && !is_connection && !entry.transport.is_reliable()) {
        let (expected, actual) = (format!("this from {source}, as the INVITE"), format!("it from {}", entry.source));
        checker.at_start_line(entry).require(entry.source == source || !entry.has_addresses(), expected, actual);
    }
}

const STRAY_REQUESTS: Rule = Rule {
    id: "ue.stray-requests",
    level: Shall,
    clause: "TS 24.229 5.1.6.8.2",
    meaning: "With no registration, a request that is no part of the emergency call is rejected or dropped.",
    needs: Needs::LiveRun,
    check: Check::HandsetEmergencyCall(stray_requests),
};

fn stray_requests(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    if call.registration.is_some() {
        return;
    }
    let is_stray = |request: &Entry| {
        request.from == Role::Core && request.message.tag_of_to().is_none() && call.lasts_until(request.at)
    };
    for stray in context.flow.transactions.iter().filter(|transaction| is_stray(transaction.request)) {
        let is_registered = |contact: &Address| contact.socket() == Some(stray.request.destination);
        if context.registrations.granted.iter().any(|granted| is_registered(granted.contact)) {
            checker.pass_over("the handset has a registration on the same port, for which it may take requests");
        } else if let Some(accepted) = stray.response(|response| matches!(response.status(), Some(101..300))) {
            checker.message(false, accepted, "a failure response, or none");
        } else if stray.outcome().is_some() || context.has_had(context.lab.timers.observe, stray.request) {
            checker.mark_applied();
        }
    }
}

const KEEP: Rule = Rule {
    id: "ue.keep",
    level: Shall,
    clause: "TS 24.229 5.1.6.8.2",
    meaning: "With no registration, Via has keep with no value where `keep_alives` is declared.",
    needs: Needs::LiveRun,
    check: Check::HandsetEmergencyCall(keep),
};

fn keep(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    if let Some(via) = call.message().via()
        && call.registration.is_none()
        && context.lab.declared.keep_alives
    {
        let holds = via.params.get("keep").is_some_and(|keep| keep.value.is_none());
        checker.text(holds, call.entry, via.text, "keep with no value");
    }
}

/// The answer to a call with no registration, if it shows the handset that it is behind a NAT.
fn answer_through_nat<'a>(call: &HandsetCall<'a>) -> Option<&'a Entry> {
    let ok = call.leg.invite.success().filter(|_| call.registration.is_none())?;
    let via = ok.message.via()?;
    let seen_as = via.params.value("received")?.parse().ok();
    (seen_as != via.sent_by.ip()).then_some(ok)
}

const KEEP_ALIVES: Rule = Rule {
    id: "ue.keep-alives",
    level: Shall,
    clause: "TS 24.229 5.1.6.8.2; RFC 6223 5",
    meaning: "Behind a NAT, a call with no registration has keep-alives once the answer gives keep a value.",
    needs: Needs::LiveRun,
    check: Check::HandsetEmergencyCall(keep_alives),
};

fn keep_alives(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let Some(ok) = answer_through_nat(call) else { return };
    let Some(seconds) = ok.message.via().and_then(|via| via.params.value("keep")?.parse().ok()) else { return };
    checker.set_caveat(Caveat::LossMayCauseIt);
    let came = context.trace.has_keep_alive(call.entry, ok);
    let limit = context.lab.timers.wait;
    if came || (Duration::from_secs(seconds) < limit && call.lasts_until(ok.at + limit)) {
        context.due(checker, came, ok, format_args!("a keep-alive every {seconds} s after this"));
    }
}

const KEEPS_CONNECTION: Rule = Rule {
    id: "ue.keeps-connection",
    level: Shall,
    clause: "TS 24.229 5.1.6.8.2",
    meaning: "Behind a NAT, the TCP connection of a call with no registration stays open for the whole call.",
    needs: Needs::LiveRun,
    check: Check::HandsetEmergencyCall(keeps_connection),
};

fn keeps_connection(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let Some(ok) = answer_through_nat(call).filter(|_| call.entry.transport.is_reliable()) else { return };
    let bye = call.leg.later.iter().find(|later| later.request.message.is("BYE"));
    let end = bye.map_or(usize::MAX, |bye| bye.request.index);
    let was_closed = context.trace.events.iter().any(|event| {
        matches!(event.what, EventKind::ConnectionClosed(from) if from == call.entry.source)
            && (ok.index + 1..=end).contains(&event.before)
    });
    checker.at_start_line(call.entry).require(!was_closed, "this connection until the BYE", "it closed before");
}
