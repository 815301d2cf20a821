//! Any request and any response, from any role.

use std::net::SocketAddr;
use std::rc::Rc;

use super::verb::verb;
use super::{Verb, calls, expect, values};
use crate::roles::{Abort, Endpoint, FlowResult};
use crate::scenario::format::{Actor, Step};
use crate::scenario::player::Player;
use crate::sip::MessageBuilder;
use crate::stack::{Session, listen_for};
use crate::trace::{Entry, Role};

#[rustfmt::skip]
pub static VERBS: &[Verb] = &[
    verb!([Ue, Psap, Msc, Pcscf] "send", Sends, send, "Sends a request and does not wait: to `to`, or without that within the call.")
        .needs(&["method"]).keys(&["to", "call"]).edits(),
    verb!([Ue] "try-request", MayCall, try_request, "Sends an emergency request outside any call, and waits for its response. The case is skipped if policy refuses it.")
        .needs(&["method", "to"]).edits(),
    verb!([Ue, Psap, Msc, Pcscf] "respond", Acts, respond, "Sends a response to the call's INVITE, or to the next other request with `method`.").responds()
        .needs(&["status"]).keys(&["method", "call"]).edits(),
    verb!([Ue, Psap, Msc, Pcscf] "wait", Waits, wait, "Lets `time` pass, by default the lab's `settle` time.").keys(&["time"]),
];

/// A request outside any dialog, with the endpoint that sends it and the address that it goes to.
fn standalone(
    player: &mut Player,
    actor: Actor,
    method: &str,
    to: &str,
) -> FlowResult<(Rc<Endpoint>, MessageBuilder, SocketAddr)> {
    if actor == Actor::Ue {
        let ue = player.ue()?;
        let mut request = ue.standalone(method, to);
        if matches!(method, "SUBSCRIBE" | "REFER") {
            request.set("Contact", format!("<{}>", ue.contact_uri()));
        }
        return Ok((ue.endpoint.clone(), request, ue.pcscf));
    }
    let (endpoint, mut request, peer) = match actor {
        Actor::Psap => {
            let psap = player.core()?.psap()?;
            (psap.endpoint.clone(), psap.request(method, to), psap.entry)
        }
        Actor::Msc => {
            let msc = player.core()?.msc()?;
            (msc.endpoint.clone(), msc.request(method, to, player.core()?.subject()), msc.icscf)
        }
        _ => player.handset()?.request_to_handset(method, to)?,
    };
    endpoint.edit(&mut request);
    Ok((endpoint, request, peer))
}

async fn send(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let method = step.method_name().unwrap_or_default();
    if let Some(to) = &step.to {
        let (endpoint, mut request, peer) = standalone(player, step.actor(), &method, to)?;
        step.edit(&mut request);
        endpoint.driver.act(|agent| agent.request(request, peer));
        return Ok(());
    }
    let leg = player.own_leg(step).await?;
    leg.expect("response that makes a dialog", |session| session.responses.iter().any(|own| own.status() > Some(100)))
        .await?;
    if leg.read(Session::is_over) {
        return Err(Abort::Unexpected(format!("the call is over, so the {} cannot send {method} in it", step.role())));
    }
    let edit = |request: &mut MessageBuilder| step.edit(request);
    leg.act(|session, ua| match method.as_str() {
        "BYE" => session.release_with(ua, edit),
        "INVITE" | "UPDATE" => session.offer(ua, &method, edit),
        _ => session.send(ua, &method, edit),
    });
    Ok(())
}

async fn try_request(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let (method, context) = (step.method_name().unwrap_or_default(), player.context());
    let (endpoint, mut request, peer) =
        standalone(player, step.actor(), &method, step.to.as_deref().unwrap_or_default())?;
    step.edit(&mut request);
    let start = context.recorder.read(|trace| trace.entries.len());
    let is_arrival = |entry: &Entry| entry.to == Role::Psap && entry.message.is(&method);
    let arrival = || context.recorder.read(|trace| trace.entries[start..].iter().any(is_arrival)).then_some(());
    let may_be_ignored = player.ue()?.grant().is_none() && context.lab.declared.anonymous_calls != Some(true);
    let by_policy = |how: &str| Abort::NotApplicable(format!("the core {how} this {method}, as its policy may"));

    let response = match endpoint.request(request, peer).await {
        Err(Abort::Timeout(_)) if may_be_ignored && arrival().is_none() => return Err(by_policy("ignores")),
        response => response?,
    };
    if !response.is_success() {
        return arrival().ok_or_else(|| by_policy("refuses"));
    }
    // A core may accept a message first, and pass it on then.
    if context.lab.has_external_psap() || context.expect("request at the PSAP", arrival).await.is_ok() {
        return Ok(());
    }
    Err(Abort::StopRun(format!(
        "someone other than imsos's PSAP accepted an emergency {method}, so nothing more was sent. Route it to `psap` \
         under [listen], or leave this case out with --exclude"
    )))
}

async fn respond(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let status = step.status_code().unwrap_or(200);
    let Some(method) = step.method_name() else { return respond_to_call(player, step, status).await };
    let endpoints = player.endpoints(step.role());
    let holder = || endpoints.iter().find(|endpoint| endpoint.driver.get().has_held(&method));
    let request = format!("{method} at the {}", step.role());
    let endpoint = match player.context().expect(&request, holder).await {
        Ok(endpoint) => endpoint,
        Err(timeout) => {
            expect::note_missing(player, request, player.lab().timers.wait);
            return Err(timeout);
        }
    };
    endpoint.driver.act(|agent| agent.answer_held(&method, status, |response| step.edit(response)));
    Ok(())
}

async fn respond_to_call(player: &mut Player<'_>, step: &Step, status: u16) -> FlowResult {
    let leg = player.own_leg(step).await?;
    if !leg.read(Session::is_incoming) || leg.outcome().is_some() {
        return Err(Abort::Unexpected(format!("the {} has no open INVITE to respond to", step.role())));
    }
    // A reliable provisional response must have its PRACK before the next.
    leg.expect("PRACK", |session| !session.awaits_acknowledgement()).await?;
    calls::respond(&leg, status, step);
    if status >= 300 {
        if let Ok(testbed) = player.core() {
            testbed.note_failed_call();
        }
        // The caller may try again, and the next step then takes that INVITE.
        player.call(step)?.callee = None;
    }
    Ok(())
}

async fn wait(player: &mut Player<'_>, step: &Step) -> FlowResult {
    if step.time.is_none() {
        return player.context().settle().await;
    }
    listen_for(values::time_or(&step.time, std::time::Duration::ZERO)).await;
    Ok(())
}
