//! Fields that belong to one hop or to the core, and must go no further.

use super::attempt::{Delivery, State};
use super::route::is_pstn;
use crate::lab::NextHop;
use crate::rules::Level::Shall;
use crate::rules::context::telephone;
use crate::rules::{Checker, Rule, RuleContext};
use crate::sip::Via;
use crate::trace::{Entry, Party};

const CHARGING: [&str; 2] = ["P-Charging-Vector", "P-Charging-Function-Addresses"];

pub const RULES: &[Rule] = &[
    Rule {
        id: "charging.not-at-ue",
        level: Shall,
        clause: "TS 24.229 5.2.1",
        meaning: "No message to the UE has P-Charging-Vector or P-Charging-Function-Addresses.",
        check: charging_at_ue,
    },
    Rule {
        id: "charging.not-at-psap",
        level: Shall,
        clause: "TS 24.229 5.11.2",
        meaning: "Where `next_hop = \"psap\"` is declared, the INVITE reaches it without the charging fields. Towards an \
                  IBCF or a BGCF they stay.",
        check: charging_at_psap,
    },
    Rule {
        id: "route.psap-route",
        level: Shall,
        clause: "TS 24.229 5.11.2",
        meaning: "Where `next_hop = \"psap\"` is declared, the INVITE has the PSAP's URI as its top Route.",
        check: psap_route,
    },
    Rule {
        id: "identity.preferred-removed",
        level: Shall,
        clause: "TS 24.229 5.2.6.3.3; RFC 3325 6",
        meaning: "A registered caller's P-Preferred-Identity does not reach the PSAP.",
        check: preferred_removed,
    },
    Rule {
        id: "route.no-sec-agree",
        level: Shall,
        clause: "RFC 3329 2.3.1",
        meaning: "The option tag sec-agree ends at the P-CSCF. A PSAP that is required to support it refuses the call.",
        check: no_sec_agree,
    },
];

fn lacks(judge: &mut Checker, entry: &Entry, name: &str) {
    judge.field(entry.message.header(name).is_none(), entry, name, format_args!("no {name}"));
}

fn charging_at_ue(context: &RuleContext, judge: &mut Checker) {
    for entry in context.sent().filter(|entry| entry.to == Party::Ue && entry.message.is_sip()) {
        for name in CHARGING {
            lacks(judge, entry, name);
        }
    }
}

/// The INVITEs that the E-CSCF has sent to a PSAP directly. One for the PSTN goes by way of a BGCF.
fn direct<'a>(context: &'a RuleContext) -> impl Iterator<Item = &'a Entry> {
    let is_direct = move |delivery: &Delivery| {
        let is_number = telephone(delivery.entry.message.uri()).is_some();
        context.lab.declared.next_hop == Some(NextHop::Psap)
            && !is_pstn(context, &delivery.attempt).unwrap_or(is_number)
    };
    context.deliveries().filter(is_direct).map(|delivery| delivery.entry)
}

/// With all calls going to the PSTN, a case about the direct hop has nothing to show.
fn excuse_pstn(context: &RuleContext, judge: &mut Checker) {
    if context.deliveries().any(|delivery| is_pstn(context, &delivery.attempt) == Some(true)) {
        judge.excuse("this call goes to the PSTN", "mgcf_services");
    }
}

fn charging_at_psap(context: &RuleContext, judge: &mut Checker) {
    excuse_pstn(context, judge);
    for entry in direct(context) {
        for name in CHARGING {
            lacks(judge, entry, name);
        }
    }
}

fn psap_route(context: &RuleContext, judge: &mut Checker) {
    excuse_pstn(context, judge);
    for entry in direct(context) {
        // A PSAP may have any name, but not the address of a node that the call has come through.
        let route = entry.message.address("Route");
        let address = route.and_then(|route| route.parsed()?.sip()?.host.socket());
        let mut passed = entry.message.values("Via").filter_map(|via| Via::parse(via).ok()?.sent_by.socket());
        let is_in_core = address.is_some_and(|address| address == entry.source || passed.any(|node| node == address));
        judge.field(route.is_some() && !is_in_core, entry, "Route", "the PSAP's URI");
    }
}

fn preferred_removed(context: &RuleContext, judge: &mut Checker) {
    const PREFERRED: &str = "P-Preferred-Identity";
    for Delivery { attempt, entry, .. } in context.deliveries() {
        // An unregistered caller's is left in (5.2.10.2).
        if attempt.state() != State::Unregistered && attempt.message().header(PREFERRED).is_some() {
            lacks(judge, entry, PREFERRED);
        }
    }
}

fn no_sec_agree(context: &RuleContext, judge: &mut Checker) {
    for entry in context.sent().filter(|entry| entry.to == Party::Psap && entry.message.method().is_some()) {
        for name in ["Require", "Proxy-Require"] {
            judge.field(!entry.message.lists(name, "sec-agree"), entry, name, "no sec-agree");
        }
    }
}
