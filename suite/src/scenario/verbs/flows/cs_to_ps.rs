//! Emergency SRVCC from the CS to the PS domain, as proposed for TS 23.237 and never published.

use std::rc::Rc;

use crate::roles::{Abort, CallLeg, FlowResult, Subject, Ue};
use crate::scenario::format::Step;
use crate::scenario::player::Player;
use crate::scenario::verbs::Verb;
use crate::scenario::verbs::verb::verb;
use crate::testbed::CoreTestbed;
use crate::trace::Role;

#[rustfmt::skip]
pub static VERBS: &[Verb] = &[
    verb!([Flow] "get-sti-rsr", Acts, get_sti_rsr, "An emergency registration that asks for an STI-rSR, and gives it a port and a codec."),
    verb!([Flow] "msc-watches-registration", MayCall, msc_informed, "The MSC subscribes to the registration, and the UE then registers."),
    verb!([Flow] "transfer-to-ps", MayCall, to_ps, "A call from the CS domain moves to the PS domain."),
    verb!([Flow] "transfer-to-ps-limited", MayCall, to_ps_in_limited_service, "A UE in limited service asks for such a transfer."),
];

/// A UE with an emergency registration for a transfer from CS, and its STI-rSR.
async fn ready_for_transfer(testbed: &CoreTestbed) -> FlowResult<(Rc<Ue>, String)> {
    let ue = testbed.ue_for_emergency()?;
    ue.ask_for_sti_rsr();
    let ue = testbed.register_for_emergency(ue).await?;
    let sti_rsr = ue.prepare_transfer().await?;
    Ok((ue, sti_rsr))
}

/// Brings up a call from the CS domain, with voice. Returns the MSC's end and the PSAP's.
async fn cs_call(testbed: &CoreTestbed, subject: Subject) -> FlowResult<(CallLeg, CallLeg)> {
    let msc = testbed.msc()?.originate(&testbed.lab().declared.main_service().to_string(), subject, |_| {})?;
    let psap = testbed.arrival(&msc, testbed.psap()?).await?;
    testbed.answer(&msc, &psap).await?;
    testbed.talk(&msc, &psap).await;
    Ok((msc, psap))
}

async fn get_sti_rsr(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let testbed = player.core()?;
    ready_for_transfer(testbed).await.map(drop)
}

async fn msc_informed(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let testbed = player.core()?;
    let response = testbed.msc()?.watch_registration().await?;
    if !response.is_success() {
        return Err(Abort::NotApplicable(format!(
            "the proposal gives no encoding, and the core refuses imsos's SUBSCRIBE with {}",
            response.summary()
        )));
    }
    let requests = || {
        testbed.context.recorder.read(|trace| {
            trace
                .without_retransmissions()
                .filter(|entry| entry.to == Role::Msc && entry.message.method().is_some())
                .count()
        })
    };
    // The state so far comes first, and must not be taken for the news if it is late. A core may send none.
    testbed.context.recorder.within(testbed.context.lab.timers.wait, || (requests() > 0).then_some(())).await;
    testbed.context.settle().await?;
    let before = requests();
    testbed.registered_ue().await?;
    testbed.context.expect("notification at the MSC", || (requests() > before).then_some(())).await
}

async fn to_ps(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let testbed = player.core()?;
    let (ue, sti_rsr) = ready_for_transfer(testbed).await?;
    let (msc, psap) = cs_call(testbed, testbed.subject()).await?;
    msc.fall_silent();
    let target = ue.call(sti_rsr).transferable().send()?;
    testbed.start_voice(&target);
    let outcome = target.concluded().await?;
    if !outcome.is_success() {
        let refusal = outcome.summary();
        return Err(Abort::NotApplicable(format!(
            "the MSC's preparation is not played, and the core refuses with {refusal}"
        )));
    }
    let target = testbed.hand_over(&msc, &psap, || Ok(target)).await?;
    testbed.release(&target, &psap).await
}

async fn to_ps_in_limited_service(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let testbed = player.core()?;
    let (_, sti_rsr) = ready_for_transfer(testbed).await?;
    let (msc, psap) = cs_call(testbed, Subject { has_msisdn: false, ..testbed.subject() }).await?;
    // No response at all is in order too.
    let _ = testbed.anonymous_ue()?.call(sti_rsr).transferable().send()?.concluded().await;
    testbed.talk(&msc, &psap).await;
    testbed.release(&msc, &psap).await
}
