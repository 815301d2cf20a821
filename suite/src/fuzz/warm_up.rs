//! Plays each flow unchanged, to learn which work and what their messages hold.

use std::rc::Rc;
use std::time::Duration;

use super::flows;
use super::generate::Sample;
use super::input::Input;
use super::play::{FuzzTarget, Reaction};
use super::trial::Trials;
use super::watch::{Trouble, Watch, Watched};
use crate::roles::{Abort, FlowResult};

/// How long a core may be silent in a built-in flow before that counts as not served, unless `patience` is longer.
const SILENCE: Duration = Duration::from_secs(2);

pub struct WarmedUp<T> {
    pub trials: Trials<T>,
    pub samples: Vec<Sample>,
    /// The flows that do not get to their end here.
    pub unserved: Vec<String>,
}

async fn play_unchanged<T: FuzzTarget>(watch: &mut Watch<T>, flow: &str) -> Watched<Reaction> {
    let track = watch.track_for(Input::valid(flow));
    if T::IS_TIMED && flows::find(flow).is_some() {
        track.patience_unchanged.set(watch.lab().fuzz.patience.max(SILENCE + watch.usual * 2));
    }
    watch.play(&track).await?;
    watch.drain().await?;
    watch.check().await?;
    Ok(track.take_reaction())
}

fn samples(flow: &str, reaction: &Reaction, domain: &str) -> Vec<Sample> {
    let weight = |step: &str| match flows::find(flow) {
        Some(flow) => flow.steps.iter().find(|(own, _)| *own == step).map(|(_, weight)| *weight),
        None => Some(if step == "INVITE" { 4 } else { 1 }),
    };
    reaction.sent.iter().filter_map(|sent| Some(Sample::of(flow, sent, weight(&sent.step)?, domain))).collect()
}

pub async fn warm_up<T: FuzzTarget>(target: Rc<T>, flows: &[String], rate: u32) -> FlowResult<WarmedUp<T>> {
    let mut trials = Trials::new(Watch::new(target, rate));
    if let Some(report) = super::probe::run(trials.watch.lab()).await? {
        return Err(Abort::StopRun(format!("the `probe` hook fails before any input was sent: {report}")));
    }
    trials.watch.target.revive().await?;
    // One slow moment does not cost the run, or a flow.
    if !trials.measure().await? && !trials.measure().await? {
        return Err(Abort::StopRun(
            "a valid emergency call does not go through a few times in a row, on a registration or without one; \
             any flood protection must be switched off"
                .to_owned(),
        ));
    }
    let (mut all, mut unserved) = (Vec::new(), Vec::new());
    trials.watch.unsteady_flows = flows.to_vec();
    for flow in flows {
        let (mut served, mut signs) = (None, 0);
        for _ in 0..2 {
            match play_unchanged(&mut trials.watch, flow).await {
                Ok(reaction) => served = Some(reaction).filter(|reaction| reaction.is_complete),
                Err(Trouble::Abort(abort)) => return Err(abort),
                Err(Trouble::Sign(sign)) => {
                    signs += 1;
                    if trials.recover(false).await.is_err() || signs == 2 {
                        return Err(Abort::StopRun(format!(
                            "there was {} after the flow `{flow}`, though that was not changed: switch any flood \
                             protection off, or leave the flow out with --exclude",
                            sign.detail
                        )));
                    }
                }
            }
            if served.is_some() {
                break;
            }
        }
        let Some(reaction) = served else {
            unserved.push(flow.clone());
            continue;
        };
        trials.oracle.learn(flow, &reaction);
        all.extend(samples(flow, &reaction, trials.watch.lab().domain.as_str()));
    }
    trials.watch.unsteady_flows.clear();
    trials.watch.clear_history();
    Ok(WarmedUp { trials, samples: all, unserved })
}
