//! The parts of a handset's cases that depend on what the handset does.

use crate::analysis::CallFlow;
use crate::ims::domain::{self, Attempt};
use crate::ims::location;
use crate::roles::{Abort, FlowResult};
use crate::scenario::format::Step;
use crate::scenario::player::Player;
use crate::scenario::verbs::verb::verb;
use crate::scenario::verbs::{Verb, values};
use crate::stack::Session;
use crate::trace::{Role, Trace};

/// How the network refuses a first attempt: a failure that points to no other P-CSCF, and has no meaning for an eCall.
const FAILURE: u16 = 500;

#[rustfmt::skip]
pub static VERBS: &[Verb] = &[
    verb!([Pcscf] "fail-first-attempt", MayCall, attempts, "Has the number dialled, makes the first attempt fail, and watches for as many as TS 23.167 annex H speaks of."),
    verb!([Pcscf] "challenge", MayCall, challenge, "A whole call whose registration is challenged with a deviation. A 403 ends it too.").needs(&["deviation"]),
    verb!([Pcscf] "await-location", InCall, await_location, "Waits for a request of the call that has Geolocation."),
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
async fn attempts(player: &mut Player<'_>, _: &Step) -> FlowResult {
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
            testbed.context.watch(lab.timers.observe, look).await
        };
        match next? {
            Some(leg) if seen().len() < 2 => {
                leg.refuse(FAILURE);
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

/// The case is over once the handset has called, or has been refused: it then need not call.
async fn challenge(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let testbed = player.handset()?;
    if let Some(deviation) = values::deviation(step) {
        testbed.network.inject(deviation);
    }
    let has = |status| {
        move |trace: &Trace| {
            trace.without_retransmissions().skip(trace.inherited).any(|entry| entry.message.status() == Some(status))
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
    testbed.context.recorder.within(testbed.context.lab.timers.wait, || leg.read(has_location).then_some(())).await;
    Ok(())
}

async fn await_refresh(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let testbed = player.handset()?;
    let leg = player.callee(step).await?;
    let timers = player.lab().timers;
    let is_refreshed = || testbed.grants(true) > 1;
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
