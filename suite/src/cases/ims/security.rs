//! IMS AKA and IPsec (TS 24.229 5.2.2.2, TS 33.203 clauses 6 and 7), and TCP (RFC 3261 clause 18).

use std::rc::Rc;

use super::Bench;
use crate::cases::Case;
use crate::cases::case::{Plan, case};
use crate::lab::{Preference, UeKind};
use crate::roles::{Abort, FlowResult, Ue};
use crate::trace::Deviation;

/// One challenge in 32 has a zero byte in its RES.
const MAX_CHALLENGES: usize = 300;

fn security(name: &str, title: &str, rules: &[&str]) -> Plan {
    case(format!("ims/security/{name}"), title).judges(rules).with_means()
}

fn transport(name: &str, title: &str) -> Plan {
    case(format!("ims/transport/{name}"), title).judges(&["tcp.responses", "route.reaches-psap"]).with_means()
}

pub fn cases() -> Vec<Case> {
    let tried = |name, title, rule, deviation| {
        security(name, title, &[rule]).without_calls().play(async move |bench| attempt(bench, deviation).await)
    };
    let ignored = |name, title, deviation| {
        security(name, title, &["ipsec.enforced"])
            .without_calls()
            .play(async move |bench| unheard(bench, deviation).await)
    };
    let streamed = |name, title, deviation| {
        transport(name, title).play(async move |bench| {
            let ue = over_tcp(bench).await?;
            ue.endpoint.inject(deviation);
            bench.complete(ue.emergency_call().with_position()).await
        })
    };
    vec![
        security("aka-challenge", "The UE is challenged with AKA, and gets no keys", &["aka.keys-removed"])
            .may_judge(&["register.challenged"])
            .without_calls()
            .play(async |bench| bench.emergency_ue().await.map(drop)),
        tried("aka-resync", "An AUTS brings a challenge with a higher SQN", "aka.resync", Deviation::ClaimsStaleSqn),
        tried("aka-bad-mac", "A UE that reports a bad MAC is not registered", "aka.failure", Deviation::ClaimsBadMac),
        tried(
            "aka-wrong-response",
            "A UE that answers wrongly is not registered",
            "aka.failure",
            Deviation::WrongResponse,
        ),
        security("aka-zero-byte", "A RES with a zero byte is accepted", &["aka.zero-byte"])
            .without_calls()
            .play(zero_byte),
        security(
            "ipsec-call",
            "The agreement is whole, and the call is protected",
            &["ipsec.server", "ipsec.protected"],
        )
        .at_psap()
        .play(async |bench| {
            let ue = bench.emergency_ue().await?;
            let (caller, psap) = bench.connect(ue.emergency_call().with_position()).await?;
            bench.release(&psap, &caller).await
        }),
        security("ipsec-separate", "Each registration keeps its own associations", &["ipsec.separate"]).play(
            async |bench| {
                let (normal, emergency) = (bench.registered_ue().await?, bench.emergency_ue().await?);
                normal.fetch_bindings().await?;
                bench.complete(emergency.emergency_call()).await
            },
        ),
        tried("ipsec-verify-missing", "A missing Security-Verify is refused", "ipsec.verify", Deviation::NoVerify),
        tried(
            "ipsec-verify-altered",
            "An altered Security-Verify is refused",
            "ipsec.verify",
            Deviation::AlteredVerify,
        ),
        ignored("ipsec-unprotected", "An answer with no ESP is not accepted", Deviation::ClearAnswer),
        ignored("ipsec-wrong-port", "An answer on the wrong port is not accepted", Deviation::WrongPort),
        transport("tcp-call", "A registration and a call go over TCP")
            .play(async |bench| bench.complete(over_tcp(bench).await?.emergency_call()).await),
        transport("tcp-large-invite", "A large INVITE goes over TCP after a registration over UDP").play(
            async |bench| {
                let ue = bench.ue_for_emergency()?;
                ue.endpoint.driver.prefer(Preference::Auto);
                bench.complete(bench.register_for_emergency(ue).await?.emergency_call().with_position()).await
            },
        ),
        streamed("tcp-split", "A message in several segments is put together", Deviation::Splits),
        streamed("tcp-keep-alive", "Keep-alives between messages disturb nothing", Deviation::Pings),
        transport("tcp-reconnect", "A call is ended over a new connection").judges(&["call.release"]).at_psap().play(
            async |bench| {
                let ue = over_tcp(bench).await?;
                let (caller, psap) = bench.connect(ue.emergency_call()).await?;
                ue.endpoint.driver.close_connections();
                bench.context.breathe().await;
                bench.release(&caller, &psap).await
            },
        ),
        transport("tcp-stalled", "A connection that stops in mid-message holds no call up").play(async |bench| {
            let ue = over_tcp(bench).await?;
            let _stalled = ue.stall().await?;
            bench.complete(ue.emergency_call()).await
        }),
        transport("ipsec-tcp", "A registration and a call go over TCP inside ESP")
            .judges(&["ipsec.protected"])
            .play(async |bench| bench.complete(over_tcp(bench).await?.emergency_call().with_position()).await),
    ]
}

async fn over_tcp(bench: &Bench) -> FlowResult<Rc<Ue>> {
    let ue = bench.ue_for_emergency()?;
    ue.endpoint.driver.prefer(Preference::Tcp);
    bench.register_for_emergency(ue).await
}

fn provoking(bench: &Bench, deviation: Deviation) -> FlowResult<Rc<Ue>> {
    bench.require_emergency_registration()?;
    bench.ue_for_emergency().inspect(|ue| ue.endpoint.inject(deviation))
}

/// A registration whose outcome is for the rules to judge.
async fn attempt(bench: &Bench, deviation: Deviation) -> FlowResult {
    provoking(bench, deviation)?.try_register(bench.lab().domain.as_str(), true).await.map(drop)
}

/// A registration that may get no response, and then a valid one, which shows that the core is alive.
async fn unheard(bench: &Bench, deviation: Deviation) -> FlowResult {
    bench.require_emergency_registration()?;
    let ue = bench.new_ue(UeKind::Emergency, bench.lab().subscriber.imei)?;
    ue.endpoint.inject(deviation);
    let is_sent = || {
        bench
            .context
            .recorder
            .read(|trace| trace.without_retransmissions().filter(|entry| entry.message.is("REGISTER")).nth(1).map(drop))
    };
    tokio::select! {
        end = ue.try_register(bench.lab().domain.as_str(), true) => drop(end?),
        () = bench.context.recorder.when(is_sent) => {}
    }
    bench.context.settle().await?;
    bench.emergency_ue().await?;
    ue.endpoint.driver.withhold(|_| true);
    Ok(())
}

async fn zero_byte(bench: &Bench) -> FlowResult {
    let ue = provoking(bench, Deviation::WaitsForZero)?;
    for _ in 0..MAX_CHALLENGES {
        if ue.try_register(bench.lab().domain.as_str(), true).await?.status() != Some(401) {
            return Ok(());
        }
        tokio::time::sleep(bench.lab().timers.pause).await;
    }
    Err(Abort::NotApplicable(format!("none of {MAX_CHALLENGES} challenges had a zero byte in its RES")))
}
