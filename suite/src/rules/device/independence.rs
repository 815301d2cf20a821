//! A handset keeps its one emergency registration, and the call on it, apart from all else (TS 24.229 5.1.6.2).

use crate::analysis::transfer::voice_address;
use crate::analysis::{HandsetCall, State};
use crate::rules::Level::Shall;
use crate::rules::{Check, Checker, Needs, Rule, RuleContext};
use crate::trace::{Change, EventKind};

pub const RULES: &[Rule] = &[NEW_ADDRESS, ONE_REGISTRATION, ORDINARY_CALLS, SEPARATE_CALL, MEDIA_ADDRESS];

const NEW_ADDRESS: Rule = Rule {
    id: "ue.new-address",
    level: Shall,
    clause: "TS 24.229 5.1.6.2A",
    meaning: "With a new IP address, a handset makes a new emergency registration, at the latest for its next call.",
    needs: Needs::LiveRun,
    check: Check::HandsetEmergencyCall(new_address),
};

fn new_address(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let Some(change) = context.trace.event(|what| matches!(what, EventKind::Changing(Change::Address))) else { return };
    let emergency = || context.registrations.granted.iter().filter(|own| own.is_emergency());
    let Some(old) = emergency().rfind(|own| own.ok.index < change.before).filter(|_| call.entry.index >= change.before)
    else {
        return;
    };
    let address = call.entry.source.ip();
    let is_registered = emergency()
        .any(|own| (change.before..call.entry.index).contains(&own.ok.index) && own.request.source.ip() == address);
    if address != old.request.source.ip() {
        let expected = format_args!("an emergency registration from {address} first");
        checker.at_start_line(call.entry).require(is_registered, expected, "none");
    } else {
        checker.doubt(format_args!("the handset still calls from {address}, so `change` has given it no new address"));
    }
}

const ONE_REGISTRATION: Rule = Rule {
    id: "ue.one-registration",
    level: Shall,
    clause: "TS 24.229 5.1.6.2",
    meaning: "Once another contact is registered for emergencies, no call is made on the earlier one.",
    needs: Needs::LiveRun,
    check: Check::HandsetEmergencyCall(one_registration),
};

fn one_registration(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let Some(used) = call.registration.filter(|used| used.is_emergency()) else { return };
    let granted = context.registrations.granted.iter();
    let earlier = Vec::from_iter(granted.filter(|own| own.is_emergency() && own.ok.index < call.entry.index));
    if let Some(latest) = earlier.last()
        && earlier.iter().any(|own| !own.contact.same_place(latest.contact))
    {
        checker.at_start_line(call.entry).require(
            used.contact.same_place(latest.contact),
            format_args!("a call on the registration of <{}>", latest.contact.uri),
            format_args!("one on that of <{}>", used.contact.uri),
        );
    }
}

const ORDINARY_CALLS: Rule = Rule {
    id: "ue.ordinary-calls",
    level: Shall,
    clause: "TS 24.229 5.1.6.2",
    meaning: "Beside an emergency registration, an ordinary call is made on the normal one.",
    needs: Needs::LiveRun,
    check: Check::HandsetCall(ordinary_calls),
};

fn ordinary_calls(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let has_both = [true, false].into_iter().all(|is_emergency| {
        let mut granted = context.registrations.granted.iter();
        granted.any(|own| own.is_emergency() == is_emergency && own.ok.index < call.entry.index)
    });
    if has_both && !call.is_emergency && call.registration.is_some() {
        checker.at_start_line(call.entry).require(
            call.state() == State::Normal,
            "a call on the normal registration",
            "one on the emergency registration",
        );
    }
}

const SEPARATE_CALL: Rule = Rule {
    id: "ue.separate-call",
    level: Shall,
    clause: "TS 24.229 5.1.6.2",
    meaning: "An emergency call that is dialled during an ordinary one has its own dialog. Unless that call has been \
              released, it has its own voice port too.",
    needs: Needs::LiveRun,
    check: Check::HandsetEmergencyCall(separate_call),
};

fn separate_call(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let Some((dialling, _)) = context.trace.dialling_before(call.entry) else {
        return;
    };
    for other in context.handset.calls.iter().filter(|other| !other.is_emergency && other.lasts_until(dialling.at)) {
        checker.field(call.message().call_id() != other.message().call_id(), call.entry, "Call-ID", "one of its own");
        if let Some(own) = voice_address(call.message())
            && other.lasts_until(call.entry.at + context.lab.timers.settle)
        {
            checker.at_start_line(call.entry).require(
                voice_address(other.message()) != Some(own),
                "a voice port of its own",
                format_args!("{own}, which the ordinary call has"),
            );
        }
    }
}

const MEDIA_ADDRESS: Rule = Rule {
    id: "ue.media-address",
    level: Shall,
    clause: "TS 24.229 5.1.6.2, L.2.2.6",
    meaning: "Where the emergency connection has its own IP address, the offer does not name the normal connection's.",
    needs: Needs::LiveRun,
    check: Check::HandsetEmergencyCall(media_address),
};

fn media_address(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let normal =
        context.registrations.granted.iter().rfind(|own| !own.is_emergency() && own.ok.index < call.entry.index);
    let own = call.entry.source.ip();
    let Some(normal) = normal.map(|normal| normal.request.source.ip()).filter(|normal| *normal != own) else { return };
    let Some(offer) = call.message().sdp().filter(|_| call.state() != State::Normal) else { return };
    for address in offer.streams.iter().filter_map(|stream| stream.address()) {
        checker.at_start_line(call.entry).require(
            address.ip() != normal,
            format_args!("an offer with {own}, the address of the emergency connection"),
            format_args!("one with {normal}, that of the normal connection"),
        );
    }
}
