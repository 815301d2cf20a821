//! The 380 (Alternative Service) on a normal registration (TS 24.229 5.2.10.4, 5.2.10.5).

use super::Bench;
use super::bench::CallOutcome;
use super::urn::forwarded_number;
use crate::cases::Case;
use crate::cases::case::case;
use crate::ims::access::Access;
use crate::lab::Identifier;
use crate::roles::{Abort, FlowResult, Form, InviteBuilder};

pub fn cases() -> Vec<Case> {
    let content = |name: &str, title: &str, rules: &[&str]| {
        case(format!("ims/380/{name}"), title).judges(rules).play(async |bench| {
            let (ue, declared) = (bench.registered_ue().await?, &bench.lab().declared);
            let dial = match declared.redirected.iter().flatten().next() {
                Some(Identifier::Service(service)) => ue.call(service),
                Some(Identifier::Number(number)) => ue.dial(number, Form::Tel),
                None => ue.dial(forwarded_number(bench.lab())?, Form::Tel),
            };
            redirected(bench, dial).await
        })
    };
    vec![
        content("body", "A 380 has the emergency body", &["380.content-type", "380.body", "380.type"]),
        content("action", "A 380 asks for an emergency registration as declared", &["380.action"]),
        content("contact", "A 380 names a fitting URN in Contact as declared", &["380.contact"]),
        content("asserted-identity", "A 380 asserts the P-CSCF's Path URI", &["380.asserted-identity"]),
        case("ims/380/not-forwarded", "A call that gets 380 does not go on to the PSAP")
            .judges(&["380.not-forwarded"])
            .may_judge(&["380.declared"])
            .at_psap()
            .play(each_redirected),
        case("ims/380/roaming", "A roaming UE's call at its home P-CSCF gets 380")
            .judges(&["380.roaming"])
            .only_if(|lab| lab.declared.roaming_plmn.is_some(), "`roaming_plmn` is not declared")
            .play(async |bench| {
                let visited = bench.lab().declared.roaming_plmn.clone().unwrap_or_else(|| bench.lab().home_plmn());
                redirected(bench, bench.registered_ue().await?.emergency_call().on(Access::e_utran(&visited))).await
            }),
        case("ims/380/unavailable", "A call that no PSAP can take gets 380")
            .judges(&["380.after-failure"])
            .at_psap()
            .play(async |bench| bench.reject_at_psap(bench.registered_ue().await?.emergency_call(), 480).await),
        case("ims/380/number-failed", "A dialled number whose call fails gets 380")
            .judges(&["380.after-failure"])
            .at_psap()
            .play(async |bench| {
                bench
                    .reject_at_psap(bench.registered_ue().await?.dial(forwarded_number(bench.lab())?, Form::Tel), 486)
                    .await
            }),
    ]
}

async fn each_redirected(bench: &Bench) -> FlowResult {
    let ue = bench.registered_ue().await?;
    let Some(declared) = bench.lab().declared.redirected.as_ref().filter(|declared| !declared.is_empty()) else {
        return redirected(bench, ue.dial(forwarded_number(bench.lab())?, Form::Tel)).await;
    };
    for identifier in declared {
        let dial = match identifier {
            Identifier::Service(service) => ue.call(service),
            Identifier::Number(number) => ue.dial(number, Form::Tel),
        };
        redirected(bench, dial).await?;
    }
    Ok(())
}

async fn redirected(bench: &Bench, dial: InviteBuilder<'_>) -> FlowResult {
    let (caller, outcome) = bench.place(dial).await?;
    match outcome {
        CallOutcome::Refused(_) => bench.context.settle().await?,
        // If the call stayed unanswered for long, the core could give it up with a 380 of another kind.
        _ => bench.context.breathe().await,
    }
    match (caller.outcome(), outcome) {
        (Some(outcome), _) if outcome.status() == Some(380) => Ok(()),
        (_, CallOutcome::Refused(refusal)) => {
            Err(Abort::Unexpected(format!("the call ended with {}", refusal.summary())))
        }
        _ => Err(Abort::NotApplicable("the core forwards this call, as its policy may; see `redirected`".to_owned())),
    }
}
