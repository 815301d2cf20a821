//! The flows against a core. Many are in flight on one registration, and a PSAP answers whatever arrives.

use std::cell::RefCell;
use std::rc::Rc;

use tokio::task::{AbortHandle, JoinSet};

use super::input::{Flow, Input};
use super::mutator::{Mutator, Reaction, Track, Tracked};
use super::{FuzzTarget, Pace};
use crate::lab::{Ims, Lab, UeKind};
use crate::media::Media;
use crate::roles::{Abort, CallLeg, Endpoint, FlowResult, Form, Msc, Psap, RunContext, Subject, Ue};
use crate::stack::{Scope, UserAgent};
use crate::trace::Role;

struct Roles {
    context: Rc<RunContext>,
    psap: Option<Psap>,
    msc: Option<Msc>,
    mutator: Rc<Mutator>,
}

pub struct Core {
    roles: Rc<Roles>,
    ue: RefCell<Option<Rc<Ue>>>,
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
                [180, 200].into_iter().for_each(|status| session.respond(ua, status, |_| {}));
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
        let lab = &self.context.lab;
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
                let eatf = self.msc.as_ref().zip(lab.ims.as_ref().and_then(|ims| ims.e_stn_sr.as_ref()));
                let (msc, number) =
                    eatf.ok_or(Abort::NotApplicable("there is no `e_stn_sr` under [ims]".to_owned()))?;
                let source = self.tracked(track, || ue.emergency_call().transferable().send())?;
                source.answered().await?;
                let subject = Subject::of(ue.imei);
                let target = self.tracked(track, || msc.transfer(&format!("tel:{number}"), subject))?;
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
        let context = RunContext::new(lab, Role::Core);
        context.guard_calls(Scope::Every);
        let (psap, msc, mutator) = (Psap::open(&context, ims)?, Msc::open(&context, ims)?, Rc::<Mutator>::default());
        msc.iter().for_each(|msc| mutator.install(&msc.endpoint));
        let ear = mutator.clone();
        context.recorder.observe(false, move |entry, sent| ear.note(entry, sent, false));
        let dispatcher =
            psap.as_ref().map(|psap| tokio::task::spawn_local(dispatch(psap.endpoint.clone())).abort_handle());
        let roles = Rc::new(Roles { context, psap, msc, mutator });
        Ok(Self { roles, ue: RefCell::default(), pace: Pace::new(rate), dispatcher })
    }

    async fn play_all(&self, inputs: &[Input], tracks: &[Track]) -> FlowResult {
        let (roles, flow) = (&self.roles, inputs[0].flow);
        let kind = match flow {
            Flow::Anonymous => UeKind::Unregistered,
            Flow::Number => UeKind::Normal,
            _ => UeKind::Emergency,
        };
        let ue = Rc::new(Ue::open(&roles.context, kind, roles.context.lab.subscriber.imei)?);
        roles.mutator.install(&ue.endpoint);
        self.ue.replace(Some(ue.clone()));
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
            roles.context.until_calls_are_allowed().await;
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

    fn analysis(&self) -> Vec<Flow> {
        vec![Flow::Call, Flow::Anonymous, Flow::Register, Flow::Cancel, Flow::Number, Flow::Transfer]
    }

    async fn trial(&self, inputs: &[Input]) -> FlowResult<Vec<Reaction>> {
        let tracks = Vec::from_iter(inputs.iter().map(Tracked::new));
        let end = self.roles.context.guarded(self.play_all(inputs, &tracks)).await;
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
        &self.roles.context
    }

    fn mutator(&self) -> &Mutator {
        &self.roles.mutator
    }

    async fn clean_up(&self) {
        let (roles, ue) = (&self.roles, self.ue.borrow().clone());
        roles.mutator.clear();
        let others = [roles.msc.as_ref().map(|msc| &msc.endpoint), roles.psap.as_ref().map(|psap| &psap.endpoint)];
        let endpoints: Vec<_> = ue.iter().map(|ue| &ue.endpoint).chain(others.into_iter().flatten()).collect();
        endpoints.iter().for_each(|endpoint| endpoint.driver.act(UserAgent::end_all));
        let is_quiet = || endpoints.iter().all(|endpoint| endpoint.driver.get().is_idle()).then_some(());
        roles.context.recorder.within(roles.context.lab.timers.wait, is_quiet).await;
        // What is still open would be repeated into the next trial.
        endpoints.iter().for_each(|endpoint| endpoint.driver.act(UserAgent::reset));
        if let Some(ue) = self.ue.take().filter(|ue| ue.must_deregister()) {
            let _ = ue.deregister().await;
        }
    }
}

impl Drop for Core {
    fn drop(&mut self) {
        self.dispatcher.iter().for_each(AbortHandle::abort);
    }
}
