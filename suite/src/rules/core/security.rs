//! IMS AKA and IPsec at the core.

use crate::analysis::authentication::{Round, credentials, ports, sqn};
use crate::ims::sec_agree::{CLIENT, SERVER};
use crate::rules::Level::Shall;
use crate::rules::ipsec::{is_complete, keeps_to_ports};
use crate::rules::{Check, Checker, Needs, Rule, RuleContext};
use crate::sip::Digest;
use crate::trace::{Deviation, Entry, Role, Transport};

pub const RULES: &[Rule] =
    &[KEYS_REMOVED, RESYNC, FAILURE, ZERO_BYTE, SERVER_RULE, PROTECTED, VERIFY, ENFORCED, SEPARATE, RESPONSES];

pub(super) const KEYS_REMOVED: Rule = Rule {
    id: "aka.keys-removed",
    level: Shall,
    clause: "TS 24.229 5.2.2.2",
    meaning: "A challenge reaches the UE without ck and ik, on a normal registration as on an emergency one.",
    needs: Needs::Nothing,
    check: Check::Message(keys_removed),
};

fn keys_removed(context: &RuleContext, entry: &Entry, checker: &mut Checker) {
    let message = &entry.message;
    if !matches!(message.status(), Some(401 | 407)) || !has_passed_pcscf(context, entry) {
        return;
    }
    for challenge in ["WWW-Authenticate", "Proxy-Authenticate"].into_iter().flat_map(|name| Digest::all(message, name))
    {
        match challenge.key() {
            Some(key) => checker.at(entry, key).fail("no key", "one"),
            None if challenge.is_aka() => checker.mark_applied(),
            None => {}
        }
    }
}

/// Whether a challenge is on the UE's side of the P-CSCF. On the other side it rightly has the keys.
fn has_passed_pcscf(context: &RuleContext, challenge: &Entry) -> bool {
    // The P-CSCF adds Security-Server as it takes the keys out.
    if challenge.message.has(SERVER) {
        return true;
    }
    // A P-CSCF that hides the UE's Via looks like a UE in a capture, but marks the credentials that it passes on.
    let is_from_pcscf = |request: &Entry| {
        challenge.answers(request)
            && !request.message.has(CLIENT)
            && Digest::all(&request.message, "Authorization").any(|own| own.get("integrity-protected").is_some())
    };
    challenge.to == Role::Ue && !(context.trace.capture.is_some() && context.trace.entries.iter().any(is_from_pcscf))
}

const RESYNC: Rule = Rule {
    id: "aka.resync",
    level: Shall,
    clause: "TS 24.229 5.4.1.2.3A; TS 33.203 6.1.3",
    meaning: "After an AUTS the UE gets a new challenge, with a higher SQN. A core that gives up with 403 is not judged.",
    needs: Needs::LiveRun,
    check: Check::Challenge(resync),
};

fn resync(context: &RuleContext, round: &Round, checker: &mut Checker) {
    // A core may give up with 403, and then shows nothing.
    let token = round.next.filter(|token| token.status() != Some(403));
    let Some((token, claimed)) = token.zip(round.claimed_sqn(context.lab)) else { return };
    context.answered(checker, token, &[401]);
    if let Some(again) = token.outcome()
        && token.status() == Some(401)
    {
        checker.at_start_line(again).require(
            sqn(&again.message, context.lab) > Some(claimed),
            "an SQN above the one in AUTS",
            "one that is not",
        );
    }
}

const FAILURE: Rule = Rule {
    id: "aka.failure",
    level: Shall,
    clause: "TS 24.229 5.4.1.2.3A; TS 33.203 6.1.2.2, 7.3.1.1",
    meaning: "A wrong answer, or the UE's word that the MAC is bad, gets a 4xx: for a wrong answer in ESP, 403.",
    needs: Needs::LiveRun,
    check: Check::Trace(failure),
};

fn failure(context: &RuleContext, checker: &mut Checker) {
    let wrong = context.authentication.rounds_with(&[Deviation::WrongResponse]).next().and_then(|round| round.answer());
    match wrong.filter(|answer| answer.request.spi.is_some()) {
        Some(protected) => context.answered(checker, protected, &[403]),
        None => is_refused(context, checker, &[Deviation::ClaimsBadMac, Deviation::WrongResponse]),
    }
}

fn is_refused(context: &RuleContext, checker: &mut Checker, deviations: &[Deviation]) {
    if let Some(step) = context.authentication.rounds_with(deviations).next().and_then(|round| round.next) {
        match step.outcome() {
            Some(outcome) => checker.message(matches!(step.status(), Some(400..500)), outcome, "a 4xx"),
            None => context.due(checker, false, step.request, "a 4xx"),
        }
    }
}

const ZERO_BYTE: Rule = Rule {
    id: "aka.zero-byte",
    level: Shall,
    clause: "RFC 3310 3.3; TS 24.229 5.4.1.2.2",
    meaning: "All bytes of RES are the password, so the right answer is taken when one of them is zero.",
    needs: Needs::LiveRun,
    check: Check::Trace(zero_byte),
};

fn zero_byte(context: &RuleContext, checker: &mut Checker) {
    let answers = context.authentication.rounds_with(&[Deviation::WaitsForZero]).filter_map(|round| round.next);
    for answer in answers.filter(|next| credentials(next).is_some_and(|fields| fields.is_answer())) {
        context.answered(checker, answer, &[200, 423]);
    }
}

const SERVER_RULE: Rule = Rule {
    id: "ipsec.server",
    level: Shall,
    clause: "TS 24.229 5.2.2.2; TS 33.203 7.1, 7.2",
    meaning: "The challenge to an offer of IPsec has a whole Security-Server, with SPIs other than the UE's.",
    needs: Needs::Nothing,
    check: Check::Challenge(server),
};

fn server(_: &RuleContext, round: &Round, checker: &mut Checker) {
    let Some(offered) = ports(&round.first.message, CLIENT) else { return };
    is_complete(checker, round.challenge, SERVER);
    let is_own = |spi| ![offered.spi_c, offered.spi_s].contains(&spi);
    let holds = ports(&round.challenge.message, SERVER).is_none_or(|own| is_own(own.spi_c) && is_own(own.spi_s));
    checker.field(holds, round.challenge, SERVER, "SPIs other than the UE's");
}

const PROTECTED: Rule = Rule {
    id: "ipsec.protected",
    level: Shall,
    clause: "TS 24.229 5.2.2.2; TS 33.203 7.1",
    meaning: "What the P-CSCF sends on a protected registration or call is in ESP, between the agreed ports.",
    needs: Needs::LiveRun,
    check: Check::Trace(protected),
};

fn protected(context: &RuleContext, checker: &mut Checker) {
    keeps_to_ports(context, checker);
    let own = context
        .flow
        .transactions
        .iter()
        .filter(|transaction| transaction.request.from == Role::Ue && transaction.request.spi.is_some());
    // An error may be about the protection itself.
    let responses =
        own.flat_map(|transaction| &transaction.responses).filter(|response| response.message.status() < Some(400));
    let calls = context.flow.calls.iter().filter(|call| call.caller.invite.request.spi.is_some());
    let requests =
        calls.flat_map(|call| &call.caller.later).map(|later| later.request).filter(|request| request.to == Role::Ue);
    for entry in responses.copied().chain(requests) {
        checker.at_start_line(entry).require(entry.spi.is_some(), "this in ESP", "it in clear");
    }
}

const ENFORCED: Rule = Rule {
    id: "ipsec.enforced",
    level: Shall,
    clause: "TS 33.203 7.1; RFC 4301 5.2",
    meaning: "The answer to a challenge is not accepted with no ESP, or on another port than its association's.",
    needs: Needs::LiveRun,
    check: Check::Trace(enforced),
};

fn enforced(context: &RuleContext, checker: &mut Checker) {
    let Some(step) = context
        .authentication
        .rounds_with(&[Deviation::ClearAnswer, Deviation::WrongPort])
        .next()
        .and_then(|round| round.next)
    else {
        return;
    };
    match step.outcome() {
        Some(outcome) => checker.message(!outcome.message.is_success(), outcome, "a failure, or silence"),
        // A registration that was begun later has gone through, so the P-CSCF has had this one.
        None if context.registrations.granted.iter().any(|later| later.request.index > step.request.index) => {
            checker.mark_applied()
        }
        None => {}
    }
}

const SEPARATE: Rule = Rule {
    id: "ipsec.separate",
    level: Shall,
    clause: "TS 33.203 6.1.0",
    meaning: "The associations of the normal registration stay in use beside those of an emergency registration.",
    needs: Needs::LiveRun,
    check: Check::Trace(separate),
};

fn separate(context: &RuleContext, checker: &mut Checker) {
    let Some(emergency) = context.registrations.granted.iter().find(|registration| registration.is_emergency()) else {
        return;
    };
    for step in context
        .authentication
        .steps
        .iter()
        .filter(|step| step.request.index > emergency.ok.index && step.request.spi.is_some())
    {
        if context
            .registrations
            .used_by(step.request)
            .is_some_and(|own| !own.is_emergency() && own.ok.index < emergency.ok.index)
        {
            context.due(checker, !step.responses.is_empty(), step.request, "a response over the older associations");
        }
    }
}

const RESPONSES: Rule = Rule {
    id: "tcp.responses",
    level: Shall,
    clause: "RFC 3261 18.2.2",
    meaning: "The responses to a request that came over TCP go back over TCP.",
    needs: Needs::LiveRun,
    check: Check::Trace(responses),
};

fn responses(context: &RuleContext, checker: &mut Checker) {
    for transaction in context
        .flow
        .transactions
        .iter()
        .filter(|own| own.request.to == Role::Core && own.request.transport == Transport::Tcp)
    {
        for response in &transaction.responses {
            checker.at_start_line(response).require(
                response.transport == Transport::Tcp,
                "this over TCP",
                "it over UDP",
            );
        }
    }
}

const VERIFY: Rule = Rule {
    id: "ipsec.verify",
    level: Shall,
    clause: "RFC 3329 2.3.1; TS 24.229 5.2.2.2; TS 33.203 7.3.2.3",
    meaning: "A registration whose Security-Verify is missing or altered gets a 4xx.",
    needs: Needs::LiveRun,
    check: Check::Trace(verify),
};

fn verify(context: &RuleContext, checker: &mut Checker) {
    is_refused(context, checker, &[Deviation::NoVerify, Deviation::AlteredVerify]);
}
