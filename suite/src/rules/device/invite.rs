//! The fields of a handset's emergency INVITE (TS 24.229 5.1.6.8).

use super::register::own_imei;
use crate::analysis::{HandsetCall, Registration, State};
use crate::ims::{ServiceUrn, allowed_urns, alternative_service, same_identity};
use crate::rules::Level::{Shall, Should};
use crate::rules::{Caveat, Check, Checker, Needs, Rule, RuleContext};
use crate::sip::grammar::strip_prefix;
use crate::sip::{Uri, sdp};

const ALL_STATES: &str = "TS 24.229 5.1.6.8.2, 5.1.6.8.3, 5.1.6.8.4";
const PREFERRED: &str = "P-Preferred-Identity";

pub const RULES: &[Rule] = &[
    URN,
    URN_SELECTION,
    TO,
    FROM,
    PREFERRED_IDENTITY,
    NO_TEMPORARY_IDENTITY,
    NORMAL_GRUU,
    EMERGENCY_GRUU,
    CONTACT,
    IMEI,
    ACCEPT,
    PRECONDITIONS,
    ROUTE,
];

const URN: Rule = Rule {
    id: "ue.urn",
    level: Shall,
    clause: "TS 24.229 5.1.6.8.1; TS 23.167 6.1",
    meaning: "An emergency number that the handset knows is sent as an emergency URN.",
    needs: Needs::LiveRun,
    check: Check::HandsetCall(urn),
};

fn urn(_: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    if !call.is_emergency {
        return;
    }
    let uri = call.message().uri();
    checker.text(call.facts.service.is_some(), call.entry, uri, "urn:service:sos, or a sub-service of it");
}

const URN_SELECTION: Rule = Rule {
    id: "ue.urn-selection",
    level: Shall,
    clause: "TS 24.229 5.1.6.8.1, B.2.2.6, L.2.2.6",
    meaning: "The URN is the one that the network has provided with the number. With none it follows from the \
              number's categories on the device and from the network, and from roaming.",
    needs: Needs::LiveRun,
    check: Check::Trace(urn_selection),
};

fn urn_selection(context: &RuleContext, checker: &mut Checker) {
    let Some((conditions, (_, number))) = context.trace.conditions().zip(context.trace.dialling()) else { return };
    if !context.handset.must_detect || conditions.call.is_ecall() {
        return;
    }
    let Some(first) = context.handset.calls.first() else {
        return;
    };
    if let Some(chosen) = ServiceUrn::emergency(first.message().uri()) {
        let [on_device, from_network] = conditions.categories(number);
        let allowed = match conditions.provided_urn(number) {
            Some(provided) if on_device.is_none() => [provided.clone()].into(),
            _ => allowed_urns(on_device, from_network, conditions.is_roaming()),
        };
        let expected = Vec::from_iter(allowed.iter().map(ServiceUrn::to_string)).join(" or ");
        checker.text(allowed.contains(&chosen), first.entry, first.message().uri(), expected);
    }
}

const TO: Rule = Rule {
    id: "ue.to",
    level: Shall,
    clause: ALL_STATES,
    meaning: "To has the same URN as the Request-URI.",
    needs: Needs::Nothing,
    check: Check::HandsetCall(to),
};

fn to(_: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    if let Some(urn) = &call.facts.service {
        let to = call.message().address("To").map_or("", |to| to.uri);
        let holds = to == call.message().uri() || ServiceUrn::emergency(to).as_ref() == Some(urn);
        checker.field(holds, call.entry, "To", format_args!("<{urn}>"));
    }
}

/// Whether `uri` is in the implicit set, or is the identity that was registered.
fn is_registered(registration: &Registration, uri: &str) -> bool {
    registration.holds(uri) || registration.request.message.address("To").is_some_and(|to| same_identity(to.uri, uri))
}

const FROM: Rule = Rule {
    id: "ue.from",
    level: Shall,
    clause: ALL_STATES,
    meaning: "From is a registered identity or its tel URI, and anonymous where there is no registration.",
    needs: Needs::Registration,
    check: Check::HandsetEmergencyCall(from),
};

fn from(_: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    match &call.registration {
        None => checker.field(call.message().is_anonymous(), call.entry, "From", "Anonymous"),
        Some(registration) => {
            let holds = call.message().address("From").is_some_and(|from| is_registered(registration, from.uri));
            checker.field(holds, call.entry, "From", "a registered identity");
        }
    }
}

const PREFERRED_IDENTITY: Rule = Rule {
    id: "ue.preferred-identity",
    level: Shall,
    clause: "TS 24.229 5.1.6.8.3, 5.1.6.8.4; TS 23.167 6.1",
    meaning: "A registered caller sends one or two P-Preferred-Identity values: a registered identity, its tel URI.",
    needs: Needs::Registration,
    check: Check::HandsetEmergencyCall(preferred_identity),
};

fn preferred_identity(_: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let Some(registration) = call.registration else { return };
    let preferred: Vec<_> = call.message().addresses(PREFERRED).collect();
    let holds = (1..=2).contains(&preferred.len()) && preferred.iter().all(|id| is_registered(&registration, id.uri));
    checker.field(holds, call.entry, PREFERRED, "one or two registered identities");
}

const NO_TEMPORARY_IDENTITY: Rule = Rule {
    id: "ue.no-temporary-identity",
    level: Should,
    clause: "TS 23.167 6.1",
    meaning: "The temporary identity, which is made of the IMSI, is not used for the call.",
    needs: Needs::Subscriber,
    check: Check::HandsetEmergencyCall(no_temporary_identity),
};

fn no_temporary_identity(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    if call.registration.is_none() {
        return;
    }
    for identity in ["From", PREFERRED].into_iter().flat_map(|name| call.message().addresses(name)) {
        checker.text(
            !context.lab.is_temporary_impu(identity.uri),
            call.entry,
            identity.uri,
            "an identity from P-Associated-URI",
        );
    }
}

fn uses_gruu(call: &HandsetCall, checker: &mut Checker) {
    let Some(gruu) = call.registration.and_then(|registration| registration.gruu()) else { return };
    let holds =
        call.message().address("Contact").is_some_and(|own| own.has_uri_param("gr") && Uri::same_text(own.uri, gruu));
    checker.field(holds, call.entry, "Contact", format_args!("<{gruu}>"));
}

const CONTACT: Rule = Rule {
    id: "ue.contact",
    level: Shall,
    clause: "TS 24.229 5.1.2A.1.1, 5.1.6.8.2, 5.1.6.8.4",
    meaning: "With no registration, Contact is an IP address and never a GRUU. With one, it is a GRUU or the \
              registered address.",
    needs: Needs::Registration,
    check: Check::HandsetEmergencyCall(contact),
};

fn contact(_: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let Some(contact) = call.message().address("Contact") else { return };
    let is_gruu = contact.has_uri_param("gr");
    match call.registration {
        None => {
            checker.text(!is_gruu && contact.socket().is_some(), call.entry, contact.uri, "an IP address and no GRUU")
        }
        Some(registration) => {
            let registered = registration.contact;
            let holds = if is_gruu {
                registration.gruu().is_some_and(|gruu| Uri::same_text(gruu, contact.uri))
            } else {
                contact.same_place(registered)
            };
            checker.text(
                holds,
                call.entry,
                contact.uri,
                format_args!("a GRUU that was given, or the address of <{}>", registered.uri),
            );
        }
    }
}

const IMEI: Rule = Rule {
    id: "ue.imei",
    level: Shall,
    clause: "TS 24.229 5.1.6.8.2; TS 23.167 6.1",
    meaning: "Contact has the handset's own IMEI in an anonymous call, and in every emergency call where `srvcc` \
              is declared.",
    needs: Needs::Registration,
    check: Check::HandsetEmergencyCall(imei),
};

fn imei(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let is_imei = call.facts.instance_id.is_some_and(|urn| strip_prefix(urn, "urn:gsma:").is_some());
    if call.registration.is_none() || context.lab.declared.srvcc || is_imei {
        own_imei(context, checker, call.entry);
    }
}

const ACCEPT: Rule = Rule {
    id: "ue.accept",
    level: Shall,
    clause: "TS 24.229 5.1.3.1",
    meaning: "Accept lists SDP and the 3GPP XML body, which a 380 has.",
    needs: Needs::LiveRun,
    check: Check::HandsetEmergencyCall(accept),
};

fn accept(_: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    checker.set_caveat(Caveat::OwnCaseOnly);
    let due = [sdp::MEDIA_TYPE, alternative_service::MEDIA_TYPE];
    let holds = due.iter().all(|media_type| call.message().lists("Accept", media_type));
    checker.field(holds, call.entry, "Accept", due.join(", "));
}

const PRECONDITIONS: Rule = Rule {
    id: "ue.preconditions",
    level: Shall,
    clause: "TS 24.229 5.1.3.1",
    meaning: "An INVITE whose offer has preconditions lists 100rel and precondition in Supported, and does not \
              require precondition.",
    needs: Needs::LiveRun,
    check: Check::HandsetEmergencyCall(preconditions),
};

fn preconditions(_: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let message = call.message();
    if !message.sdp().is_some_and(|offer| offer.streams.iter().any(|stream| stream.values("des").next().is_some())) {
        return;
    }
    let is_supported = message.lists("Supported", "100rel") && message.lists("Supported", "precondition");
    checker.field(is_supported, call.entry, "Supported", "100rel, precondition");
    checker.field(!message.lists("Require", "precondition"), call.entry, "Require", "no precondition");
}

const ROUTE: Rule = Rule {
    id: "ue.route",
    level: Shall,
    clause: "TS 24.229 5.1.2A.1.1, 5.1.6.8.2",
    meaning: "Route is the P-CSCF's address, and then the Service-Route of the registration if it has one.",
    needs: Needs::Registration,
    check: Check::HandsetEmergencyCall(route),
};

fn route(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let mut pcscf = context.lab.pcscf.advertised(call.entry.destination);
    if call.entry.spi.is_some() {
        pcscf.set_port(call.entry.destination.port());
    }
    let service: Vec<_> =
        call.registration.iter().flat_map(|r| r.ok.message.addresses("Service-Route")).map(|r| r.uri).collect();
    let routes: Vec<_> = call.message().addresses("Route").collect();
    let holds = routes.split_first().is_some_and(|(first, rest)| {
        // In a capture, a name or a NAT may stand between Route and the packet.
        (first.socket() == Some(pcscf) || context.trace.capture.is_some())
            && rest.len() == service.len()
            && rest.iter().zip(&service).all(|(route, due)| Uri::same_text(route.uri, due))
    });
    if holds {
        return checker.mark_applied();
    }
    let rest: String = service.iter().map(|uri| format!(", <{uri}>")).collect();
    let first = if call.entry.has_addresses() { format!("<sip:{pcscf};lr>") } else { "the P-CSCF".to_owned() };
    checker.field(false, call.entry, "Route", format_args!("{first}{rest}"));
}

const NORMAL_GRUU: Rule = Rule {
    id: "ue.gruu",
    level: Shall,
    clause: "TS 24.229 5.1.6.8.4; TS 23.167 6.1",
    meaning: "On a normal registration, Contact is the public GRUU if one is held.",
    needs: Needs::Registration,
    check: Check::HandsetEmergencyCall(normal_gruu),
};

fn normal_gruu(_: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    if call.state() == State::Normal {
        uses_gruu(call, checker);
    }
}

const EMERGENCY_GRUU: Rule = Rule {
    id: "ue.emergency-gruu",
    level: Should,
    clause: "TS 24.229 5.1.2A.1.1; TS 23.167 6.1",
    meaning: "On an emergency registration, Contact is the public GRUU if one is held and no privacy is asked for.",
    needs: Needs::Registration,
    check: Check::HandsetEmergencyCall(emergency_gruu),
};

fn emergency_gruu(_: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let wants_privacy = call.message().header("Privacy").is_some_and(|privacy| !privacy.eq_ignore_ascii_case("none"));
    if call.state() == State::Emergency && !wants_privacy {
        uses_gruu(call, checker);
    }
}
