//! The EATF: an emergency call moves from the PS to the CS domain (TS 23.237 6c).

use crate::analysis::transfer::{Anchored, ending, voice_address};
use crate::analysis::{Transaction, Transfer};
use crate::ims::ecall;
use crate::lab::MediaPath;
use crate::rules::Level::{Note, Shall, Should};
use crate::rules::{Check, Checker, Needs, Rule, RuleContext};
use crate::sip::Message;
use crate::trace::{Entry, Role};

pub const RULES: &[Rule] = &[
    REMOTE_UPDATE,
    NO_SECOND_CALL,
    ANSWER,
    SOURCE_RELEASED,
    PSAP_KEPT,
    RIGHT_CALL,
    NO_GUESS,
    REFUSAL_STATUS,
    VOICE_ONLY,
    NO_ECALL_INFO,
    EARLY_STATE,
    PSAP_REFUSAL,
    RECALL,
    RELEASE,
];

/// One of the core's descriptions must have voice, and at the address of `leg` unless a relay hides that.
fn has_media_of<'a>(
    checker: &mut Checker,
    source: Anchored<'a>,
    updates: impl Iterator<Item = &'a Transaction<'a>>,
    leg: &Transaction,
) {
    let due = if source.has_direct_media() { voice_address(&leg.request.message) } else { None };
    let fits = |entry: &&Entry| match due {
        Some(_) => voice_address(&entry.message) == due,
        None => entry.message.sdp().is_some_and(|sdp| sdp.audio().is_some()),
    };
    let descriptions = Vec::from_iter(updates.filter_map(|update| source.description(update)));
    if let Some(last) = descriptions.last() {
        let line = last.message.sdp().and_then(|sdp| Some(sdp.audio()?.line)).unwrap_or("");
        let expected = due.map_or("voice".to_owned(), |due| format!("voice at {due}"));
        let actual = voice_address(&last.message).map_or("none".to_owned(), |seen| format!("it at {seen}"));
        checker.at(last, line).require(descriptions.iter().any(fits), expected, actual);
    }
}

/// Whether a relay has taken the MSC's media, so that the PSAP has needed no new offer.
fn is_absorbed(context: &RuleContext, transfer: &Transfer, source: Anchored) -> bool {
    if transfer.update().is_some() || source.has_direct_media() {
        return false;
    }
    let Some(accepted) = transfer.acceptance() else {
        return false;
    };
    // The capture of a case has none of its voice.
    let is_unrecorded = context.trace.voices.is_empty() && context.lab.declared.media_path != Some(MediaPath::None);
    is_unrecorded || super::media::is_mutual(context, &transfer.call.caller, source.psap, accepted.at)
}

const REMOTE_UPDATE: Rule = Rule {
    id: "srvcc.remote-update",
    level: Shall,
    clause: "TS 23.237 6c.2.1, 6c.2.2, 6.3.1.5",
    meaning: "The PSAP gets the MSC's media on its existing dialog, by re-INVITE or UPDATE, and its answer is \
              acknowledged. A core with a relay may do without, if the voice is shown to get through.",
    needs: Needs::Condition("a wrong offer or a refusal, but not a missing offer"),
    check: Check::Transfer(remote_update),
};

fn remote_update(context: &RuleContext, transfer: &Transfer, checker: &mut Checker) {
    let Some(source) = transfer.source_for_cs() else { return };
    let expected = "an offer on the PSAP's existing dialog";
    let Some(update) = transfer.update() else {
        // In a capture, the MSC may give up by itself, or ask for what the core need not support.
        let is_excused = transfer.call.caller.request(Role::Msc, "CANCEL").is_some()
            || (transfer.is_early() && !context.lab.declared.srvcc_alerting);
        match transfer.invite().outcome().filter(|outcome| !outcome.message.is_success()) {
            _ if is_excused && context.trace.capture.is_some() => {}
            _ if is_absorbed(context, transfer, source) => checker.mark_applied(),
            Some(refusal) => checker.message(false, refusal, expected),
            None => context.due(checker, false, transfer.request(), expected),
        }
        return;
    };
    checker.mark_applied();
    has_media_of(checker, source, transfer.updates(), transfer.invite());
    if let Some(ok) = update.success()
        && update.request.message.is("INVITE")
    {
        match source.psap.ack_of(update) {
            Some(ack) => checker.message(source.description(update).is_some(), ack.request, "an SDP answer"),
            None => context.due(checker, false, ok, "an ACK"),
        }
    }
}

const NO_SECOND_CALL: Rule = Rule {
    id: "srvcc.no-second-call",
    level: Shall,
    clause: "TS 23.237 6c.2.1",
    meaning: "A transfer never reaches the PSAP as a new call.",
    needs: Needs::Psap,
    check: Check::Transfer(no_second_call),
};

fn no_second_call(_: &RuleContext, transfer: &Transfer, checker: &mut Checker) {
    checker.mark_applied();
    for leg in transfer.call.at_psap() {
        checker.at_start_line(leg.invite.request).fail("no new call at the PSAP", "this INVITE, outside any dialog");
    }
}

const ANSWER: Rule = Rule {
    id: "srvcc.answer",
    level: Shall,
    clause: "TS 23.237 6c.2.1; RFC 3261 13.2.1",
    meaning: "Once the PSAP has accepted, the MSC gets an answer with voice, at the PSAP's address unless a relay \
              hides that.",
    needs: Needs::Nothing,
    check: Check::Transfer(answer),
};

fn answer(context: &RuleContext, transfer: &Transfer, checker: &mut Checker) {
    let Some(source) = transfer.source_for_cs() else { return };
    let absorbed = if is_absorbed(context, transfer, source) { transfer.acceptance() } else { None };
    let Some(accepted) = transfer.update().and_then(Transaction::success).or(absorbed) else { return };
    let due = source.direct_answers();
    let fits = |response: &Message| {
        voice_address(response).is_some_and(|voice| due.as_ref().is_none_or(|due| due.contains(&voice)))
    };
    let expected = if due.is_some() { "an answer with the PSAP's voice address" } else { "an answer with voice" };
    match transfer.acceptance().or(transfer.invite().outcome()) {
        Some(response) => {
            let holds = transfer.invite().response(fits).is_some() && response.message.status() < Some(300);
            checker.message(holds, response, expected)
        }
        None => context.due(checker, false, accepted, "this answer at the MSC"),
    }
}

const SOURCE_RELEASED: Rule = Rule {
    id: "srvcc.source-released",
    level: Shall,
    clause: "TS 23.237 6c.2.1, 6.3.1.6",
    meaning: "After a transfer the old access leg is released, within the `source_release` time.",
    needs: Needs::LiveRun,
    check: Check::Transfer(source_released),
};

fn source_released(context: &RuleContext, transfer: &Transfer, checker: &mut Checker) {
    let Some(source) = transfer.allowed_source() else { return };
    let limit = context.lab.timers.source_release;
    if transfer.recall().is_some() || transfer.is_refused_by_psap() {
        return;
    }
    let Some(done) = transfer.acceptance() else { return };
    let hung_up = ending(source.access, source.access.outer_end());
    let is_released = ending(source.access, Role::Core).is_some()
        || hung_up.is_some_and(|end| end.at < done.at + limit && end.from == Role::Ue);
    if is_released || context.has_had(limit, done) {
        let (role, waited) = (source.access.outer_end(), humantime::format_duration(limit));
        checker.at_start_line(done).require(
            is_released,
            format_args!("the {role}'s leg released after this"),
            format_args!("it still up after {waited}"),
        );
    }
}

const PSAP_KEPT: Rule = Rule {
    id: "srvcc.psap-kept",
    level: Shall,
    clause: "TS 23.237 6c.2.1, 6.3.1.5",
    meaning: "The PSAP's leg stays up until the party that now has the call hangs up.",
    needs: Needs::LiveRun,
    check: Check::Transfer(psap_kept),
};

fn psap_kept(_: &RuleContext, transfer: &Transfer, checker: &mut Checker) {
    let Some(source) = transfer.source else { return };
    let owner = if transfer.has_moved() { &transfer.call.caller } else { source.access };
    let hung_up = ending(owner, owner.outer_end()).map_or(usize::MAX, |end| end.index);
    checker.mark_applied();
    if let Some(end) = ending(source.psap, Role::Core) {
        let level = if transfer.is_refused_by_psap() { Should } else { Shall };
        checker.at_level(level, |checker| checker.message(hung_up < end.index, end, "the PSAP's leg kept"));
    }
}

/// A transfer touches no call but its own, and fails if it has none.
fn leaves_others_alone(context: &RuleContext, transfer: &Transfer, checker: &mut Checker) {
    for other in &transfer.others {
        checker.mark_applied();
        let before = voice_address(other.psap.message());
        for update in
            other.updates(transfer.request()).filter(|update| voice_address(&update.request.message) != before)
        {
            checker.at_start_line(update.request).fail("no change to a call with another IMEI", "new media for it");
        }
        let hung_up = [(other.access, Role::Ue), (other.psap, Role::Psap)]
            .into_iter()
            .filter_map(|(leg, role)| ending(leg, role))
            .map(|end| end.index)
            .min();
        for end in [other.access, other.psap].into_iter().filter_map(|leg| ending(leg, Role::Core)) {
            checker.at_start_line(end).require(
                hung_up.is_some_and(|at| at < end.index),
                "no change to a call with another IMEI",
                "its release",
            );
        }
    }
    if transfer.source.is_none() {
        match transfer.invite().outcome() {
            Some(outcome) => {
                checker.message(!outcome.message.is_success(), outcome, "a failure, as no call has this IMEI")
            }
            None if transfer.call.deliveries.is_empty() => context.due(checker, false, transfer.request(), "a failure"),
            None => {}
        }
    }
}

const REFUSAL_STATUS: Rule = Rule {
    id: "srvcc.refusal-status",
    level: Note,
    clause: "TS 24.237 12.5",
    meaning: "A transfer that fits no call gets 480. That text was not at hand, and stage 2 names no status.",
    needs: Needs::LiveRun,
    check: Check::Transfer(refusal_status),
};

fn refusal_status(_: &RuleContext, transfer: &Transfer, checker: &mut Checker) {
    if transfer.source.is_some() || transfer.is_to_ps() {
        return;
    }
    if let Some(refusal) = transfer.invite().outcome().filter(|outcome| !outcome.message.is_success()) {
        checker.message(refusal.message.status() == Some(480), refusal, 480);
    }
}

const VOICE_ONLY: Rule = Rule {
    id: "srvcc.voice-only",
    level: Shall,
    clause: "TS 23.237 6c.2.1; RFC 3264 8.2",
    meaning: "Video and text are released in a transfer: their streams stay in the offer, with port 0.",
    needs: Needs::Nothing,
    check: Check::Transfer(voice_only),
};

fn voice_only(_: &RuleContext, transfer: &Transfer, checker: &mut Checker) {
    let Some(source) = transfer.source_for_cs() else { return };
    let Some(before) =
        source.psap.message().sdp().filter(|sdp| sdp.streams.iter().any(|s| s.kind != "audio" && s.port != 0))
    else {
        return;
    };
    // The other media may go in a second offer.
    let offers = transfer.updates().filter_map(|update| Some((update.request, update.request.message.sdp()?)));
    let Some((entry, offer)) = offers.last() else { return };
    for stream in offer.streams.iter().filter(|stream| stream.kind != "audio") {
        checker.text(stream.port == 0, entry, stream.line, "port 0");
    }
    let (due, seen) = (before.streams.len(), offer.streams.len());
    checker.at(entry, offer.origin).require(seen >= due, format_args!("all {due} m= lines of the session"), seen);
}

const NO_ECALL_INFO: Rule = Rule {
    id: "srvcc.no-ecall-info",
    level: Shall,
    clause: "TS 23.237 6c.2.1; RFC 6086 5.2.2",
    meaning: "When an eCall moves, the PSAP gets a Recv-Info without the eCall package: the MSC has no MSD to give.",
    needs: Needs::LiveRun,
    check: Check::Transfer(no_ecall_info),
};

fn no_ecall_info(context: &RuleContext, transfer: &Transfer, checker: &mut Checker) {
    let Some(source) = transfer.source_for_cs() else { return };
    let takes_msd = |message: &Message| message.lists("Recv-Info", ecall::PACKAGE);
    if !takes_msd(source.psap.message()) {
        return;
    }
    // A request with no Recv-Info leaves the packages as they were.
    let names_packages = |update: &&Transaction| update.request.message.has("Recv-Info");
    if let Some(update) = transfer.updates().filter(names_packages).last().or(transfer.update()) {
        let holds = names_packages(&update) && !takes_msd(&update.request.message);
        checker.field(holds, update.request, "Recv-Info", format_args!("Recv-Info without {}", ecall::PACKAGE));
    } else if let Some(accepted) = transfer.acceptance() {
        let is_told = source
            .psap
            .later
            .iter()
            .filter(|own| own.request.from == Role::Core && own.request.index > transfer.request().index)
            .any(|own| names_packages(&own) && !takes_msd(&own.request.message));
        context.due(checker, is_told, accepted, format_args!("Recv-Info without {} at the PSAP", ecall::PACKAGE));
    }
}

const EARLY_STATE: Rule = Rule {
    id: "srvcc.early-state",
    level: Shall,
    clause: "TS 23.237 6c.2.2",
    meaning: "When a ringing call is transferred, the MSC is told its state, and later gets the PSAP's answer.",
    needs: Needs::LiveRun,
    check: Check::Transfer(early_state),
};

fn early_state(context: &RuleContext, transfer: &Transfer, checker: &mut Checker) {
    let Some(source) = transfer.source_for_cs() else { return };
    if !transfer.is_early() {
        return;
    }
    if let Some(accepted) = transfer.acceptance() {
        context.due(
            checker,
            transfer.call.caller.requests(Role::Core, "INFO").any(|info| !info.request.message.body().is_empty()),
            accepted,
            "an INFO with the session's state",
        );
    }
    if let Some(answer) = source.psap.invite.success() {
        context.due(checker, transfer.invite().success().is_some(), answer, "this answer at the MSC");
    }
}

const PSAP_REFUSAL: Rule = Rule {
    id: "srvcc.psap-refusal",
    level: Shall,
    clause: "RFC 3261 14.1; TS 23.237 6.3.1.6",
    meaning: "If the PSAP refuses the new media, the MSC's leg ends. The UE should keep the call: no clause forbids \
              ending all legs, so that only warns.",
    needs: Needs::LiveRun,
    check: Check::Transfer(psap_refusal),
};

fn psap_refusal(context: &RuleContext, transfer: &Transfer, checker: &mut Checker) {
    let Some(source) = transfer.source_for_cs() else { return };
    if !transfer.is_refused_by_psap() {
        return;
    }
    if let Some(refusal) = transfer.update().and_then(Transaction::outcome) {
        context.due(
            checker,
            ending(&transfer.call.caller, Role::Core).is_some(),
            refusal,
            "a failure or a BYE at the MSC",
        );
    }
    if let Some(end) = ending(source.access, Role::Core)
        && ending(source.psap, Role::Psap).is_none()
    {
        checker.at_level(Should, |checker| checker.message(false, end, "the UE's leg kept"));
    }
}

const RECALL: Rule = Rule {
    id: "srvcc.recall",
    level: Shall,
    clause: "TS 23.216 8.1.3",
    meaning: "After a cancelled handover, the UE's re-INVITE brings the call back to it.",
    needs: Needs::LiveRun,
    check: Check::Transfer(recall),
};

fn recall(context: &RuleContext, transfer: &Transfer, checker: &mut Checker) {
    let Some(source) = transfer.source_for_cs() else { return };
    // A leg that the core has released first cannot be had back.
    let released_at = ending(source.access, Role::Core).map_or(usize::MAX, |end| end.index);
    let is_in_time = |recall: &&Transaction| {
        !matches!(recall.status(), Some(481 | 487))
            && recall.outcome().is_none_or(|outcome| outcome.index < released_at)
    };
    let Some(recall) = transfer.recall().filter(is_in_time) else { return };
    context.answered(checker, recall, &[200]);
    match source.updates(recall.request).next() {
        Some(_) => has_media_of(checker, source, source.updates(recall.request), recall),
        None if source.has_direct_media() && recall.success().is_some() => {
            context.due(checker, false, recall.request, "the UE's media at the PSAP again")
        }
        None => {}
    }
}

const RELEASE: Rule = Rule {
    id: "srvcc.release",
    level: Shall,
    clause: "RFC 3261 15.1.2; TS 23.237 6c.2.1",
    meaning: "After a transfer, a BYE from the new access leg or from the PSAP reaches the other and gets 200.",
    needs: Needs::LiveRun,
    check: Check::Transfer(release),
};

fn release(context: &RuleContext, transfer: &Transfer, checker: &mut Checker) {
    let Some(source) = transfer.allowed_source() else { return };
    if transfer.invite().success().is_none() || transfer.recall().is_some() {
        return;
    }
    super::call::relays_bye(context, checker, &transfer.call.caller, source.psap);
}

const RIGHT_CALL: Rule = Rule {
    id: "srvcc.right-call",
    level: Shall,
    clause: "TS 23.237 6c.3, 6c.4",
    meaning: "A call with another IMEI is neither moved nor released, and a transfer that fits no call is not \
              accepted.",
    needs: Needs::LiveRun,
    check: Check::Transfer(right_call),
};

fn right_call(context: &RuleContext, transfer: &Transfer, checker: &mut Checker) {
    if transfer.imei.is_some() {
        leaves_others_alone(context, transfer, checker);
    }
}

const NO_GUESS: Rule = Rule {
    id: "srvcc.no-guess",
    level: Should,
    clause: "TS 23.237 6c.3",
    meaning: "A transfer that names neither an IMEI nor a subscriber moves no call. This only warns, because the \
              clause leaves correlation without an IMEI to the implementation.",
    needs: Needs::LiveRun,
    check: Check::Transfer(no_guess),
};

fn no_guess(context: &RuleContext, transfer: &Transfer, checker: &mut Checker) {
    if transfer.imei.is_none() {
        leaves_others_alone(context, transfer, checker);
    }
}
