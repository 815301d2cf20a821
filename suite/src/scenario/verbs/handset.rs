//! A handset's call, and what the network does with it.

use std::rc::Rc;
use std::time::Duration;

use super::calls::{self, RECEIPT};
use super::verb::{Choice, verb};
use super::{Verb, values};
use crate::ims::location_discovery;
use crate::roles::{Abort, Admission, CallLeg, FlowResult, Redirection, Sender};
use crate::scenario::format::Step;
use crate::scenario::player::{Call, Player};
use crate::sip::MessageBuilder;
use crate::sip::grammar::strip_prefix;
use crate::stack::{Session, unique};
use crate::trace::Change;

const NUMBERS: &[Choice] = &[
    ("local-number", "The lab's `local_number` is dialled."),
    ("undetected-number", "The lab's `undetected_number` is dialled."),
];
const ADMISSIONS: &[Choice] = &[
    ("no-gruu", "An emergency registration gets no GRUU."),
    ("short-lifetime", "It is granted for the `short_registration` time."),
    ("giba-only", "It gets 420, until one comes that has no Authorization."),
    ("bad-credentials", "It is challenged, and the answer gets 403."),
    ("anonymous-advice", "That 403 has the action anonymous-emergencycall."),
    ("no-response", "It gets no response at any P-CSCF."),
];
const ANSWERS: &[Choice] = &[
    RECEIPT,
    ("no-emergency-number", "The answer asserts no emergency number."),
    ("behind-nat", "Its Via shows another address than the handset's, and asks for keep-alives."),
];
const CHANGES: &[Choice] = &[("other-cell", "The handset moves to another cell, and keeps its address.")];
const REDIRECTIONS: &[Choice] = &[
    ("emergency-registration", "The 380 has the action emergency-registration."),
    ("from-stranger", "It asserts another sender than the P-CSCF."),
    ("from-nobody", "It asserts no sender."),
];

#[rustfmt::skip]
pub static VERBS: &[Verb] = &[
    verb!([Handset] "dial", StartsCall, dial, "Has the lab's emergency `number` dialled.").with(NUMBERS),
    verb!([Handset] "hang-up", InCall, hang_up, "The handset hangs up by itself or through its hook. Failing both, the network does."),
    verb!([Handset] "hang-up-by-hook", InCall, hang_up_by_hook, "The handset hangs up through its hook. The case is skipped if it does not."),
    verb!([Handset] "change", Acts, change, "Has the `change` hook give the handset's emergency connection a new IP address.").with(CHANGES),
    verb!([Handset] "speak", InCall, speak, "The network listens for the handset's voice."),
    verb!([Handset] "type", InCall, type_text, "Has `text` typed as real-time text, and the network reads what comes.").needs(&["text"]),
    verb!([Pcscf] "admit", Acts, admit, "Sets how emergency registrations are granted from now on, or with which `status` they are refused.")
        .keys(&["status"]).failures().with(ADMISSIONS),
    verb!([Pcscf] "deviate", Acts, deviate, "Does something wrong or unusual from now on.").needs(&["deviation"]),
    verb!([Pcscf] "ring", InCall, ring, "Waits for the handset's INVITE, and sends 180.").responds().edits(),
    verb!([Pcscf] "answer", InCall, answer, "Waits for the INVITE, rings unless it has, sends 200, and waits for the ACK.").responds().with(ANSWERS).edits(),
    verb!([Pcscf] "refuse", InCall, refuse, "Refuses the INVITE, and waits for the ACK. The next step takes the handset's next INVITE.").responds()
        .needs(&["status"]).failures().with(&[RECEIPT]).edits(),
    verb!([Pcscf] "redirect", InCall, redirect, "As `refuse`, with an emergency 380.").responds().failures().keys(&["contact"]).with(REDIRECTIONS).edits(),
    verb!([Pcscf] "request-msd", InCall, request_msd, "Asks the vehicle for a new MSD by INFO, and waits for its INFO."),
    verb!([Pcscf] "request-location", InCall, request_location, "Asks for the current location by INFO, and waits for the PUBLISH."),
    verb!([Pcscf] "refresh", InCall, refresh, "Refreshes the session by a re-INVITE with the same offer, or by an UPDATE with none, and waits for the response.")
        .needs(&["method"]).methods(&["INVITE", "UPDATE"]).edits(),
    verb!([Pcscf] "send-stray", InCall, send_stray, "Sends a MESSAGE outside the call to the call's Contact, and gives it the `observe` time."),
    verb!([Pcscf] "hang-up", InCall, release, "Sends BYE, and waits for its response.").edits(),
    verb!([Pcscf] "serve-any-call", InCall, serve_any_call, "Takes a further call to its end, if one comes within the `radio` time.")
        .with(&[("or-skip", "The case is skipped if none comes.")]),
    verb!([Pcscf] "watch-for-call", InCall, watch_for_call, "Watches for a call that the handset should not make, and takes it if it comes.")
        .with(&[("no-answer", "A call that comes is not answered.")]),
    verb!([Pcscf] "await-next-attempt", InCall, await_next_attempt, "Waits for an attempt in the CS or the PS domain.")
        .with(&[("reselection-time", "It waits for the `reselection` time, not for the `radio` time.")]),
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

async fn hang_up_by_hook(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let leg = player.callee(step).await?;
    if leg.read(Session::is_over) || !player.handset()?.hang_up_by_hook(&leg).await? {
        return Err(Abort::NotApplicable("the `hang_up` hook has not ended the call".to_owned()));
    }
    Ok(())
}

async fn change(player: &mut Player<'_>, step: &Step) -> FlowResult {
    player.handset()?.change(if step.has_option("other-cell") { Change::Cell } else { Change::Address }).await
}

async fn speak(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let leg = player.callee(step).await?;
    player.handset()?.hear(&leg).await
}

async fn type_text(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let leg = player.callee(step).await?;
    player.handset()?.read_text(&leg, step.text.as_deref().unwrap_or_default()).await
}

async fn admit(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let admission = match step.status_code() {
        Some(status) => Admission::Refuse(status),
        None if step.has_option("giba-only") => Admission::OnlyGiba,
        None if step.has_option("no-response") => Admission::Ignore,
        None if step.has_option("bad-credentials") => {
            Admission::RefuseCredentials { advises: step.has_option("anonymous-advice") }
        }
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
    let wait = player.lab().timers.wait;
    let edit_via = |response: &mut MessageBuilder| {
        if step.has_option("behind-nat") {
            response.edit("Via", |via| *via = seen_through_nat(via, wait));
        }
    };
    if !leg.has_status(180..181) {
        // A reliable provisional response must have its PRACK before the next.
        leg.expect("PRACK", |session| !session.awaits_acknowledgement()).await?;
        leg.ring_with(edit_via).await?;
    }
    calls::respond_with(&leg, 200, step, edit_via);
    player.handset()?.start_media(&leg)?;
    leg.answer().await
}

/// A Via as the P-CSCF returns it to a handset behind a NAT. It asks for a few keep-alives within `wait` (RFC 6223).
fn seen_through_nat(via: &str, wait: Duration) -> String {
    let mut pieces = Vec::new();
    for piece in via.split(';') {
        if piece.trim().eq_ignore_ascii_case("keep") {
            pieces.push(format!("keep={}", (wait.as_secs() / 3).max(1)));
        } else if strip_prefix(piece.trim(), "received").is_none() {
            pieces.push(piece.to_owned());
        }
    }
    // Both addresses are reserved for documentation.
    pieces.push(format!("received={}", if via.contains('[') { "2001:db8::99" } else { "192.0.2.99" }));
    pieces.join(";")
}

/// The leg of a call that is up.
async fn running_call(player: &mut Player<'_>, step: &Step) -> FlowResult<Rc<CallLeg>> {
    let leg = player.callee(step).await?;
    if leg.read(Session::is_over) {
        return Err(Abort::NotApplicable(
            "the handset hung up before the network could go on with the call".to_owned(),
        ));
    }
    Ok(leg)
}

async fn request_location(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let (leg, context) = (running_call(player, step).await?, player.context());
    if !location_discovery::is_offered(&leg.invite()) {
        return Err(Abort::Unexpected("the handset has not offered current location discovery".to_owned()));
    }
    let driver = &leg.endpoint.driver;
    driver.act(|agent| agent.hold(vec!["PUBLISH".to_owned()]));
    let reply = leg.exchange("INFO", |session, ua| session.send(ua, "INFO", location_discovery::ask)).await;
    if reply.as_ref().is_ok_and(|reply| reply.is_success()) {
        // The handset may have to find its position first.
        context.recorder.within(context.lab.timers.radio(), || driver.get().has_held("PUBLISH").then_some(())).await;
    }
    driver.act(|agent| {
        agent.answer_held("PUBLISH", 200, |ok| {
            ok.add("SIP-ETag", unique());
            ok.add("Expires", 3600);
        });
        agent.hold(Vec::new());
    });
    reply.map(drop)
}

async fn refresh(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let (leg, method) = (running_call(player, step).await?, step.method_name().unwrap_or_default());
    let edit = |request: &mut MessageBuilder| step.edit(request);
    if method == "INVITE" {
        return leg.reoffer(&method, edit).await.map(drop);
    }
    // An end that supports UPDATE says so (RFC 3311 4).
    if !leg.invite().lists("Allow", &method) {
        return Err(Abort::NotApplicable(format!("the handset does not list {method} in Allow")));
    }
    leg.exchange(&method, |session, ua| session.send(ua, &method, edit)).await.map(drop)
}

async fn send_stray(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let (leg, context) = (running_call(player, step).await?, player.context());
    let (invite, peer) = leg.read(|session| (session.invite.clone(), session.peer));
    let contact = invite.address("Contact").map_or("sip:anonymous@anonymous.invalid", |contact| contact.uri);
    let (_, mut message, _) = player.handset()?.request_to_handset("MESSAGE", contact)?;
    message.set_body("text/plain", "This is a test.");
    let driver = &leg.endpoint.driver;
    let handle = driver.act(|agent| agent.request(message, peer));
    let look = async |limit| Ok(context.recorder.within(limit, || driver.get().outcome(handle).map(drop)).await);
    context.watch(context.lab.timers.observe + context.lab.timers.settle, look).await?;
    driver.act(|agent| agent.abandon(handle));
    Ok(())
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

async fn serve_any_call(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let testbed = player.handset()?;
    match testbed.call_within(player.lab().timers.radio()).await? {
        Some(leg) => testbed.serve(&leg).await,
        None if step.has_option("or-skip") => {
            Err(Abort::NotApplicable("the handset made no call, and no clause demands one here".to_owned()))
        }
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
    let limit = if step.has_option("reselection-time") { timers.reselection } else { timers.radio() };
    player.handset()?.next_attempt(0, limit).await.map(drop)
}

async fn listen(player: &mut Player<'_>, _: &Step) -> FlowResult {
    player.context().listen(player.lab().timers.observe).await
}
