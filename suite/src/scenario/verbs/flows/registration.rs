//! Registrations with a core that go their own way.

use crate::lab::UeKind;
use crate::roles::{Abort, FlowResult};
use crate::scenario::format::Step;
use crate::scenario::player::Player;
use crate::scenario::verbs::verb::verb;
use crate::scenario::verbs::{Verb, values};
use crate::trace::{Deviation, Entry, EventKind, Role};

/// One challenge in 32 has a zero byte in its RES.
const MAX_CHALLENGES: usize = 300;

#[rustfmt::skip]
pub static VERBS: &[Verb] = &[
    verb!([Flow] "unanswered-challenge", Acts, unanswered, "A UE on a new contact registers, and has no credentials."),
    verb!([Flow] "third-party-register", Acts, third_party, "A normal registration, which the application server must hear of, and then an emergency one."),
    verb!([Flow] "zero-byte-in-res", Acts, zero_byte, "Registers until a challenge has a zero byte in its RES."),
    verb!([Flow] "unheard-registration", Acts, unheard, "A registration with a deviation that may get no response, and then a valid one.").needs(&["deviation"]),
];

/// A UE on a new contact that has no credentials to answer with, so that a sound core is left with no further contact.
async fn unanswered(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let testbed = player.core()?;
    testbed.require_emergency_registration()?;
    let ue = testbed.new_ue(UeKind::Emergency, testbed.lab().subscriber.imei)?;
    ue.endpoint.driver.act(|agent| agent.ua.profile.credentials = None);
    testbed.context.recorder.note(EventKind::NewContact);
    let response = ue.try_register(testbed.lab().domain.as_str(), true).await?;
    match response.status() {
        Some(200..300 | 401 | 407) => Ok(()),
        _ => Err(Abort::NotApplicable(format!(
            "the core refuses a second emergency contact with {}",
            response.summary()
        ))),
    }
}

async fn third_party(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let testbed = player.core()?;
    let context = &testbed.context;
    testbed.require_emergency_registration()?;
    testbed.registered_ue().await?;
    let is_third_party = |entry: &Entry| entry.to == Role::Psap && entry.message.is("REGISTER");
    let has_come = || context.recorder.read(|trace| trace.entries.iter().any(is_third_party)).then_some(());
    context.expect("third-party REGISTER for the normal registration (see `third_party_register`)", has_come).await?;
    context.breathe().await;
    testbed.emergency_ue().await?;
    context.settle().await
}

async fn zero_byte(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let testbed = player.core()?;
    testbed.require_emergency_registration()?;
    let ue = testbed.ue_for_emergency()?;
    ue.endpoint.inject(Deviation::WaitsForZero);
    for _ in 0..MAX_CHALLENGES {
        if ue.try_register(testbed.lab().domain.as_str(), true).await?.status() != Some(401) {
            return Ok(());
        }
        tokio::time::sleep(testbed.lab().timers.pause).await;
    }
    Err(Abort::NotApplicable(format!("none of {MAX_CHALLENGES} challenges had a zero byte in its RES")))
}

/// A registration that may get no response, and then a valid one, which shows that the core is alive.
async fn unheard(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let testbed = player.core()?;
    testbed.require_emergency_registration()?;
    let ue = testbed.new_ue(UeKind::Emergency, testbed.lab().subscriber.imei)?;
    if let Some(deviation) = values::deviation(step) {
        ue.endpoint.inject(deviation);
    }
    let is_sent = || {
        testbed
            .context
            .recorder
            .read(|trace| trace.without_retransmissions().filter(|entry| entry.message.is("REGISTER")).nth(1).map(drop))
    };
    tokio::select! {
        end = ue.try_register(testbed.lab().domain.as_str(), true) => drop(end?),
        () = testbed.context.recorder.when(is_sent) => {}
    }
    testbed.context.settle().await?;
    testbed.emergency_ue().await?;
    ue.endpoint.driver.withhold(|_| true);
    Ok(())
}
