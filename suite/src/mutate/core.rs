//! The flows against a core. Many are in flight on one registration, and a PSAP answers whatever arrives.

use std::cell::RefCell;
use std::collections::HashSet;
use std::net::SocketAddr;
use std::rc::Rc;

use tokio::task::{AbortHandle, JoinSet};

use super::input::{Flow, Input};
use super::wiretap::{Reaction, Track, Tracked, Wiretap};
use super::{Pace, Victim};
use crate::cases::STRANGER;
use crate::lab::{Ims, Lab};
use crate::roles::{Form, Halt, Line, Msc, Psap, Site, Station, Step, Subject, Ue};
use crate::sip::Message;
use crate::stack::{Agent, Media};
use crate::trace::Party;

/// Tells whether our PSAP accounts for each call that rings at the UE.
#[derive(Default)]
struct Ledger {
    placed: HashSet<String>,
    taken: HashSet<String>,
    /// The calls at the PSAP whose Call-ID a B2BUA has changed.
    credit: usize,
    has_stranger: bool,
}

impl Ledger {
    fn note(&mut self, party: Party, message: &Message, sent: bool) {
        let is_new_call = message.is("INVITE") && message.tag("To").is_none();
        let is_taking = matches!(message.status(), Some(180 | 200..300)) && message.transaction_method() == "INVITE";
        match (party, sent) {
            (Party::Ue, true) if is_new_call => drop(self.placed.insert(message.call_id().to_owned())),
            (Party::Psap, false) if message.is("INVITE") && self.taken.insert(message.call_id().to_owned()) => {
                self.credit += usize::from(!self.placed.contains(message.call_id()));
            }
            (Party::Ue, false)
                if is_taking
                    && self.placed.contains(message.call_id())
                    && self.taken.insert(message.call_id().to_owned()) =>
            {
                self.has_stranger |= self.credit == 0;
                self.credit = self.credit.saturating_sub(1);
            }
            _ => {}
        }
    }
}

struct Roles {
    site: Rc<Site>,
    pcscf: SocketAddr,
    psap: Option<Psap>,
    msc: Option<Msc>,
    wiretap: Rc<Wiretap>,
}

pub struct Core {
    roles: Rc<Roles>,
    ue: RefCell<Option<Rc<Ue>>>,
    ledger: Rc<RefCell<Ledger>>,
    pace: Pace,
    dispatcher: Option<AbortHandle>,
}

/// Rings and answers each call at once.
async fn dispatch(station: Rc<Station>) -> Step {
    let (media, _port) = station.voice()?;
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
                session.media = Some(Media::clone(&media));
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

    async fn converse(line: &Line) -> Step {
        line.answered().await?;
        // A PSAP need not take UPDATE, and BYE is worth trying whatever has become of it.
        let _ = line.reoffer("UPDATE", |_| {}).await;
        line.hang_up().await
    }

    async fn play(&self, ue: &Ue, flow: Flow, track: &Track) -> Step {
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
                    .ok_or(Halt::Skip("`emergency_numbers` is empty".to_owned()))?;
                let line = self.tracked(track, || ue.dial(number, Form::Tel).send())?;
                if line.concluded().await?.status() == Some(380) { Ok(()) } else { Self::converse(&line).await }
            }
            Flow::Transfer => {
                let eatf = self.msc.as_ref().zip(lab.ims.as_ref().and_then(|ims| ims.e_stn_sr.as_ref()));
                let (msc, number) = eatf.ok_or(Halt::Skip("there is no `e_stn_sr` under [ims]".to_owned()))?;
                let source = self.tracked(track, || ue.call_for_help().transferable().send())?;
                source.answered().await?;
                let subject = Subject { imei: Some(ue.imei), has_msisdn: true, by_mgcf: false };
                let target = self.tracked(track, || msc.transfer(&format!("tel:{number}"), subject))?;
                target.answered().await?;
                target.hang_up().await
            }
            Flow::HandsetCall | Flow::HandsetRedirect => Err(Halt::Skip("this flow is for a handset".to_owned())),
        }
    }
}

impl Core {
    /// `lab` has the fuzzer's patience as its `wait`.
    pub fn open(lab: Lab, ims: &Ims, rate: u32) -> Step<Self> {
        let (site, entry) = (Site::new(lab, Party::Core), ims.icscf.unwrap_or(ims.pcscf).0);
        let address = site.lab.listen.psap.filter(|_| !ims.external_psap);
        let psap = address.map(|address| Psap::open(&site, address.0, entry)).transpose()?;
        let msc = ims.e_stn_sr.as_ref().map(|_| Msc::open(&site, entry)).transpose()?;
        let (wiretap, ledger) = (Rc::<Wiretap>::default(), Rc::<RefCell<Ledger>>::default());
        msc.iter().for_each(|msc| wiretap.install(&msc.station));
        let (ear, book) = (wiretap.clone(), ledger.clone());
        site.tap.observe(false, move |entry, sent| {
            book.borrow_mut().note(if sent { entry.from } else { entry.to }, &entry.message, sent);
            ear.note(entry, sent, false);
        });
        let dispatcher =
            psap.as_ref().map(|psap| tokio::task::spawn_local(dispatch(psap.station.clone())).abort_handle());
        let roles = Rc::new(Roles { site, pcscf: ims.pcscf.0, psap, msc, wiretap });
        Ok(Self { roles, ue: RefCell::default(), ledger, pace: Pace::new(rate), dispatcher })
    }

    fn is_alone(&self) -> Step {
        let has_stranger = self.ledger.borrow().has_stranger && self.roles.psap.is_some();
        if has_stranger { Err(Halt::Stop(STRANGER.to_owned())) } else { Ok(()) }
    }

    async fn play_all(&self, inputs: &[Input], tracks: &[Track]) -> Step {
        let (roles, flow) = (&self.roles, inputs[0].flow);
        let ue = Rc::new(Ue::open(&roles.site, roles.pcscf, roles.site.lab.subscriber.imei)?);
        roles.wiretap.install(&ue.station);
        self.ue.replace(Some(ue.clone()));
        if !matches!(flow, Flow::Anonymous | Flow::Register) {
            // A valid call stands or falls with its registration.
            if inputs[0].changes.is_empty() {
                roles.wiretap.bind(ue.call_id(), &tracks[0]);
            }
            ue.register(flow != Flow::Number).await?;
        }
        let mut playing = JoinSet::new();
        for (at, track) in tracks.iter().cloned().enumerate() {
            self.pace.turn().await;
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

impl Victim for Core {
    const BATCH: usize = 400;

    fn flows(&self) -> Vec<Flow> {
        vec![Flow::Call, Flow::Anonymous, Flow::Register, Flow::Cancel, Flow::Number, Flow::Transfer]
    }

    async fn trial(&self, inputs: &[Input]) -> Step<Vec<Reaction>> {
        let tracks = Vec::from_iter(inputs.iter().map(Tracked::new));
        let end = tokio::select! {
            biased;
            stranger = self.roles.site.tap.when(|| self.is_alone().err()) => Err(stranger),
            end = self.play_all(inputs, &tracks) => end,
        };
        self.clean_up().await;
        match end.and(self.is_alone()) {
            Err(stop @ Halt::Stop(_)) => Err(stop),
            _ => Ok(tracks.iter().map(|track| track.borrow().reaction.clone()).collect()),
        }
    }

    async fn valid(&self, flow: Flow) -> Step<Reaction> {
        Ok(self.trial(&[Input::valid(flow)]).await?.remove(0))
    }

    async fn revive(&self) -> Step {
        Ok(())
    }

    fn site(&self) -> &Site {
        &self.roles.site
    }

    fn wiretap(&self) -> &Wiretap {
        &self.roles.wiretap
    }

    async fn clean_up(&self) {
        let (roles, ue) = (&self.roles, self.ue.borrow().clone());
        roles.wiretap.clear();
        let others = [roles.msc.as_ref().map(|msc| &msc.station), roles.psap.as_ref().map(|psap| &psap.station)];
        let stations: Vec<_> = ue.iter().map(|ue| &ue.station).chain(others.into_iter().flatten()).collect();
        stations.iter().for_each(|station| station.node.act(Agent::end_all));
        let is_quiet = || stations.iter().all(|station| station.node.get().is_idle()).then_some(());
        roles.site.tap.within(roles.site.lab.timers.wait, is_quiet).await;
        // What is still open would be repeated into the next trial.
        stations.iter().for_each(|station| station.node.act(Agent::reset));
        if let Some(ue) = self.ue.take().filter(|ue| ue.must_deregister()) {
            let _ = ue.deregister().await;
        }
        let mut ledger = self.ledger.borrow_mut();
        *ledger = Ledger { has_stranger: ledger.has_stranger, ..Ledger::default() };
    }
}

impl Drop for Core {
    fn drop(&mut self) {
        self.dispatcher.iter().for_each(AbortHandle::abort);
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    #[rstest]
    #[case::proxy(&["a", "b"], false)]
    #[case::b2bua(&["x", "y"], false)]
    #[case::one_went_elsewhere(&["a"], true)]
    #[case::one_went_elsewhere_behind_a_b2bua(&["x", "x"], true)]
    fn a_call_that_rings_and_is_not_at_our_psap_has_met_a_stranger(
        #[case] at_psap: &[&str],
        #[case] has_stranger: bool,
    ) {
        let message =
            |start: &str, id: &str| Message::parse(format!("{start}\r\nCall-ID: {id}\r\nCSeq: 1 INVITE\r\n\r\n"));
        let mut ledger = Ledger::default();
        ["a", "b"].iter().for_each(|id| ledger.note(Party::Ue, &message("INVITE urn:service:sos SIP/2.0", id), true));
        at_psap.iter().for_each(|id| ledger.note(Party::Psap, &message("INVITE urn:service:sos SIP/2.0", id), false));
        ["a", "a", "b"].iter().for_each(|id| ledger.note(Party::Ue, &message("SIP/2.0 180 Ringing", id), false));
        assert_eq!(ledger.has_stranger, has_stranger);
    }
}
