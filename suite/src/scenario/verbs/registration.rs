//! What a UE does with its registration and its connections.

use std::rc::Rc;

use super::invite::OTHER_IMEI;
use super::verb::{Choice, verb};
use super::{Verb, values};
use crate::lab::{Preference, UeKind};
use crate::roles::{Abort, FlowResult};
use crate::scenario::format::Step;
use crate::scenario::player::Player;
use crate::stack::listen_for;
use crate::trace::{Entry, Role, Trace};

const GRUU: Choice = ("gruu", "The UE asks for a GRUU, and calls with it.");
const OPTIONS: &[Choice] = &[
    GRUU,
    (
        "second-contact",
        "The emergency registration has another contact than usual. The case is skipped if that is refused.",
    ),
    ("second-subscriber", "The next subscriber makes the emergency registration."),
    OTHER_IMEI,
    ("tcp", "The UE sends all over TCP."),
    ("tcp-if-large", "The UE sends over TCP what is too large for UDP."),
];

#[rustfmt::skip]
pub static VERBS: &[Verb] = &[
    verb!([Ue] "register", Acts, register, "A UE registers, for emergency unless `emergency = false`. Later steps are about this UE.")
        .keys(&["emergency", "may_fail", "home", "deviation"]).with(OPTIONS).edits(),
    verb!([Ue] "begin", Acts, begin, "Later steps are about a UE in this `state`: one of this case, or else a new one. With `gruu`, the case is skipped if it gets none.")
        .needs(&["state"]).with(&[GRUU]).edits(),
    verb!([Ue] "reregister", OnRegistration, reregister, "Refreshes the registration.").edits(),
    verb!([Ue] "await-expiry", OnRegistration, await_expiry, "Lets the registration run out. The case is skipped if that takes longer than `short_registration`."),
    verb!([Ue] "await-notify", OnRegistration, await_notify, "Waits for the first NOTIFY about a normal registration. The case is skipped if the core refuses the subscription."),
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
    let mut ue = if !is_emergency {
        testbed.new_ue(UeKind::Normal, lab.subscriber.imei)?
    } else if step.has_option("second-contact") {
        testbed.ue_on_second_contact()?
    } else if step.has_option("second-subscriber") {
        testbed.second_subscriber()?
    } else {
        testbed.ue_for_emergency()?
    };
    if step.has_option("other-imei") {
        ue = Rc::new(ue.twin(lab.foreign_imei()));
    }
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
    let is_second_contact = is_emergency && step.has_option("second-contact");
    let end = if is_emergency && !may_fail && !is_second_contact && step.home.is_none() {
        testbed.register_for_emergency(ue.clone()).await.map(drop)
    } else {
        match ue.try_register(step.home.as_deref().unwrap_or(lab.domain.as_str()), is_emergency).await {
            Ok(response) if !response.is_success() && is_second_contact => Err(Abort::NotApplicable(format!(
                "the core refuses a second emergency contact with {}",
                response.summary()
            ))),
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

async fn begin(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let kind = values::state(step).unwrap_or(UeKind::Emergency);
    if let Some(at) = player.ues.iter().rposition(|ue| ue.kind() == kind) {
        let ue = player.ues[at].clone();
        player.ues.push(ue);
    } else if kind == UeKind::Unregistered {
        let ue = player.core()?.anonymous_ue()?;
        player.ues.push(ue);
    } else {
        register(player, &Step { emergency: Some(kind == UeKind::Emergency), ..step.clone() }).await?;
    }
    if step.has_option("gruu") && player.ue()?.gruu().is_none() {
        return Err(Abort::NotApplicable("the registration got no GRUU".to_owned()));
    }
    Ok(())
}

async fn reregister(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let ue = player.ue()?;
    if ue.kind() == UeKind::Unregistered {
        return Err(Abort::Unexpected("the UE has no registration to refresh".to_owned()));
    }
    edit_registers(&ue, step);
    let end = ue.register(ue.kind() == UeKind::Emergency).await;
    ue.register_edit.take();
    end
}

async fn await_expiry(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let timers = player.lab().timers;
    let Some(lifetime) = player.ue()?.lifetime() else {
        return Err(Abort::Unexpected("the UE has no registration with a lifetime".to_owned()));
    };
    if lifetime > timers.short_registration {
        let seconds = lifetime.as_secs();
        return Err(Abort::NotApplicable(format!(
            "the core grants no less than {seconds} s; raise `short_registration` under [timers] to wait for that"
        )));
    }
    listen_for(lifetime).await;
    player.context().settle().await
}

async fn await_notify(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let context = player.context();
    let is_news = |entry: &&Entry| match entry.message.status() {
        Some(status) => {
            status >= 300 && entry.message.transaction_method() == "SUBSCRIBE" && !entry.message.is_retried()
        }
        None => entry.message.is("NOTIFY"),
    };
    let first = |trace: &Trace| trace.entries.iter().filter(|entry| entry.to == Role::Ue).find(is_news).cloned();
    match context.expect("NOTIFY at the UE", || context.recorder.read(first)).await {
        // The core may send a second one at once, as when the first says that the subscription is pending.
        Ok(news) if news.message.is("NOTIFY") => context.settle().await,
        _ => Err(Abort::NotApplicable("the core serves no subscription to the normal registration".to_owned())),
    }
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
