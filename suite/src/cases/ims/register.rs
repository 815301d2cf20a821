//! Emergency registration (TS 24.229 5.4.8, 5.2.10.5).

use super::Bench;
use crate::cases::Case;
use crate::cases::case::case;
use crate::lab::Domain;
use crate::roles::Step;

pub fn cases() -> Vec<Case> {
    vec![
        case("ims/register/emergency", "An emergency registration is granted for its sos contact")
            .judges(&["register.sos-contact", "register.associated-uri", "register.path"])
            .play(register),
        case("ims/register/gruu", "An emergency registration gets no temporary GRUU")
            .judges(&["register.no-temp-gruu"])
            .may_judge(&["register.gruu-sos"])
            .play(register),
        case("ims/register/service-route", "An emergency registration gets no Service-Route")
            .judges(&["register.no-service-route"])
            .only_if(|lab| lab.declared.via_scscf == Some(false), "`via_scscf = false` is not declared")
            .play(register),
        case("ims/register/tel-uri", "The implicit set of an emergency registration holds a tel URI")
            .judges(&["register.tel-uri"])
            .play(register),
        case("ims/register/beside-normal", "An emergency registration stands apart from the normal one")
            .judges(&["register.only-emergency-contact", "register.keeps-normal"])
            .play(async |bench| {
                let normal = bench.registered_ue().await?;
                bench.emergency_ue().await?;
                normal.fetch_bindings().await
            }),
        case("ims/register/deregistration", "An emergency registration cannot be removed")
            .judges(&["register.no-deregistration"])
            .play(async |bench| bench.emergency_ue().await?.deregister().await),
        case("ims/register/subscription", "An emergency registration cannot be subscribed to")
            .judges(&["register.no-subscription"])
            .play(async |bench| bench.emergency_ue().await?.subscribe_to_registration().await),
        case("ims/register/refused-403", "A refusal by policy is a 403, with a body where that is due")
            .judges(&["refusal.status"])
            .may_judge(&["refusal.body"])
            .only_if(|lab| lab.declared.refuses_with_403.is_some(), "`refuses_with_403` is not declared")
            .play(async |bench| register_from(bench, &bench.lab().declared.refuses_with_403).await),
        case("ims/register/refused-420", "A refusal that offers GIBA is a 420, with a body where that is due")
            .judges(&["refusal.status"])
            .may_judge(&["refusal.body"])
            .only_if(|lab| lab.declared.refuses_with_420.is_some(), "`refuses_with_420` is not declared")
            .play(async |bench| register_from(bench, &bench.lab().declared.refuses_with_420).await),
    ]
}

async fn register(bench: &Bench) -> Step {
    let ue = bench.ue()?;
    ue.asks_for_gruu.set(true);
    bench.register_for_emergency(ue).await.map(drop)
}

async fn register_from(bench: &Bench, home: &Option<Domain>) -> Step {
    let home = home.as_ref().unwrap_or(&bench.lab().domain);
    bench.ue()?.try_register(home.as_str(), true).await.map(drop)
}
