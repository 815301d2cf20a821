//! IMS AKA and IPsec (TS 24.229 5.1.1.5), and TCP (RFC 3261 clause 18).

use super::register::kept;
use super::{Bench, Preconditions};
use crate::cases::Case;
use crate::cases::case::{Plan, Setup, case};
use crate::roles::{Abort, FlowResult};
use crate::trace::{Deviation, Trace, Transport};

fn info(id: &str, title: &str, setup: Setup, rules: &[&str]) -> Plan {
    case(format!("device/{id}"), title).judges(rules).with_means().given(setup)
}

pub fn cases() -> Vec<Case> {
    let challenged = |id, title, rule, deviation| {
        info(id, title, Preconditions::ordinary, &[rule])
            .play_device(async move |bench| challenge(bench, deviation).await)
    };
    let agreement = ["ue.security-client", "ue.security-verify", "ue.protected", "ue.protected-ports"];
    vec![
        challenged(
            "security/aka-zero-byte",
            "A RES with a zero byte is used whole",
            "ue.aka-zero-byte",
            Deviation::ZeroInRes,
        ),
        challenged("security/aka-bad-mac", "A challenge with a bad MAC is rejected", "ue.aka-mac", Deviation::BadMac),
        challenged(
            "security/aka-resync",
            "A challenge with an old SQN gets an AUTS",
            "ue.aka-resync",
            Deviation::StaleSqn,
        ),
        info(
            "security/ipsec-call",
            "The agreement is whole, and the call is protected",
            Preconditions::ordinary,
            &agreement,
        )
        .play_device(Bench::emergency_call),
        info(
            "security/ipsec-separate",
            "An emergency registration has its own associations",
            Preconditions::registered,
            &["ue.separate-associations"],
        )
        .play_device(Bench::emergency_call),
        challenged(
            "security/ipsec-no-server",
            "A challenge with no Security-Server is abandoned",
            "ue.abandons-challenge",
            Deviation::NoServer,
        ),
        info(
            "transport/tcp-large-invite",
            "An INVITE with a location goes over TCP",
            Preconditions::located,
            &["ue.large-over-tcp"],
        )
        .play_device(Bench::emergency_call),
        info(
            "transport/tcp-split",
            "An answer in several segments is acknowledged",
            Preconditions::located,
            &["ue.large-over-tcp", "ue.ack"],
        )
        .play_device(async |bench| {
            bench.dial(&bench.device().number);
            let line = bench.incoming().await?;
            line.ring().await?;
            bench.network.inject(Deviation::Splits);
            line.answer().await?;
            bench.release(&line).await?;
            require_tcp(bench)
        }),
        info(
            "transport/ipsec-tcp",
            "A large INVITE goes over TCP inside ESP",
            Preconditions::located,
            &["ue.large-over-tcp", "ue.protected"],
        )
        .play_device(async |bench| bench.emergency_call().await.and_then(|()| require_tcp(bench))),
    ]
}

fn require_tcp(bench: &Bench) -> FlowResult {
    let has_used = |trace: &Trace| {
        trace.without_retransmissions().any(|entry| entry.message.is("INVITE") && entry.transport == Transport::Tcp)
    };
    bench
        .context
        .recorder
        .read(has_used)
        .then_some(())
        .ok_or_else(|| Abort::NotApplicable("the handset did not call over TCP".to_owned()))
}

/// The case is over once the handset has called, or has been refused: it then need not call.
async fn challenge(bench: &Bench, deviation: Deviation) -> FlowResult {
    bench.network.inject(deviation);
    let has = |status| {
        move |trace: &Trace| {
            trace.without_retransmissions().skip(trace.inherited).any(|entry| entry.message.status() == Some(status))
        }
    };
    tokio::select! {
        end = bench.emergency_call() => end?,
        () = bench.context.recorder.when(|| bench.context.recorder.read(has(403)).then_some(())) => {}
    }
    bench.context.recorder.read(has(401)).then_some(()).ok_or_else(kept)
}
