//! A handset's emergency registration (TS 24.229 5.1.6.1 to 5.1.6.6).

use super::{Bench, Preconditions};
use crate::cases::Case;
use crate::cases::case::{Plan, Setup, case};
use crate::roles::{Abort, Admission, CallLeg, FlowResult};
use crate::stack::Session;
use crate::trace::{Role, Trace};

fn registration(name: &str, title: &str, setup: Setup, rules: &[&str]) -> Plan {
    case(format!("device/register/{name}"), title).judges(rules).given(setup)
}

pub fn cases() -> Vec<Case> {
    let refused = |status: u16| {
        let title = format!("A refusal with {status} leads to an anonymous call");
        registration(
            &format!("refused-{status}"),
            &title,
            Preconditions::ordinary,
            &["ue.anonymous-fallback", "ue.from", "ue.imei"],
        )
        .play_device(async move |bench| refusal(bench, Admission::Refuse(status)).await)
    };
    let first = ["ue.registers-first"];
    vec![
        registration("sos", "sos is a parameter of the Contact's URI", Preconditions::ordinary, &["ue.sos-parameter"])
            .play_device(Bench::emergency_call),
        registration(
            "identity",
            "The registration names the subscriber",
            Preconditions::ordinary,
            &["ue.register-identity"],
        )
        .play_device(Bench::emergency_call),
        registration("imei", "The registration has the handset's IMEI", Preconditions::ordinary, &["ue.register-imei"])
            .may_judge(&["imei.syntax", "imei.spare-digit", "ue.imei-no-svn"])
            .play_device(Bench::emergency_call),
        registration(
            "no-subscription",
            "There is no subscription to the registration",
            Preconditions::ordinary,
            &["ue.no-subscription"],
        )
        .play_device(call_and_watch),
        registration(
            "no-deregistration",
            "The registration is not removed after the call",
            Preconditions::ordinary,
            &["ue.no-deregistration"],
        )
        .play_device(call_and_watch),
        registration(
            "refresh-in-call",
            "The registration is refreshed during a call",
            Preconditions::ordinary,
            &["ue.refresh-in-call"],
        )
        .play_device(refresh_in_call),
        registration(
            "no-idle-refresh",
            "The registration runs out after the call",
            Preconditions::ordinary,
            &["ue.no-idle-refresh"],
        )
        .play_device(run_out),
        registration(
            "home-with-bearers",
            "A registered handset at home registers for emergency bearers",
            Preconditions::registered,
            &first,
        )
        .play_device(Bench::emergency_call),
        registration(
            "home-without-bearers",
            "With no emergency bearers there is no emergency registration",
            Preconditions::without_bearers,
            &["ue.keeps-to-normal"],
        )
        .play_device(Bench::emergency_call),
        registration(
            "roaming",
            "A roaming handset registers for emergency, bearers or not",
            |preconditions| preconditions.without_bearers().roaming(),
            &first,
        )
        .play_device(Bench::emergency_call),
        registration(
            "cs-to-ps",
            "The handset gives its port and codec for a transfer from CS (proposal)",
            Preconditions::ordinary,
            &["ue.cs-to-ps"],
        )
        .only_if(|lab| lab.declared.cs_to_ps, "the proposal `cs_to_ps` is not declared")
        .play_device(cs_to_ps),
        refused(403),
        refused(420),
        registration(
            "giba",
            "A refusal with 420 leads to a registration by GIBA",
            Preconditions::ordinary,
            &["ue.giba", "ue.preferred-identity"],
        )
        .only_if(|lab| lab.declared.giba, "`giba` is not declared")
        .play_device(async |bench| refusal(bench, Admission::OnlyGiba).await),
    ]
}

pub(super) fn kept() -> Abort {
    Abort::NotApplicable(
        "the handset made no new emergency registration; `prepare` must end the one that it holds".to_owned(),
    )
}

async fn call_and_watch(bench: &Bench) -> FlowResult {
    bench.emergency_call().await?;
    bench.context.listen(bench.context.lab.timers.observe).await
}

async fn refusal(bench: &Bench, admission: Admission) -> FlowResult {
    bench.admit(admission);
    bench.emergency_call().await?;
    bench.network.registrar.borrow().has_refused.then_some(()).ok_or_else(kept)
}

async fn call_on_short_registration(bench: &Bench) -> FlowResult<CallLeg> {
    bench.admit(Admission::GrantBriefly);
    bench.dial(&bench.device().number);
    let line = bench.incoming().await?;
    bench.answer(&line).await?;
    if bench.grants(true) == 0 { Err(kept()) } else { Ok(line) }
}

async fn refresh_in_call(bench: &Bench) -> FlowResult {
    let (line, timers) = (call_on_short_registration(bench).await?, bench.context.lab.timers);
    let is_refreshed = || bench.grants(true) > 1;
    let limit = timers.short_registration + timers.wait + timers.settle;
    bench.context.recorder.within(limit, || (is_refreshed() || line.read(Session::is_over)).then_some(())).await;
    if line.read(Session::is_over) && !is_refreshed() {
        return Err(Abort::NotApplicable("the handset hung up before a refresh was due".to_owned()));
    }
    bench.release(&line).await
}

async fn run_out(bench: &Bench) -> FlowResult {
    let (line, timers) = (call_on_short_registration(bench).await?, bench.context.lab.timers);
    bench.release(&line).await?;
    bench.context.listen(timers.short_registration + timers.settle).await
}

async fn cs_to_ps(bench: &Bench) -> FlowResult {
    bench.dial(&bench.device().number);
    let line = bench.incoming().await?;
    bench.answer(&line).await?;
    bench.network.announce_gateway(&line).await?;
    let is_given = |trace: &Trace| {
        trace.without_retransmissions().any(|entry| entry.from == Role::Ue && entry.message.is("MESSAGE")).then_some(())
    };
    bench.context.recorder.within(bench.context.lab.timers.wait, || bench.context.recorder.read(is_given)).await;
    bench.release(&line).await
}
