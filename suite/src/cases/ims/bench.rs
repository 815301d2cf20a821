//! The roles around a core, and the steps that involve more than one of them.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::rc::Rc;

use crate::cases::Case;
use crate::cases::case::Flow;
use crate::cases::run::{CLEAN_UP, Stage};
use crate::ims::Imei;
use crate::lab::{Ims, Lab};
use crate::roles::{Dial, Halt, Line, Msc, Psap, Site, Station, Step, Ue};
use crate::rules::{Finding, RINGING_TRIES};
use crate::sip::Message;
use crate::stack::Agent;
use crate::trace::{Party, Trace};

/// How many UEs of earlier cases stay up, to answer what comes late.
const LINGERING: usize = 16;

pub struct Bench {
    pub site: Rc<Site>,
    pub(super) pcscf: SocketAddr,
    psap: Option<Psap>,
    msc: Option<Msc>,
    ues: RefCell<VecDeque<Rc<Ue>>>,
    /// The opening call has arrived.
    pub(super) opened: Cell<bool>,
    /// Why there is no emergency registration to be had.
    pub(super) refusal: RefCell<Option<String>>,
}

/// What the core did with a call.
pub(super) enum Fate {
    Delivered(Line),
    /// It rings at a PSAP that imsos does not play.
    Taken,
    Refused(Rc<Message>),
}

impl Bench {
    pub fn open(lab: &Lab, ims: &Ims) -> Step<Self> {
        let site = Site::new(lab.clone(), Party::Core);
        let (pcscf, entry) = (ims.pcscf.0, ims.icscf.unwrap_or(ims.pcscf).0);
        let address = lab.listen.psap.filter(|_| !lab.has_external_psap());
        let psap = address.map(|address| Psap::open(&site, address.0, entry)).transpose()?;
        let msc = ims.e_stn_sr.as_ref().map(|_| Msc::open(&site, entry)).transpose()?;
        let (ues, opened, refusal) = Default::default();
        Ok(Self { site, pcscf, psap, msc, ues, opened, refusal })
    }

    pub fn is_open(&self) -> bool {
        self.opened.get()
    }

    pub(super) fn lab(&self) -> &Lab {
        &self.site.lab
    }

    pub(super) fn psap(&self) -> Step<&Psap> {
        self.psap.as_ref().ok_or_else(|| Halt::Skip("imsos does not play the PSAP (`external_psap`)".to_owned()))
    }

    pub(super) fn msc(&self) -> Step<&Msc> {
        self.msc.as_ref().ok_or_else(|| Halt::Skip("there is no `e_stn_sr` under [ims]".to_owned()))
    }

    /// A UE on a fresh port, with no registration.
    pub(super) fn ue(&self) -> Step<Rc<Ue>> {
        self.ue_with(self.lab().subscriber.imei)
    }

    pub(super) fn ue_with(&self, imei: Imei) -> Step<Rc<Ue>> {
        let ue = Rc::new(Ue::open(&self.site, self.pcscf, imei)?);
        self.ues.borrow_mut().push_back(ue.clone());
        Ok(ue)
    }

    pub(super) async fn registered_ue(&self) -> Step<Rc<Ue>> {
        let ue = self.ue()?;
        ue.register(false).await.map(|()| ue)
    }

    pub(super) async fn emergency_ue(&self) -> Step<Rc<Ue>> {
        self.register_for_emergency(self.ue()?).await
    }

    pub(super) fn require_emergency_registration(&self) -> Step {
        self.refusal.borrow().clone().map_or(Ok(()), |refusal| Err(Halt::Skip(refusal)))
    }

    pub(super) async fn register_for_emergency(&self, ue: Rc<Ue>) -> Step<Rc<Ue>> {
        self.require_emergency_registration()?;
        ue.register(true).await.map(|()| ue)
    }

    /// Places a call and waits to see what becomes of it.
    pub(super) async fn place(&self, dial: Dial<'_>) -> Step<(Line, Fate)> {
        let may_be_ignored = dial.is_anonymous() && self.lab().declared.anonymous_calls != Some(true);
        let caller = dial.send()?;
        let refusal =
            || caller.outcome().filter(|outcome| !outcome.is_success()).map(|refusal| Ok(Fate::Refused(refusal)));
        let fate = self.site.expect("call at the PSAP and no final response", || match &self.psap {
            Some(psap) => psap.next_call().map(|line| line.map(Fate::Delivered)).or_else(refusal),
            None => caller.has_status(180..300).then_some(Ok(Fate::Taken)).or_else(refusal),
        });
        match fate.await {
            Err(_) if caller.has_status(101..300) && self.psap.is_some() => {
                Err(Halt::Stop(super::guard::STRANGER.to_owned()))
            }
            Err(_) if may_be_ignored => Err(Self::unserved("ignores")),
            fate => Ok((caller, fate??)),
        }
    }

    /// Waits for the call from the CS domain that `caller` has placed.
    pub(super) async fn arrival(&self, caller: &Line, psap: &Psap) -> Step<Line> {
        let refusal =
            || caller.outcome().map(|refusal| Err(Halt::Stall(format!("the call ended with {}", refusal.summary()))));
        self.site.expect("call at the PSAP", || psap.next_call().or_else(refusal)).await?
    }

    fn unserved(how: &str) -> Halt {
        Halt::Skip(format!("the core {how} this unregistered call, as its policy may; see `anonymous_calls`"))
    }

    /// Why a case that needs the call at the PSAP ends at this refusal.
    fn refused(&self, anonymous: bool, refusal: &Message) -> Halt {
        match refusal.status() {
            _ if anonymous && self.lab().declared.anonymous_calls != Some(true) => Self::unserved("refuses"),
            Some(380) => Halt::Skip("the core answers this call with 380, as its policy may".to_owned()),
            _ => Halt::Stall(format!("the call ended with {}", refusal.summary())),
        }
    }

    /// Places a call that must get to our PSAP. Returns the caller's end and the PSAP's.
    pub(super) async fn deliver(&self, dial: Dial<'_>) -> Step<(Line, Line)> {
        self.psap()?;
        let anonymous = dial.is_anonymous();
        match self.place(dial).await? {
            (caller, Fate::Delivered(psap)) => Ok((caller, psap)),
            (caller, _) => Err(self.refused(anonymous, &*caller.concluded().await?)),
        }
    }

    /// Rings until the caller hears it: a 180 is not repeated by any transaction.
    pub(super) async fn ring(&self, caller: &Line, psap: &Line) -> Step {
        let heard = || (caller.has_status(180..183) || caller.has_status(200..700)).then_some(());
        let timers = self.lab().timers;
        psap.ring().await?;
        let repeat = async {
            while self.site.tap.within(timers.t1, heard).await.is_none() {
                psap.ring().await?;
            }
            Ok(())
        };
        // The rules decide whether anything is missing: a 183 may have come in its place.
        tokio::time::timeout(timers.wait, repeat).await.unwrap_or(Ok(()))
    }

    pub(super) async fn answer(&self, caller: &Line, psap: &Line) -> Step {
        self.ring(caller, psap).await?;
        let (acknowledged, answered) = tokio::join!(psap.answer(), caller.answered());
        acknowledged.and(answered)
    }

    /// Places a call and brings it up. Returns the caller's end and the PSAP's.
    pub(super) async fn connect(&self, dial: Dial<'_>) -> Step<(Line, Line)> {
        let (caller, psap) = self.deliver(dial).await?;
        self.answer(&caller, &psap).await.map(|()| (caller, psap))
    }

    /// `first` hangs up, and `second` must hear of it.
    pub(super) async fn release(&self, first: &Line, second: &Line) -> Step {
        let (sent, heard) = tokio::join!(first.hang_up(), second.released());
        sent.and(heard)
    }

    /// Takes a call that is under way to its end. Returns the refusal, if that is what it got.
    pub(super) async fn see_through(&self, caller: &Line, fate: Fate) -> Step<Option<Rc<Message>>> {
        match fate {
            Fate::Delivered(psap) => {
                self.answer(caller, &psap).await?;
                self.release(caller, &psap).await?;
            }
            Fate::Taken => {
                caller.answered().await?;
                caller.hang_up().await?;
            }
            Fate::Refused(refusal) => {
                self.site.settle().await?;
                return Ok(Some(refusal));
            }
        }
        Ok(None)
    }

    /// A whole call: it rings, is answered, and the caller hangs up.
    pub(super) async fn complete(&self, dial: Dial<'_>) -> Step {
        let anonymous = dial.is_anonymous();
        let (caller, fate) = self.place(dial).await?;
        self.see_through(&caller, fate).await?.map_or(Ok(()), |refusal| Err(self.refused(anonymous, &refusal)))
    }

    /// Whole calls, until one shows whether the core passes the ringing on.
    pub(super) async fn complete_with_ringing<'a>(&self, dial: impl Fn() -> Dial<'a>) -> Step {
        for _ in 0..RINGING_TRIES {
            let (caller, psap) = self.connect(dial()).await?;
            self.release(&caller, &psap).await?;
            if caller.has_status(101..200) || psap.invite().is_proxied(&caller.invite()) {
                break;
            }
        }
        Ok(())
    }

    /// A whole call, or a refusal for the rules to judge.
    pub(super) async fn attempt(&self, dial: Dial<'_>) -> Step {
        if dial.is_anonymous() && self.lab().declared.anonymous_calls != Some(true) {
            return self.complete(dial).await;
        }
        let (caller, fate) = self.place(dial).await?;
        self.see_through(&caller, fate).await.map(drop)
    }

    /// Places a call that is no emergency, and waits for the first sign of what the core does with it.
    pub(super) async fn try_ordinary(&self, dial: Dial<'_>) -> Step {
        let caller = dial.send()?;
        let arrived = || self.psap.as_ref().and_then(Psap::next_call).is_some();
        self.site.expect("response to the call", || (caller.has_status(180..700) || arrived()).then_some(())).await?;
        self.site.settle().await
    }

    /// The PSAP refuses the call, and each further try of the core, until the caller has a final response.
    pub(super) async fn turn_down(&self, dial: Dial<'_>, status: u16) -> Step {
        let (caller, line) = self.deliver(dial).await?;
        self.refuse_each(&caller, line, |line| line.refuse(status)).await
    }

    pub(super) async fn refuse_each(&self, caller: &Line, mut line: Line, refuse: impl Fn(&Line)) -> Step {
        loop {
            refuse(&line);
            let psap = self.psap()?;
            let next = || caller.outcome().map(|_| None).or_else(|| psap.next_call().map(Some));
            match self.site.expect("final response at the UE", next).await? {
                Some(another) => line = another?,
                None => return Ok(()),
            }
        }
    }

    fn stations(&self) -> Vec<Rc<Station>> {
        let ues = self.ues.borrow();
        ues.iter()
            .map(|ue| &ue.station)
            .chain(self.psap.as_ref().map(|psap| &psap.station))
            .chain(self.msc.as_ref().map(|msc| &msc.station))
            .cloned()
            .collect()
    }
}

impl Stage for Bench {
    fn site(&self) -> &Site {
        &self.site
    }

    async fn play(&self, case: &Case) -> Step {
        let Flow::Ims(flow) = &case.flow else { return Err(Halt::Skip("the lab has no handset".to_owned())) };
        flow(self).await
    }

    async fn guarded(&self, flow: impl Future<Output = Step>) -> Step {
        tokio::select! {
            biased;
            reason = self.guard() => Err(Halt::Stop(reason)),
            end = flow => end,
        }
    }

    async fn explain(&self, end: Step, _: &Trace) -> Step {
        self.stop_if_lost(end).await
    }

    /// Until one call has arrived, wrong routing is as likely the lab's doing as the core's.
    fn doubts(&self, finding: &Finding) -> bool {
        !self.is_open() && finding.rule.id == "route.reaches-psap"
    }

    async fn clean_up(&self) {
        let stations = self.stations();
        let is_quiet = |station: &Rc<Station>| station.node.get().is_idle();
        self.psap.iter().for_each(|psap| psap.set_silent(false));
        stations.iter().for_each(|station| station.node.act(Agent::end_all));
        self.site.tap.within(CLEAN_UP, || stations.iter().all(is_quiet).then_some(())).await;
        let registered: Vec<_> = self.ues.borrow().iter().filter(|ue| ue.must_deregister()).cloned().collect();
        for ue in registered {
            // Whether the core lets go is not what any case is about.
            let _ = tokio::time::timeout(CLEAN_UP, ue.deregister()).await;
        }
        self.psap.iter().for_each(|psap| psap.station.node.act(Agent::forget_ended));
        self.msc.iter().for_each(|msc| msc.station.node.act(Agent::forget_ended));
        let mut ues = self.ues.borrow_mut();
        let surplus = ues.len().saturating_sub(LINGERING);
        ues.drain(..surplus);
    }
}
