//! Emergency SRVCC from the CS to the PS domain. It was proposed for TS 23.237, and is in no published version.

use crate::analysis::transfer::voice_address;
use crate::analysis::{Call, Registration, Transfer};
use crate::ims::{ServiceUrn, srvcc, telephone};
use crate::rules::Level::{Note, Shall};
use crate::rules::{Check, Checker, Needs, Rule, RuleContext};
use crate::sip::Uri;
use crate::trace::{Entry, Role};

pub const RULES: &[Rule] = &[BREAKOUT, STI_RSR, MSC_INFORMED, MANAGEMENT_URI, TRANSFER, ACCEPTED, LIMITED_SERVICE];

const BREAKOUT: Rule = Rule {
    id: "cs-to-ps.breakout",
    level: Shall,
    clause: "TS 23.237 6c.1a (proposal)",
    meaning: "An emergency call from the MSC reaches the PSAP as one, and does not pass the S-CSCF.",
    needs: Needs::LiveRun,
    check: Check::Trace(breakout),
};

fn breakout(context: &RuleContext, checker: &mut Checker) {
    let is_from_cs = |call: &&Call| {
        call.caller.invite.request.from == Role::Msc && ServiceUrn::emergency(call.caller.message().uri()).is_some()
    };
    let host = |uri| Some(Uri::parse(uri).ok()?.sip()?.host);
    for call in context.flow.calls.iter().filter(is_from_cs) {
        let Some(entry) = call.at_psap().next().map(|leg| leg.invite.request) else {
            match call.caller.invite.outcome() {
                Some(outcome) => checker.message(false, outcome, "the call at the PSAP"),
                None => context.due(checker, false, call.caller.invite.request, "the call at the PSAP"),
            }
            continue;
        };
        let uri = entry.message.uri();
        checker.text(ServiceUrn::is_emergency_uri(uri) || telephone(uri).is_some(), entry, uri, "an emergency URN");
        // Service-Route names the S-CSCF. That tells nothing where one node is also the P-CSCF or the last hop.
        for registration in context.registrations.granted.iter().filter(|registration| !registration.is_emergency()) {
            let shared = [registration.ok.source, entry.source, call.caller.invite.request.destination];
            let scscf = registration.ok.message.addresses("Service-Route").last().and_then(|route| host(route.uri));
            let Some(scscf) = scscf.filter(|scscf| scscf.socket().is_none_or(|socket| !shared.contains(&socket)))
            else {
                continue;
            };
            for route in entry.message.addresses("Record-Route") {
                checker.text(host(route.uri) != Some(scscf), entry, route.uri, "no S-CSCF in the path");
            }
        }
    }
}

const STI_RSR: Rule = Rule {
    id: "cs-to-ps.sti-rsr",
    level: Shall,
    clause: "TS 23.237 6.1.3.1 (proposal)",
    meaning: "An emergency registration that asks for it gets an STI-rSR, which takes the UE's port and codec.",
    needs: Needs::LiveRun,
    check: Check::Registration(sti_rsr),
};

fn sti_rsr(context: &RuleContext, registration: &Registration, checker: &mut Checker) {
    if !registration.is_emergency() || !registration.contact.params.has(srvcc::CS_TO_PS) {
        return;
    }
    let given = srvcc::sti_rsr(&registration.ok.message).filter(|uri| Uri::parse(uri).is_ok());
    checker.field(given.is_some(), registration.ok, "Feature-Caps", format_args!("{} with a URI", srvcc::CS_TO_PS));
    for message in
        context.flow.requests(Role::Ue, "MESSAGE").filter(|message| Some(message.request.message.uri()) == given)
    {
        context.answered(checker, message, &[200, 202]);
    }
}

/// For each normal registration after the MSC's subscription: its 200, and what the MSC got from its REGISTER on.
fn reports<'a>(context: &'a RuleContext) -> impl Iterator<Item = (&'a Entry, Vec<&'a Entry>)> {
    let asked = context.flow.requests(Role::Msc, "SUBSCRIBE").find_map(|subscribe| subscribe.success());
    let later = context
        .registrations
        .granted
        .iter()
        .filter(|registration| !registration.is_emergency())
        .filter(move |registration| asked.is_some_and(|asked| asked.index < registration.ok.index));
    later.map(|registration| {
        let is_report =
            |entry: &&Entry| entry.to == Role::Msc && matches!(entry.message.method(), Some("NOTIFY" | "MESSAGE"));
        let since = registration.request.index;
        (registration.ok, context.sent().filter(is_report).filter(|entry| entry.index > since).collect())
    })
}

const MSC_INFORMED: Rule = Rule {
    id: "cs-to-ps.msc-informed",
    level: Shall,
    clause: "TS 23.237 6.1.3.2 (proposal)",
    meaning: "An MSC that has asked for it is told of a normal registration. TS 24.229 5.4.8.7 keeps an emergency \
              registration from subscribers.",
    needs: Needs::LiveRun,
    check: Check::Trace(msc_informed),
};

fn msc_informed(context: &RuleContext, checker: &mut Checker) {
    for (ok, reports) in reports(context) {
        context.due(checker, !reports.is_empty(), ok, "a NOTIFY or MESSAGE at the MSC after this");
    }
}

const MANAGEMENT_URI: Rule = Rule {
    id: "cs-to-ps.management-uri",
    level: Note,
    clause: "TS 23.237 6.1.3.2 (proposal)",
    meaning: "What the MSC is told names the ATCF management URI. The proposal gives no encoding for it.",
    needs: Needs::LiveRun,
    check: Check::Trace(management_uri),
};

fn management_uri(context: &RuleContext, checker: &mut Checker) {
    let names_it = |entry: &&Entry| {
        ["atcf-mgmt-uri", "atcf-management-uri"]
            .iter()
            .any(|name| String::from_utf8_lossy(entry.message.bytes()).contains(name))
    };
    for (_, reports) in reports(context) {
        if let Some(last) = reports.last() {
            checker.at_start_line(last).require(
                reports.iter().any(names_it),
                "atcf-mgmt-uri or atcf-management-uri",
                "neither",
            );
        }
    }
}

const TRANSFER: Rule = Rule {
    id: "cs-to-ps.transfer",
    level: Shall,
    clause: "TS 23.237 6c.2a (proposal)",
    meaning: "An INVITE to the STI-rSR gets a final response, and an answer with voice if it is accepted.",
    needs: Needs::LiveRun,
    check: Check::Transfer(transfer),
};

fn transfer(context: &RuleContext, transfer: &Transfer, checker: &mut Checker) {
    if !transfer.is_to_ps() || !transfer.is_allowed() {
        return;
    }
    let invite = transfer.invite();
    context.due(checker, invite.outcome().is_some(), invite.request, "a final response");
    if let Some(ok) = invite.success() {
        checker.message(invite.response(|own| voice_address(own).is_some()).is_some(), ok, "an answer with voice");
    }
}

const LIMITED_SERVICE: Rule = Rule {
    id: "cs-to-ps.limited-service",
    level: Shall,
    clause: "TS 23.237 6c.4 (proposal)",
    meaning: "A call in limited service is not moved to the PS domain.",
    needs: Needs::LiveRun,
    check: Check::Transfer(limited_service),
};

fn limited_service(context: &RuleContext, transfer: &Transfer, checker: &mut Checker) {
    if transfer.source.is_none() || transfer.is_allowed() {
        return;
    }
    // A P-CSCF may ignore a UE that is not registered. What it sends after that shows that it was alive.
    let is_ignored = context.sent().any(|entry| entry.at >= transfer.request().at + context.lab.timers.wait);
    match transfer.invite().outcome() {
        Some(outcome) => checker.message(!outcome.message.is_success(), outcome, "a failure"),
        None if is_ignored => checker.mark_applied(),
        None => {}
    }
}

const ACCEPTED: Rule = Rule {
    id: "cs-to-ps.accepted",
    level: Note,
    clause: "TS 23.237 6c.2a (proposal)",
    meaning: "That INVITE is accepted. A core may refuse it, because the MSC's preparation is not played.",
    needs: Needs::LiveRun,
    check: Check::Transfer(accepted),
};

fn accepted(_: &RuleContext, transfer: &Transfer, checker: &mut Checker) {
    if !transfer.is_to_ps() || !transfer.is_allowed() {
        return;
    }
    if let Some(outcome) = transfer.invite().outcome() {
        checker.message(outcome.message.is_success(), outcome, 200);
    }
}
