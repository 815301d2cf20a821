//! An emergency call from ringing to release: what one end sends must come out at the other.

use crate::analysis::{Attempt, Call, Delivery, Leg, State};
use crate::rules::Level::{Shall, Should};
use crate::rules::{Check, Checker, Needs, Rule, RuleContext};
use crate::sip::Message;
use crate::sip::grammar::strip_prefix;
use crate::sip::sdp::{self, Sdp, Stream};
use crate::trace::{Entry, Role};

pub const RULES: &[Rule] = &[
    RINGING,
    ANSWER,
    ACK_RULE,
    EARLY_DIALOG,
    CANCEL_RULE,
    RELEASE,
    FAILURE,
    SILENT_PSAP,
    RESOURCE_PRIORITY,
    CALLBACK,
    CALLBACK_PRIORITY,
];

fn is_ringing(response: &Message) -> bool {
    response.status() == Some(180)
}

/// A proxy passes on each repeat of a 180. A B2BUA may send it only once, and the network may lose that one. So
/// behind a B2BUA, the ringing counts as missing only when it is so in this many calls.
pub const RINGING_TRIES: usize = 5;

const RINGING: Rule = Rule {
    id: "call.ringing",
    level: Shall,
    clause: "RFC 3261 16.7",
    meaning: "The PSAP's ringing reaches the caller. Behind a B2BUA, in at least one of five calls.",
    needs: Needs::LiveRun,
    check: Check::Trace(ringing),
};

fn ringing(context: &RuleContext, checker: &mut Checker) {
    let mut unheard = 0;
    for Delivery { attempt, leg, .. } in context.deliveries() {
        if let Some(sent) = leg.invite.response(is_ringing) {
            // A B2BUA may turn it into a 183 or send its own before, and a prompt final response makes it moot.
            let has_progress =
                leg.invite.response(|own| own.status() > Some(100)).is_some_and(|own| own.index < sent.index);
            let stands_for_it = |entry: &&Entry| match entry.message.status() {
                Some(200..) => entry.at < sent.at + context.lab.timers.wait,
                Some(180) => true,
                status => status > Some(100) && (entry.index > sent.index || !has_progress),
            };
            let came = attempt.invite().responses.iter().any(stands_for_it);
            unheard += usize::from(!came);
            if came || unheard >= RINGING_TRIES || leg.message().is_proxied(attempt.call.caller.message()) {
                context.due(checker, came, sent, "this ringing at the caller");
            }
        }
    }
}

/// The core's last description in the dialog that `ok` confirms, before the entry `until`. One in an unreliable 1xx is
/// no answer.
fn has_voice(checker: &mut Checker, leg: &Leg, ok: &Entry, until: usize) {
    let counts = |entry: &&Entry| {
        let message = &entry.message;
        let is_reliable = message.method().is_some() || message.is_success() || message.has("RSeq");
        let tag = if message.method().is_some() { message.tag_of_from() } else { message.tag_of_to() };
        entry.from == Role::Core
            && entry.index < until
            && is_reliable
            && tag == ok.message.tag_of_to()
            && message.part(sdp::MEDIA_TYPE).is_some()
    };
    let transactions = [&leg.invite].into_iter().chain(&leg.later);
    let all =
        Vec::from_iter(transactions.flat_map(|own| own.responses.iter().copied().chain([own.request])).filter(counts));
    // A 2xx may repeat the first answer, which later offers have outdated (RFC 6337 3.1).
    let last = all.iter().filter(|entry| entry.index != ok.index).max_by_key(|entry| entry.index).unwrap_or(&ok);
    let (offer, description) = (leg.message().sdp(), last.message.sdp());
    let Some(voice) = description.and_then(Sdp::audio) else {
        return checker.at(last, last.message.body()).fail("an SDP answer with voice", "none");
    };
    let is_offered = |codec: &str| {
        offer.into_iter().filter_map(Sdp::audio).flat_map(Stream::codecs).any(|own| own.eq_ignore_ascii_case(codec))
    };
    checker.at(last, voice.line).require(voice.codecs().any(is_offered), "a codec of the offer", "none");
    checker.at(last, voice.direction()).require(voice.direction() == "sendrecv", "voice both ways", voice.direction());
}

const ANSWER: Rule = Rule {
    id: "call.answer",
    level: Shall,
    clause: "RFC 3261 13.2.1, 16.7",
    meaning: "The PSAP's answer reaches the caller, and the session has voice both ways in a codec of the offer.",
    needs: Needs::LiveRun,
    check: Check::Delivery(answer),
};

fn answer(context: &RuleContext, &Delivery { attempt, leg, .. }: &Delivery, checker: &mut Checker) {
    if context.is_source(&attempt.call.caller) {
        return;
    }
    let (Some(sent), invite) = (leg.invite.success(), attempt.invite()) else { return };
    match (invite.success(), invite.outcome()) {
        (Some(ok), _) => {
            // What follows from a new offer of either end is for the rules on those.
            let later = attempt.call.caller.later.iter().chain(&leg.later).map(|later| later.request);
            let offers = later
                .filter(|later| later.from != Role::Core && later.index > ok.index && later.message.sdp().is_some());
            has_voice(checker, &attempt.call.caller, ok, offers.map(|offer| offer.index).min().unwrap_or(usize::MAX))
        }
        (None, Some(failure)) => checker.message(failure.message.status() == Some(487), failure, "the PSAP's 200"),
        (None, None) => context.due(checker, false, sent, "this answer at the caller"),
    }
}

const ACK_RULE: Rule = Rule {
    id: "call.ack",
    level: Shall,
    clause: "RFC 3261 13.2.2.4, 16.12",
    meaning: "The caller's ACK reaches the PSAP.",
    needs: Needs::LiveRun,
    check: Check::Delivery(ack),
};

fn ack(context: &RuleContext, &Delivery { attempt, leg, .. }: &Delivery, checker: &mut Checker) {
    if leg.invite.success().is_none() {
        return;
    }
    if let Some(sent) = attempt.call.caller.request(Role::Ue, "ACK")
        && attempt.invite().success().is_some()
    {
        let came = leg.ack_of(&leg.invite).is_some();
        // With no second INVITE, an ACK after the 2xx can be meant for nothing else.
        let misnumbered = leg.requests(Role::Core, "ACK").map(|ack| ack.request).find(|ack| {
            leg.invite.success().is_some_and(|ok| ok.index < ack.index)
                && !leg.later.iter().any(|own| own.request.message.is("INVITE"))
        });
        match misnumbered {
            Some(ack) if !came => {
                let sequence = ack.message.header("CSeq").unwrap_or("");
                checker.at(ack, sequence).fail("the INVITE's number", sequence);
            }
            _ => context.due(checker, came, sent.request, "this ACK at the PSAP"),
        }
    }
}

const EARLY_DIALOG: Rule = Rule {
    id: "call.early-dialog",
    level: Shall,
    clause: "RFC 3262 3; RFC 3311 5.2; RFC 3261 16.12",
    meaning: "PRACK and UPDATE get through while the call is being set up.",
    needs: Needs::LiveRun,
    check: Check::EmergencyCall(early_dialog),
};

fn early_dialog(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    let end = attempt.invite().outcome().map_or(usize::MAX, |outcome| outcome.index);
    for transaction in ["PRACK", "UPDATE"].into_iter().flat_map(|method| attempt.call.caller.requests(Role::Ue, method))
    {
        // A request that the final response has overtaken may find its dialog gone.
        if transaction.outcome().map_or(end == usize::MAX, |outcome| outcome.index < end) {
            context.answered(checker, transaction, &[200]);
        }
    }
}

const CANCEL_RULE: Rule = Rule {
    id: "call.cancel",
    level: Shall,
    clause: "RFC 3261 9.2, 16.10",
    meaning: "A CANCEL gets 200, stops the ringing at the PSAP, and the INVITE ends in a failure.",
    needs: Needs::LiveRun,
    check: Check::Delivery(cancel),
};

fn cancel(context: &RuleContext, &Delivery { attempt, leg, .. }: &Delivery, checker: &mut Checker) {
    let Some(cancel) = attempt.call.caller.request(Role::Ue, "CANCEL") else { return };
    if leg.invite.outcome().is_none_or(|outcome| outcome.index > cancel.request.index)
        && !leg.invite.responses.is_empty()
    {
        context.answered(checker, cancel, &[200]);
        let is_stopped = ["CANCEL", "BYE"].iter().any(|method| leg.request(Role::Core, method).is_some());
        context.due(checker, is_stopped, cancel.request, "a CANCEL at the PSAP");
        context.due(checker, attempt.invite().status() >= Some(300), cancel.request, "487 to the INVITE");
    }
}

const RELEASE: Rule = Rule {
    id: "call.release",
    level: Shall,
    clause: "RFC 3261 15.1.2, 16.12",
    meaning: "A BYE from either end reaches the other and gets 200.",
    needs: Needs::LiveRun,
    check: Check::Delivery(release),
};

fn release(context: &RuleContext, &Delivery { attempt, leg, .. }: &Delivery, checker: &mut Checker) {
    if leg.invite.success().is_none() {
        return;
    }
    let mut byes = [&attempt.call.caller, leg].into_iter().filter_map(|own| own.request(own.outer_end(), "BYE"));
    if !context.has_moved(&attempt.call.caller) && !byes.any(|bye| context.has_expired(attempt, bye.request)) {
        relays_bye(context, checker, &attempt.call.caller, leg);
    }
}

/// A BYE on either leg must come out on the other.
pub(super) fn relays_bye(context: &RuleContext, checker: &mut Checker, a: &Leg, b: &Leg) {
    for (own, other) in [(a, b), (b, a)] {
        let (from, to) = (own.outer_end(), other.outer_end());
        // When both ends hang up at once, either BYE may find the call gone.
        if let Some(bye) = own.request(from, "BYE")
            && other.request(to, "BYE").is_none()
        {
            context.answered(checker, bye, &[200]);
            context.due(
                checker,
                other.request(Role::Core, "BYE").is_some(),
                bye.request,
                format_args!("this BYE at the {to}"),
            );
        }
    }
}

const FAILURE: Rule = Rule {
    id: "call.failure",
    level: Shall,
    clause: "RFC 3261 16.7",
    meaning: "When the PSAP refuses a call and no other takes it, the caller gets a failure and can try elsewhere.",
    needs: Needs::LiveRun,
    check: Check::EmergencyCall(failure),
};

fn failure(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    let is_refusal = |leg: &Leg| leg.invite.status().is_some_and(|status| status >= 400 && status != 487);
    if !attempt.call.at_psap().all(is_refusal) {
        return;
    }
    if let Some(refusal) = attempt.call.at_psap().last().and_then(|leg| leg.invite.outcome()) {
        context.due(checker, attempt.invite().outcome().is_some(), refusal, "a final response at the caller");
    }
}

const SILENT_PSAP: Rule = Rule {
    id: "call.silent-psap",
    level: Shall,
    clause: "RFC 3261 16.7, 17.1.1.2",
    meaning: "When the PSAP never responds, the caller gets a failure within the `silent_psap` time.",
    needs: Needs::LiveRun,
    check: Check::EmergencyCall(silent_psap),
};

fn silent_psap(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    let limit = context.lab.timers.silent_psap;
    if !attempt.is_delivered() {
        return;
    }
    let invite = attempt.invite();
    let is_silent = attempt.call.at_psap().all(|leg| leg.invite.responses.is_empty());
    if is_silent && (invite.outcome().is_some() || context.has_had(limit, invite.request)) {
        let actual = format_args!("nothing in {}", humantime::format_duration(limit));
        checker.at_start_line(invite.request).require(invite.outcome().is_some(), "a final response", actual);
    }
}

/// Whether a request at the PSAP stands for one of the UE's. A request that the core makes by itself need not have
/// a priority, and a B2BUA makes its own ACK and PRACK.
fn is_caused_by_ue(context: &RuleContext, caller: &Leg, seen: &Entry) -> bool {
    let method = seen.message.transaction_method();
    let sent = Vec::from_iter(
        caller.requests(Role::Ue, method).map(|transaction| transaction.request).filter(|sent| sent.index < seen.index),
    );
    if sent.iter().any(|sent| seen.message.is_proxied(&sent.message)) {
        return true;
    }
    // A B2BUA may refresh its own leg at any time, but has no offer, no INFO and no BYE of its own in such a call.
    let is_passed_on =
        method == "BYE" || (["INVITE", "UPDATE", "INFO"].contains(&method) && !seen.message.body().is_empty());
    is_passed_on && !context.is_source(caller) && !sent.is_empty()
}

pub(super) fn has_esnet_priority(entry: &Entry) -> bool {
    let is_esnet = |value| matches!(strip_prefix(value, "esnet."), Some("0" | "1" | "2" | "3" | "4"));
    entry.message.values("Resource-Priority").any(is_esnet)
}

const RESOURCE_PRIORITY: Rule = Rule {
    id: "call.resource-priority",
    level: Shall,
    clause: "TS 24.229 5.2.10.2, 5.2.10.3, 5.2.10.4",
    meaning: "Where `resource_priority` is declared, the INVITE and each later request of the UE have an esnet \
              priority.",
    needs: Needs::Core,
    check: Check::Delivery(resource_priority),
};

fn resource_priority(context: &RuleContext, &Delivery { attempt, leg, entry, .. }: &Delivery, checker: &mut Checker) {
    if !context.lab.declared.resource_priority {
        return;
    }
    let later = leg.later.iter().map(|transaction| transaction.request).filter(|seen| seen.from == Role::Core);
    let mut caused = Vec::from_iter(later.filter(|seen| is_caused_by_ue(context, &attempt.call.caller, seen)));
    // The UE causes one BYE. A B2BUA may send another by itself, for a 2xx that has come again.
    if caused.iter().any(|seen| seen.message.is("BYE") && has_esnet_priority(seen)) {
        caused.retain(|seen| !seen.message.is("BYE"));
    }
    for entry in [entry].into_iter().chain(caused) {
        checker.field(has_esnet_priority(entry), entry, "Resource-Priority", "esnet.0 to esnet.4");
    }
}

const CALLBACK: Rule = Rule {
    id: "call.callback",
    level: Shall,
    clause: "TS 23.167 4.1, 7.5",
    meaning: "Where `callback` is declared, the PSAP's call to the asserted number reaches the UE.",
    needs: Needs::LiveRun,
    check: Check::Trace(callback),
};

fn callback(context: &RuleContext, checker: &mut Checker) {
    let is_registered = context.deliveries().any(|delivery| delivery.attempt.state() != State::Unregistered);
    let is_callback = |call: &&Call| call.caller.invite.request.from == Role::Psap;
    if context.lab.declared.callback && is_registered {
        for call in context.flow.calls.iter().filter(is_callback) {
            let came = call.deliveries.iter().any(|leg| leg.invite.request.to == Role::Ue);
            match call.caller.invite.outcome() {
                Some(outcome) => checker.message(came, outcome, "the call-back at the UE"),
                None => context.due(checker, came, call.caller.invite.request, "this call-back at the UE"),
            }
        }
    }
}

const CALLBACK_PRIORITY: Rule = Rule {
    id: "call.callback-priority",
    level: Should,
    clause: "RFC 7090 4.2, 5.3",
    meaning: "The PSAP's call-back reaches the UE with `Priority: psap-callback`. This only warns, because a core \
              may remove that from a caller whom it does not know for a PSAP.",
    needs: Needs::LiveRun,
    check: Check::Trace(callback_priority),
};

fn callback_priority(context: &RuleContext, checker: &mut Checker) {
    let is_marked = |invite: &Message| invite.lists("Priority", "psap-callback");
    for call in context.flow.calls.iter().filter(|call| is_marked(call.caller.message())) {
        for entry in call.deliveries.iter().map(|leg| leg.invite.request).filter(|entry| entry.to == Role::Ue) {
            checker.field(is_marked(&entry.message), entry, "Priority", "psap-callback");
        }
    }
}
