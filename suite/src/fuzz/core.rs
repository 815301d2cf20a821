//! The flows against a core. Many are in flight on one registration, and a PSAP answers whatever arrives.

use crate::testbed::CoreTestbed;
use std::rc::Rc;

use tokio::task::{AbortHandle, JoinSet};

use super::input::{Flow, Input};
use super::mutator::{Mutator, Reaction, Track, Tracked};
use super::{FuzzTarget, Pace};
use crate::lab::{Ims, Lab, UeKind};
use crate::media::Media;
use crate::roles::{Abort, CallLeg, Endpoint, FlowResult, Form, RunContext, Subject, Ue};
use crate::stack::Scope;

struct Roles {
    testbed: CoreTestbed,
    mutator: Rc<Mutator>,
}

pub struct Core {
    roles: Rc<Roles>,

    pace: Pace,
    dispatcher: Option<AbortHandle>,
}

/// Rings and answers each call at once.
async fn dispatch(endpoint: Rc<Endpoint>) -> FlowResult {
    let (media, _port) = endpoint.silent_voice()?;
    loop {
        let waiting = || {
            endpoint
                .driver
                .get()
                .sessions()
                .rfind(|(_, session)| session.responses.is_empty() && !session.is_over())
                .map(|(handle, _)| handle)
        };
        let handle = endpoint.context.recorder.when(waiting).await;
        endpoint.driver.act(|agent| {
            agent.act(handle, |session, ua| {
                session.set_media(Media::clone(&media));
                for status in [180, 200] {
                    session.respond(ua, status, |_| {});
                }
            });
            agent.forget_ended();
        });
    }
}

impl Roles {
    /// Gives the Call-ID that `start` sends to this input.
    fn tracked<T>(&self, track: &Track, start: impl FnOnce() -> T) -> T {
        self.mutator.follow(Some(track));
        let started = start();
        self.mutator.follow(None);
        started
    }

    async fn converse(line: &CallLeg) -> FlowResult {
        line.answered().await?;
        // A PSAP need not take UPDATE, and BYE is worth trying whatever has become of it.
        let _ = line.reoffer("UPDATE", |_| {}).await;
        line.hang_up().await
    }

    async fn play(&self, ue: &Ue, flow: Flow, track: &Track) -> FlowResult {
        let lab = self.testbed.lab();
        match flow {
            Flow::Register => {
                self.mutator.bind(ue.call_id(), track);
                ue.register(true).await
            }
            Flow::Call => {
                let dial = ue.emergency_call().preferring(Some(ue.tel_identity())).with_position();
                Self::converse(&self.tracked(track, || dial.send())?).await
            }
            Flow::Anonymous => {
                Self::converse(&self.tracked(track, || ue.emergency_call().with_position().send())?).await
            }
            Flow::Cancel => self.tracked(track, || ue.emergency_call().send())?.cancel().await,
            Flow::Number => {
                let number = lab
                    .declared
                    .emergency_numbers
                    .first()
                    .ok_or(Abort::NotApplicable("`emergency_numbers` is empty".to_owned()))?;
                let line = self.tracked(track, || ue.dial(number, Form::Tel).send())?;
                if line.concluded().await?.status() == Some(380) { Ok(()) } else { Self::converse(&line).await }
            }
            Flow::Transfer => {
                let msc = self.testbed.msc()?;
                let number = self.testbed.e_stn_sr()?;
                let source = self.tracked(track, || ue.emergency_call().transferable().send())?;
                source.answered().await?;
                let subject = Subject::of(ue.imei);
                let target = self.tracked(track, || msc.transfer(&format!("tel:{number}"), subject, |_| {}))?;
                target.answered().await?;
                target.hang_up().await
            }
            Flow::HandsetCall | Flow::HandsetRedirect => {
                Err(Abort::NotApplicable("this flow is for a handset".to_owned()))
            }
        }
    }
}

impl Core {
    /// `lab` has the fuzzer's patience as its `wait`.
    pub fn open(lab: Lab, ims: &Ims, rate: u32) -> FlowResult<Self> {
        let testbed = CoreTestbed::open(&lab, ims)?;
        testbed.context.guard_calls(Scope::Every);
        let mutator = Rc::<Mutator>::default();
        if let Ok(msc) = testbed.msc() {
            mutator.install(&msc.endpoint);
        }
        let ear = mutator.clone();
        testbed.context.recorder.observe(false, move |entry, sent| ear.note(entry, sent, false));
        let dispatcher =
            testbed.psap().ok().map(|psap| tokio::task::spawn_local(dispatch(psap.endpoint.clone())).abort_handle());
        Ok(Self { roles: Rc::new(Roles { testbed, mutator }), pace: Pace::new(rate), dispatcher })
    }

    async fn play_all(&self, inputs: &[Input], tracks: &[Track]) -> FlowResult {
        let (roles, flow) = (&self.roles, inputs[0].flow);
        let kind = match flow {
            Flow::Anonymous => UeKind::Unregistered,
            Flow::Number => UeKind::Normal,
            _ => UeKind::Emergency,
        };
        let ue = roles.testbed.new_ue(kind, roles.testbed.lab().subscriber.imei)?;
        roles.mutator.install(&ue.endpoint);

        if !matches!(flow, Flow::Anonymous | Flow::Register) {
            // A valid call stands or falls with its registration.
            if inputs[0].changes.is_empty() {
                roles.mutator.bind(ue.call_id(), &tracks[0]);
            }
            ue.register(flow != Flow::Number).await?;
        }
        // An input that the target puts off has had its answer.
        ue.endpoint.driver.act(|agent| agent.ua.profile.postpones = false);
        let mut playing = JoinSet::new();
        for (at, track) in tracks.iter().cloned().enumerate() {
            self.pace.turn().await;
            roles.testbed.context.until_calls_are_allowed().await;
            // Each call that may be transferred needs an IMEI of its own.
            let (roles, ue) =
                (roles.clone(), ue.twin(if flow == Flow::Transfer { ue.imei.sibling(at as u32) } else { ue.imei }));
            playing.spawn_local(async move {
                let end = roles.play(&ue, flow, &track).await;
                track.borrow_mut().reaction.is_complete = end.is_ok();
            });
        }
        playing.join_all().await;
        Ok(())
    }
}

impl FuzzTarget for Core {
    const BATCH: usize = 400;

    fn flows(&self) -> Vec<Flow> {
        vec![Flow::Call, Flow::Anonymous, Flow::Register, Flow::Cancel, Flow::Number, Flow::Transfer]
    }

    async fn trial(&self, inputs: &[Input]) -> FlowResult<Vec<Reaction>> {
        let tracks = Vec::from_iter(inputs.iter().map(Tracked::new));
        let end = self.roles.testbed.context.guarded(self.play_all(inputs, &tracks)).await;
        self.clean_up().await;
        match end {
            Err(stop @ Abort::StopRun(_)) => Err(stop),
            _ => Ok(tracks.iter().map(|track| track.borrow().reaction.clone()).collect()),
        }
    }

    async fn valid(&self, flow: Flow) -> FlowResult<Reaction> {
        Ok(self.trial(&[Input::valid(flow)]).await?.remove(0))
    }

    async fn revive(&self) -> FlowResult {
        Ok(())
    }

    fn pace(&self) -> &Pace {
        &self.pace
    }

    fn context(&self) -> &RunContext {
        &self.roles.testbed.context
    }

    fn mutator(&self) -> &Mutator {
        &self.roles.mutator
    }

    async fn clean_up(&self) {
        let testbed = &self.roles.testbed;
        self.roles.mutator.clear();
        testbed.end_calls(testbed.lab().timers.wait).await;
        testbed.end_registrations().await;
        // What is still open would be repeated into the next trial.
        testbed.reset();
    }
}

impl Drop for Core {
    fn drop(&mut self) {
        if let Some(task) = &self.dispatcher {
            task.abort();
        }
    }
}
