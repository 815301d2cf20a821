//! A handset's call, and what the network does with it.

use std::rc::Rc;

use super::calls::{self, RECEIPT};
use super::verb::{Choice, verb};
use super::{Verb, values};
use crate::roles::{Admission, CallLeg, FlowResult, Redirection, Sender};
use crate::scenario::format::Step;
use crate::scenario::player::{Call, Player};

const NUMBERS: &[Choice] = &[
    ("local-number", "The lab's `local_number` is dialled."),
    ("undetected-number", "The lab's `undetected_number` is dialled."),
];
const ADMISSIONS: &[Choice] = &[
    ("no-gruu", "An emergency registration gets no GRUU."),
    ("short-lifetime", "It is granted for the `short_registration` time."),
    ("giba-only", "It gets 420, until one comes that has no Authorization."),
];
const ANSWERS: &[Choice] = &[RECEIPT, ("no-emergency-number", "The answer asserts no emergency number.")];
const REDIRECTIONS: &[Choice] = &[
    ("emergency-registration", "The 380 has the action emergency-registration."),
    ("from-stranger", "It asserts another sender than the P-CSCF."),
    ("from-nobody", "It asserts no sender."),
];

#[rustfmt::skip]
pub static VERBS: &[Verb] = &[
    verb!([Handset] "dial", StartsCall, dial, "Has the lab's emergency `number` dialled.").with(NUMBERS),
    verb!([Handset] "hang-up", InCall, hang_up, "The handset hangs up by itself or through its hook. Failing both, the network does."),
    verb!([Pcscf] "admit", Acts, admit, "Sets how emergency registrations are granted from now on, or with which `status` they are refused.")
        .keys(&["status"]).failures().with(ADMISSIONS),
    verb!([Pcscf] "deviate", Acts, deviate, "Does something wrong or unusual from now on.").needs(&["deviation"]),
    verb!([Pcscf] "ring", InCall, ring, "Waits for the handset's INVITE, and sends 180.").responds().edits(),
    verb!([Pcscf] "answer", InCall, answer, "Waits for the INVITE, rings unless it has, sends 200, and waits for the ACK.").responds().with(ANSWERS).edits(),
    verb!([Pcscf] "refuse", InCall, refuse, "Refuses the INVITE, and waits for the ACK. The next step takes the handset's next INVITE.").responds()
        .needs(&["status"]).failures().with(&[RECEIPT]).edits(),
    verb!([Pcscf] "redirect", InCall, redirect, "As `refuse`, with an emergency 380.").responds().failures().keys(&["contact"]).with(REDIRECTIONS).edits(),
    verb!([Pcscf] "request-msd", InCall, request_msd, "Asks the vehicle for a new MSD by INFO, and waits for its INFO."),
    verb!([Pcscf] "hang-up", InCall, release, "Sends BYE, and waits for its response.").edits(),
    verb!([Pcscf] "serve-any-call", InCall, serve_any_call, "Takes a further call to its end, if one comes within the `wait` time."),
    verb!([Pcscf] "watch-for-call", InCall, watch_for_call, "Watches for a call that the handset should not make, and takes it if it comes.")
        .with(&[("no-answer", "A call that comes is not answered.")]),
    verb!([Pcscf] "await-next-attempt", InCall, await_next_attempt, "Waits for an attempt in the CS or the PS domain.")
        .with(&[("reselection-time", "It waits for the `reselection` time, not for the `wait` time.")]),
    verb!([Pcscf] "listen", Waits, listen, "Listens for the `observe` time, for what the handset must not send."),
];

async fn dial(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let testbed = player.handset()?;
    let device = testbed.device();
    if step.has_option("local-number") {
        testbed.dial(&device.local_number);
    } else if step.has_option("undetected-number") {
        testbed.dial(&device.undetected_number);
    } else {
        testbed.dial(&device.number);
    }
    player.calls.push(Call { name: step.call.clone(), ..Call::default() });
    Ok(())
}

async fn hang_up(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let leg = player.callee(step).await?;
    player.until_bye_is_held(&leg, player.handset()?.release(&leg)).await
}

async fn admit(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let admission = match step.status_code() {
        Some(status) => Admission::Refuse(status),
        None if step.has_option("giba-only") => Admission::OnlyGiba,
        None if step.has_option("short-lifetime") => Admission::GrantBriefly,
        None if step.has_option("no-gruu") => Admission::GrantPlain,
        None => Admission::Grant,
    };
    player.handset()?.admit(admission);
    Ok(())
}

async fn deviate(player: &mut Player<'_>, step: &Step) -> FlowResult {
    if let Some(deviation) = values::deviation(step) {
        player.handset()?.network.inject(deviation);
    }
    Ok(())
}

async fn ring(player: &mut Player<'_>, step: &Step) -> FlowResult {
    player.callee(step).await?.ring_with(|ringing| step.edit(ringing)).await
}

async fn answer(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let leg = player.callee(step).await?;
    if step.has_option("no-emergency-number") {
        leg.act(|session, _| session.fields.clear());
    }
    if !leg.has_status(180..181) {
        leg.ring().await?;
    }
    calls::respond(&leg, 200, step);
    leg.answer().await
}

/// The leg of the handset's INVITE. The next step waits for another.
async fn take_leg(player: &mut Player<'_>, step: &Step) -> FlowResult<Rc<CallLeg>> {
    let leg = player.callee(step).await?;
    player.call(step)?.callee = None;
    Ok(leg)
}

async fn refuse(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let leg = take_leg(player, step).await?;
    calls::respond(&leg, step.status_code().unwrap_or(480), step);
    leg.refusal_acknowledged().await
}

async fn redirect(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let sender = if step.has_option("from-stranger") {
        Sender::Stranger
    } else if step.has_option("from-nobody") {
        Sender::Nobody
    } else {
        Sender::Pcscf
    };
    let contact = step.contact.as_ref().and_then(|urn| urn.parse().ok());
    let redirection = Redirection { asks_to_register: step.has_option("emergency-registration"), contact, sender };
    let leg = take_leg(player, step).await?;
    player.handset()?.network.redirect(&leg, &redirection, |response| step.edit(response)).await
}

async fn request_msd(player: &mut Player<'_>, step: &Step) -> FlowResult {
    player.callee(step).await?.request_msd().await
}

async fn release(player: &mut Player<'_>, step: &Step) -> FlowResult {
    calls::release(&*player.callee(step).await?, step).await
}

async fn serve_any_call(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let testbed = player.handset()?;
    match testbed.call_within(player.lab().timers.wait).await? {
        Some(leg) => testbed.serve(&leg).await,
        None => Ok(()),
    }
}

async fn watch_for_call(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let testbed = player.handset()?;
    match testbed.unwanted_call().await? {
        Some(leg) if !step.has_option("no-answer") => testbed.serve(&leg).await,
        _ => Ok(()),
    }
}

async fn await_next_attempt(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let timers = player.lab().timers;
    let limit = if step.has_option("reselection-time") { timers.reselection } else { timers.wait };
    player.handset()?.next_attempt(0, limit).await.map(drop)
}

async fn listen(player: &mut Player<'_>, _: &Step) -> FlowResult {
    player.context().listen(player.lab().timers.observe).await
}
