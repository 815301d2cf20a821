//! A call through the core, from its INVITE to its end.

use std::rc::Rc;

use super::Verb;
use super::invite::{self, Caller};
use super::verb::{Choice, verb};
use crate::ims::ServiceUrn;
use crate::ims::ecall::Msd;
use crate::ims::msd::Trigger;
use crate::media::Media;
use crate::roles::{Abort, CallLeg, FlowResult};
use crate::scenario::format::Step;
use crate::scenario::player::{Call, Player};
use crate::sip::{MessageBuilder, Uri};
use crate::stack::Session;
use crate::trace::Role;

pub const RECEIPT: Choice = ("receipt", "The response acknowledges an eCall's MSD.");
const ANSWER_OPTIONS: &[Choice] = &[
    RECEIPT,
    ("g711", "This end has no codec but G.711."),
    ("takes-evs", "This end chooses EVS, if the offer prefers that."),
];

#[rustfmt::skip]
pub static VERBS: &[Verb] = &[
    verb!([Ue] "call", StartsCall, call, "Sends an INVITE, by default to the lab's main emergency service. With no `register` before, it is anonymous.")
        .keys(invite::KEYS).with(invite::OPTIONS).edits(),
    verb!([Ue] "whole-call", MayCall, whole_call, "A call that rings and is answered, and that the UE then hangs up.")
        .keys(invite::KEYS).with(invite::OPTIONS).edits(),
    verb!([Ue] "call-until-ringing", MayCall, call_until_ringing, "Whole calls, until one shows whether the core passes the ringing on.")
        .keys(invite::KEYS).with(invite::OPTIONS).edits(),
    verb!([Ue] "ecall", StartsCall, ecall, "Sends an INVITE with an MSD. The case is skipped if the core has no PSAP for eCalls over SIP.")
        .needs(&["to"]).edits(),
    verb!([Psap] "call", StartsCall, call_back, "Calls a UE of this case back.").needs(&["to"]).edits(),
    verb!([Ue] "take-normal-call", StartsCall, take_normal_call, "The PSAP calls the UE, which answers: a call-back is a normal call. The case is skipped if that does not arrive."),
    verb!([Psap, Ue] "ring", InCall, ring, "Sends 180, until the caller has it.").responds().edits(),
    verb!([Psap, Ue] "answer", InCall, answer, "Rings unless it has, sends 200, and waits for the ACK.").responds().with(ANSWER_OPTIONS).edits(),
    verb!([Psap] "refuse", InCall, refuse, "Refuses the call, and each further try of the core, until the caller has a final response.").responds()
        .needs(&["status"]).failures().with(&[RECEIPT]).edits(),
    verb!([Psap] "fail-over", InCall, fail_over, "The centre that has the call refuses it with `status`, or stays silent after `go-silent`. The next steps are about the centre that gets it then.")
        .keys(&["status"]).failures(),
    verb!([Psap] "request-msd", InCall, request_msd, "Asks the vehicle for a new MSD by INFO, and gets it."),
    verb!([Psap] "go-silent", Acts, go_silent, "From now on, the PSAP responds to nothing but OPTIONS."),
    verb!([Ue, Psap, Msc] "talk", InCall, talk, "Both ends send voice, until each has heard the other."),
    verb!([Ue, Psap, Msc] "cancel", InCall, cancel, "Gives up a call that has not been answered."),
    verb!([Ue, Psap, Msc] "hang-up", InCall, hang_up, "Sends BYE, and waits until the other end has it.").edits(),
    verb!([Ue] "await-failure", InCall, await_failure, "Waits up to the `silent_psap` time for the final response to a call that has reached the PSAP."),
];

pub fn add_call(player: &mut Player, step: &Step, caller: CallLeg, is_anonymous: bool) {
    player.calls.push(Call { name: step.call.clone(), caller: Some(Rc::new(caller)), is_anonymous, ..Call::default() });
}

async fn start(player: &mut Player<'_>, step: &Step, has_msd: bool) -> FlowResult {
    let caller = Caller::of(player, step).await?;
    let invite = if has_msd { caller.invite(step).with_msd() } else { caller.invite(step) };
    let is_anonymous = invite.is_anonymous();
    let leg = player.core()?.send(invite).await?;
    add_call(player, step, leg, is_anonymous);
    Ok(())
}

async fn call(player: &mut Player<'_>, step: &Step) -> FlowResult {
    start(player, step, false).await
}

async fn whole_call(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let caller = Caller::of(player, step).await?;
    player.core()?.complete(caller.invite(step)).await
}

async fn call_until_ringing(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let caller = Caller::of(player, step).await?;
    player.core()?.complete_with_ringing(|| caller.invite(step)).await
}

async fn ecall(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let service = step.to.as_deref().and_then(ServiceUrn::emergency);
    let is_listed = service.is_some_and(|service| player.lab().declared.services.contains(&service));
    start(player, step, true).await?;
    match player.callee(step).await {
        Err(Abort::Unexpected(reason)) if !is_listed => {
            Err(Abort::NotApplicable(format!("{reason}, and `services` does not list eCall")))
        }
        Ok(psap) if psap.invite().request_uri().is_some_and(Uri::is_telephone) => {
            let reason = "the core sends eCalls to the PSTN, where the MSD travels in the voice";
            Err(Abort::NotApplicable(reason.to_owned()))
        }
        end => end.map(drop),
    }
}

async fn call_back(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let leg = player.core()?.psap()?.call_back(step.to.as_deref().unwrap_or_default(), |invite| step.edit(invite))?;
    add_call(player, step, leg, false);
    Ok(())
}

async fn take_normal_call(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let (testbed, number) = (player.core()?, player.ue()?.tel_identity());
    add_call(player, step, testbed.psap()?.call_back(&number, |_| {})?, false);
    let handset = match player.callee(step).await {
        Err(Abort::Unexpected(reason) | Abort::Timeout(reason)) => {
            return Err(Abort::NotApplicable(format!("there is no normal call to be had: {reason}")));
        }
        handset => handset?,
    };
    testbed.answer(&*player.caller(step)?, &handset).await
}

/// The end that the call has come to, which must be that of the step's role.
async fn own_callee(player: &mut Player<'_>, step: &Step) -> FlowResult<Rc<CallLeg>> {
    if player.caller(step)?.endpoint.role == step.role() {
        return Err(Abort::Unexpected(format!("the {} has placed this call, and cannot take it too", step.role())));
    }
    player.own_leg(step).await
}

/// Sends a response to the INVITE with the step's edits, and with a receipt if the step asks for one.
pub fn respond(leg: &CallLeg, status: u16, step: &Step) {
    respond_with(leg, status, step, |_| {});
}

/// As [`respond`], with one more change before the step's own.
pub fn respond_with(leg: &CallLeg, status: u16, step: &Step, edit: impl FnOnce(&mut MessageBuilder)) {
    let receipt = if step.has_option("receipt") { leg.receipt() } else { None };
    leg.respond(status, |response: &mut MessageBuilder| {
        if let Some(receipt) = receipt {
            receipt.attach(response);
        }
        edit(response);
        step.edit(response);
    });
}

async fn ring(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let callee = own_callee(player, step).await?;
    player.core()?.ring_with(&*player.caller(step)?, &callee, |ringing| step.edit(ringing)).await
}

async fn answer(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let callee = own_callee(player, step).await?;
    let caller = player.caller(step)?;
    if step.has_option("g711") {
        callee.change_media(Media::keep_to_g711);
    } else if step.has_option("takes-evs") {
        callee.change_media(Media::accept_evs);
    }
    if !callee.has_status(180..181) {
        player.core()?.ring(&caller, &callee).await?;
    }
    respond(&callee, 200, step);
    let (acknowledged, answered) = tokio::join!(callee.answer(), caller.answered());
    acknowledged.and(answered)
}

async fn refuse(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let psap = own_callee(player, step).await?;
    let status = step.status_code().unwrap_or(480);
    player.core()?.refuse_each(&*player.caller(step)?, &psap, |leg| respond(leg, status, step)).await
}

async fn fail_over(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let first = own_callee(player, step).await?;
    let next = player.core()?.fail_over(&*player.caller(step)?, &first, step.status_code()).await?;
    player.call(step)?.callee = Some(Rc::new(next));
    Ok(())
}

async fn request_msd(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let psap = own_callee(player, step).await?;
    let vehicle = player.caller(step)?;
    let update = player.lab().subscriber.msd(Trigger::for_uri(vehicle.invite().uri()), Msd::UPDATE);
    let (received, supplied) = tokio::join!(psap.request_msd(), vehicle.supply_msd(&update));
    supplied.and(received)
}

async fn go_silent(player: &mut Player<'_>, _: &Step) -> FlowResult {
    player.core()?.silence_psap()
}

async fn talk(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let callee = player.callee(step).await?;
    player.core()?.talk(&*player.caller(step)?, &callee).await;
    Ok(())
}

async fn cancel(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let callee = player.arrival(step).await?;
    let caller = player.caller(step)?;
    if caller.endpoint.role != step.role() || caller.outcome().is_some() {
        return Err(Abort::Unexpected(format!("the {} has no unanswered call to cancel", step.role())));
    }
    let Some(callee) = callee else { return caller.cancel().await };
    let (cancelled, stopped) = tokio::join!(caller.cancel(), callee.released());
    cancelled.and(stopped)
}

/// Sends a BYE with the step's edits, and waits for its response.
pub async fn release(leg: &CallLeg, step: &Step) -> FlowResult {
    if leg.read(Session::is_over) {
        return Ok(());
    }
    leg.act(|session, ua| session.release_with(ua, |bye| step.edit(bye)));
    leg.expect("answer to BYE", |session| session.reply_to("BYE").is_some()).await
}

async fn hang_up(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let callee = player.arrival(step).await?;
    let caller = player.caller(step)?;
    let Some(callee) = callee else {
        caller.answered().await?;
        return release(&caller, step).await;
    };
    if callee.outcome().is_none() {
        return Err(Abort::Unexpected(
            "no step has answered this call; `cancel` or `refuse` ends such a call".to_owned(),
        ));
    }
    // A step may have sent the 200 a moment ago, and the dialog must stand at both ends.
    caller.concluded().await?;
    let own = player.own_leg(step).await?;
    let other = if Rc::ptr_eq(&own, &caller) { callee } else { caller };
    let both = async {
        let (sent, heard) = tokio::join!(release(&own, step), other.released());
        sent.and(heard)
    };
    player.until_bye_is_held(&other, both).await
}

async fn await_failure(player: &mut Player<'_>, step: &Step) -> FlowResult {
    player.callee(step).await?;
    let caller = player.caller(step)?;
    let what = format!("final response at the {}", Role::Ue);
    player.context().expect_within(player.lab().timers.silent_psap, &what, || caller.outcome().map(drop)).await
}
