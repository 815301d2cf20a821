//! Where a handset says that it is, in its INVITE and in the UPDATE after an undetected emergency call.

use crate::analysis::HandsetCall;
use crate::ims::access::{self};
use crate::ims::ecall::MSD_TYPE;
use crate::ims::location::{self, Conveyed};
use crate::ims::telephone;
use crate::rules::Level::Shall;
use crate::rules::{Check, Checker, Needs, Rule, RuleContext};
use crate::sip::Uri;
use crate::sip::grammar::strip_prefix;
use crate::trace::{Entry, Role};

const CLAUSE: &str = "TS 24.229 5.1.6.8.2, 5.1.6.8.3, 5.1.6.8.4";

pub const RULES: &[Rule] = &[ACCESS, ACCESS_IN_DIALOG, KNOWN_LOCATION, LOCATION_FORM, UPDATE_RULE];

const ACCESS: Rule = Rule {
    id: "ue.access",
    level: Shall,
    clause: "TS 24.229 5.1.6.8.2, 5.1.6.8.3, 5.1.6.8.4, 7.2A.4; TS 23.167 6.1",
    meaning: "P-Access-Network-Info names the access and the cell or access point that the case set up. Behind a \
              ProSe relay that is the relay's layer and the relay's NCGI.",
    needs: Needs::LiveRun,
    check: Check::Trace(access),
};

fn access(context: &RuleContext, checker: &mut Checker) {
    let Some(access) = context.trace.conditions().and_then(|conditions| conditions.access.as_ref()) else { return };
    // Where the case is about domains, the RAT is the handset's to choose.
    if let Some(call) =
        context.handset.calls.iter().find(|attempt| attempt.is_emergency && context.handset.domains().is_none())
    {
        let holds = call.facts.access_of_ue().is_some_and(|info| {
            // Which amendment of 802.11 is in use is no part of the conditions.
            let is_wlan = |kind: &str| strip_prefix(kind, "IEEE-802.11").is_some();
            info.is(access)
                || (is_wlan(info.kind)
                    && is_wlan(&access.kind)
                    && info.access().is_some_and(|own| own.point == access.point))
        });
        checker.field(holds, call.entry, access::HEADER, access);
    }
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
    for transaction in call.leg.later.iter().filter(|e| !matches!(e.request.message.method(), Some("ACK" | "CANCEL"))) {
        let own = if transaction.request.from == Role::Ue { Some(transaction.request) } else { transaction.success() };
        if let Some(entry) = own {
            checker.field(context.facts(entry).access_of_ue().is_some(), entry, access::HEADER, "the access");
        }
    }
}

fn has_location(entry: &Entry) -> bool {
    entry.message.has(location::HEADER)
}

const KNOWN_LOCATION: Rule = Rule {
    id: "ue.location",
    level: Shall,
    clause: CLAUSE,
    meaning: "Geolocation is there when the handset knows its location, and not when it does not.",
    needs: Needs::LiveRun,
    check: Check::HandsetCall(known_location),
};

fn known_location(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let Some(is_known) = context.trace.conditions().and_then(|conditions| conditions.location_known) else { return };
    if !call.is_emergency {
        return;
    }
    let expected = if is_known { "the location" } else { "no Geolocation" };
    checker.field(has_location(call.entry) == is_known, call.entry, location::HEADER, expected);
}

const LOCATION_FORM: Rule = Rule {
    id: "ue.location-form",
    level: Shall,
    clause: CLAUSE,
    meaning: "Geolocation comes with Geolocation-Routing: yes, and a PIDF-LO is marked render;handling=optional.",
    needs: Needs::Nothing,
    check: Check::Trace(location_form),
};

fn location_form(context: &RuleContext, checker: &mut Checker) {
    let invites = context.handset.calls.iter().filter(|attempt| attempt.is_emergency).map(|call| call.entry);
    let updates = context.flow.requests(Role::Ue, "UPDATE").map(|update| update.request);
    for entry in invites.chain(updates).filter(|entry| has_location(entry)) {
        checker.field(location::allows_routing(&entry.message), entry, location::ROUTING_HEADER, "yes");
        for conveyed in &context.facts(entry).locations {
            let Conveyed::Value { part, uri } = *conveyed else { continue };
            let disposition = part.header("Content-Disposition");
            let actual = disposition.unwrap_or("no Content-Disposition on this part");
            // For an eCall, RFC 8147 clause 6 asks for By-Reference instead.
            let holds = part.is_optional_render() || (part.is_optional() && entry.message.part(MSD_TYPE).is_some());
            checker.at(entry, disposition.unwrap_or(uri)).require(holds, "render;handling=optional", actual);
        }
    }
}

const UPDATE_RULE: Rule = Rule {
    id: "ue.update",
    level: Shall,
    clause: "TS 24.229 5.1.6.10",
    meaning: "When an ordinary call is answered as an emergency, an UPDATE brings the location and the GRUU that \
              the INVITE left out.",
    needs: Needs::LiveRun,
    check: Check::HandsetCall(update),
};

fn update(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    let Some(conditions) = context.trace.conditions() else { return };
    if call.is_emergency {
        return;
    }
    let names_emergency = |entry: &&Entry| {
        entry.message.addresses("P-Asserted-Identity").any(|id| telephone(id.uri).as_deref() == Some("112"))
    };
    let Some(answer) = call.leg.invite.success().filter(names_emergency) else { return };
    let gruu = call.registration.and_then(|registration| registration.gruu());
    let has_gruu = |entry: &Entry| {
        gruu.is_none_or(|gruu| entry.message.address("Contact").is_some_and(|c| Uri::same_text(c.uri, gruu)))
    };
    let is_complete =
        |entry: &Entry| has_gruu(entry) && (has_location(entry) || conditions.location_known != Some(true));
    let updates: Vec<_> = call.leg.requests(Role::Ue, "UPDATE").map(|update| update.request).collect();
    let expected = "an UPDATE with the location, the public GRUU and the access";
    let came =
        is_complete(call.entry) || updates.iter().any(|e| is_complete(e) && context.facts(e).access_of_ue().is_some());
    // An UPDATE for preconditions is another matter, and the right one may still follow it.
    match updates.last() {
        Some(update) if context.has_had(context.lab.timers.wait, answer) => {
            checker.at_start_line(update).require(came, expected, "one that lacks some of them");
        }
        _ => context.due(checker, came, answer, expected),
    }
}
