//! The flows against a handset: one call at a time, with a change in what the network sends.

use std::rc::Rc;

use super::input::{Flow, Input};
use super::mutator::{Mutator, Reaction, Tracked};
use super::{FuzzTarget, Pace};
use crate::catalogue;
use crate::ims::ServiceUrn;
use crate::lab::{Device, Lab};
use crate::roles::{Abort, FlowResult, Redirection, RunContext};
use crate::stack::UserAgent;
use crate::testbed::HandsetTestbed;

pub struct Handset {
    testbed: HandsetTestbed,

    mutator: Rc<Mutator>,
    pace: Pace,
}

impl Handset {
    /// `lab` has the fuzzer's patience as its `wait`.
    pub fn open(lab: Lab, device: &Device, rate: u32) -> FlowResult<Self> {
        let (testbed, mutator) = (HandsetTestbed::open(&lab, device)?, Rc::<Mutator>::default());
        for endpoint in &testbed.network.endpoints {
            mutator.install(endpoint);
        }
        let ear = mutator.clone();
        testbed.context.recorder.observe(true, move |entry, sent| ear.note(entry, sent, true));
        Ok(Self { testbed, mutator, pace: Pace::new(rate) })
    }

    async fn flow(&self, flow: Flow) -> FlowResult {
        let testbed = &self.testbed;
        testbed.dial(&testbed.device().number);
        if flow == Flow::HandsetRedirect {
            let redirection = Redirection {
                asks_to_register: true,
                contact: Some(ServiceUrn::sub_service("police")),
                ..Default::default()
            };
            testbed.network.redirect(&testbed.incoming().await?, &redirection, |_| {}).await?;
            // A handset may call again or not.
            let Ok(again) = testbed.incoming().await else { return Ok(()) };
            return testbed.answer(&again).await;
        }
        testbed.answer(&testbed.incoming().await?).await
    }

    /// A hook that fails now is one more way in which a handset can be down.
    async fn play(&self, input: &Input, is_prepared: bool) -> FlowResult<Reaction> {
        self.testbed.context.recorder.restart();
        let track = Tracked::new(input);
        let prepared = if is_prepared { self.revive().await } else { Ok(()) };
        self.mutator.follow(Some(&track));
        let end = if prepared.is_ok() { self.flow(input.flow).await } else { prepared };
        self.clean_up().await;
        match end {
            Err(stop @ Abort::StopRun(_)) => Err(stop),
            end => Ok(Reaction { is_complete: end.is_ok(), ..track.borrow().reaction.clone() }),
        }
    }
}

impl FuzzTarget for Handset {
    /// `prepare` before the next input could hide what this one has done.
    const BATCH: usize = 1;

    fn flows(&self) -> Vec<Flow> {
        vec![Flow::HandsetCall, Flow::HandsetRedirect]
    }

    async fn trial(&self, inputs: &[Input]) -> FlowResult<Vec<Reaction>> {
        let mut reactions = Vec::new();
        for input in inputs {
            self.pace.turn().await;
            reactions.push(self.play(input, true).await?);
        }
        Ok(reactions)
    }

    async fn valid(&self, flow: Flow) -> FlowResult<Reaction> {
        self.play(&Input::valid(flow), false).await
    }

    async fn revive(&self) -> FlowResult {
        self.testbed.set_conditions(self.testbed.ordinary_conditions(catalogue::HANDSET_OPENING)).await
    }

    fn pace(&self) -> &Pace {
        &self.pace
    }

    fn context(&self) -> &RunContext {
        &self.testbed.context
    }

    fn mutator(&self) -> &Mutator {
        &self.mutator
    }

    async fn clean_up(&self) {
        self.mutator.clear();
        self.testbed.clean_up().await;
        self.testbed.network.for_each_agent(UserAgent::reset);
    }
}
