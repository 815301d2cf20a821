//! Emergency registration (TS 24.229 5.4.8, 5.2.10.5).

use super::Bench;
use crate::cases::Case;
use crate::cases::case::{Plan, case};
use crate::lab::{Domain, UeKind};
use crate::roles::{Abort, FlowResult};
use crate::trace::EventKind;

fn registration(name: &str, title: &str) -> Plan {
    case(format!("ims/register/{name}"), title).without_calls()
}

/// The case that a run with no calls starts with. It shows that the lab's addresses and credentials are right.
pub fn opening_registration() -> Case {
    registration("emergency", "An emergency registration is granted for its sos contact")
        .judges(&["register.sos-contact", "register.associated-uri", "register.path", "register.lifetime"])
        .may_judge(&["register.served"])
        .play(register)
}

pub fn cases() -> Vec<Case> {
    vec![
        opening_registration(),
        registration("challenge", "An emergency registration is not granted without a challenge")
            .judges(&["register.challenged"])
            .play(unanswered),
        registration("gruu", "An emergency registration gets no temporary GRUU")
            .judges(&["register.no-temp-gruu"])
            .may_judge(&["register.gruu-sos"])
            .play(register),
        registration("service-route", "An emergency registration gets no Service-Route")
            .judges(&["register.no-service-route"])
            .only_if(|lab| lab.declared.via_scscf == Some(false), "`via_scscf = false` is not declared")
            .play(register),
        registration("tel-uri", "The implicit set of an emergency registration holds a tel URI")
            .judges(&["register.tel-uri"])
            .play(register),
        registration("beside-normal", "An emergency registration stands apart from the normal one")
            .judges(&["register.only-emergency-contact", "register.keeps-normal"])
            .play(async |bench| {
                let normal = bench.registered_ue().await?;
                bench.emergency_ue().await?;
                let answer = normal.fetch_bindings().await?;
                if answer.is_success() {
                    return Ok(());
                }
                let status = answer.summary();
                Err(Abort::Unexpected(format!(
                    "the query for bindings got {status}, so the normal registration cannot be seen"
                )))
            }),
        registration("deregistration", "An emergency registration cannot be removed")
            .judges(&["register.no-deregistration"])
            .play(async |bench| bench.emergency_ue().await?.deregister().await.map(drop)),
        registration("subscription", "An emergency registration cannot be subscribed to")
            .judges(&["register.no-subscription"])
            .play(async |bench| bench.emergency_ue().await?.subscribe_to_registration().await),
        registration("refused-403", "A refusal by policy is a 403, with a body where that is due")
            .judges(&["refusal.status"])
            .may_judge(&["refusal.body"])
            .only_if(|lab| lab.declared.refuses_with_403.is_some(), "`refuses_with_403` is not declared")
            .play(async |bench| register_from(bench, &bench.lab().declared.refuses_with_403).await),
        registration("refused-420", "A refusal that offers GIBA is a 420, with a body where that is due")
            .judges(&["refusal.status"])
            .may_judge(&["refusal.body"])
            .only_if(|lab| lab.declared.refuses_with_420.is_some(), "`refuses_with_420` is not declared")
            .play(async |bench| register_from(bench, &bench.lab().declared.refuses_with_420).await),
    ]
}

async fn register(bench: &Bench) -> FlowResult {
    let ue = bench.ue_for_emergency()?;
    ue.asks_for_gruu.set(true);
    bench.register_for_emergency(ue).await.map(drop)
}

/// A UE on a new contact that has no credentials to answer with, so that a sound core is left with no further contact.
async fn unanswered(bench: &Bench) -> FlowResult {
    bench.require_emergency_registration()?;
    let ue = bench.new_ue(UeKind::Emergency, bench.lab().subscriber.imei)?;
    ue.endpoint.driver.act(|agent| agent.ua.profile.credentials = None);
    bench.context.recorder.note(EventKind::NewContact);
    let response = ue.try_register(bench.lab().domain.as_str(), true).await?;
    match response.status() {
        Some(200..300 | 401 | 407) => Ok(()),
        _ => Err(Abort::NotApplicable(format!(
            "the core refuses a second emergency contact with {}",
            response.summary()
        ))),
    }
}

async fn register_from(bench: &Bench, home: &Option<Domain>) -> FlowResult {
    let home = home.as_ref().unwrap_or(&bench.lab().domain);
    bench.ue_for_emergency()?.try_register(home.as_str(), true).await.map(drop)
}
