//! The access and the cell that a handset names in P-Access-Network-Info (TS 24.229 7.2A.4).

use crate::analysis::HandsetCall;
use crate::ims::access::{self, Access, AccessInfo, Rat};
use crate::rules::Level::{Shall, Should};
use crate::rules::{Check, Checker, Needs, Rule, RuleContext};
use crate::trace::{Change, Entry, EventKind, Role};

pub const RULES: &[Rule] = &[ACCESS, OWN_ACCESS, ACCESS_IN_DIALOG, CURRENT_CELL];

const ACCESS: Rule = Rule {
    id: "ue.access",
    level: Shall,
    clause: "TS 24.229 5.1.6.8.2, 5.1.6.8.3, 5.1.6.8.4, 7.2A.4; TS 23.167 6.1",
    meaning: "Each emergency INVITE names its access and its cell or access point in P-Access-Network-Info: the one \
              that the case set up, or one of the lab's. Behind a ProSe relay that is the relay's layer and NCGI.",
    needs: Needs::LiveRun,
    check: Check::HandsetCall(access),
};

/// Whether a request has the UE's own entry, with a cell or an access point if its access has those. A malformed one
/// is left to the rule on syntax.
pub(super) fn names_point(context: &RuleContext, entry: &Entry) -> bool {
    context.facts(entry).access_of_ue().is_some_and(|info| info.point.is_some() || !info.needs_point())
}

/// Which amendment of 802.11 is in use is no part of the conditions, nor whether a UE calls itself RedCap.
fn names(info: &AccessInfo, access: &Access) -> bool {
    let has_variants = access.rat() == Some(Rat::Wlan) || info.kind.to_ascii_uppercase().ends_with("REDCAP");
    info.is(access) || (has_variants && Rat::of(info.kind) == access.rat() && info.valid_point() == Some(&access.point))
}

/// The accesses that the handset can be on. Nothing where that is not known.
fn possible_accesses(context: &RuleContext) -> Vec<Access> {
    let conditions = context.trace.conditions();
    // Where the case is about domains, the RAT is the handset's to choose.
    if let Some(access) = conditions.filter(|own| own.domains.is_none()).and_then(|own| own.access.as_ref()) {
        return vec![access.clone()];
    }
    // A bench's further accesses need not be among its cells, and `prepare` may have reported others.
    if conditions.is_some_and(|own| !own.emergency_bearers || own.domains.is_some()) {
        return Vec::new();
    }
    let plmn = conditions.map_or(context.lab.home_plmn(), |own| own.serving_plmn.clone());
    context.lab.radio.cells.iter().map(|cell| cell.access(&plmn)).collect()
}

fn access(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    if !call.is_emergency {
        return;
    }
    let possible = possible_accesses(context);
    let Some(info) = call.facts.access_of_ue().filter(|info| info.point.is_some() && !possible.is_empty()) else {
        let holds = names_point(context, call.entry) && possible.is_empty();
        return checker.field(
            holds,
            call.entry,
            access::HEADER,
            "the handset's own access, with its cell or access point",
        );
    };
    let expected = Vec::from_iter(possible.iter().map(Access::to_string)).join(" or ");
    let hint = if context.lab.radio.cells.is_empty() { ", or the bench's own `cells` under [radio]" } else { "" };
    let holds = possible.iter().any(|access| names(info, access));
    checker.field(holds, call.entry, access::HEADER, format_args!("{expected}{hint}"));
}

const OWN_ACCESS: Rule = Rule {
    id: "ue.own-access",
    level: Should,
    clause: "TS 24.229 7.2A.4.2",
    meaning: "A handset marks no entry of P-Access-Network-Info as network-provided, which only the network can set.",
    needs: Needs::LiveRun,
    check: Check::Message(own_access),
};

fn own_access(context: &RuleContext, entry: &Entry, checker: &mut Checker) {
    for info in &context.facts(entry).access {
        checker.text(!info.is_network_provided(), entry, info.text, "no network-provided");
    }
}

/// What the handset has sent in a call after its INVITE, as far as it must have P-Access-Network-Info.
fn later_messages<'a>(call: &HandsetCall<'a>) -> impl Iterator<Item = &'a Entry> {
    let later = call.leg.later.iter().filter(|own| !matches!(own.request.message.method(), Some("ACK" | "CANCEL")));
    later.filter_map(|own| if own.request.from == Role::Ue { Some(own.request) } else { own.success() })
}

const ACCESS_IN_DIALOG: Rule = Rule {
    id: "ue.access-in-dialog",
    level: Shall,
    clause: "TS 24.229 5.1.2A.1.1, 5.1.6.8.2",
    meaning: "Later requests and responses in the call have P-Access-Network-Info too; ACK and CANCEL need not.",
    needs: Needs::Nothing,
    check: Check::HandsetEmergencyCall(access_in_dialog),
};

fn access_in_dialog(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    // The INVITE shows that the handset has it to give.
    if call.facts.access_of_ue().is_none() {
        return;
    }
    for entry in later_messages(call) {
        checker.field(context.facts(entry).access_of_ue().is_some(), entry, access::HEADER, "the access");
    }
}

const CURRENT_CELL: Rule = Rule {
    id: "ue.current-cell",
    level: Shall,
    clause: "TS 24.229 5.1.2A.1.1, 5.1.6.8.2",
    meaning: "After a move to another cell, the messages of the call name that one.",
    needs: Needs::LiveRun,
    check: Check::HandsetEmergencyCall(current_cell),
};

fn current_cell(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let Some(moved) = context.trace.event(|what| matches!(what, EventKind::Changed(Change::Cell))) else { return };
    let Some(old) = call.facts.access_of_ue().and_then(AccessInfo::valid_point) else { return };
    for entry in later_messages(call).filter(|entry| call.entry.index < moved.before && entry.index >= moved.before) {
        let named = context.facts(entry).access_of_ue().and_then(AccessInfo::valid_point);
        checker.field(named.is_some_and(|named| named != old), entry, access::HEADER, "the cell that it has moved to");
    }
}
