//! IMS AKA, IPsec and TCP at the handset.

use crate::analysis::authentication::{Round, credentials, has_auts, ports};
use crate::analysis::{HandsetCall, Registration, Transaction};
use crate::ims::sec_agree::{CLIENT, SERVER, VERIFY, gist};
use crate::lab::Preference;
use crate::rules::Level::{Shall, Should};
use crate::rules::ipsec::{is_complete, keeps_to_ports};
use crate::rules::{Check, Checker, Needs, Rule, RuleContext};
use crate::trace::{Deviation, Entry, Role, Transport};

pub const RULES: &[Rule] = &[
    ZERO_BYTE,
    BAD_MAC,
    RESYNC,
    CLIENT_RULE,
    VERIFY_RULE,
    SEC_AGREE,
    PROTECTED,
    PROTECTED_PORTS,
    SEPARATE,
    ABANDONS,
    LARGE,
];

/// Judges the handset's next REGISTER after the challenge that was sent with a deviation.
fn reaction(
    context: &RuleContext,
    checker: &mut Checker,
    deviation: Deviation,
    expected: &str,
    holds: impl Fn(&Round, &Transaction) -> bool,
) {
    let Some(round) = context.authentication.rounds_with(&[deviation]).next() else { return };
    match round.next {
        Some(next) => {
            let at = next.request.message.header("Authorization").unwrap_or("");
            checker.at(next.request, at).require(holds(round, next), expected, "another REGISTER");
        }
        None => context.due_after_radio(checker, false, round.challenge, expected),
    }
}

const ZERO_BYTE: Rule = Rule {
    id: "ue.aka-zero-byte",
    level: Shall,
    clause: "RFC 3310 3.3; TS 24.229 5.1.1.5.1",
    meaning: "All bytes of RES are the password, so the answer is right when one of them is zero.",
    needs: Needs::LiveRun,
    check: Check::Trace(zero_byte),
};

/// The registrar has the keys, and answers 403 to what is wrong. Until it is answered, each challenge has a zero.
fn zero_byte(context: &RuleContext, checker: &mut Checker) {
    for round in context.authentication.rounds_with(&[Deviation::ZeroInRes]) {
        let expected = "the right response";
        let Some(next) = round.next else { return context.due_after_radio(checker, false, round.challenge, expected) };
        if round.answer().is_some() {
            let at = next.request.message.header("Authorization").unwrap_or("");
            return checker.at(next.request, at).require(next.status() != Some(403), expected, "another");
        }
    }
}

/// A challenge that is not taken leaves no associations, and the next offer is a new one.
fn offers_anew(context: &RuleContext, checker: &mut Checker, deviation: Deviation) {
    let Some((first, next)) =
        context.authentication.rounds_with(&[deviation]).next().and_then(|round| Some((round.first, round.next?)))
    else {
        return;
    };
    if let Some((old, new)) = ports(&first.message, CLIENT).zip(ports(&next.request.message, CLIENT)) {
        let is_new = old.spi_c != new.spi_c && old.spi_s != new.spi_s && old.port_c != new.port_c;
        checker.field(is_new, next.request, CLIENT, "new SPIs and a new client port");
    }
}

const BAD_MAC: Rule = Rule {
    id: "ue.aka-mac",
    level: Shall,
    clause: "TS 24.229 5.1.1.5.3",
    meaning: "A challenge with a bad MAC gets a REGISTER with an empty response, no auts, and new SPIs.",
    needs: Needs::LiveRun,
    check: Check::Trace(bad_mac),
};

fn bad_mac(context: &RuleContext, checker: &mut Checker) {
    reaction(context, checker, Deviation::BadMac, "an empty response and no auts", |_, next| {
        credentials(next).is_some_and(|fields| fields.get("auts").is_none() && fields.get("response") == Some(""))
    });
    offers_anew(context, checker, Deviation::BadMac);
}

const RESYNC: Rule = Rule {
    id: "ue.aka-resync",
    level: Shall,
    clause: "TS 24.229 5.1.1.5.3; RFC 3310 3.4",
    meaning: "A challenge with an old SQN gets a REGISTER with a valid auts, and new SPIs. It is the SIM that \
              checks SQN, so a plain answer fails only where `sqn_check` is declared.",
    needs: Needs::LiveRun,
    check: Check::Trace(resync),
};

fn resync(context: &RuleContext, checker: &mut Checker) {
    let round = context.authentication.rounds_with(&[Deviation::StaleSqn]).next();
    let is_accepted = round.and_then(|round| round.answer()).is_some_and(|answer| answer.success().is_some());
    if is_accepted && !context.lab.declared.sqn_check {
        return checker.pass_over("the SIM accepted an old SQN, as one does whose check is off; see `sqn_check`");
    }
    reaction(context, checker, Deviation::StaleSqn, "an auts with the right MAC", |round, next| {
        round.claimed_sqn(context.lab).is_some() || (context.lab.lacks_secrets && has_auts(&next.request.message))
    });
    offers_anew(context, checker, Deviation::StaleSqn);
}

const ABANDONS: Rule = Rule {
    id: "ue.abandons-challenge",
    level: Shall,
    clause: "TS 24.229 5.1.1.5.1",
    meaning: "After a challenge with no Security-Server the handset starts again, with a new Call-ID.",
    needs: Needs::LiveRun,
    check: Check::Trace(abandons),
};

fn abandons(context: &RuleContext, checker: &mut Checker) {
    reaction(context, checker, Deviation::NoServer, "a REGISTER with a new Call-ID", |round, next| {
        next.request.message.call_id() != round.first.message.call_id()
    });
}

const CLIENT_RULE: Rule = Rule {
    id: "ue.security-client",
    level: Shall,
    clause: "TS 24.229 5.1.1.2.2; TS 33.203 7.1, 7.2",
    meaning: "Where the lab uses IPsec, a REGISTER with credentials has a whole Security-Client.",
    needs: Needs::LiveRun,
    check: Check::Trace(client),
};

fn client(context: &RuleContext, checker: &mut Checker) {
    for step in
        context.authentication.steps.iter().filter(|step| context.lab.signalling.ipsec && credentials(step).is_some())
    {
        is_complete(checker, step.request, CLIENT);
    }
}

/// Each challenge with a Security-Server that the handset has taken up, and its answer.
fn agreed<'a>(context: &'a RuleContext) -> impl Iterator<Item = (&'a Round<'a>, &'a Transaction<'a>)> {
    let offered =
        context.authentication.rounds.iter().filter(|round| ports(&round.challenge.message, SERVER).is_some());
    offered.filter_map(|round| round.answer().map(|answer| (round, answer)))
}

const VERIFY_RULE: Rule = Rule {
    id: "ue.security-verify",
    level: Shall,
    clause: "TS 24.229 5.1.1.5.1",
    meaning: "The answer to a challenge keeps the Call-ID and Security-Client, and has Security-Server in \
        Security-Verify.",
    needs: Needs::Nothing,
    check: Check::Trace(verify),
};

fn verify(context: &RuleContext, checker: &mut Checker) {
    for (round, answer) in agreed(context) {
        let (entry, message) = (answer.request, &answer.request.message);
        checker.field(
            gist(message, VERIFY) == gist(&round.challenge.message, SERVER),
            entry,
            VERIFY,
            "the challenge's Security-Server",
        );
        checker.field(
            gist(message, CLIENT) == gist(&round.first.message, CLIENT),
            entry,
            CLIENT,
            "that of the REGISTER before",
        );
        checker.field(message.call_id() == round.first.message.call_id(), entry, "Call-ID", "that of the challenge");
    }
}

const SEC_AGREE: Rule = Rule {
    id: "ue.sec-agree",
    level: Shall,
    clause: "RFC 3329 2.3.1",
    meaning: "An INVITE on a protected registration has the network's list in Security-Verify, and sec-agree in \
              Require and Proxy-Require.",
    needs: Needs::LiveRun,
    check: Check::HandsetCall(sec_agree),
};

pub(super) fn requires_sec_agree(checker: &mut Checker, entry: &Entry) {
    for name in ["Require", "Proxy-Require"] {
        checker.field(entry.message.lists(name, "sec-agree"), entry, name, "sec-agree");
    }
}

fn sec_agree(context: &RuleContext, call: &HandsetCall, checker: &mut Checker) {
    if call.entry.spi.is_none() || call.registration.is_none() {
        return;
    }
    requires_sec_agree(checker, call.entry);
    // The associations of a re-authentication and those before it overlap, so the list of either will do.
    let own = gist(call.message(), VERIFY);
    let mut agreed = context.registrations.granted.iter().map(|granted| gist(&granted.request.message, VERIFY));
    let holds = !own.is_empty() && agreed.any(|list| list == own);
    checker.field(holds, call.entry, VERIFY, "the Security-Server of the registration");
}

const PROTECTED: Rule = Rule {
    id: "ue.protected",
    level: Shall,
    clause: "TS 24.229 5.1.1.5.1; TS 33.203 7.2",
    meaning: "The answer to a challenge, and each call on that registration, is in ESP.",
    needs: Needs::LiveRun,
    check: Check::Trace(protected),
};

fn protected(context: &RuleContext, checker: &mut Checker) {
    let answers = agreed(context).map(|(_, answer)| answer.request);
    let is_protected = |call: &&HandsetCall| {
        !call.message().is_anonymous() && call.registration.is_some_and(|own| own.request.message.has(VERIFY))
    };
    let calls = context.handset.calls.iter().filter(is_protected).flat_map(|call| {
        let later = call.leg.later.iter().flat_map(|later| later.responses.iter().copied().chain([later.request]));
        later.filter(|entry| entry.from == Role::Ue).chain([call.entry])
    });
    for entry in answers.chain(calls) {
        checker.at_start_line(entry).require(entry.spi.is_some(), "this in ESP", "it in clear");
    }
}

const SEPARATE: Rule = Rule {
    id: "ue.separate-associations",
    level: Shall,
    clause: "TS 33.203 6.1.0, 7.1",
    meaning: "An emergency registration has other SPIs and another client port than the normal one.",
    needs: Needs::LiveRun,
    check: Check::Registration(separate),
};

fn separate(context: &RuleContext, emergency: &Registration, checker: &mut Checker) {
    if !emergency.is_emergency() {
        return;
    }
    let normal =
        context.registrations.granted.iter().rfind(|own| !own.is_emergency() && own.ok.index < emergency.ok.index);
    let [own, other] = [Some(emergency), normal].map(|registration| ports(&registration?.request.message, CLIENT));
    // On another address they are other associations, whatever their numbers are.
    let is_one_host = normal.is_some_and(|normal| normal.request.source.ip() == emergency.request.source.ip());
    if let Some((own, other)) = own.zip(other) {
        let shares = own.port_c == other.port_c
            || [own.spi_c, own.spi_s].iter().any(|spi| [other.spi_c, other.spi_s].contains(spi));
        checker.field(!(shares && is_one_host), emergency.request, CLIENT, "SPIs and a client port of its own");
    }
}

const LARGE: Rule = Rule {
    id: "ue.large-over-tcp",
    level: Should,
    clause: "RFC 3261 18.1.1",
    meaning: "Unless the lab's `transport` is udp, a request of over 1,300 bytes goes over TCP. This only warns, \
        because a handset that knows of a larger MTU may keep to UDP.",
    needs: Needs::LiveRun,
    check: Check::Trace(large),
};

fn large(context: &RuleContext, checker: &mut Checker) {
    let is_large = |entry: &&Entry| entry.message.method().is_some() && entry.message.bytes().len() > 1300;
    for entry in context
        .sent()
        .filter(is_large)
        .filter(|entry| context.lab.signalling.transport != Preference::Udp && entry.index >= context.trace.inherited)
    {
        checker.at_start_line(entry).require(
            entry.transport == Transport::Tcp,
            "this over TCP",
            format_args!("{} bytes over UDP", entry.message.bytes().len()),
        );
    }
}

const PROTECTED_PORTS: Rule = Rule {
    id: "ue.protected-ports",
    level: Shall,
    clause: "TS 33.203 7.1; TS 24.229 5.1.2A.1.1",
    meaning: "In ESP the handset sends from its client port to the P-CSCF's server port, with its own server port \
        in Via.",
    needs: Needs::LiveRun,
    check: Check::Trace(protected_ports),
};

fn protected_ports(context: &RuleContext, checker: &mut Checker) {
    keeps_to_ports(context, checker);
}
