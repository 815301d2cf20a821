//! An emergency call from ringing to release (RFC 3261; TS 24.229 5.11.2).

use super::Bench;
use crate::cases::Case;
use crate::cases::case::{Plan, case};
use crate::lab::{MediaPath, NextHop};
use crate::roles::{Abort, FlowResult};

fn handled(name: &str, title: &str, rules: &[&str]) -> Plan {
    case(format!("ims/call/{name}"), title).judges(rules).at_psap()
}

pub fn cases() -> Vec<Case> {
    vec![
        handled(
            "answered",
            "A call rings, is answered and is acknowledged",
            &["call.ringing", "call.answer", "call.ack"],
        )
        .play(async |bench| {
            let ue = bench.emergency_ue().await?;
            bench.complete_with_ringing(|| ue.emergency_call()).await
        }),
        handled("voice", "The voice gets through both ways", &["call.answer"])
            .may_judge(&["media.both-ways", "media.path"])
            .only_if(|lab| lab.declared.media_path != Some(MediaPath::None), "`media_path = \"none\"` is declared")
            .play(async |bench| {
                let (caller, psap) = bench.connect(bench.emergency_ue().await?.emergency_call()).await?;
                bench.talk(&caller, &psap).await;
                bench.release(&caller, &psap).await
            }),
        handled("preconditions", "A call waits for its bearer with PRACK and UPDATE", &["call.answer"])
            .may_judge(&["call.early-dialog", "call.ringing"])
            .play(call_with_preconditions),
        handled("cancel", "The caller gives up while it rings", &["call.cancel"]).play(async |bench| {
            let (caller, psap) = bench.deliver(bench.emergency_ue().await?.emergency_call()).await?;
            bench.ring(&caller, &psap).await?;
            let (cancelled, stopped) = tokio::join!(caller.cancel(), psap.released());
            cancelled.and(stopped)
        }),
        handled("ue-release", "The caller hangs up", &["call.release", "route.record-route"]).play(whole_call),
        handled("psap-release", "The PSAP hangs up", &["call.release"]).play(async |bench| {
            let (caller, psap) = bench.connect(bench.emergency_ue().await?.emergency_call()).await?;
            bench.release(&psap, &caller).await
        }),
        handled("busy-psap", "The caller learns that the PSAP is busy", &["call.failure"])
            .play(async |bench| bench.reject_at_psap(bench.emergency_ue().await?.emergency_call(), 486).await),
        handled("silent-psap", "The caller is not left waiting for a dead PSAP", &["call.silent-psap"]).play(
            async |bench| {
                let ue = bench.emergency_ue().await?;
                bench.silence_psap()?;
                let (caller, _) = bench.deliver(ue.emergency_call()).await?;
                let limit = bench.lab().timers.silent_psap;
                bench.context.expect_within(limit, "final response at the UE", || caller.outcome().map(drop)).await
            },
        ),
        handled("mgcf", "A PSAP in the PSTN is addressed by its number", &["route.pstn-address"])
            .may_judge(&["location.optional-for-pstn"])
            .only_if(
                |lab| lab.declared.mgcf_services.as_ref().is_some_and(|s| !s.is_empty()),
                "`mgcf_services` is not declared",
            )
            .play(async |bench| {
                let ue = bench.emergency_ue().await?;
                for service in bench.lab().declared.mgcf_services.iter().flatten() {
                    bench.complete(ue.call(service).with_required_position()).await?;
                }
                Ok(())
            }),
        handled("resource-priority", "An emergency call has an esnet priority", &["call.resource-priority"])
            .only_if(|lab| lab.declared.resource_priority, "`resource_priority` is not declared")
            .play(call_with_preconditions),
        handled("gruu", "The PSAP's BYE reaches a caller whose Contact is a GRUU", &["call.release"]).play(
            async |bench| {
                let ue = bench.ue_for_emergency()?;
                ue.asks_for_gruu.set(true);
                let ue = bench.register_for_emergency(ue).await?;
                ue.gruu().ok_or(Abort::NotApplicable("the emergency registration got no GRUU".to_owned()))?;
                let (caller, psap) = bench.connect(ue.emergency_call()).await?;
                bench.release(&psap, &caller).await
            },
        ),
        handled(
            "after-deregistration",
            "An emergency registration still serves after its removal was refused",
            &["identity.callback-tel"],
        )
        .may_judge(&["route.reaches-psap"])
        .play(async |bench| {
            let ue = bench.emergency_ue().await?;
            if ue.deregister().await?.is_success() {
                return Err(Abort::Unexpected("the core has removed the emergency registration".to_owned()));
            }
            bench.complete(ue.emergency_call()).await
        }),
        handled(
            "boundary",
            "Fields that belong to one hop or to the core go no further",
            &["charging.not-at-ue", "identity.preferred-removed", "route.no-sec-agree"],
        )
        .play(call_with_preconditions),
        handled(
            "next-hop",
            "A PSAP gets its own Route, and no charging fields",
            &["route.psap-route", "charging.not-at-psap"],
        )
        .only_if(|lab| lab.declared.next_hop == Some(NextHop::Psap), "`next_hop = \"psap\"` is not declared")
        .play(whole_call),
    ]
}

/// It has a 183, a PRACK and an UPDATE as well.
async fn call_with_preconditions(bench: &Bench) -> FlowResult {
    bench.complete(bench.emergency_ue().await?.emergency_call().before_bearer()).await
}

async fn whole_call(bench: &Bench) -> FlowResult {
    bench.complete(bench.emergency_ue().await?.emergency_call()).await
}
