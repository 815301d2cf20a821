//! Plays inputs at a rate while it watches the target, and stops at the first sign of harm.

use std::collections::VecDeque;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::finding::Symptom;
use super::flows::{self, Flow};
use super::heartbeat::{Heartbeat, Sign};
use super::input::Input;
use super::pace::{Congestion, Pace};
use super::play::{FuzzTarget, Round, Track};
use super::probe::{self, Reports};
use crate::lab::Lab;
use crate::roles::{Abort, FlowResult};

const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// How long after an input its harm may show.
pub const LONGEST_DELAY: Duration = Duration::from_secs(5);
/// The most inputs that are remembered as suspects, and the most that are in flight.
const MAX_REMEMBERED: usize = 8000;
const MAX_IN_FLIGHT: usize = 2000;
/// How long a hurried input is still waited for, beyond the time of a few valid calls.
const GRACE: Duration = Duration::from_millis(30);

pub enum Trouble {
    Sign(Sign),
    Abort(Abort),
}

impl From<Sign> for Trouble {
    fn from(sign: Sign) -> Self {
        Self::Sign(sign)
    }
}

impl From<Abort> for Trouble {
    fn from(abort: Abort) -> Self {
        Self::Abort(abort)
    }
}

pub type Watched<T = ()> = Result<T, Trouble>;

enum Finished {
    Input(Rc<Track>, FlowResult),
    Beat(Rc<Track>, FlowResult),
    Probe(std::time::Instant, FlowResult<Option<String>>),
}

pub struct Watch<T> {
    pub target: Rc<T>,
    pub pace: Pace,
    pub congestion: Congestion,
    /// How long a valid call takes with its registration.
    pub usual: Duration,
    pub reports: Reports,
    /// The flows whose valid beginning has failed too often for no reason that could be found.
    pub unsteady_flows: Vec<String>,
    round: Option<Round>,
    heartbeat: Heartbeat,
    /// Beats begin by themselves at each tick.
    is_beating: bool,
    next_tick: Instant,
    /// `None` while the hook runs.
    next_probe: Option<Instant>,
    tasks: JoinSet<Finished>,
    in_flight: Vec<Rc<Track>>,
    history: VecDeque<Rc<Track>>,
}

impl<T: FuzzTarget> Watch<T> {
    pub fn new(target: Rc<T>, rate: u32) -> Self {
        let interval = Duration::from_secs(1) / rate;
        Self {
            pace: Pace::new(interval),
            congestion: Congestion::new(),
            usual: target.context().lab.timers.wait,
            reports: Reports::new(),
            unsteady_flows: Vec::new(),
            round: None,
            heartbeat: Heartbeat::new(target.context().lab.fuzz.gap, interval),
            is_beating: false,
            next_tick: Instant::now(),
            next_probe: Some(Instant::now() + PROBE_INTERVAL),
            tasks: JoinSet::new(),
            in_flight: Vec::new(),
            history: VecDeque::new(),
            target,
        }
    }

    pub fn lab(&self) -> &Lab {
        &self.target.context().lab
    }

    /// Begins a beat, or a valid call with its registration if there is no round.
    fn start_beat(&mut self, round: Option<Round>, usual: Duration) {
        let (target, track) = (self.target.clone(), Track::unchanged());
        self.heartbeat.add(track.clone(), if T::IS_TIMED { usual } else { Duration::MAX });
        self.tasks.spawn_local(async move {
            let end = match round {
                Some(round) => target.beat(round, &track).await,
                None => target.valid_call(&track).await,
            };
            Finished::Beat(track, end)
        });
    }

    fn start_probe(&mut self) {
        let target = self.target.clone();
        self.next_probe = None;
        self.tasks.spawn_local(async move {
            let began = std::time::Instant::now();
            Finished::Probe(began, probe::run(&target.context().lab).await)
        });
    }

    fn tick(&mut self) -> Watched {
        self.heartbeat.note_delay(self.next_tick.elapsed());
        self.next_tick = Instant::now() + self.heartbeat.interval;
        // While the guard holds calls back, a valid call may be waiting for it.
        if !self.target.context().may_call() {
            return Ok(());
        }
        self.heartbeat.tick()?;
        if let Some(round) = self.round.filter(|round| self.is_beating && self.target.has_heartbeat(*round)) {
            self.start_beat(Some(round), self.usual);
        }
        if self.lab().fuzz.probe.is_some() && self.next_probe.is_some_and(|due| due <= Instant::now()) {
            self.start_probe();
        }
        Ok(())
    }

    /// An input is a valid call until its first change, so it shows a target that harms only the next call.
    fn review_input(&self, track: &Track, end: &FlowResult) -> Result<(), Sign> {
        let reaction = track.reaction();
        let was_valid = track.changed.get().is_none() || reaction.is_refused_unchanged;
        let is_valid_so_far = was_valid && !self.unsteady_flows.contains(&track.input.flow);
        let is_needed = flows::find(&track.input.flow).is_some_and(Flow::is_emergency_at_core);
        let has_failed = matches!(end, Err(Abort::Unexpected(_) | Abort::Timeout(_))) && !reaction.is_through;
        if self.is_beating && is_valid_so_far && has_failed && is_needed {
            return Err(Sign::of_lost_call(reaction.refusal, track.began - self.heartbeat.interval, false));
        }
        if reaction.silence >= self.lab().fuzz.gap * 4 / 5 {
            let detail = "the handset silent for a while".to_owned();
            return Err(Sign { detail, ..Sign::of_lost_call(None, track.began, false) });
        }
        Ok(())
    }

    fn on_finished(&mut self, finished: Finished) -> Watched {
        match finished {
            Finished::Input(_, Err(stop @ Abort::StopRun(_))) | Finished::Beat(_, Err(stop @ Abort::StopRun(_))) => {
                Err(stop.into())
            }
            Finished::Input(track, end) => {
                track.note(|reaction| reaction.is_complete = end.is_ok());
                track.is_over.set(true);
                self.in_flight.retain(|other| !Rc::ptr_eq(other, &track));
                if let Some(has_lost_one) = track.reaction().has_lost_first_message() {
                    self.congestion.note(has_lost_one);
                }
                Ok(self.review_input(&track, &end)?)
            }
            Finished::Beat(track, _) => {
                track.is_over.set(true);
                Ok(self.heartbeat.review()?)
            }
            Finished::Probe(began, report) => {
                self.next_probe = Some(Instant::now() + PROBE_INTERVAL);
                let well_at = self.reports.quiet_at;
                let Some(news) = self.reports.note(began, report?) else { return Ok(()) };
                let detail = format!("trouble that the `probe` hook reports ({news})");
                Err(Sign { symptom: Symptom::Probe, detail, refusal: None, well_at, is_certain: true }.into())
            }
        }
    }

    /// Waits for the next thing that happens.
    async fn step(&mut self) -> Watched {
        tokio::select! {
            biased;
            () = sleep_until(self.next_tick) => self.tick(),
            Some(finished) = self.tasks.join_next() => {
                self.on_finished(finished.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic())))
            }
        }
    }

    /// Watches the target until `work` is done.
    pub async fn during(&mut self, work: impl Future<Output = ()>) -> Watched {
        let mut work = pin!(work);
        loop {
            tokio::select! {
                biased;
                stepped = self.step() => stepped?,
                () = &mut work => return Ok(()),
            }
        }
    }

    async fn until(&mut self, is_done: impl Fn(&Self) -> bool) -> Watched {
        while !is_done(self) {
            self.step().await?;
        }
        Ok(())
    }

    /// Waits for each input to end by its own patience.
    pub async fn drain(&mut self) -> Watched {
        self.until(|watch| watch.in_flight.is_empty()).await
    }

    fn grace(&self) -> Duration {
        GRACE + self.usual * 3
    }

    /// Waits until the inputs have ended, or the target has had time enough to act on them.
    pub async fn let_inputs_act(&mut self) -> Watched {
        let end = Instant::now() + self.grace();
        tokio::time::timeout_at(end, self.drain()).await.unwrap_or(Ok(()))
    }

    /// One valid call alone, which is late after `usual` and most of the gap.
    async fn lone_beat(&mut self, round: Option<Round>, usual: Duration) -> Watched {
        let was_beating = std::mem::replace(&mut self.is_beating, false);
        self.until(|watch| watch.heartbeat.is_idle()).await?;
        self.start_beat(round, usual);
        self.next_tick = Instant::now() + self.heartbeat.interval;
        self.until(|watch| watch.heartbeat.is_idle()).await?;
        // A handset's valid call is not over until it has hung up.
        if !T::IS_TIMED {
            self.until(|watch| watch.tasks.is_empty()).await?;
        }
        self.is_beating = was_beating;
        Ok(())
    }

    /// A valid call from its registration on, which may take `usual`. Returns how long it took.
    pub async fn check_within(&mut self, usual: Duration) -> Watched<Duration> {
        let began = Instant::now();
        self.lone_beat(None, usual).await.map(|()| began.elapsed())
    }

    /// Shows that the target is well after the inputs so far. The calls' registration is left as it is.
    pub async fn check(&mut self) -> Watched {
        match self.round {
            Some(Round::Calls) => self.lone_beat(self.round, self.usual).await,
            // A valid call has followed the latest input already.
            Some(Round::Alone) => Ok(()),
            _ => {
                self.drain().await?;
                self.lone_beat(None, self.usual).await
            }
        }
    }

    /// Runs the `probe` hook once more from now on.
    pub async fn probe(&mut self) -> Watched {
        if self.lab().fuzz.probe.is_some() {
            self.until(|watch| watch.next_probe.is_some()).await?;
            self.start_probe();
            self.until(|watch| watch.next_probe.is_some()).await?;
        }
        Ok(())
    }

    /// Ends the round, with a valid call from the registration on.
    pub async fn end_round(&mut self) -> Watched {
        let Some(round) = self.round else { return Ok(()) };
        // An input that only spells a call in another way is judged by whether it gets through.
        for track in self.in_flight.iter().filter(|track| !track.input.is_respelling()) {
            track.hurry(self.grace());
        }
        self.drain().await?;
        if round != Round::Alone {
            self.lone_beat(None, self.usual).await?;
        }
        let target = self.target.clone();
        self.during(target.leave(round)).await?;
        (self.round, self.is_beating) = (None, false);
        Ok(())
    }

    async fn begin_round(&mut self, round: Round) -> Watched {
        self.end_round().await?;
        if round == Round::Calls || (round == Round::Alone && T::IS_TIMED) {
            self.lone_beat(None, self.usual).await?;
        }
        (self.round, self.is_beating) = (Some(round), true);
        let target = self.target.clone();
        self.during(target.enter(round)).await
    }

    pub fn track_for(&self, input: Input) -> Rc<Track> {
        let fuzz = &self.lab().fuzz;
        // A call that is only slow has not been lost.
        let for_whole_call = fuzz.patience.max(fuzz.gap * 2 + self.usual * 2);
        let patience = if input.is_respelling() { for_whole_call } else { fuzz.patience };
        Track::new(input, patience)
    }

    /// Starts an input when its turn has come. One that must be alone is played to its end, with a valid call after it.
    pub async fn play(&mut self, track: &Rc<Track>) -> Watched {
        let round = self.target.round_of(&track.input);
        if self.round != Some(round) {
            self.begin_round(round).await?;
        }
        let turn = self.pace.next_turn(&self.congestion);
        self.during(async {
            if turn > Instant::now() { sleep_until(turn).await } else { tokio::task::yield_now().await }
        })
        .await?;
        self.until(|watch| watch.is_ready()).await?;
        let (target, own) = (self.target.clone(), track.clone());
        self.tasks.spawn_local(async move {
            let end = target.play(&own).await;
            Finished::Input(own, end)
        });
        track.is_started.set(true);
        self.in_flight.push(track.clone());
        self.history.push_back(track.clone());
        let oldest = self.heartbeat.well_at().min(if self.lab().fuzz.probe.is_some() {
            self.reports.quiet_at
        } else {
            track.began
        });
        let is_too_old = |old: &Rc<Track>| old.is_over.get() && old.latest_message.get() + LONGEST_DELAY * 3 < oldest;
        while self.history.len() > MAX_REMEMBERED || self.history.front().is_some_and(is_too_old) {
            self.history.pop_front();
        }
        if round == Round::Alone {
            self.drain().await?;
            self.lone_beat(None, self.usual).await?;
        }
        Ok(())
    }

    fn is_ready(&self) -> bool {
        !self.heartbeat.is_faltering() && self.in_flight.len() < MAX_IN_FLIGHT && self.target.context().may_call()
    }

    /// The changed inputs that have sent or received anything since then, in the order in which they were started.
    pub fn suspects(&self, since: std::time::Instant) -> Vec<Input> {
        let recent =
            self.history.iter().filter(|track| track.changed.get().is_some() && track.latest_message.get() >= since);
        recent.map(|track| track.input.clone()).collect()
    }

    /// The time between two inputs in the run's busiest second since then.
    pub fn busiest_interval(&self, since: std::time::Instant) -> Duration {
        let starts = Vec::from_iter(self.history.iter().map(|track| track.began).filter(|began| *began >= since));
        self.pace.busiest_interval(&starts)
    }

    /// Gives up all that is in flight, and takes away what the round has left behind. Nothing is watched meanwhile.
    ///
    /// If the guard raises the alarm, nothing is taken away: the clean-up needs the calls, to hang up reliably.
    pub async fn halt(&mut self) -> FlowResult {
        // Hanging up on a call that is in doubt would raise the alarm.
        self.target.context().guarded(async { Ok(()) }).await?;
        self.tasks.shutdown().await;
        for track in self.in_flight.drain(..) {
            track.was_given_up.set(true);
            track.is_over.set(true);
        }
        self.heartbeat.forget();
        (self.round, self.is_beating, self.next_probe) = (None, false, Some(Instant::now() + PROBE_INTERVAL));
        self.target.stop().await;
        Ok(())
    }

    /// Forgets the inputs so far, as none of them is a suspect any more.
    pub fn clear_history(&mut self) {
        self.history.clear();
        self.pace = Pace::new(self.pace.interval);
    }
}
