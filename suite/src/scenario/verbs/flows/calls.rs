//! Calls through a core whose course depends on the lab, or on what the core does.

use crate::ims::ServiceUrn;
use crate::roles::{Abort, FlowResult, Form};
use crate::scenario::format::Step;
use crate::scenario::player::Player;
use crate::scenario::verbs::Verb;
use crate::scenario::verbs::routing::route_each;
use crate::scenario::verbs::verb::verb;
use crate::sip::Uri;
use crate::testbed::CallOutcome;

#[rustfmt::skip]
pub static VERBS: &[Verb] = &[
    verb!([Flow] "opening-call", MayCall, opening_call, "One whole call that must reach the lab's PSAP, or the run stops."),
    verb!([Flow] "urn-in-capitals", MayCall, urn_in_capitals, "A call to the lab's main service, spelt in capitals."),
    verb!([Flow] "each-number-service", MayCall, each_number, "A call to each number of `number_services`."),
    verb!([Flow] "each-mgcf-service", MayCall, each_mgcf_service, "A call with a position to each of `mgcf_services`."),
    verb!([Flow] "call-with-gruu", MayCall, call_with_gruu, "A call whose Contact is a GRUU, which the PSAP hangs up."),
    verb!([Flow] "call-after-deregistration", MayCall, call_after_deregistration, "A call after the removal of the emergency registration was refused."),
    verb!([Flow] "call-to-g711-psap", MayCall, call_to_g711_psap, "A phone with no G.711 calls a PSAP that has nothing else. The case is skipped if the core does not transcode."),
    verb!([Flow] "call-back", MayCall, call_back, "A call, and then the PSAP's call to the number that it was given."),
];

async fn opening_call(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let testbed = player.core()?;
    testbed.reach_psap("the opening call did not reach the PSAP").await
}

async fn urn_in_capitals(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let testbed = player.core()?;
    let uri = format!("URN:Service:{}", testbed.lab().declared.main_service().labels().to_ascii_uppercase());
    route_each(testbed, vec![testbed.emergency_ue().await?.call(uri)]).await
}

async fn each_number(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let testbed = player.core()?;
    let (ue, declared) = (testbed.registered_ue().await?, &testbed.lab().declared);
    let mut shown = Err(Abort::NotApplicable(
        "each of these numbers gets a 380, or a PSAP's address in the place of a URN".to_owned(),
    ));
    for number in declared.number_services.keys() {
        let (caller, outcome) = testbed.place(ue.dial(number, Form::Tel)).await?;
        if matches!(&outcome, CallOutcome::Delivered(psap) if ServiceUrn::parse(psap.invite().uri()).is_some()) {
            shown = Ok(());
        }
        testbed.finish_call(&caller, outcome).await?;
    }
    shown
}

async fn each_mgcf_service(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let testbed = player.core()?;
    let ue = testbed.emergency_ue().await?;
    for service in testbed.lab().declared.mgcf_services.iter().flatten() {
        testbed.complete(ue.call(service).with_required_position()).await?;
    }
    Ok(())
}

async fn call_with_gruu(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let testbed = player.core()?;
    let ue = testbed.ue_for_emergency()?;
    ue.asks_for_gruu.set(true);
    let ue = testbed.register_for_emergency(ue).await?;
    if ue.gruu().is_none() {
        return Err(Abort::NotApplicable("the emergency registration got no GRUU".to_owned()));
    }
    let (caller, psap) = testbed.connect(ue.emergency_call()).await?;
    testbed.release(&psap, &caller).await
}

async fn call_after_deregistration(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let testbed = player.core()?;
    let ue = testbed.emergency_ue().await?;
    if ue.deregister().await?.is_success() {
        return Err(Abort::Unexpected("the core has removed the emergency registration".to_owned()));
    }
    testbed.complete(ue.emergency_call()).await
}

async fn call_to_g711_psap(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let testbed = player.core()?;
    let (caller, first) = testbed.deliver(testbed.emergency_ue().await?.emergency_call().with_evs_first()).await?;
    let Some(psap) = testbed.insist_on_g711(&caller, first).await? else {
        return Err(Abort::NotApplicable("the core does not transcode to G.711; see `transcodes`".to_owned()));
    };
    testbed.answer(&caller, &psap).await?;
    testbed.talk(&caller, &psap).await;
    testbed.release(&caller, &psap).await
}

async fn call_back(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let testbed = player.core()?;
    let (normal, emergency) = (testbed.registered_ue().await?, testbed.emergency_ue().await?);
    let (caller, psap) = testbed.connect(emergency.emergency_call()).await?;
    testbed.release(&caller, &psap).await?;

    let invite = psap.invite();
    let tel = invite
        .addresses("P-Asserted-Identity")
        .filter_map(|asserted| asserted.parsed())
        .find(|uri| uri.tel().is_some());
    let number = tel.and_then(Uri::global_number);
    // Only the subscriber's own number is dialled, whatever else the core has asserted.
    let own = number.map(|number| format!("tel:{number}")).filter(|uri| Uri::same_text(uri, &emergency.tel_identity()));
    let own = own.ok_or(Abort::NotApplicable("the PSAP got no number to call back".to_owned()))?;
    let dispatcher = testbed.psap()?.call_back(&own, |_| {})?;
    let handset = testbed.arrival_at_ue(&dispatcher, &[normal, emergency]).await?;
    testbed.answer(&dispatcher, &handset).await?;
    testbed.release(&dispatcher, &handset).await
}
