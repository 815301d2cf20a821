//! IMS AKA, IPsec and TCP at the handset.

use crate::ims::sec_agree::{CLIENT, SERVER, VERIFY, gist};
use crate::lab::Preference;
use crate::rules::Level::{Shall, Should};
use crate::rules::authentication::{Round, credentials, has_auts, is_complete, ports};
use crate::rules::{Checker, Rule, RuleContext};
use crate::trace::{Deviation, Party, Transaction, Transport};

pub const RULES: &[Rule] = &[
    Rule {
        id: "ue.aka-zero-byte",
        level: Shall,
        clause: "RFC 3310 3.3; TS 24.229 5.1.1.5.1",
        meaning: "All bytes of RES are the password, so the answer is right when one of them is zero.",
        check: zero_byte,
    },
    Rule {
        id: "ue.aka-mac",
        level: Shall,
        clause: "TS 24.229 5.1.1.5.3",
        meaning: "A challenge with a bad MAC gets a REGISTER with an empty response, no auts, and new SPIs.",
        check: bad_mac,
    },
    Rule {
        id: "ue.aka-resync",
        level: Shall,
        clause: "TS 24.229 5.1.1.5.3; RFC 3310 3.4",
        meaning: "A challenge with an old SQN gets a REGISTER with a valid auts, and new SPIs.",
        check: resync,
    },
    Rule {
        id: "ue.security-client",
        level: Shall,
        clause: "TS 24.229 5.1.1.2.2; TS 33.203 7.1, 7.2",
        meaning: "Where the lab uses IPsec, a REGISTER with credentials has a whole Security-Client.",
        check: client,
    },
    Rule {
        id: "ue.security-verify",
        level: Shall,
        clause: "TS 24.229 5.1.1.5.1",
        meaning: "The answer to a challenge keeps the Call-ID and Security-Client, and has Security-Server in \
            Security-Verify.",
        check: verify,
    },
    Rule {
        id: "ue.protected",
        level: Shall,
        clause: "TS 24.229 5.1.1.5.1; TS 33.203 7.2",
        meaning: "The answer to a challenge, and each call on that registration, is in ESP.",
        check: protected,
    },
    Rule {
        id: "ue.protected-ports",
        level: Shall,
        clause: "TS 33.203 7.1; TS 24.229 5.1.2A.1.1",
        meaning: "In ESP the handset sends from its client port to the P-CSCF's server port, with its own server port \
            in Via.",
        check: |context, judge| context.keeps_to_ports(judge),
    },
    Rule {
        id: "ue.separate-associations",
        level: Shall,
        clause: "TS 33.203 6.1.0, 7.1",
        meaning: "An emergency registration has other SPIs and another client port than the normal one.",
        check: separate,
    },
    Rule {
        id: "ue.abandons-challenge",
        level: Shall,
        clause: "TS 24.229 5.1.1.5.1",
        meaning: "After a challenge with no Security-Server the handset starts again, with a new Call-ID.",
        check: abandons,
    },
    Rule {
        id: "ue.large-over-tcp",
        level: Should,
        clause: "RFC 3261 18.1.1",
        meaning: "Unless the lab's `transport` is udp, a request of over 1,300 bytes goes over TCP. This only warns, \
            because a handset that knows of a larger MTU may keep to UDP.",
        check: large,
    },
];

/// Judges the handset's next REGISTER after the challenge that was sent with a quirk.
fn reaction(
    context: &RuleContext,
    judge: &mut Checker,
    deviation: Deviation,
    expected: &str,
    holds: impl Fn(&Round, &Transaction) -> bool,
) {
    let Some(round) = context.rounds_with(&[deviation]).next() else { return };
    match round.next {
        Some(next) => {
            let at = next.request.message.header("Authorization").unwrap_or("");
            judge.that(holds(&round, next), next.request, at, expected, "another REGISTER");
        }
        None => context.due(judge, false, round.challenge, expected),
    }
}

/// The registrar has the keys, and answers 403 to what is wrong. Until it is answered, each challenge has a zero.
fn zero_byte(context: &RuleContext, judge: &mut Checker) {
    for round in context.rounds_with(&[Deviation::ZeroInRes]) {
        let expected = "the right response";
        let Some(next) = round.next else { return context.due(judge, false, round.challenge, expected) };
        if round.answer().is_some() {
            let at = next.request.message.header("Authorization").unwrap_or("");
            return judge.that(next.status() != Some(403), next.request, at, expected, "another");
        }
    }
}

/// A challenge that is not taken leaves no associations, and the next offer is a new one.
fn offers_anew(context: &RuleContext, judge: &mut Checker, deviation: Deviation) {
    let Some((first, next)) =
        context.rounds_with(&[deviation]).next().and_then(|round| Some((round.first, round.next?)))
    else {
        return;
    };
    if let Some((old, new)) = ports(&first.message, CLIENT).zip(ports(&next.request.message, CLIENT)) {
        let is_new = old.spi_c != new.spi_c && old.spi_s != new.spi_s && old.port_c != new.port_c;
        judge.field(is_new, next.request, CLIENT, "new SPIs and a new client port");
    }
}

fn bad_mac(context: &RuleContext, judge: &mut Checker) {
    reaction(context, judge, Deviation::BadMac, "an empty response and no auts", |_, next| {
        credentials(next).is_some_and(|fields| fields.get("auts").is_none() && fields.get("response") == Some(""))
    });
    offers_anew(context, judge, Deviation::BadMac);
}

fn resync(context: &RuleContext, judge: &mut Checker) {
    reaction(context, judge, Deviation::StaleSqn, "an auts with the right MAC", |round, next| {
        round.claimed_sqn(context.lab).is_some() || (context.lab.lacks_secrets && has_auts(&next.request.message))
    });
    offers_anew(context, judge, Deviation::StaleSqn);
}

fn abandons(context: &RuleContext, judge: &mut Checker) {
    reaction(context, judge, Deviation::NoServer, "a REGISTER with a new Call-ID", |round, next| {
        next.request.message.call_id() != round.first.message.call_id()
    });
}

fn client(context: &RuleContext, judge: &mut Checker) {
    for step in context.steps().into_iter().filter(|step| context.lab.signalling.ipsec && credentials(step).is_some()) {
        is_complete(judge, step.request, CLIENT);
    }
}

/// Each challenge with a Security-Server that the handset has taken up, and its answer.
fn agreed<'a>(context: &'a RuleContext) -> impl Iterator<Item = (Round<'a>, &'a Transaction<'a>)> {
    let offered = context.rounds().into_iter().filter(|round| ports(&round.challenge.message, SERVER).is_some());
    offered.filter_map(|round| round.answer().map(|answer| (round, answer)))
}

fn verify(context: &RuleContext, judge: &mut Checker) {
    for (round, answer) in agreed(context) {
        let (entry, message) = (answer.request, &answer.request.message);
        judge.field(
            gist(message, VERIFY) == gist(&round.challenge.message, SERVER),
            entry,
            VERIFY,
            "the challenge's Security-Server",
        );
        judge.field(
            gist(message, CLIENT) == gist(&round.first.message, CLIENT),
            entry,
            CLIENT,
            "that of the REGISTER before",
        );
        judge.field(message.call_id() == round.first.message.call_id(), entry, "Call-ID", "that of the challenge");
    }
}

fn protected(context: &RuleContext, judge: &mut Checker) {
    let answers = agreed(context).map(|(_, answer)| answer.request);
    let is_protected = |call: &super::attempt::Attempt| {
        !call.message().is_anonymous()
            && call.registration.is_some_and(|own| own.register.message().header(VERIFY).is_some())
    };
    let calls = context.handset_attempts().filter(is_protected).flat_map(|call| {
        let later = call.leg.later.iter().flat_map(|later| later.responses.iter().copied().chain([later.request]));
        later.filter(|entry| entry.from == Party::Ue).chain([call.entry])
    });
    for entry in answers.chain(calls) {
        judge.that(entry.spi.is_some(), entry, "", "this in ESP", "it in clear");
    }
}

fn separate(context: &RuleContext, judge: &mut Checker) {
    for emergency in context.registrations().filter(|registration| registration.is_emergency()) {
        let normal =
            context.registrations().filter(|own| !own.is_emergency() && own.ok.index < emergency.ok.index).last();
        let [own, other] =
            [Some(emergency), normal].map(|registration| ports(registration?.register.message(), CLIENT));
        // On another address they are other associations, whatever their numbers are.
        let is_one_host = normal.is_some_and(|normal| {
            normal.register.transaction.request.source.ip() == emergency.register.transaction.request.source.ip()
        });
        if let Some((own, other)) = own.zip(other) {
            let shares = own.port_c == other.port_c
                || [own.spi_c, own.spi_s].iter().any(|spi| [other.spi_c, other.spi_s].contains(spi));
            judge.field(
                !(shares && is_one_host),
                emergency.register.transaction.request,
                CLIENT,
                "SPIs and a client port of its own",
            );
        }
    }
}

fn large(context: &RuleContext, judge: &mut Checker) {
    let is_large =
        |entry: &&crate::trace::Entry| entry.message.method().is_some() && entry.message.bytes().len() > 1300;
    for entry in context
        .sent()
        .filter(is_large)
        .filter(|entry| context.lab.signalling.transport != Preference::Udp && entry.index >= context.trace.inherited)
    {
        judge.that(
            entry.transport == Transport::Tcp,
            entry,
            "",
            "this over TCP",
            format_args!("{} bytes over UDP", entry.message.bytes().len()),
        );
    }
}
