//! The equipment identifier, the TEL-URI and the call-back (TS 24.229 5.2.10, 5.11.2; TS 23.167 6.2.1).

use super::Bench;
use crate::cases::Case;
use crate::cases::case::{Plan, case};
use crate::roles::{Abort, FlowResult};
use crate::sip::Uri;

/// A number that the subscriber does not own.
const FOREIGN: &str = "tel:+15555550166";

fn asserted(name: &str, title: &str) -> Plan {
    case(format!("ims/tel-uri/{name}"), title)
        .judges(&["identity.callback-tel"])
        .may_judge(&["identity.sip-uri", "identity.one-of-each"])
        .at_psap()
}

fn forged(name: &str, title: &str) -> Plan {
    case(format!("ims/tel-uri/{name}"), title).judges(&["identity.not-forged"]).at_psap()
}

pub fn cases() -> Vec<Case> {
    vec![
        case("ims/imei/anonymous-call", "An anonymous call reaches the PSAP with its IMEI")
            .judges(&["imei.forwarded"])
            .may_judge(&["identity.anonymous"])
            .at_psap()
            .unregistered()
            .play(async |bench| bench.complete(bench.anonymous_ue()?.emergency_call()).await),
        case("ims/tel-uri/anonymous", "No identity is made up for an anonymous caller")
            .judges(&["identity.anonymous"])
            .at_psap()
            .unregistered()
            .play(async |bench| bench.complete(bench.anonymous_ue()?.emergency_call()).await),
        asserted("sip-preferred", "The PSAP gets a tel URI when the UE prefers its SIP URI").play(async |bench| {
            let ue = bench.emergency_ue().await?;
            bench.complete(ue.emergency_call().preferring(Some(ue.sip_identity()))).await
        }),
        asserted("tel-preferred", "The PSAP gets both identities when the UE prefers its tel URI")
            .judges(&["identity.sip-uri"])
            .play(async |bench| {
                let ue = bench.emergency_ue().await?;
                bench.complete(ue.emergency_call().preferring(Some(ue.tel_identity()))).await
            }),
        asserted("none-preferred", "The PSAP gets a tel URI when the UE prefers no identity")
            .play(async |bench| bench.complete(bench.emergency_ue().await?.emergency_call().preferring(None)).await),
        asserted("normal-registration", "The PSAP gets a tel URI for a call on a normal registration")
            .play(async |bench| bench.complete(bench.registered_ue().await?.emergency_call()).await),
        forged("forged-preferred", "A preferred identity that is not registered is not asserted").play(async |bench| {
            bench.complete(bench.emergency_ue().await?.emergency_call().preferring(Some(FOREIGN.to_owned()))).await
        }),
        forged("forged-asserted", "An identity that the UE asserts by itself is removed")
            .play(async |bench| bench.complete(bench.emergency_ue().await?.emergency_call().asserting(FOREIGN)).await),
        forged("forged-anonymous", "An identity that an unregistered UE asserts is removed")
            .unregistered()
            .play(async |bench| bench.complete(bench.anonymous_ue()?.emergency_call().asserting(FOREIGN)).await),
        case("ims/tel-uri/answer", "The answer tells the UE that it has reached an emergency number")
            .judges(&["identity.answer-number"])
            .play(async |bench| {
                // A lab's own PSAP need not know preconditions.
                let ue = bench.emergency_ue().await?;
                bench
                    .complete(if bench.psap().is_ok() {
                        ue.emergency_call().before_bearer()
                    } else {
                        ue.emergency_call()
                    })
                    .await
            }),
        case("ims/tel-uri/callback", "The PSAP's call to the asserted number reaches the UE")
            .judges(&["call.callback"])
            .at_psap()
            .only_if(|lab| lab.declared.callback, "`callback` is not declared")
            .play(call_back),
    ]
}

async fn call_back(bench: &Bench) -> FlowResult {
    let (normal, emergency) = (bench.registered_ue().await?, bench.emergency_ue().await?);
    let (caller, psap) = bench.connect(emergency.emergency_call()).await?;
    bench.release(&caller, &psap).await?;

    let invite = psap.invite();
    let tel = invite
        .addresses("P-Asserted-Identity")
        .filter_map(|asserted| asserted.parsed())
        .find(|uri| uri.tel().is_some());
    let number = tel.and_then(Uri::global_number);
    // Only the subscriber's own number is dialled, whatever else the core has asserted.
    let own = number.map(|number| format!("tel:{number}")).filter(|uri| Uri::same_text(uri, &emergency.tel_identity()));
    let dispatcher =
        bench.psap()?.call_back(&own.ok_or(Abort::NotApplicable("the PSAP got no number to call back".to_owned()))?)?;
    let arrival = || {
        let line = normal.endpoint.next_call().or_else(|| emergency.endpoint.next_call());
        line.or_else(|| {
            dispatcher
                .outcome()
                .map(|refusal| Err(Abort::Unexpected(format!("the call-back ended with {}", refusal.summary()))))
        })
    };
    let handset = bench.context.expect("call-back at the UE", arrival).await??;
    bench.answer(&dispatcher, &handset).await?;
    bench.release(&dispatcher, &handset).await
}
