//! IMS AKA and IPsec at the core.

use crate::ims::sec_agree::{CLIENT, SERVER};
use crate::rules::Level::Shall;
use crate::rules::authentication::{aka_challenge, credentials, is_complete, ports, sqn};
use crate::rules::{Checker, Rule, RuleContext};
use crate::trace::{Deviation, Party, Transport};

pub const RULES: &[Rule] = &[
    Rule {
        id: "aka.keys-removed",
        level: Shall,
        clause: "TS 24.229 5.2.2.2",
        meaning: "The challenge reaches the UE without ck and ik.",
        check: keys_removed,
    },
    Rule {
        id: "aka.resync",
        level: Shall,
        clause: "TS 24.229 5.4.1.2.3A; TS 33.203 6.1.3",
        meaning: "After an AUTS the UE gets a new challenge, with a higher SQN. A core that gives up with 403 is not judged.",
        check: resync,
    },
    Rule {
        id: "aka.failure",
        level: Shall,
        clause: "TS 24.229 5.4.1.2.3A; TS 33.203 6.1.2.2, 7.3.1.1",
        meaning: "A wrong answer, or the UE's word that the MAC is bad, gets a 4xx: for a wrong answer in ESP, 403.",
        check: failure,
    },
    Rule {
        id: "aka.zero-byte",
        level: Shall,
        clause: "RFC 3310 3.3; TS 24.229 5.4.1.2.2",
        meaning: "All bytes of RES are the password, so the right answer is taken when one of them is zero.",
        check: zero_byte,
    },
    Rule {
        id: "ipsec.server",
        level: Shall,
        clause: "TS 24.229 5.2.2.2; TS 33.203 7.1, 7.2",
        meaning: "The challenge to an offer of IPsec has a whole Security-Server, with SPIs other than the UE's.",
        check: server,
    },
    Rule {
        id: "ipsec.protected",
        level: Shall,
        clause: "TS 24.229 5.2.2.2; TS 33.203 7.1",
        meaning: "What the P-CSCF sends on a protected registration or call is in ESP, between the agreed ports.",
        check: protected,
    },
    Rule {
        id: "ipsec.verify",
        level: Shall,
        clause: "RFC 3329 2.3.1; TS 24.229 5.2.2.2; TS 33.203 7.3.2.3",
        meaning: "A registration whose Security-Verify is missing or altered gets a 4xx.",
        check: |context, judge| is_refused(context, judge, &[Deviation::NoVerify, Deviation::AlteredVerify]),
    },
    Rule {
        id: "ipsec.enforced",
        level: Shall,
        clause: "TS 33.203 7.1; RFC 4301 5.2",
        meaning: "The answer to a challenge is not accepted with no ESP, or on another port than its association's.",
        check: enforced,
    },
    Rule {
        id: "ipsec.separate",
        level: Shall,
        clause: "TS 33.203 6.1.0",
        meaning: "The associations of the normal registration stay in use beside those of an emergency registration.",
        check: separate,
    },
    Rule {
        id: "tcp.responses",
        level: Shall,
        clause: "RFC 3261 18.2.2",
        meaning: "The responses to a request that came over TCP go back over TCP.",
        check: responses,
    },
];

fn keys_removed(context: &RuleContext, judge: &mut Checker) {
    for round in context.rounds() {
        let key = aka_challenge(&round.challenge.message).and_then(|fields| fields.get("ck").or(fields.get("ik")));
        judge.that(key.is_none(), round.challenge, key.unwrap_or(""), "no key", "one");
    }
}

fn resync(context: &RuleContext, judge: &mut Checker) {
    for round in context.rounds() {
        // A core may give up with 403, and then shows nothing.
        let token = round.next.filter(|token| token.status() != Some(403));
        let Some((token, claimed)) = token.zip(round.claimed_sqn(context.lab)) else { continue };
        context.answered(judge, token, &[401]);
        if let Some(again) = token.outcome().filter(|_| token.status() == Some(401)) {
            judge.that(
                sqn(&again.message, context.lab) > Some(claimed),
                again,
                "",
                "an SQN above the one in AUTS",
                "one that is not",
            );
        }
    }
}

fn failure(context: &RuleContext, judge: &mut Checker) {
    let wrong = context.rounds_with(&[Deviation::WrongResponse]).next().and_then(|round| round.answer());
    match wrong.filter(|answer| answer.request.spi.is_some()) {
        Some(protected) => context.answered(judge, protected, &[403]),
        None => is_refused(context, judge, &[Deviation::ClaimsBadMac, Deviation::WrongResponse]),
    }
}

fn is_refused(context: &RuleContext, judge: &mut Checker, deviations: &[Deviation]) {
    if let Some(step) = context.rounds_with(deviations).next().and_then(|round| round.next) {
        match step.outcome() {
            Some(outcome) => judge.message(matches!(step.status(), Some(400..500)), outcome, "a 4xx"),
            None => context.due(judge, false, step.request, "a 4xx"),
        }
    }
}

fn zero_byte(context: &RuleContext, judge: &mut Checker) {
    let answers = context.rounds_with(&[Deviation::WaitsForZero]).filter_map(|round| round.next);
    for answer in answers.filter(|next| credentials(next).is_some_and(|fields| fields.is_answer())) {
        context.answered(judge, answer, &[200, 423]);
    }
}

fn server(context: &RuleContext, judge: &mut Checker) {
    for round in context.rounds() {
        let Some(offered) = ports(&round.first.message, CLIENT) else { continue };
        is_complete(judge, round.challenge, SERVER);
        let is_own = |spi| ![offered.spi_c, offered.spi_s].contains(&spi);
        let holds = ports(&round.challenge.message, SERVER).is_none_or(|own| is_own(own.spi_c) && is_own(own.spi_s));
        judge.field(holds, round.challenge, SERVER, "SPIs other than the UE's");
    }
}

fn protected(context: &RuleContext, judge: &mut Checker) {
    context.keeps_to_ports(judge);
    let own = context
        .analysis
        .transactions
        .iter()
        .filter(|transaction| transaction.request.from == Party::Ue && transaction.request.spi.is_some());
    // An error may be about the protection itself.
    let responses =
        own.flat_map(|transaction| &transaction.responses).filter(|response| response.message.status() < Some(400));
    let calls = context.analysis.calls.iter().filter(|call| call.caller.invite.request.spi.is_some());
    let requests =
        calls.flat_map(|call| &call.caller.later).map(|later| later.request).filter(|request| request.to == Party::Ue);
    for entry in responses.copied().chain(requests) {
        judge.that(entry.spi.is_some(), entry, "", "this in ESP", "it in clear");
    }
}

fn enforced(context: &RuleContext, judge: &mut Checker) {
    let Some(step) =
        context.rounds_with(&[Deviation::ClearAnswer, Deviation::WrongPort]).next().and_then(|round| round.next)
    else {
        return;
    };
    match step.outcome() {
        Some(outcome) => judge.message(!outcome.message.is_success(), outcome, "a failure, or silence"),
        // A registration that was begun later has gone through, so the P-CSCF has had this one.
        None if context.registrations().any(|later| later.register.transaction.request.index > step.request.index) => {
            judge.mark_applied()
        }
        None => {}
    }
}

fn separate(context: &RuleContext, judge: &mut Checker) {
    let Some(emergency) = context.registrations().find(|registration| registration.is_emergency()) else { return };
    for step in
        context.steps().into_iter().filter(|step| step.request.index > emergency.ok.index && step.request.spi.is_some())
    {
        if context
            .registration_of(step.request)
            .is_some_and(|own| !own.is_emergency() && own.ok.index < emergency.ok.index)
        {
            context.due(judge, !step.responses.is_empty(), step.request, "a response over the older associations");
        }
    }
}

fn responses(context: &RuleContext, judge: &mut Checker) {
    for transaction in context
        .analysis
        .transactions
        .iter()
        .filter(|own| own.request.to == Party::Core && own.request.transport == Transport::Tcp)
    {
        for response in &transaction.responses {
            judge.that(response.transport == Transport::Tcp, response, "", "this over TCP", "it over UDP");
        }
    }
}
