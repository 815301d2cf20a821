//! Plays suspects again, slowly and one at a time, and brings the target back if they have harmed it.

use std::rc::Rc;
use std::time::{Duration, Instant};

use super::finding::Symptom;
use super::heartbeat::Sign;
use super::input::Input;
use super::oracle::Oracle;
use super::pace::Pace;
use super::play::{Fate, FuzzTarget, Reaction, Track};
use super::watch::{Trouble, Watch, Watched};
use crate::roles::{Abort, FlowResult, hook};
use crate::trace::Trace;

/// The pause between two tries of the valid call.
const RETRY: Duration = Duration::from_millis(100);
/// The least time for which the target is watched after the last input. Its last TCP segment may still be on its way.
const SETTLE: Duration = Duration::from_millis(60);
/// So many valid calls in a row show that the target is back.
const STEADY_CALLS: usize = 3;

/// How suspects are played.
#[derive(Clone, Copy)]
pub struct Care {
    /// The least time between two inputs.
    pub interval: Duration,
    /// A valid call follows each input. Otherwise they are played as in the run, with many in flight.
    pub is_one_at_a_time: bool,
    /// How long the target is watched after the last.
    pub linger: Duration,
    /// The `probe` hook runs after each.
    pub probes_each: bool,
}

/// What suspects have done.
pub struct Seen {
    pub symptom: Symptom,
    pub detail: String,
    pub refusal: Option<u16>,
    /// How many of them had been started by then.
    pub played: usize,
    /// That of the last of those.
    pub reaction: Reaction,
}

pub struct Trials<T> {
    pub watch: Watch<T>,
    pub oracle: Oracle,
    /// The latest inputs that have harmed the target, and the valid calls around them.
    pub trace: Option<Trace>,
    /// What came of the last input of the latest trial.
    pub latest: Reaction,
    /// Whether any input of the latest trial has made a change.
    pub has_made_change: bool,
}

impl<T: FuzzTarget> Trials<T> {
    pub fn new(watch: Watch<T>) -> Self {
        Self { watch, oracle: Oracle::default(), trace: None, latest: Reaction::default(), has_made_change: false }
    }

    async fn play_all(&mut self, inputs: &[Input], care: Care, tracks: &mut Vec<Rc<Track>>) -> Watched {
        for input in inputs {
            let track = self.watch.track_for(input.clone());
            tracks.push(track.clone());
            self.watch.play(&track).await?;
            if care.is_one_at_a_time && tracks.len() < inputs.len() {
                self.watch.let_inputs_act().await?;
                self.watch.check().await?;
                if care.probes_each {
                    self.watch.probe().await?;
                }
            }
        }
        self.watch.drain().await?;
        self.watch.check().await?;
        self.watch.during(tokio::time::sleep(care.linger.max(SETTLE))).await?;
        self.watch.end_round().await?;
        if !care.linger.is_zero() {
            self.watch.check_within(self.watch.usual).await?;
        }
        self.watch.probe().await
    }

    /// Plays inputs, and says what they have done. The target is left as it is.
    pub async fn observe(&mut self, inputs: &[Input], care: Care) -> FlowResult<Option<Seen>> {
        self.watch.target.take_trace();
        let usual_interval = self.watch.pace.interval;
        self.watch.pace = Pace::new(care.interval);
        let mut tracks = Vec::new();
        let end = self.play_all(inputs, care, &mut tracks).await;
        self.watch.pace = Pace::new(usual_interval);
        self.latest = tracks.last().map(|track| track.reaction().clone()).unwrap_or_default();
        self.has_made_change = tracks.iter().any(|track| track.reaction().fates.contains(&Fate::Sent));
        let seen = match end {
            Err(Trouble::Abort(abort)) => return Err(abort),
            Err(Trouble::Sign(Sign { symptom, detail, refusal, .. })) => {
                // The input whose turn had come may not have been started.
                tracks.pop_if(|last| !last.is_started.get());
                let reaction = tracks.last().map(|track| track.reaction().clone()).unwrap_or_default();
                Some(Seen { symptom, detail, refusal, played: tracks.len(), reaction })
            }
            Ok(()) => tracks.iter().enumerate().find_map(|(at, track)| {
                let (symptom, detail) = self.oracle.judge(&track.input, &track.reaction())?;
                Some(Seen { symptom, detail, refusal: None, played: at + 1, reaction: track.reaction().clone() })
            }),
        };
        let outcome = seen.as_ref().map_or("no harm", |seen| &seen.detail);
        match inputs {
            [input] => tracing::info!("trial of {input}: {outcome}"),
            _ => tracing::info!("trial of {} inputs: {outcome}", inputs.len()),
        }
        if seen.is_some() {
            self.trace = Some(self.watch.target.take_trace());
        }
        Ok(seen)
    }

    /// The same, and the target works again afterwards. A symptom of another sort than `sought` does not count.
    pub async fn test(&mut self, inputs: &[Input], sought: Symptom, care: Care) -> FlowResult<Option<Seen>> {
        let trace = self.trace.take();
        let seen = self.observe(inputs, care).await?;
        if seen.as_ref().is_some_and(|seen| seen.symptom.is_harm()) {
            self.recover(sought.is_harm()).await?;
        }
        let is_sought =
            |seen: &Seen| seen.played > 0 && (seen.symptom == sought || (seen.symptom.is_harm() && sought.is_harm()));
        let seen = seen.filter(is_sought);
        if seen.is_none() {
            self.trace = trace;
        }
        Ok(seen)
    }

    /// Makes valid calls until a few in a row go through. One may take `limit`. Returns the time of the quickest.
    async fn steady_calls(&mut self, limit: Duration) -> FlowResult<Option<Duration>> {
        let mut quickest = Duration::MAX;
        for _ in 0..if T::IS_TIMED { STEADY_CALLS } else { 1 } {
            match self.watch.check_within(limit).await {
                Ok(time) => quickest = quickest.min(time),
                Err(Trouble::Abort(abort)) => return Err(abort),
                Err(Trouble::Sign(_)) => {
                    self.watch.halt().await?;
                    return Ok(None);
                }
            }
        }
        Ok(Some(quickest))
    }

    /// Learns how long a valid call takes. Says whether one goes through.
    pub async fn measure(&mut self) -> FlowResult<bool> {
        let time = self.steady_calls(self.watch.lab().timers.wait).await?;
        self.watch.usual = time.unwrap_or(self.watch.usual);
        Ok(time.is_some())
    }

    async fn restart(&mut self) -> FlowResult {
        let lab = self.watch.lab();
        match &lab.fuzz.restart {
            Some(restart) => hook::run(&lab.folder, lab.fuzz.recovery, "restart", restart, &[], "").await.map(drop),
            None => self.watch.target.revive().await,
        }
    }

    /// Brings the target back. Unless it `is_down` for certain, it is restarted only if it has to be. An error other
    /// than `StopRun` means that it stays down.
    pub async fn recover(&mut self, is_down: bool) -> FlowResult {
        self.watch.halt().await?;
        let (began, recovery, mut limit) = (Instant::now(), self.watch.lab().fuzz.recovery, self.watch.usual);
        let mut is_restarted = is_down;
        if is_down {
            self.restart().await?;
        }
        // A target that has only become slow is not down, so each try has more time.
        let time = loop {
            if let Some(time) = self.steady_calls(limit).await? {
                break time;
            } else if !std::mem::replace(&mut is_restarted, true) {
                self.restart().await?;
            } else if began.elapsed() >= recovery {
                let recovery = humantime::format_duration(recovery);
                return Err(Abort::Unexpected(format!("the target is still down after {recovery}")));
            }
            limit = (limit * 2 + RETRY).min(self.watch.lab().timers.wait).min(recovery);
            tokio::time::sleep(RETRY).await;
        };
        if time > self.watch.usual + self.watch.lab().fuzz.gap / 4 {
            self.watch.usual = time;
        }
        // The hook may report the restart, which is no news.
        if let Err(Trouble::Abort(abort)) = self.watch.probe().await {
            return Err(abort);
        }
        self.watch.reports.quiet_at = Instant::now();
        self.watch.clear_history();
        Ok(())
    }
}
