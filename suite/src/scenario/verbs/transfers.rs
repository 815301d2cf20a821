//! What the MSC does: calls from the CS domain, and transfers to it (TS 23.237 6c).

use std::rc::Rc;

use super::Verb;
use super::calls::add_call;
use super::verb::{Choice, verb};
use crate::roles::{CallLeg, FlowResult, Subject};
use crate::scenario::format::Step;
use crate::scenario::player::Player;
use crate::stack::Session;
use crate::testbed::CoreTestbed;

const OPTIONS: &[Choice] = &[
    ("no-msisdn", "The MSC names no subscriber, as for a handset in limited service."),
    ("no-imei", "The MSC names no IMEI."),
    ("unknown-imei", "The MSC names an IMEI that no handset has."),
    ("mgcf", "An MGCF speaks for an MSC that has no SIP."),
    ("clashing-payload-types", "The MSC's payload types mean other codecs in the handset's offer."),
];

#[rustfmt::skip]
pub static VERBS: &[Verb] = &[
    verb!([Msc] "call", StartsCall, call, "Passes on an emergency call that starts in the CS domain.").keys(&["to"]).with(OPTIONS).edits(),
    verb!([Msc] "transfer", InCall, transfer, "Takes the call over by an INVITE to the E-STN-SR, tries the voice, and waits for the old leg's release.")
        .keys(&["to"]).with(OPTIONS).edits(),
    verb!([Msc] "try-transfer", MayCall, try_transfer, "Asks for a transfer that is to be refused. Each call that is up then tries its voice.")
        .keys(&["to"]).with(OPTIONS).edits(),
];

fn subject(testbed: &CoreTestbed, step: &Step) -> Subject {
    let mut imei = Some(testbed.lab().subscriber.imei);
    if step.has_option("unknown-imei") {
        // The second handset of a case has the next one.
        imei = imei.map(|own| own.sibling(2));
    } else if step.has_option("no-imei") {
        imei = None;
    }
    Subject {
        imei,
        has_msisdn: !step.has_option("no-msisdn"),
        by_mgcf: step.has_option("mgcf"),
        has_clashing_formats: step.has_option("clashing-payload-types"),
    }
}

async fn call(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let testbed = player.core()?;
    let to = step.to.clone().unwrap_or_else(|| testbed.lab().declared.main_service().to_string());
    let leg = testbed.msc()?.originate(&to, subject(testbed, step), |invite| step.edit(invite))?;
    add_call(player, step, leg, false);
    Ok(())
}

fn ask_for_transfer(testbed: &CoreTestbed, step: &Step) -> FlowResult<CallLeg> {
    let to = step.to.clone().unwrap_or(format!("tel:{}", testbed.e_stn_sr()?));
    testbed.msc()?.transfer(&to, subject(testbed, step), |invite| step.edit(invite))
}

async fn transfer(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let testbed = player.core()?;
    let psap = player.callee(step).await?;
    let source = player.caller(step)?;
    let target = testbed.hand_over(&source, &psap, || ask_for_transfer(testbed, step)).await?;
    player.call(step)?.caller = Some(Rc::new(target));
    Ok(())
}

async fn try_transfer(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let testbed = player.core()?;
    let outcome = ask_for_transfer(testbed, step)?.concluded().await?;
    testbed.context.settle().await?;
    if outcome.is_success() {
        return Ok(());
    }
    for call in &player.calls {
        // A call that its caller has hung up is left out. One that the core has released is not.
        if let (Some(caller), Some(psap)) = (&call.caller, &call.callee)
            && caller.outcome().is_some()
            && caller.read(|session: &Session| session.reply_to("BYE").is_none())
        {
            testbed.talk(caller, psap).await;
        }
    }
    Ok(())
}
