//! The fields of a handset's emergency INVITE (TS 24.229 5.1.6.8).

use super::register::own_imei;
use crate::ims::imei::instance_id;
use crate::ims::{ServiceUrn, allowed_urns};
use crate::rules::Level::{Shall, Should};
use crate::rules::context::{Registration, State, same_identity};
use crate::rules::{Checker, Rule, RuleContext};
use crate::sip::{Address, Uri};
use crate::trace::Transport;

const ALL_STATES: &str = "TS 24.229 5.1.6.8.2, 5.1.6.8.3, 5.1.6.8.4";
const PREFERRED: &str = "P-Preferred-Identity";

pub const RULES: &[Rule] = &[
    Rule {
        id: "ue.urn",
        level: Shall,
        clause: "TS 24.229 5.1.6.8.1; TS 23.167 6.1",
        meaning: "An emergency number that the handset knows is sent as an emergency URN.",
        check: urn,
    },
    Rule {
        id: "ue.urn-selection",
        level: Shall,
        clause: "TS 24.229 B.2.2.6, L.2.2.6",
        meaning: "The URN follows from the number's categories on the device and from the network, and from roaming.",
        check: urn_selection,
    },
    Rule {
        id: "ue.to",
        level: Shall,
        clause: ALL_STATES,
        meaning: "To has the same URN as the Request-URI.",
        check: to,
    },
    Rule {
        id: "ue.from",
        level: Shall,
        clause: ALL_STATES,
        meaning: "From is a registered identity or its tel URI, and anonymous where there is no registration.",
        check: from,
    },
    Rule {
        id: "ue.preferred-identity",
        level: Shall,
        clause: "TS 24.229 5.1.6.8.3, 5.1.6.8.4; TS 23.167 6.1",
        meaning: "A registered caller sends one or two P-Preferred-Identity values: a registered identity, its tel URI.",
        check: preferred_identity,
    },
    Rule {
        id: "ue.no-temporary-identity",
        level: Should,
        clause: "TS 23.167 6.1",
        meaning: "The temporary identity, which is made of the IMSI, is not used for the call.",
        check: no_temporary_identity,
    },
    Rule {
        id: "ue.gruu",
        level: Shall,
        clause: "TS 24.229 5.1.6.8.4; TS 23.167 6.1",
        meaning: "On a normal registration, Contact is the public GRUU if one is held.",
        check: |context, judge| gruu(context, judge, State::Normal),
    },
    Rule {
        id: "ue.emergency-gruu",
        level: Should,
        clause: "TS 24.229 5.1.2A.1.1; TS 23.167 6.1",
        meaning: "On an emergency registration, Contact is the public GRUU if one is held and no privacy is asked for.",
        check: |context, judge| gruu(context, judge, State::Emergency),
    },
    Rule {
        id: "ue.contact",
        level: Shall,
        clause: "TS 24.229 5.1.2A.1.1, 5.1.6.8.2, 5.1.6.8.4",
        meaning: "With no registration, Contact is an IP address and never a GRUU. With one, it is a GRUU or the \
                  registered address.",
        check: contact,
    },
    Rule {
        id: "ue.imei",
        level: Shall,
        clause: "TS 24.229 5.1.6.8.2; TS 23.167 6.1",
        meaning: "Contact has the handset's own IMEI in an anonymous call, and in every emergency call where `srvcc` \
                  is declared.",
        check: imei,
    },
    Rule {
        id: "ue.via",
        level: Shall,
        clause: "TS 24.229 5.1.6.8.2",
        meaning: "With no registration, Via has the address of Contact and of the packet, and rport with no value.",
        check: via,
    },
    Rule {
        id: "ue.route",
        level: Shall,
        clause: "TS 24.229 5.1.2A.1.1, 5.1.6.8.2",
        meaning: "Route is the P-CSCF's address, and then the Service-Route of the registration if it has one.",
        check: route,
    },
];

fn urn(context: &RuleContext, judge: &mut Checker) {
    for call in context.handset_attempts().filter(|attempt| attempt.is_emergency) {
        let uri = call.message().uri();
        judge.text(ServiceUrn::emergency(uri).is_some(), call.entry, uri, "urn:service:sos, or a sub-service of it");
    }
}

fn urn_selection(context: &RuleContext, judge: &mut Checker) {
    let Some((conditions, (_, number))) = context.conditions().zip(context.trace.dialling()) else { return };
    let Some(first) =
        context.handset_attempts().next().filter(|_| context.is_detectable() && !conditions.call.is_ecall())
    else {
        return;
    };
    if let Some(chosen) = ServiceUrn::emergency(first.message().uri()) {
        let [on_device, from_network] = conditions.categories(number);
        let allowed = allowed_urns(on_device, from_network, conditions.is_roaming());
        let expected = Vec::from_iter(allowed.iter().map(ServiceUrn::to_string)).join(" or ");
        judge.text(allowed.contains(&chosen), first.entry, first.message().uri(), expected);
    }
}

fn to(context: &RuleContext, judge: &mut Checker) {
    for call in context.handset_attempts() {
        if let Some(urn) = ServiceUrn::emergency(call.message().uri()) {
            let holds =
                call.message().address("To").and_then(|to| ServiceUrn::emergency(to.uri)).is_some_and(|to| to == urn);
            judge.field(holds, call.entry, "To", format_args!("<{urn}>"));
        }
    }
}

/// Whether `uri` is in the implicit set, or is the identity that was registered.
fn is_registered(registration: &Registration, uri: &str) -> bool {
    registration.holds(uri)
        || registration.register.message().address("To").is_some_and(|to| same_identity(to.uri, uri))
}

fn from(context: &RuleContext, judge: &mut Checker) {
    for call in context.unregistered_calls() {
        judge.field(call.message().is_anonymous(), call.entry, "From", "Anonymous");
    }
    for (call, registration) in context.registered_calls() {
        let holds = call.message().address("From").is_some_and(|from| is_registered(&registration, from.uri));
        judge.field(holds, call.entry, "From", "a registered identity");
    }
}

fn preferred_identity(context: &RuleContext, judge: &mut Checker) {
    for (call, registration) in context.registered_calls() {
        let preferred: Vec<_> = call.message().addresses(PREFERRED).collect();
        let holds =
            (1..=2).contains(&preferred.len()) && preferred.iter().all(|id| is_registered(&registration, id.uri));
        judge.field(holds, call.entry, PREFERRED, "one or two registered identities");
    }
}

fn no_temporary_identity(context: &RuleContext, judge: &mut Checker) {
    for (call, _) in context.registered_calls() {
        for identity in ["From", PREFERRED].into_iter().flat_map(|name| call.message().addresses(name)) {
            judge.text(
                !context.lab.is_temporary_impu(identity.uri),
                call.entry,
                identity.uri,
                "an identity from P-Associated-URI",
            );
        }
    }
}

fn gruu(context: &RuleContext, judge: &mut Checker, state: State) {
    for (call, registration) in context.registered_calls().filter(|(call, _)| call.state() == state) {
        let wants_privacy = state == State::Emergency
            && call.message().header("Privacy").is_some_and(|p| !p.eq_ignore_ascii_case("none"));
        if let Some(gruu) = registration.gruu().filter(|_| !wants_privacy) {
            let holds =
                call.message().address("Contact").is_some_and(|c| c.has_uri_param("gr") && Uri::same_text(c.uri, gruu));
            judge.field(holds, call.entry, "Contact", format_args!("<{gruu}>"));
        }
    }
}

fn socket(address: Address) -> Option<std::net::SocketAddr> {
    address.parsed()?.sip()?.host.socket()
}

fn contact(context: &RuleContext, judge: &mut Checker) {
    for call in context.emergency_calls() {
        let Some(contact) = call.message().address("Contact") else { continue };
        let is_gruu = contact.has_uri_param("gr");
        match call.registration {
            None => {
                judge.text(!is_gruu && socket(contact).is_some(), call.entry, contact.uri, "an IP address and no GRUU")
            }
            Some(registration) => {
                let registered = registration.register.contact;
                let holds = if is_gruu {
                    registration.gruu().is_some_and(|gruu| Uri::same_text(gruu, contact.uri))
                } else {
                    contact.same_place(&registered)
                };
                judge.text(
                    holds,
                    call.entry,
                    contact.uri,
                    format_args!("a GRUU that was given, or the address of <{}>", registered.uri),
                );
            }
        }
    }
}

fn imei(context: &RuleContext, judge: &mut Checker) {
    for call in context.emergency_calls() {
        let is_imei = instance_id(call.message()).is_some_and(|urn| urn.to_ascii_lowercase().starts_with("urn:gsma:"));
        if call.registration.is_none() || context.lab.declared.srvcc || is_imei {
            own_imei(context, judge, call.entry);
        }
    }
}

fn via(context: &RuleContext, judge: &mut Checker) {
    for call in context.unregistered_calls() {
        let Some(via) = call.message().via() else { continue };
        // A connection comes from any port, and its responses come back over it.
        let is_tcp = call.entry.transport == Transport::Tcp;
        judge.text(
            is_tcp || via.params.get("rport").is_some_and(|rport| rport.value.is_none()),
            call.entry,
            via.text,
            "rport with no value",
        );
        let (own, source) = (via.sent_by.socket(), call.entry.source);
        // Another source address means a NAT on the way, which may have changed the port as well.
        let is_source = own.is_some_and(|own| is_tcp || own.ip() != source.ip() || own.port() == source.port());
        let is_contact = call
            .message()
            .address("Contact")
            .and_then(socket)
            .is_none_or(|contact| own.is_some_and(|own| own == contact || (is_tcp && own.ip() == contact.ip())));
        judge.text(
            is_source && is_contact,
            call.entry,
            via.text,
            "the address of Contact, which the request came from",
        );
    }
}

fn route(context: &RuleContext, judge: &mut Checker) {
    for call in context.emergency_calls() {
        let mut pcscf = context.lab.pcscf.advertised(call.entry.destination);
        call.entry.spi.iter().for_each(|_| pcscf.set_port(call.entry.destination.port()));
        let service: Vec<_> =
            call.registration.iter().flat_map(|r| r.ok.message.addresses("Service-Route")).map(|r| r.uri).collect();
        let routes: Vec<_> = call.message().addresses("Route").collect();
        let holds = routes.split_first().is_some_and(|(first, rest)| {
            // In a capture, a name or a NAT may stand between Route and the packet.
            (socket(*first) == Some(pcscf) || context.trace.observed.is_some())
                && rest.len() == service.len()
                && rest.iter().zip(&service).all(|(route, due)| Uri::same_text(route.uri, due))
        });
        let rest: String = service.iter().map(|uri| format!(", <{uri}>")).collect();
        let first = if call.entry.has_addresses() { format!("<sip:{pcscf};lr>") } else { "the P-CSCF".to_owned() };
        judge.field(holds, call.entry, "Route", format_args!("{first}{rest}"));
    }
}
