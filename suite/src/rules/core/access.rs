//! The P-CSCF's dealings with a caller's address, and with requests that begin no call.

use super::identity::{has_no_made_up_identity, names_sender};
use crate::analysis::{Attempt, State, Transaction};
use crate::ims::{ServiceUrn, telephone};
use crate::rules::Level::Shall;
use crate::rules::{Caveat, Check, Checker, Needs, Rule, RuleContext};
use crate::trace::Role;

pub const RULES: &[Rule] = &[RESPONSE_SOURCE, KEEP_ALIVE, STANDALONE];

const RESPONSE_SOURCE: Rule = Rule {
    id: "route.response-source",
    level: Shall,
    clause: "TS 24.229 5.2.10.1",
    meaning: "A response that goes to the UE with no protection leaves from the address and port that its request \
              came to.",
    needs: Needs::LiveRun,
    check: Check::EmergencyCall(response_source),
};

fn response_source(_: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    let request = attempt.invite().request;
    if request.spi.is_some() {
        return;
    }
    // It would fail every case alike, and hide what they are about.
    checker.set_caveat(Caveat::OwnCaseOnly);
    for response in &attempt.invite().responses {
        checker.at_start_line(response).require(
            response.source == request.destination,
            format_args!("a response from {}", request.destination),
            format_args!("one from {}", response.source),
        );
    }
}

const KEEP_ALIVE: Rule = Rule {
    id: "route.keep-alive",
    level: Shall,
    clause: "TS 24.229 5.2.10.2; RFC 6223 4.4",
    meaning: "Where `nat_keep_alive` is declared, an unregistered caller behind a NAT gets a value for the `keep` \
              in its Via.",
    needs: Needs::LiveRun,
    check: Check::EmergencyCall(keep_alive),
};

fn keep_alive(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    let invite = attempt.invite();
    if !context.lab.declared.nat_keep_alive || attempt.state() != State::Unregistered {
        return;
    }
    let (Some(via), Some(ok)) = (attempt.message().via(), invite.success()) else { return };
    let is_behind_nat = via.sent_by.ip().is_some_and(|ip| ip != invite.request.source.ip());
    if is_behind_nat && via.params.has("keep") {
        let agreed = invite.response(|response| response.via().is_some_and(|via| via.params.value("keep").is_some()));
        checker.field(agreed.is_some(), ok, "Via", "a value for keep");
    }
}

const STANDALONE: Rule = Rule {
    id: "route.standalone",
    level: Shall,
    clause: "TS 24.229 5.2.10.2, 5.2.10.3, 5.2.10.4, 5.11.2",
    meaning: "A MESSAGE or an unknown method for an emergency service is handled as a call is: the PSAP gets the \
              URN, the body, the cell, and no identity but that of a registered sender. Policy may refuse the method, \
              but no MESSAGE where `emergency_messages` is declared.",
    needs: Needs::LiveRun,
    check: Check::Trace(standalone),
};

fn standalone(context: &RuleContext, checker: &mut Checker) {
    for transaction in &context.flow.transactions {
        let (entry, request) = (transaction.request, &transaction.request.message);
        let is_standalone =
            request.tag_of_to().is_none() && !matches!(request.method(), Some("INVITE" | "CANCEL" | "ACK"));
        if entry.from == Role::Ue && is_standalone && context.lab.declared.identifier(request.uri()).is_some() {
            is_handled(context, transaction, checker);
        }
    }
}

fn is_handled(context: &RuleContext, sent: &Transaction, checker: &mut Checker) {
    let (declared, request) = (&context.lab.declared, &sent.request.message);
    let registration = context.registrations.used_by(sent.request);
    let mut onward = context.flow.requests(Role::Core, request.transaction_method());
    let Some(seen) = onward.find(|seen| seen.request.to == Role::Psap && seen.request.index > sent.request.index)
    else {
        let is_owed =
            !context.lab.has_external_psap() && (registration.is_some() || declared.anonymous_calls == Some(true));
        let expected = "this request at the PSAP";
        match sent.outcome() {
            _ if !is_owed => {}
            Some(outcome) if outcome.message.is_success() => checker.message(false, outcome, expected),
            Some(outcome) if outcome.message.status() == Some(380) && State::of(registration) == State::Normal => {}
            Some(outcome) if request.is("MESSAGE") && declared.emergency_messages => {
                checker.message(false, outcome, expected)
            }
            Some(_) => {}
            None => context.due(checker, false, sent.request, "this request at the PSAP, or a refusal"),
        }
        return;
    };

    let (entry, uri) = (seen.request, seen.request.message.uri());
    let names_psap = declared.is_psap_address(uri) || context.lab.centres.named_by(uri).is_some();
    let is_for_pstn = declared.mgcf_services.as_ref().is_none_or(|in_pstn| in_pstn.contains(&declared.main_service()));
    let may_be_number = is_for_pstn && telephone(uri).is_some();
    checker.text(ServiceUrn::emergency(uri).is_some() || names_psap || may_be_number, entry, uri, "an emergency URN");
    super::route::has_same_body(request, entry, checker);
    super::location::has_cell_of(context, sent.request, entry, checker);
    match registration {
        Some(registration) => names_sender(context, registration, request, entry, checker),
        None => has_no_made_up_identity(context, entry, checker),
    }
    if declared.resource_priority {
        checker.field(super::call::has_esnet_priority(entry), entry, "Resource-Priority", "esnet.0 to esnet.4");
    }
    context.due(checker, sent.outcome().is_some(), sent.request, "a final response");
}
