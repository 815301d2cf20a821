//! What a UE does with its registration and its connections.

use super::verb::{Choice, verb};
use super::{Verb, values};
use crate::lab::{Preference, UeKind};
use crate::roles::{Abort, FlowResult};
use crate::scenario::format::Step;
use crate::scenario::player::Player;

const OPTIONS: &[Choice] = &[
    ("gruu", "The UE asks for a GRUU, and calls with it."),
    ("tcp", "The UE sends all over TCP."),
    ("tcp-if-large", "The UE sends over TCP what is too large for UDP."),
];

#[rustfmt::skip]
pub static VERBS: &[Verb] = &[
    verb!([Ue] "register", Acts, register, "A UE registers, for emergency unless `emergency = false`. Later steps are about this UE.")
        .keys(&["emergency", "may_fail", "home", "deviation"]).with(OPTIONS).edits(),
    verb!([Ue] "deregister", OnRegistration, deregister, "Asks for the registration to be removed.").edits(),
    verb!([Ue] "query-bindings", OnRegistration, query_bindings, "The UE of the first registration asks which contacts are bound.")
        .keys(&["may_fail"]),
    verb!([Ue] "subscribe", OnRegistration, subscribe, "Subscribes to the state of the registration."),
    verb!([Ue] "deviate", OnRegistration, deviate, "Does something wrong or unusual from now on.").needs(&["deviation"]),
    verb!([Ue] "close-connections", OnRegistration, close_connections, "Closes its TCP connections."),
    verb!([Ue] "stall-connection", OnRegistration, stall_connection, "Opens a further connection, and stops in the middle of a message."),
];

/// Has the step's edits made in each REGISTER of this UE, until they are taken away.
fn edit_registers(ue: &crate::roles::Ue, step: &Step) {
    let step = step.clone();
    ue.register_edit.replace(Some(Box::new(move |register| step.edit(register))));
}

async fn register(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let testbed = player.core()?;
    let lab = player.lab();
    let is_emergency = step.emergency != Some(false);
    // Another home network has its own policy, whatever this one does.
    if is_emergency && step.home.is_none() {
        testbed.require_emergency_registration()?;
    }
    let ue =
        if is_emergency { testbed.ue_for_emergency()? } else { testbed.new_ue(UeKind::Normal, lab.subscriber.imei)? };
    ue.asks_for_gruu.set(step.has_option("gruu"));
    if step.has_option("tcp") {
        ue.endpoint.driver.prefer(Preference::Tcp);
    } else if step.has_option("tcp-if-large") {
        ue.endpoint.driver.prefer(Preference::Auto);
    }
    if let Some(deviation) = values::deviation(step) {
        ue.endpoint.inject(deviation);
    }
    player.ues.push(ue.clone());

    edit_registers(&ue, step);
    let may_fail = step.may_fail == Some(true);
    let end = if is_emergency && !may_fail && step.home.is_none() {
        testbed.register_for_emergency(ue.clone()).await.map(drop)
    } else {
        match ue.try_register(step.home.as_deref().unwrap_or(lab.domain.as_str()), is_emergency).await {
            Ok(response) if !response.is_success() && !may_fail => Err(ue.refused(&response)),
            end => end.map(drop),
        }
    };
    ue.register_edit.take();
    if !is_emergency && ue.grant().is_some() {
        ue.watch_registration();
    }
    end
}

async fn deregister(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let ue = player.ue()?;
    edit_registers(&ue, step);
    let end = ue.deregister().await;
    ue.register_edit.take();
    end.map(drop)
}

async fn query_bindings(player: &mut Player<'_>, step: &Step) -> FlowResult {
    player.ue()?;
    let answer = player.ues[0].fetch_bindings().await?;
    if answer.is_success() || step.may_fail == Some(true) {
        return Ok(());
    }
    let status = answer.summary();
    Err(Abort::Unexpected(format!("the query for bindings got {status}, so the normal registration cannot be seen")))
}

async fn subscribe(player: &mut Player<'_>, _: &Step) -> FlowResult {
    player.ue()?.subscribe_to_registration().await
}

async fn deviate(player: &mut Player<'_>, step: &Step) -> FlowResult {
    if let Some(deviation) = values::deviation(step) {
        player.ue()?.endpoint.inject(deviation);
    }
    Ok(())
}

async fn close_connections(player: &mut Player<'_>, _: &Step) -> FlowResult {
    player.ue()?.endpoint.driver.close_connections();
    player.context().breathe().await;
    Ok(())
}

async fn stall_connection(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let connection = player.ue()?.stall().await?;
    player.kept.push(Box::new(connection));
    Ok(())
}
