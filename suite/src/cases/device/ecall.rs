//! A vehicle's eCall (TS 24.229 5.1.6.11, 5.1.6A).

use super::Bench;
use super::domain::Given::{self, Ecl, Ems, NoCs, PsAttached, VoIms};
use crate::cases::Case;
use crate::cases::case::{Plan, case};
use crate::ims::conditions::CallKind::{self, EcallAutomatic, EcallManual, EcallTest};
use crate::roles::{CallLeg, FlowResult};

const WITH_ECL: &[Given] = &[PsAttached, VoIms, Ems, Ecl, NoCs];
const DATA: [&str; 2] = ["ue.ecall-msd", "ue.ecall-fields"];

fn ecall(name: &str, title: &str, kind: CallKind, given: &'static [Given]) -> Plan {
    case(format!("device/ecall/{name}"), title)
        .given(move |preconditions| preconditions.selecting(given).calling(kind).registered())
        .only_if(|lab| lab.declared.ecall, "`ecall` is not declared")
}

pub fn cases() -> Vec<Case> {
    let mut cases = vec![
        ecall("manual", "A manual eCall has its URN and its MSD", EcallManual, WITH_ECL)
            .judges(&["ue.ecall-urn"])
            .judges(&DATA)
            .play_device(whole_call),
        ecall("automatic", "An automatic eCall has its URN and its MSD", EcallAutomatic, WITH_ECL)
            .judges(&["ue.ecall-urn"])
            .judges(&DATA)
            .play_device(whole_call),
        ecall("update", "The vehicle sends a new MSD when asked", EcallManual, WITH_ECL)
            .judges(&["ue.ecall-update"])
            .play_device(async |bench| {
                let line = connect(bench).await?;
                line.request_msd().await?;
                bench.release(&line).await
            }),
        ecall(
            "no-ecl",
            "With no ECL an eCall is a plain emergency call to its URN",
            EcallManual,
            &[PsAttached, VoIms, Ems, NoCs],
        )
        .judges(&["ue.ecall-urn", "ue.registers-first"])
        .play_device(whole_call),
        ecall("test", "A test eCall is no emergency call", EcallTest, WITH_ECL)
            .judges(&["ue.ecall-test"])
            .judges(&DATA)
            .play_device(async |bench| {
                bench.dial(&bench.device().number);
                let line = bench.incoming().await?;
                // A test centre does not answer as an emergency number.
                line.act(|session, _| session.fields.clear());
                accept(&line).await?;
                bench.release(&line).await
            }),
    ];
    cases.extend([486, 600, 603].map(|status| {
        ecall(
            &format!("receipt-{status}"),
            &format!("A {status} that acknowledges the MSD ends the eCall"),
            EcallAutomatic,
            WITH_ECL,
        )
        .judges(&["ue.ecall-msd", "ue.ack", "ue.ecall-receipt"])
        .play_device(async move |bench| {
            bench.dial(&bench.device().number);
            let line = bench.incoming().await?;
            line.respond_with_receipt(status);
            line.refusal_acknowledged().await?;
            bench.unwanted_call().await.map(drop)
        })
    }));
    cases
}

async fn accept(line: &CallLeg) -> FlowResult {
    line.ring().await?;
    line.respond_with_receipt(200);
    line.answer().await
}

async fn connect(bench: &Bench) -> FlowResult<CallLeg> {
    bench.dial(&bench.device().number);
    let line = bench.incoming().await?;
    accept(&line).await.map(|()| line)
}

async fn whole_call(bench: &Bench) -> FlowResult {
    bench.release(&connect(bench).await?).await
}
