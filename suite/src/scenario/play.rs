//! Plays the steps of a case in turn.

use super::case::{Case, CheckedStep};
use super::expectation::Expectations;
use super::placeholders;
use super::player::Player;
use super::verbs::Effect;
use crate::roles::{Abort, FlowResult};
use crate::stack::Scope;
use crate::testbed::{HandsetTestbed, Testbed};
use crate::trace::Role;

/// Has each role keep back the requests that one of the `coming` steps responds to.
fn hold_requests(player: &Player, coming: &[CheckedStep]) {
    for role in [Role::Ue, Role::Psap, Role::Msc, Role::Core] {
        let responses = coming.iter().filter(|checked| checked.step.role() == role && checked.step.status.is_some());
        let methods = Vec::from_iter(responses.filter_map(|checked| checked.step.method_name()));
        for endpoint in player.endpoints(role) {
            endpoint.driver.act(|agent| agent.hold(methods.clone()));
        }
    }
}

/// Lets the held requests go when the case ends, however it does.
struct Playing<'a> {
    player: Player<'a>,
    holds_requests: bool,
}

impl Drop for Playing<'_> {
    fn drop(&mut self) {
        if self.holds_requests {
            hold_requests(&self.player, &[]);
        }
    }
}

async fn prepare(testbed: &Testbed, case: &Case) -> FlowResult {
    match testbed {
        Testbed::Core(testbed) => {
            let scope = if case.source.is_built_in { Scope::Emergency } else { Scope::AllButTestNumbers };
            testbed.context.recorder.with_guard(|guard| guard.set_scope(scope));
            testbed.begin_case(case.places_calls).await
        }
        Testbed::Handset(testbed) => prepare_handset(testbed, case).await,
    }
}

async fn prepare_handset(testbed: &HandsetTestbed, case: &Case) -> FlowResult {
    if testbed.has_ignored_hang_up() && case.steps.iter().any(|step| step.verb.name == "hang-up-by-hook") {
        return Err(Abort::NotApplicable("the `hang_up` hook has not ended an earlier call".to_owned()));
    }
    let lab = &testbed.context.lab;
    let conditions = case.conditions(lab, testbed.ordinary_conditions(&case.id)).map_err(Abort::NotApplicable)?;
    let fallback = case.fallback(lab, &conditions);
    let end = if case.shares_restart {
        testbed.share_conditions(conditions).await
    } else {
        testbed.set_conditions(conditions).await
    };
    match (end, fallback) {
        (Err(Abort::NotApplicable(_)), Some(fallback)) => testbed.set_conditions(fallback).await,
        (end, _) => end,
    }
}

pub async fn play(testbed: &Testbed, case: &Case, expectations: &Expectations) -> FlowResult {
    prepare(testbed, case).await?;
    let holds_requests =
        case.steps.iter().any(|checked| checked.step.status.is_some() && checked.step.method.is_some());
    let mut playing = Playing { player: Player::new(testbed, expectations), holds_requests };
    let player = &mut playing.player;
    for (at, CheckedStep { step, verb, span }) in case.steps.iter().enumerate() {
        if holds_requests {
            hold_requests(player, &case.steps[at..]);
        }
        if verb.effect == Effect::StartsCall {
            player.await_named_calls().await;
        }
        if verb.effect == Effect::Sends {
            player.inbox.close_answered();
        }
        match verb.effect {
            Effect::StartsCall | Effect::MayCall => player.move_cursor(None),
            Effect::Judges | Effect::Waits => {}
            _ if verb.is_response => {}
            _ => player.move_cursor(Some(step.role())),
        }
        let ue = player.ues.last().cloned();
        let step = step.map_texts(&mut |text| placeholders::fill(text, player.lab(), ue.as_deref()))?;
        player.line = case.source.line(span.clone());
        (verb.play)(player, &step).await?;
        if verb.is_response {
            player.note_answered(&step);
            if verb.is_refusal() || step.status_code() >= Some(300) {
                player.inbox.close_answered();
            }
        }
    }
    // A call in the last step is given its time, so that the rules see what becomes of it.
    if let Some(last) = case.steps.last().filter(|last| last.verb.effect == Effect::StartsCall) {
        let caller = player.call(&last.step)?.caller.clone();
        let arrival = player.arrival(&last.step).await;
        if caller.is_none_or(|caller| caller.outcome().is_none()) {
            arrival?;
        }
    }
    match testbed {
        Testbed::Handset(testbed) => testbed.dialled().await,
        Testbed::Core(_) => Ok(()),
    }
}
