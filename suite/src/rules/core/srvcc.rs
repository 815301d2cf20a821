//! The EATF: an emergency call moves from the PS to the CS domain (TS 23.237 6c).

use super::transfer::{Anchored, Transfer, ending, voice_address};
use crate::ims::{Imei, ecall};
use crate::lab::MediaPath;
use crate::rules::Level::{Note, Shall, Should};
use crate::rules::{Checker, Rule, RuleContext};
use crate::sip::Message;
use crate::sip::sdp::Sdp;
use crate::trace::{Entry, Party, Transaction};

pub const RULES: &[Rule] = &[
    Rule {
        id: "srvcc.remote-update",
        level: Shall,
        clause: "TS 23.237 6c.2.1, 6c.2.2, 6.3.1.5",
        meaning: "The PSAP gets the MSC's media on its existing dialog, by re-INVITE or UPDATE, and its answer is \
                  acknowledged. A core with a relay may do without, if the voice is shown to get through.",
        check: remote_update,
    },
    Rule {
        id: "srvcc.no-second-call",
        level: Shall,
        clause: "TS 23.237 6c.2.1",
        meaning: "A transfer never reaches the PSAP as a new call.",
        check: no_second_call,
    },
    Rule {
        id: "srvcc.answer",
        level: Shall,
        clause: "TS 23.237 6c.2.1; RFC 3261 13.2.1",
        meaning: "Once the PSAP has accepted, the MSC gets an answer with voice, at the PSAP's address unless a relay \
                  hides that.",
        check: answer,
    },
    Rule {
        id: "srvcc.source-released",
        level: Shall,
        clause: "TS 23.237 6c.2.1, 6.3.1.6",
        meaning: "After a transfer the old access leg is released, within the `source_release` time.",
        check: source_released,
    },
    Rule {
        id: "srvcc.psap-kept",
        level: Shall,
        clause: "TS 23.237 6c.2.1, 6.3.1.5",
        meaning: "The PSAP's leg stays up until the party that now has the call hangs up.",
        check: psap_kept,
    },
    Rule {
        id: "srvcc.right-call",
        level: Shall,
        clause: "TS 23.237 6c.3, 6c.4",
        meaning: "A call with another IMEI is neither moved nor released, and a transfer that fits no call is not \
                  accepted.",
        check: |context, judge| right_call(context, judge, true),
    },
    Rule {
        id: "srvcc.no-guess",
        level: Should,
        clause: "TS 23.237 6c.3",
        meaning: "A transfer that names neither an IMEI nor a subscriber moves no call. This only warns, because the \
                  clause leaves correlation without an IMEI to the implementation.",
        check: |context, judge| right_call(context, judge, false),
    },
    Rule {
        id: "srvcc.refusal-status",
        level: Note,
        clause: "TS 24.237 12.5",
        meaning: "A transfer that fits no call gets 480. That text was not at hand, and stage 2 names no status.",
        check: refusal_status,
    },
    Rule {
        id: "srvcc.voice-only",
        level: Shall,
        clause: "TS 23.237 6c.2.1; RFC 3264 8.2",
        meaning: "Video and text are released in a transfer: their streams stay in the offer, with port 0.",
        check: voice_only,
    },
    Rule {
        id: "srvcc.no-ecall-info",
        level: Shall,
        clause: "TS 23.237 6c.2.1; RFC 6086 5.2.2",
        meaning: "When an eCall moves, the PSAP gets a Recv-Info without the eCall package: the MSC has no MSD to give.",
        check: no_ecall_info,
    },
    Rule {
        id: "srvcc.early-state",
        level: Shall,
        clause: "TS 23.237 6c.2.2",
        meaning: "When a ringing call is transferred, the MSC is told its state, and later gets the PSAP's answer.",
        check: early_state,
    },
    Rule {
        id: "srvcc.psap-refusal",
        level: Shall,
        clause: "RFC 3261 14.1; TS 23.237 6.3.1.6",
        meaning: "If the PSAP refuses the new media, the MSC's leg ends. The UE should keep the call: no clause forbids \
                  ending all legs, so that only warns.",
        check: psap_refusal,
    },
    Rule {
        id: "srvcc.recall",
        level: Shall,
        clause: "TS 23.216 8.1.3",
        meaning: "After a cancelled handover, the UE's re-INVITE brings the call back to it.",
        check: recall,
    },
    Rule {
        id: "srvcc.release",
        level: Shall,
        clause: "RFC 3261 15.1.2; TS 23.237 6c.2.1",
        meaning: "After a transfer, a BYE from the new access leg or from the PSAP reaches the other and gets 200.",
        check: release,
    },
];

/// The transfers that have a call to move.
fn due<'a>(context: &'a RuleContext) -> impl Iterator<Item = (Transfer<'a>, Anchored<'a>)> {
    context
        .transfers()
        .filter(Transfer::is_allowed)
        .filter_map(|transfer| transfer.source.map(|source| (transfer, source)))
}

fn to_cs<'a>(context: &'a RuleContext) -> impl Iterator<Item = (Transfer<'a>, Anchored<'a>)> {
    due(context).filter(|(transfer, _)| !transfer.is_to_ps())
}

/// One of the core's descriptions must have voice, and at the address of `leg` unless a relay hides that.
fn has_media_of<'a>(
    judge: &mut Checker,
    source: Anchored<'a>,
    updates: impl Iterator<Item = &'a Transaction<'a>>,
    leg: &Transaction,
) {
    let due = voice_address(&leg.request.message).filter(|_| source.has_direct_media());
    let fits = |entry: &&Entry| match due {
        Some(_) => voice_address(&entry.message) == due,
        None => Sdp::of(&entry.message).is_some_and(|sdp| sdp.audio().is_some()),
    };
    let descriptions = Vec::from_iter(updates.filter_map(|update| source.description(update)));
    if let Some(last) = descriptions.last() {
        let line = Sdp::of(&last.message).and_then(|sdp| Some(sdp.audio()?.line)).unwrap_or("");
        let expected = due.map_or("voice".to_owned(), |due| format!("voice at {due}"));
        let actual = voice_address(&last.message).map_or("none".to_owned(), |seen| format!("it at {seen}"));
        judge.that(descriptions.iter().any(fits), last, line, expected, actual);
    }
}

/// Whether a relay has taken the MSC's media, so that the PSAP has needed no new offer.
fn is_absorbed(context: &RuleContext, transfer: &Transfer, source: Anchored) -> bool {
    let Some(accepted) = transfer.acceptance().filter(|_| transfer.update().is_none() && !source.has_direct_media())
    else {
        return false;
    };
    // The capture of a case has none of its voice.
    let is_unrecorded = context.trace.voices.is_empty() && context.lab.declared.media_path != Some(MediaPath::None);
    is_unrecorded || super::media::is_mutual(context, [&transfer.call.caller, source.psap], accepted.at)
}

fn remote_update(context: &RuleContext, judge: &mut Checker) {
    let expected = "an offer on the PSAP's existing dialog";
    for (transfer, source) in to_cs(context) {
        let Some(update) = transfer.update() else {
            // In a capture, the MSC may give up by itself, or ask for what the core need not support.
            let is_excused = transfer.call.caller.request(Party::Msc, "CANCEL").is_some()
                || (transfer.is_early() && !context.lab.declared.srvcc_alerting);
            match transfer.invite().outcome().filter(|outcome| !outcome.message.is_success()) {
                _ if is_excused && context.trace.observed.is_some() => {}
                _ if is_absorbed(context, &transfer, source) => judge.mark_applied(),
                Some(refusal) => judge.message(false, refusal, expected),
                None => context.due(judge, false, transfer.request(), expected),
            }
            continue;
        };
        judge.mark_applied();
        has_media_of(judge, source, transfer.updates(), transfer.invite());
        if let Some(ok) = update.success().filter(|_| update.request.message.is("INVITE")) {
            match source.psap.ack_of(update) {
                Some(ack) => judge.message(source.description(update).is_some(), ack.request, "an SDP answer"),
                None => context.due(judge, false, ok, "an ACK"),
            }
        }
    }
}

fn no_second_call(context: &RuleContext, judge: &mut Checker) {
    for transfer in context.transfers() {
        judge.mark_applied();
        for leg in transfer.call.at_psap() {
            judge.that(false, leg.invite.request, "", "no new call at the PSAP", "this INVITE, outside any dialog");
        }
    }
}

fn answer(context: &RuleContext, judge: &mut Checker) {
    for (transfer, source) in to_cs(context) {
        let absorbed = transfer.acceptance().filter(|_| is_absorbed(context, &transfer, source));
        let Some(accepted) = transfer.update().and_then(Transaction::success).or(absorbed) else { continue };
        let due = source.direct_answers();
        let fits = |response: &Message| {
            voice_address(response).is_some_and(|voice| due.as_ref().is_none_or(|due| due.contains(&voice)))
        };
        let expected = if due.is_some() { "an answer with the PSAP's voice address" } else { "an answer with voice" };
        match transfer.acceptance().or(transfer.invite().outcome()) {
            Some(response) => {
                let holds = transfer.invite().response(fits).is_some() && response.message.status() < Some(300);
                judge.message(holds, response, expected)
            }
            None => context.due(judge, false, accepted, "this answer at the MSC"),
        }
    }
}

fn source_released(context: &RuleContext, judge: &mut Checker) {
    let limit = context.lab.timers.source_release;
    for (transfer, source) in
        due(context).filter(|(transfer, _)| transfer.recall().is_none() && !transfer.is_refused_by_psap())
    {
        let Some(done) = transfer.acceptance() else { continue };
        let hung_up = ending(source.access, source.access.invite.request.from);
        let is_released = ending(source.access, Party::Core).is_some()
            || hung_up.is_some_and(|end| end.at < done.at + limit && end.from == Party::Ue);
        if is_released || context.has_had(limit, done) {
            let (party, waited) = (source.access.invite.request.from, humantime::format_duration(limit));
            judge.that(
                is_released,
                done,
                "",
                format_args!("the {party}'s leg released after this"),
                format_args!("it still up after {waited}"),
            );
        }
    }
}

fn psap_kept(context: &RuleContext, judge: &mut Checker) {
    for transfer in context.transfers() {
        let Some(source) = transfer.source else { continue };
        let owner = if transfer.has_moved() { &transfer.call.caller } else { source.access };
        let hung_up = ending(owner, owner.invite.request.from).map_or(usize::MAX, |end| end.index);
        judge.mark_applied();
        if let Some(end) = ending(source.psap, Party::Core) {
            let level = if transfer.is_refused_by_psap() { Should } else { Shall };
            judge.at_level(level, |judge| judge.message(hung_up < end.index, end, "the PSAP's leg kept"));
        }
    }
}

fn right_call(context: &RuleContext, judge: &mut Checker, has_imei: bool) {
    for transfer in context.transfers().filter(|transfer| Imei::of(&transfer.request().message).is_some() == has_imei) {
        for other in &transfer.others {
            judge.mark_applied();
            let before = voice_address(other.psap.message());
            for update in
                other.updates(transfer.request()).filter(|update| voice_address(&update.request.message) != before)
            {
                judge.that(false, update.request, "", "no change to a call with another IMEI", "new media for it");
            }
            let hung_up = [(other.access, Party::Ue), (other.psap, Party::Psap)]
                .into_iter()
                .filter_map(|(leg, party)| ending(leg, party))
                .map(|end| end.index)
                .min();
            for end in [other.access, other.psap].into_iter().filter_map(|leg| ending(leg, Party::Core)) {
                judge.that(
                    hung_up.is_some_and(|at| at < end.index),
                    end,
                    "",
                    "no change to a call with another IMEI",
                    "its release",
                );
            }
        }
        if transfer.source.is_none() {
            match transfer.invite().outcome() {
                Some(outcome) => {
                    judge.message(!outcome.message.is_success(), outcome, "a failure, as no call has this IMEI")
                }
                None if transfer.call.deliveries.is_empty() => {
                    context.due(judge, false, transfer.request(), "a failure")
                }
                None => {}
            }
        }
    }
}

fn refusal_status(context: &RuleContext, judge: &mut Checker) {
    for transfer in context.transfers().filter(|transfer| transfer.source.is_none() && !transfer.is_to_ps()) {
        if let Some(refusal) = transfer.invite().outcome().filter(|outcome| !outcome.message.is_success()) {
            judge.message(refusal.message.status() == Some(480), refusal, 480);
        }
    }
}

fn voice_only(context: &RuleContext, judge: &mut Checker) {
    for (transfer, source) in to_cs(context) {
        let Some(before) =
            Sdp::of(source.psap.message()).filter(|sdp| sdp.streams.iter().any(|s| s.kind != "audio" && s.port != 0))
        else {
            continue;
        };
        // The other media may go in a second offer.
        let offers = transfer.updates().filter_map(|update| Some((update.request, Sdp::of(&update.request.message)?)));
        let Some((entry, offer)) = offers.last() else { continue };
        for stream in offer.streams.iter().filter(|stream| stream.kind != "audio") {
            judge.text(stream.port == 0, entry, stream.line, "port 0");
        }
        let (due, seen) = (before.streams.len(), offer.streams.len());
        judge.that(seen >= due, entry, offer.origin, format_args!("all {due} m= lines of the session"), seen);
    }
}

fn no_ecall_info(context: &RuleContext, judge: &mut Checker) {
    let takes_msd = |message: &Message| message.lists("Recv-Info", ecall::PACKAGE);
    for (transfer, source) in to_cs(context).filter(|(_, source)| takes_msd(source.psap.message())) {
        // A request with no Recv-Info leaves the packages as they were.
        let names_packages = |update: &&Transaction| update.request.message.header("Recv-Info").is_some();
        if let Some(update) = transfer.updates().filter(names_packages).last().or(transfer.update()) {
            let holds = names_packages(&update) && !takes_msd(&update.request.message);
            judge.field(holds, update.request, "Recv-Info", format_args!("Recv-Info without {}", ecall::PACKAGE));
        } else if let Some(accepted) = transfer.acceptance() {
            let is_told = source
                .psap
                .later
                .iter()
                .filter(|own| own.request.from == Party::Core && own.request.index > transfer.request().index)
                .any(|own| names_packages(&own) && !takes_msd(&own.request.message));
            context.due(judge, is_told, accepted, format_args!("Recv-Info without {} at the PSAP", ecall::PACKAGE));
        }
    }
}

fn early_state(context: &RuleContext, judge: &mut Checker) {
    for (transfer, source) in to_cs(context).filter(|(transfer, _)| transfer.is_early()) {
        if let Some(accepted) = transfer.acceptance() {
            context.due(
                judge,
                transfer.call.caller.requests(Party::Core, "INFO").any(|info| !info.request.message.body().is_empty()),
                accepted,
                "an INFO with the session's state",
            );
        }
        if let Some(answer) = source.psap.invite.success() {
            context.due(judge, transfer.invite().success().is_some(), answer, "this answer at the MSC");
        }
    }
}

fn psap_refusal(context: &RuleContext, judge: &mut Checker) {
    for (transfer, source) in to_cs(context).filter(|(transfer, _)| transfer.is_refused_by_psap()) {
        if let Some(refusal) = transfer.update().and_then(Transaction::outcome) {
            context.due(
                judge,
                ending(&transfer.call.caller, Party::Core).is_some(),
                refusal,
                "a failure or a BYE at the MSC",
            );
        }
        if let Some(end) = ending(source.access, Party::Core).filter(|_| ending(source.psap, Party::Psap).is_none()) {
            judge.at_level(Should, |judge| judge.message(false, end, "the UE's leg kept"));
        }
    }
}

fn recall(context: &RuleContext, judge: &mut Checker) {
    for (transfer, source) in to_cs(context) {
        // A leg that the core has released first cannot be had back.
        let released_at = ending(source.access, Party::Core).map_or(usize::MAX, |end| end.index);
        let is_in_time = |recall: &&Transaction| {
            !matches!(recall.status(), Some(481 | 487))
                && recall.outcome().is_none_or(|outcome| outcome.index < released_at)
        };
        let Some(recall) = transfer.recall().filter(is_in_time) else { continue };
        context.answered(judge, recall, &[200]);
        match source.updates(recall.request).next() {
            Some(_) => has_media_of(judge, source, source.updates(recall.request), recall),
            None if source.has_direct_media() && recall.success().is_some() => {
                context.due(judge, false, recall.request, "the UE's media at the PSAP again")
            }
            None => {}
        }
    }
}

fn release(context: &RuleContext, judge: &mut Checker) {
    for (transfer, source) in
        due(context).filter(|(transfer, _)| transfer.invite().success().is_some() && transfer.recall().is_none())
    {
        super::call::relays_bye(context, judge, [&transfer.call.caller, source.psap]);
    }
}
