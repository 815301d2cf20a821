//! An eCall through the core (TS 24.229 5.1.6.11; RFC 8147).

use super::Bench;
use crate::cases::Case;
use crate::cases::case::{Plan, case};
use crate::ims::ServiceUrn;
use crate::ims::ecall::TEST_URN;
use crate::roles::{Abort, CallLeg, FlowResult};
use crate::sip::Uri;

fn ecall(name: &str, title: &str, rules: &[&str]) -> Plan {
    case(format!("ims/ecall/{name}"), title).judges(rules).at_psap()
}

pub fn cases() -> Vec<Case> {
    let mut cases = Vec::from(["manual", "automatic"].map(|trigger| {
        let rules = ["ecall.msd-intact", "ecall.offer-intact", "ecall.control-intact"];
        ecall(trigger, &format!("The MSD of a {trigger} eCall arrives byte for byte, and is acknowledged"), &rules)
            .play(async move |bench| {
                let (vehicle, psap) = connect(bench, trigger).await?;
                bench.release(&vehicle, &psap).await
            })
    }));
    cases.extend([486, 600, 603].map(|status| {
        ecall(
            &format!("receipt-{status}"),
            &format!("A {status} keeps its acknowledgement of the MSD"),
            &["ecall.control-intact"],
        )
        .play(async move |bench| {
            let (vehicle, psap) = deliver(bench, "automatic").await?;
            bench.refuse_each(&vehicle, psap, |line| line.respond_with_receipt(status)).await
        })
    }));
    cases.extend([
        ecall(
            "update",
            "The PSAP's request and the new MSD get through by INFO",
            &["ecall.control-intact", "ecall.msd-intact"],
        )
        .play(async |bench| {
            let (vehicle, psap) = connect(bench, "manual").await?;
            let (received, supplied) =
                tokio::join!(psap.request_msd(), vehicle.supply_msd(&bench.lab().subscriber.msd));
            supplied.and(received)?;
            bench.release(&vehicle, &psap).await
        }),
        ecall("no-msd", "An eCall with no MSD is a plain emergency call", &["route.reaches-psap"]).play(
            async |bench| {
                bench.attempt(bench.emergency_ue().await?.call(ServiceUrn::sub_service("ecall.automatic"))).await
            },
        ),
        ecall("test", "A test eCall gets no emergency handling", &["route.no-false-emergency"])
            .play(async |bench| bench.try_ordinary(bench.registered_ue().await?.call(TEST_URN).with_msd()).await),
    ]);
    cases
}

async fn deliver(bench: &Bench, trigger: &str) -> FlowResult<(CallLeg, CallLeg)> {
    let service = ServiceUrn::sub_service(&format!("ecall.{trigger}"));
    let is_listed = bench.lab().declared.services.contains(&service);
    let (vehicle, psap) =
        bench.deliver(bench.emergency_ue().await?.call(service).with_msd()).await.map_err(|abort| match abort {
            Abort::Unexpected(reason) if !is_listed => {
                Abort::NotApplicable(format!("{reason}, and `services` does not list eCall"))
            }
            abort => abort,
        })?;
    if Uri::parse(psap.invite().uri()).is_ok_and(|uri| uri.is_telephone()) {
        return Err(Abort::NotApplicable(
            "the core sends eCalls to the PSTN, where the MSD travels in the voice".to_owned(),
        ));
    }
    Ok((vehicle, psap))
}

async fn connect(bench: &Bench, trigger: &str) -> FlowResult<(CallLeg, CallLeg)> {
    let (vehicle, psap) = deliver(bench, trigger).await?;
    bench.ring(&vehicle, &psap).await?;
    psap.respond_with_receipt(200);
    bench.answer(&vehicle, &psap).await.map(|()| (vehicle, psap))
}
