//! Emergency SRVCC from the CS to the PS domain, as proposed for TS 23.237 and never published.

use std::rc::Rc;

use super::Bench;
use super::srvcc::srvcc;
use crate::cases::Case;
use crate::cases::case::Plan;
use crate::roles::{Abort, CallLeg, FlowResult, Subject, Ue};
use crate::trace::Role;

fn proposal(name: &str, title: &str, rules: &[&str]) -> Plan {
    srvcc(name, &format!("{title} (proposal)"))
        .judges(rules)
        .only_if(|lab| lab.declared.cs_to_ps, "the proposal `cs_to_ps` is not declared")
}

pub fn cases() -> Vec<Case> {
    vec![
        proposal("cs-call", "A call that starts in CS breaks out to the PSAP", &["cs-to-ps.breakout"]).play(
            async |bench| {
                bench.registered_ue().await?;
                let (msc, psap) = cs_call(bench, bench.subject()).await?;
                bench.release(&msc, &psap).await
            },
        ),
        proposal("sti-rsr", "An emergency registration yields an STI-rSR", &["cs-to-ps.sti-rsr"])
            .without_calls()
            .play(async |bench| ready_for_transfer(bench).await.map(drop)),
        proposal("msc-informed", "The MSC is told of the registration", &["cs-to-ps.msc-informed"])
            .may_judge(&["cs-to-ps.management-uri"])
            .play(msc_informed),
        proposal(
            "to-ps",
            "A call moves from CS to PS",
            &["cs-to-ps.transfer", "srvcc.source-released", "srvcc.psap-kept"],
        )
        .may_judge(&["cs-to-ps.accepted"])
        .play(to_ps),
        proposal(
            "to-ps-limited-service",
            "A call in limited service stays in CS",
            &["cs-to-ps.limited-service", "srvcc.psap-kept"],
        )
        .play(async |bench| {
            let (_, sti_rsr) = ready_for_transfer(bench).await?;
            let (msc, psap) = cs_call(bench, Subject { has_msisdn: false, ..bench.subject() }).await?;
            // No response at all is in order too.
            let _ = bench.anonymous_ue()?.call(sti_rsr).transferable().send()?.concluded().await;
            bench.talk(&msc, &psap).await;
            bench.release(&msc, &psap).await
        }),
    ]
}

/// A UE with an emergency registration for a transfer from CS, and its STI-rSR.
async fn ready_for_transfer(bench: &Bench) -> FlowResult<(Rc<Ue>, String)> {
    let ue = bench.ue_for_emergency()?;
    ue.ask_for_sti_rsr();
    let ue = bench.register_for_emergency(ue).await?;
    let sti_rsr = ue.prepare_transfer().await?;
    Ok((ue, sti_rsr))
}

/// Brings up a call from the CS domain, with voice. Returns the MSC's end and the PSAP's.
async fn cs_call(bench: &Bench, subject: Subject) -> FlowResult<(CallLeg, CallLeg)> {
    let msc = bench.msc()?.originate(&bench.lab().declared.main_service(), subject)?;
    let psap = bench.arrival(&msc, bench.psap()?).await?;
    bench.answer(&msc, &psap).await?;
    bench.talk(&msc, &psap).await;
    Ok((msc, psap))
}

async fn to_ps(bench: &Bench) -> FlowResult {
    let (ue, sti_rsr) = ready_for_transfer(bench).await?;
    let (msc, psap) = cs_call(bench, bench.subject()).await?;
    msc.fall_silent();
    let target = ue.call(sti_rsr).transferable().send()?;
    bench.start_voice(&target);
    let outcome = target.concluded().await?;
    if !outcome.is_success() {
        let refusal = outcome.summary();
        return Err(Abort::NotApplicable(format!(
            "the MSC's preparation is not played, and the core refuses with {refusal}"
        )));
    }
    let target = bench.hand_over(&msc, &psap, || Ok(target)).await?;
    bench.release(&target, &psap).await
}

async fn msc_informed(bench: &Bench) -> FlowResult {
    let response = bench.msc()?.watch_registration().await?;
    if !response.is_success() {
        return Err(Abort::NotApplicable(format!(
            "the proposal gives no encoding, and the core refuses imsos's SUBSCRIBE with {}",
            response.summary()
        )));
    }
    let requests = || {
        bench.context.recorder.read(|trace| {
            trace
                .without_retransmissions()
                .filter(|entry| entry.to == Role::Msc && entry.message.method().is_some())
                .count()
        })
    };
    // The state so far comes first, and must not be taken for the news if it is late. A core may send none.
    bench.context.recorder.within(bench.context.wait.get(), || (requests() > 0).then_some(())).await;
    bench.context.settle().await?;
    let before = requests();
    bench.registered_ue().await?;
    bench.context.expect("notification at the MSC", || (requests() > before).then_some(())).await
}
