//! The flows against a core. Many are in flight on one registration, and a PSAP answers whatever arrives.

use std::cell::RefCell;
use std::rc::Rc;

use tokio::task::{AbortHandle, JoinSet};

use super::input::{Flow, Input};
use super::wiretap::{Reaction, Track, Tracked, Mutator};
use super::{Pace, FuzzTarget};
use crate::lab::{Ims, Lab, UeKind};
use crate::roles::{Form, Abort, CallLeg, Msc, Psap, RunContext, Endpoint, FlowResult, Subject, Ue};
use crate::stack::{UserAgent, Media, Scope};
use crate::trace::Party;

struct Roles {
    site: Rc<RunContext>,
    psap: Option<Psap>,
    msc: Option<Msc>,
    wiretap: Rc<Mutator>,
}

pub struct Core {
    roles: Rc<Roles>,
    ue: RefCell<Option<Rc<Ue>>>,
    pace: Pace,
    dispatcher: Option<AbortHandle>,
}

/// Rings and answers each call at once.
async fn dispatch(station: Rc<Endpoint>) -> FlowResult {
    let (media, _port) = station.silent_voice()?;
    loop {
        let waiting = || {
            station
                .node
                .get()
                .sessions()
                .rfind(|(_, session)| session.responses.is_empty() && !session.is_over())
                .map(|(handle, _)| handle)
        };
        let handle = station.site.tap.when(waiting).await;
        station.node.act(|agent| {
            agent.act(handle, |session, link| {
                session.set_media(Media::clone(&media));
                [180, 200].into_iter().for_each(|status| session.respond(link, status, |_| {}));
            });
            agent.forget_ended();
        });
    }
}

impl Roles {
    /// Gives the Call-ID that `start` sends to this input.
    fn tracked<T>(&self, track: &Track, start: impl FnOnce() -> T) -> T {
        self.wiretap.follow(Some(track));
        let started = start();
        self.wiretap.follow(None);
        started
    }

    async fn converse(line: &CallLeg) -> FlowResult {
        line.answered().await?;
        // A PSAP need not take UPDATE, and BYE is worth trying whatever has become of it.
        let _ = line.reoffer("UPDATE", |_| {}).await;
        line.hang_up().await
    }

    async fn play(&self, ue: &Ue, flow: Flow, track: &Track) -> FlowResult {
        let lab = &self.site.lab;
        match flow {
            Flow::Register => {
                self.wiretap.bind(ue.call_id(), track);
                ue.register(true).await
            }
            Flow::Call => {
                let dial = ue.call_for_help().preferring(Some(ue.tel_identity())).with_position();
                Self::converse(&self.tracked(track, || dial.send())?).await
            }
            Flow::Anonymous => {
                Self::converse(&self.tracked(track, || ue.call_for_help().with_position().send())?).await
            }
            Flow::Cancel => self.tracked(track, || ue.call_for_help().send())?.cancel().await,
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
                let (msc, number) = eatf.ok_or(Abort::NotApplicable("there is no `e_stn_sr` under [ims]".to_owned()))?;
                let source = self.tracked(track, || ue.call_for_help().transferable().send())?;
                source.answered().await?;
                let subject = Subject::of(ue.imei);
                let target = self.tracked(track, || msc.transfer(&format!("tel:{number}"), subject))?;
                target.answered().await?;
                target.hang_up().await
            }
            Flow::HandsetCall | Flow::HandsetRedirect => Err(Abort::NotApplicable("this flow is for a handset".to_owned())),
        }
    }
}

impl Core {
    /// `lab` has the fuzzer's patience as its `wait`.
    pub fn open(lab: Lab, ims: &Ims, rate: u32) -> FlowResult<Self> {
        let site = RunContext::new(lab, Party::Core);
        site.guard_calls(Scope::Every);
        let (psap, msc, wiretap) = (Psap::open(&site, ims)?, Msc::open(&site, ims)?, Rc::<Mutator>::default());
        msc.iter().for_each(|msc| wiretap.install(&msc.station));
        let ear = wiretap.clone();
        site.tap.observe(false, move |entry, sent| ear.note(entry, sent, false));
        let dispatcher =
            psap.as_ref().map(|psap| tokio::task::spawn_local(dispatch(psap.station.clone())).abort_handle());
        let roles = Rc::new(Roles { site, psap, msc, wiretap });
        Ok(Self { roles, ue: RefCell::default(), pace: Pace::new(rate), dispatcher })
    }

    async fn play_all(&self, inputs: &[Input], tracks: &[Track]) -> FlowResult {
        let (roles, flow) = (&self.roles, inputs[0].flow);
        let kind = match flow {
            Flow::Anonymous => UeKind::Unregistered,
            Flow::Number => UeKind::Normal,
            _ => UeKind::Emergency,
        };
        let ue = Rc::new(Ue::open(&roles.site, kind, roles.site.lab.subscriber.imei)?);
        roles.wiretap.install(&ue.station);
        self.ue.replace(Some(ue.clone()));
        if !matches!(flow, Flow::Anonymous | Flow::Register) {
            // A valid call stands or falls with its registration.
            if inputs[0].changes.is_empty() {
                roles.wiretap.bind(ue.call_id(), &tracks[0]);
            }
            ue.register(flow != Flow::Number).await?;
        }
        // An input that the target puts off has had its answer.
        ue.station.node.act(|agent| agent.link.profile.postpones = false);
        let mut playing = JoinSet::new();
        for (at, track) in tracks.iter().cloned().enumerate() {
            self.pace.turn().await;
            roles.site.until_calls_are_allowed().await;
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
        let end = self.roles.site.guarded(self.play_all(inputs, &tracks)).await;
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

    fn site(&self) -> &RunContext {
        &self.roles.site
    }

    fn wiretap(&self) -> &Mutator {
        &self.roles.wiretap
    }

    async fn clean_up(&self) {
        let (roles, ue) = (&self.roles, self.ue.borrow().clone());
        roles.wiretap.clear();
        let others = [roles.msc.as_ref().map(|msc| &msc.station), roles.psap.as_ref().map(|psap| &psap.station)];
        let stations: Vec<_> = ue.iter().map(|ue| &ue.station).chain(others.into_iter().flatten()).collect();
        stations.iter().for_each(|station| station.node.act(UserAgent::end_all));
        let is_quiet = || stations.iter().all(|station| station.node.get().is_idle()).then_some(());
        roles.site.tap.within(roles.site.lab.timers.wait, is_quiet).await;
        // What is still open would be repeated into the next trial.
        stations.iter().for_each(|station| station.node.act(UserAgent::reset));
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
