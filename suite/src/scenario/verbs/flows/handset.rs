//! The parts of a handset's cases that depend on what the handset does.

use crate::analysis::{Analysis, CallFlow};
use crate::ims::domain::{self, Attempt};
use crate::ims::{contact, location};
use crate::roles::{Abort, Admission, FlowResult};
use crate::scenario::format::Step;
use crate::scenario::player::Player;
use crate::scenario::verbs::verb::verb;
use crate::scenario::verbs::{Verb, values};
use crate::stack::{Session, listen_for};
use crate::trace::{Entry, Role, Trace};

/// How the network refuses a first attempt: a failure that points to no other P-CSCF, and has no meaning for an eCall.
const FAILURE: u16 = 500;

#[rustfmt::skip]
pub static VERBS: &[Verb] = &[
    verb!([Pcscf] "fail-first-attempt", MayCall, attempts, "Has the number dialled, makes the first attempt fail, and watches for as many as TS 23.167 annex H speaks of.")
        .keys(&["status"]).failures(),
    verb!([Pcscf] "challenge", MayCall, challenge, "A whole call whose registration is challenged with a deviation. A 403 ends it too.").needs(&["deviation"]),
    verb!([Pcscf] "await-location", InCall, await_location, "Waits for a request of the call that has Geolocation."),
    verb!([Pcscf] "await-update", InCall, await_update, "Waits for an UPDATE if the INVITE's Contact calls for one, and else watches for one."),
    verb!([Pcscf] "await-keep-alive", InCall, await_keep_alive, "Waits for a keep-alive, if the answer has asked for them."),
    verb!([Pcscf] "await-giving-up", InCall, await_giving_up, "Sends no more than a 100, and waits for another attempt once the handset's emergency timer has run out."),
    verb!([Pcscf] "ring-long", InCall, ring_long, "Rings for longer than the handset's `emerg_request` timer runs."),
    verb!([Pcscf] "await-half-life", Waits, await_half_life, "Listens until a short registration is due for a refresh."),
    verb!([Pcscf] "await-refresh", InCall, await_refresh, "Waits until a short registration has been refreshed, or should have been."),
    verb!([Pcscf] "await-expiry", Waits, await_expiry, "Listens until a short registration has run out."),
    verb!([Pcscf] "announce-gateway", InCall, announce_gateway, "Tells the handset where its voice goes after a transfer from CS, and waits for its own port."),
    verb!([Pcscf] "skip-unless-granted", Waits, skip_unless_granted, "Skips the case if the handset has made no new emergency registration."),
    verb!([Pcscf] "skip-unless-refused", Waits, skip_unless_refused, "Skips the case if no emergency registration has been refused."),
    verb!([Pcscf] "skip-unless-tcp", Waits, skip_unless_tcp, "Skips the case if the handset has not called over TCP."),
];

/// Why a case is skipped whose handset has called on the registration of an earlier one.
fn kept() -> Abort {
    Abort::NotApplicable(
        "the handset made no new emergency registration; `prepare` must end the one that it holds".to_owned(),
    )
}

/// Makes the first attempt fail, and watches for as many as the table speaks of.
async fn attempts(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let testbed = player.handset()?;
    let (lab, recorder) = (&testbed.context.lab, &testbed.context.recorder);
    let conditions = recorder
        .read(|trace| trace.conditions().cloned())
        .ok_or(Abort::NotApplicable("no conditions were set".to_owned()))?;
    let domains = conditions.domains.as_ref();
    let seen = || {
        recorder.read(|trace| {
            Vec::from_iter(CallFlow::of(trace).domain_attempts(&conditions).iter().map(|seen| seen.attempt()))
        })
    };
    if domains.is_some_and(|domains| domains.first_pcscf_dead) {
        testbed.network.silence_emergency_pcscf();
    }
    testbed.dial(if domains.is_some_and(|domains| domains.limited_after_cs) {
        &testbed.device().local_number
    } else {
        &testbed.device().number
    });
    let is_blind = conditions.cs_available && !testbed.device().shows_cs();
    loop {
        let before = seen();
        let selection = conditions
            .situation()
            .and_then(|situation| domain::select(lab.declared.domain_selection, situation, &before));
        let is_due = selection.is_some_and(|selection| !selection.allows(Attempt::Nothing));
        let in_cs = before.iter().filter(|attempt| **attempt == Attempt::Cs).count();
        let look = async |limit| testbed.next_attempt(in_cs, limit).await;
        let next = if is_due {
            look(lab.timers.reselection).await
        } else {
            testbed.context.watch(testbed.reaction_time(), look).await
        };
        match next? {
            Some(leg) if seen().len() < 2 => {
                leg.refuse(step.status_code().unwrap_or(FAILURE));
                leg.refusal_acknowledged().await?;
            }
            Some(leg) => break testbed.serve(&leg).await?,
            None if seen().len() == before.len() || seen().len() > 2 => break,
            None => {}
        }
    }
    let unjudged =
        "what SIP shows fits the table, but with no `cs_attempts` hook the attempts in CS could not be judged";
    if is_blind { Err(Abort::NotApplicable(unjudged.to_owned())) } else { Ok(()) }
}

fn is_emergency_register(entry: &Entry) -> bool {
    entry.message.is("REGISTER") && contact::is_emergency_in(&entry.message)
}

/// The case is over once the handset has called, or has been refused: it then need not call.
async fn challenge(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let testbed = player.handset()?;
    if let Some(deviation) = values::deviation(step) {
        testbed.network.inject(deviation);
    }
    // Whether an emergency REGISTER of this case has had this response.
    let has = |status| {
        move |trace: &Trace| {
            let own = || trace.without_retransmissions().skip(trace.inherited);
            let mut registers = own().filter(|entry| is_emergency_register(entry));
            registers.any(|register| {
                own().any(|response| response.message.status() == Some(status) && response.answers(register))
            })
        }
    };
    tokio::select! {
        end = testbed.emergency_call() => end?,
        () = testbed.context.recorder.when(|| testbed.context.recorder.read(has(403)).then_some(())) => {}
    }
    testbed.context.recorder.read(has(401)).then_some(()).ok_or_else(kept)
}

async fn await_location(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let testbed = player.handset()?;
    let leg = player.callee(step).await?;
    let has_location = |session: &Session| {
        session.requests.iter().chain([&session.invite]).any(|request| request.has(location::HEADER))
    };
    // The handset may have to find its position first.
    testbed.context.recorder.within(player.lab().timers.radio(), || leg.read(has_location).then_some(())).await;
    Ok(())
}

async fn await_update(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let (leg, context) = (player.callee(step).await?, player.context());
    let is_due = context.recorder.read(|trace| {
        let flow = CallFlow::of(trace);
        Analysis::of(&flow, &context.lab).handset.calls.last().is_some_and(|call| !call.has_due_contact(call.entry))
    });
    let has_update = || leg.read(|session| session.has_received("UPDATE")).then_some(());
    let timers = context.lab.timers;
    context.recorder.within(if is_due { timers.radio() } else { timers.observe + timers.settle }, has_update).await;
    Ok(())
}

async fn await_keep_alive(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let (leg, context) = (player.callee(step).await?, player.context());
    let is_asked = leg.outcome().is_some_and(|ok| ok.via().is_some_and(|via| via.params.value("keep").is_some()));
    let has_come = |trace: &Trace| {
        let flow = CallFlow::of(trace);
        let invite = flow.calls.last().map(|call| &call.caller.invite);
        invite.is_some_and(|invite| invite.success().is_some_and(|ok| trace.has_keep_alive(invite.request, ok)))
    };
    let is_done = || (!is_asked || leg.read(Session::is_over) || context.recorder.read(has_come)).then_some(());
    context.recorder.within(context.lab.timers.wait + context.lab.timers.settle, is_done).await;
    Ok(())
}

async fn await_giving_up(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let (testbed, lab) = (player.handset()?, player.lab());
    let timer = if testbed.network.registrar.borrow().admission == Admission::Ignore {
        let has_register =
            |trace: &Trace| trace.entries[trace.inherited..].iter().any(is_emergency_register).then_some(());
        let came = || testbed.context.recorder.read(has_register);
        testbed.context.expect_within(lab.timers.radio(), "emergency REGISTER", came).await?;
        lab.declared.emerg_reg
    } else {
        player.callee(step).await?;
        lab.declared.emerg_request
    };
    testbed.next_attempt(0, timer.unwrap_or_default() + lab.timers.radio() + lab.timers.settle).await.map(drop)
}

async fn ring_long(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let (leg, lab) = (player.callee(step).await?, player.lab());
    leg.ring().await?;
    let limit = lab.declared.emerg_request.unwrap_or_default() + lab.timers.observe + lab.timers.settle;
    leg.ends_within(limit).await;
    Ok(())
}

async fn await_half_life(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let (recorder, timers) = (&player.context().recorder, player.lab().timers);
    let granted = recorder.read(|trace| trace.grants(true).last().map(|entry| entry.at));
    let due = granted.unwrap_or_default() + timers.short_registration / 2 + timers.settle;
    listen_for(due.saturating_sub(recorder.elapsed())).await;
    Ok(())
}

/// Whether a second emergency registration has been granted, and that since the latest dialling.
fn has_refresh_for_latest_call(trace: &Trace) -> bool {
    let grants = Vec::from_iter(trace.grants(true));
    let dialled_before = trace.diallings().next_back().map_or(0, |(event, _)| event.before);
    grants.len() > 1 && grants.last().is_some_and(|latest| latest.index >= dialled_before)
}

async fn await_refresh(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let testbed = player.handset()?;
    let leg = player.callee(step).await?;
    let timers = player.lab().timers;
    let is_refreshed = || testbed.context.recorder.read(has_refresh_for_latest_call);
    let limit = timers.short_registration + timers.wait + timers.settle;
    testbed.context.recorder.within(limit, || (is_refreshed() || leg.read(Session::is_over)).then_some(())).await;
    if leg.read(Session::is_over) && !is_refreshed() {
        return Err(Abort::NotApplicable("the handset hung up before a refresh was due".to_owned()));
    }
    Ok(())
}

async fn await_expiry(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let testbed = player.handset()?;
    let timers = player.lab().timers;
    testbed.context.listen(timers.short_registration + timers.settle).await
}

async fn announce_gateway(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let testbed = player.handset()?;
    testbed.network.announce_gateway(&*player.callee(step).await?).await?;
    let is_given = |trace: &Trace| {
        trace.without_retransmissions().any(|entry| entry.from == Role::Ue && entry.message.is("MESSAGE")).then_some(())
    };
    testbed.context.recorder.within(testbed.context.lab.timers.wait, || testbed.context.recorder.read(is_given)).await;
    Ok(())
}

async fn skip_unless_granted(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let testbed = player.handset()?;
    if testbed.grants(true) == 0 { Err(kept()) } else { Ok(()) }
}

async fn skip_unless_refused(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let testbed = player.handset()?;
    if testbed.network.registrar.borrow().has_refused { Ok(()) } else { Err(kept()) }
}

async fn skip_unless_tcp(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let testbed = player.handset()?;
    let has_used_tcp = |trace: &Trace| {
        trace.without_retransmissions().any(|entry| entry.message.is("INVITE") && entry.transport.is_reliable())
    };
    if testbed.context.recorder.read(has_used_tcp) {
        Ok(())
    } else {
        Err(Abort::NotApplicable("the handset did not call over TCP".to_owned()))
    }
}
