//! Fields that belong to one hop or to the core, and must go no further.

use crate::analysis::{Delivery, State};
use crate::ims::telephone;
use crate::lab::NextHop;
use crate::rules::Level::Shall;
use crate::rules::{Check, Checker, Needs, Rule, RuleContext};
use crate::sip::{Address, DEFAULT_PORT, HostPort};
use crate::trace::{Entry, Role, Trace};

const CHARGING: [&str; 2] = ["P-Charging-Vector", "P-Charging-Function-Addresses"];

pub const RULES: &[Rule] = &[CHARGING_AT_UE, CHARGING_AT_PSAP, PSAP_ROUTE, PREFERRED_REMOVED, NO_SEC_AGREE];

fn lacks(checker: &mut Checker, entry: &Entry, name: &str) {
    checker.field(entry.message.header(name).is_none(), entry, name, format_args!("no {name}"));
}

const CHARGING_AT_UE: Rule = Rule {
    id: "charging.not-at-ue",
    level: Shall,
    clause: "TS 24.229 5.2.1",
    meaning: "No message to the UE has P-Charging-Vector or P-Charging-Function-Addresses.",
    needs: Needs::Core,
    check: Check::Message(charging_at_ue),
};

fn charging_at_ue(_: &RuleContext, entry: &Entry, checker: &mut Checker) {
    if entry.to != Role::Ue || !entry.message.is_sip() {
        return;
    }
    for name in CHARGING {
        lacks(checker, entry, name);
    }
}

/// Whether the E-CSCF has sent this INVITE to a PSAP directly. One for the PSTN goes by way of a BGCF.
fn is_direct(context: &RuleContext, delivery: &Delivery, checker: &mut Checker) -> bool {
    let is_for_pstn = delivery.is_for_pstn();
    // With all calls going to the PSTN, a case about the direct hop has nothing to show.
    if is_for_pstn == Some(true) {
        checker.excuse("this call goes to the PSTN", "mgcf_services");
    }
    context.lab.declared.next_hop == Some(NextHop::Psap)
        && !is_for_pstn.unwrap_or(telephone(delivery.entry.message.uri()).is_some())
}

const CHARGING_AT_PSAP: Rule = Rule {
    id: "charging.not-at-psap",
    level: Shall,
    clause: "TS 24.229 5.11.2",
    meaning: "Where `next_hop = \"psap\"` is declared, the INVITE reaches it without the charging fields. Towards an \
              IBCF or a BGCF they stay.",
    needs: Needs::Psap,
    check: Check::Delivery(charging_at_psap),
};

fn charging_at_psap(context: &RuleContext, delivery: &Delivery, checker: &mut Checker) {
    if !is_direct(context, delivery, checker) {
        return;
    }
    let entry = delivery.entry;
    for name in CHARGING {
        lacks(checker, entry, name);
    }
}

const PSAP_ROUTE: Rule = Rule {
    id: "route.psap-route",
    level: Shall,
    clause: "TS 24.229 5.11.2",
    meaning: "Where `next_hop = \"psap\"` is declared, the INVITE has the PSAP's URI as its top Route.",
    needs: Needs::Psap,
    check: Check::Delivery(psap_route),
};

fn psap_route(context: &RuleContext, delivery: &Delivery, checker: &mut Checker) {
    if !is_direct(context, delivery, checker) {
        return;
    }
    let entry = delivery.entry;
    // A PSAP may have any name, but not that of a node which the call has come through.
    let message = &entry.message;
    let route = message.address("Route");
    let place = |host: HostPort| (host.host.to_ascii_lowercase(), host.port.unwrap_or(DEFAULT_PORT));
    let host_of = |address: &Address| Some(place(address.parsed()?.sip()?.host));
    let senders = message.vias().iter().flatten().map(|via| place(via.sent_by));
    let mut passed = senders.chain(message.addresses("Record-Route").filter_map(host_of));
    let names_node = route.and_then(host_of).is_some_and(|named| passed.any(|node| node == named));
    let names_centre = route.is_some_and(|route| context.lab.centres.named_by(route.uri).is_some());
    let is_in_core = !names_centre && (names_node || route.and_then(|route| route.socket()) == Some(entry.source));
    checker.field(route.is_some() && !is_in_core, entry, "Route", "the PSAP's URI");
}

const PREFERRED_REMOVED: Rule = Rule {
    id: "identity.preferred-removed",
    level: Shall,
    clause: "TS 24.229 5.2.6.3.3; RFC 3325 6",
    meaning: "A registered caller's P-Preferred-Identity does not reach the PSAP.",
    needs: Needs::Psap,
    check: Check::Delivery(preferred_removed),
};

fn preferred_removed(_: &RuleContext, &Delivery { attempt, entry, .. }: &Delivery, checker: &mut Checker) {
    const PREFERRED: &str = "P-Preferred-Identity";
    // An unregistered caller's is left in (5.2.10.2).
    if attempt.state() != State::Unregistered && attempt.message().has(PREFERRED) {
        lacks(checker, entry, PREFERRED);
    }
}

pub(super) const NO_SEC_AGREE: Rule = Rule {
    id: "route.no-sec-agree",
    level: Shall,
    clause: "RFC 3329 2.3.1",
    meaning: "The option tag sec-agree ends at the P-CSCF. A PSAP that is required to support it refuses the call.",
    needs: Needs::Nothing,
    check: Check::Message(no_sec_agree),
};

fn no_sec_agree(context: &RuleContext, entry: &Entry, checker: &mut Checker) {
    // In a capture, the callee of an ordinary call has the PSAP's role too.
    let is_for_psap = match &context.trace.capture {
        Some(capture) => capture.is_emergency && (entry.to == Role::Psap || is_last_hop_shown(context.trace, entry)),
        None => entry.to == Role::Psap,
    };
    if !is_for_psap || entry.message.method().is_none() {
        return;
    }
    for name in ["Require", "Proxy-Require"] {
        checker.field(!entry.message.lists(name, "sec-agree"), entry, name, "no sec-agree");
    }
}

/// Whether this is an INVITE that the core has passed on, on the last hop that a capture shows. That stands for
/// the hop to the PSAP where no PSAP is known, as when it has refused the call with 420.
fn is_last_hop_shown(trace: &Trace, invite: &Entry) -> bool {
    if invite.from != Role::Core || !invite.message.is_initial_invite() {
        return false;
    }
    // A B2BUA begins its own Via, but sends from the host that the UE has called.
    let is_from_called_host = |own: &Entry| {
        own.from == Role::Ue && own.destination.ip() == invite.source.ip() && own.source.ip() != invite.source.ip()
    };
    let invites = || trace.without_retransmissions().filter(|own| own.message.is_initial_invite());
    invites().all(|own| own.index <= invite.index || own.from != Role::Core)
        && (invite.message.vias().len() > 1 || invites().any(is_from_called_host))
}
