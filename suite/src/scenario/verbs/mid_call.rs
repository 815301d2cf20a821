//! What callers and dispatchers do while a call rings or is up.

use std::rc::Rc;

use super::verb::{Choice, verb};
use super::{Verb, values};
use crate::ims::{access, location};
use crate::roles::{Abort, CallLeg, FlowResult};
use crate::scenario::format::Step;
use crate::scenario::player::Player;
use crate::sip::{Message, MessageBuilder};
use crate::stack::{Session, unique};

const KEYS: &[&str] = &["access", "location", "may_fail"];
const TARGET_REFRESHES: &[&str] = &["INVITE", "UPDATE"];
const NEW_CONTACT: Choice = ("new-contact", "The request has another Contact, which later requests must go to.");
const OFFER_OPTIONS: &[Choice] = &[
    ("hold", "The offer puts the other end on hold."),
    ("resume", "The offer takes it off hold."),
    ("video", "The offer has video too."),
    ("text", "The offer has real-time text too."),
    NEW_CONTACT,
];

#[rustfmt::skip]
pub static VERBS: &[Verb] = &[
    verb!([Ue, Psap] "refresh", InCall, refresh, "Refreshes the session by a re-INVITE with the same offer, or by an UPDATE with none, and waits for the response.")
        .needs(&["method"]).methods(TARGET_REFRESHES).keys(KEYS).with(&[NEW_CONTACT]).edits(),
    verb!([Ue, Psap] "offer", InCall, offer, "Makes a new offer by re-INVITE or UPDATE, and waits for the response.")
        .needs(&["method"]).methods(TARGET_REFRESHES).keys(KEYS).with(OFFER_OPTIONS).edits(),
    verb!([Ue, Psap] "inform", InCall, inform, "Sends an INFO or a MESSAGE within the call, and waits for the response.")
        .needs(&["method"]).methods(&["INFO", "MESSAGE"]).keys(KEYS).edits(),
    verb!([Ue, Psap] "type", InCall, type_text, "Types `text` as real-time text, until the other end has read it. The case is skipped if the call has no text.")
        .needs(&["text"]),
    verb!([Ue, Psap] "press", InCall, press, "Sends the digits in `text` as telephone events, until the other end has heard them.")
        .needs(&["text"]),
    verb!([Ue, Psap] "need-video", InCall, need_video, "Skips the case if the core has left the call without video."),
];

/// The end of the step's call that its role holds, and the other one.
async fn ends(player: &mut Player<'_>, step: &Step) -> FlowResult<(Rc<CallLeg>, Rc<CallLeg>)> {
    let (caller, callee) = (player.caller(step)?, player.callee(step).await?);
    let own = player.own_leg(step).await?;
    if caller.read(Session::is_over) || callee.read(Session::is_over) {
        return Err(Abort::Unexpected("the call is over".to_owned()));
    }
    Ok(if Rc::ptr_eq(&own, &caller) { (caller, callee) } else { (callee, caller) })
}

/// Skips a case whose request the core has not invited, as a B2BUA need not.
fn require_dialog_for(leg: &CallLeg, method: &str) -> FlowResult {
    let is_up = leg.outcome().is_some();
    if !is_up && method == "INVITE" {
        return Err(Abort::Unexpected(
            "no step has answered this call, and only an UPDATE may come before that".to_owned(),
        ));
    }
    if !is_up && !leg.read(|session| session.responses.iter().any(|own| own.has("RSeq") && own.sdp().is_some())) {
        return Err(Abort::NotApplicable("this call has no session before its answer".to_owned()));
    }
    let from_peer = leg.read(|session| match session.is_incoming() {
        true => Some(session.invite.clone()),
        false => session.responses.last().cloned(),
    });
    // An end that supports UPDATE says so (RFC 3311 4).
    let rules_it_out =
        |message: &Message| (message.has("Allow") || method == "UPDATE") && !message.lists("Allow", method);
    if method != "INVITE" && from_peer.is_some_and(|message| rules_it_out(&message)) {
        return Err(Abort::NotApplicable(format!("the core does not list {method} in Allow")));
    }
    Ok(())
}

/// Gives the end what the step says of it from now on.
fn take_over(leg: &CallLeg, step: &Step) {
    let (lab, address) = (&leg.endpoint.context.lab, leg.endpoint.address);
    leg.act(|session, _| {
        if let Some(new) = values::access(step, lab) {
            session.fields.push((access::HEADER, new.to_string()));
        }
        if step.has_option("new-contact") {
            session.contact = format!("<sip:moved-{}@{address}{}>", unique(), leg.endpoint.transport_param());
        }
    });
    leg.change_media(|media| {
        if step.has_option("hold") || step.has_option("resume") {
            media.set_hold(step.has_option("hold"));
        }
        for kind in ["video", "text"] {
            if step.has_option(kind) {
                media.add(kind);
            }
        }
    });
}

/// Sends the step's request, and waits until both ends are done with it. A refusal is for the rules to judge.
async fn exchange(player: &mut Player<'_>, step: &Step, has_offer: bool) -> FlowResult {
    let method = step.method_name().unwrap_or_default();
    let (own, other) = ends(player, step).await?;
    require_dialog_for(&own, &method)?;
    own.replied().await?;
    other.replied().await?;
    take_over(&own, step);

    let edit = |request: &mut MessageBuilder| {
        for place in values::places(step) {
            let id = format!("{}@{}", unique(), player.lab().domain);
            location::attach(request, &place, &id, location::OPTIONAL);
        }
        step.edit(request);
    };
    if has_offer {
        own.reoffer(&method, edit).await?;
    } else {
        own.exchange(&method, |session, ua| session.send(ua, &method, edit)).await?;
    }
    other.expect("ACK", |session| !session.awaits_acknowledgement()).await
}

/// With `may_fail`, the case goes on whatever becomes of the request.
async fn try_exchange(player: &mut Player<'_>, step: &Step, has_offer: bool) -> FlowResult {
    match exchange(player, step, has_offer).await {
        Err(Abort::Timeout(_) | Abort::Unexpected(_)) if step.may_fail == Some(true) => Ok(()),
        end => end,
    }
}

async fn refresh(player: &mut Player<'_>, step: &Step) -> FlowResult {
    try_exchange(player, step, step.method_name().is_some_and(|method| method == "INVITE")).await
}

async fn offer(player: &mut Player<'_>, step: &Step) -> FlowResult {
    try_exchange(player, step, true).await
}

async fn inform(player: &mut Player<'_>, step: &Step) -> FlowResult {
    try_exchange(player, step, false).await
}

async fn type_text(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let (own, other) = ends(player, step).await?;
    player.core()?.type_text(&own, &other, step.text.as_deref().unwrap_or_default()).await
}

async fn press(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let (own, other) = ends(player, step).await?;
    player.core()?.press(&own, &other, step.text.as_deref().unwrap_or_default()).await
}

async fn need_video(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let (own, other) = ends(player, step).await?;
    if [own, other].iter().all(|leg| leg.read(|session| session.media().is_some_and(|media| media.has("video")))) {
        return Ok(());
    }
    Err(Abort::NotApplicable("the core has left the call without video; see `video`".to_owned()))
}
