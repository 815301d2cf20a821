//! Valid traffic beside the inputs. A beat that fails, or takes much longer than usual, is the sign of an outage.
//!
//! Time is counted in ticks. None passes while imsos itself stands still, so that is never taken for the target's fault.

use std::rc::Rc;
use std::time::{Duration, Instant};

use super::finding::Symptom;
use super::play::Track;

/// No target gives up on a role of ours that is silent for less: that is T1 (RFC 3261 17.1.1.1).
const STANDSTILL: Duration = Duration::from_millis(500);

/// What suggests that an input has harmed the target.
#[derive(Clone, Debug)]
pub struct Sign {
    pub symptom: Symptom,
    pub detail: String,
    /// The status with which a valid call was refused.
    pub refusal: Option<u16>,
    /// When the target was last known to be well.
    pub well_at: Instant,
    /// The target is down, or has refused a valid call. Otherwise a few lost datagrams would explain it.
    pub is_certain: bool,
}

impl Sign {
    /// A valid call has been refused with this status, or has had no answer.
    pub fn of_lost_call(refusal: Option<u16>, well_at: Instant, is_certain: bool) -> Self {
        let (symptom, detail) = match refusal {
            Some(status @ 500..600) => (Symptom::Errors, format!("{status} for a valid emergency call")),
            Some(status) => (Symptom::Outage, format!("{status} for a valid emergency call")),
            None => (Symptom::Outage, "no valid emergency call going through".to_owned()),
        };
        Self { symptom, detail, refusal, well_at, is_certain }
    }
}

struct Beat {
    track: Rc<Track>,
    ticks: u32,
    usual_ticks: u32,
    /// imsos has stood still meanwhile, so the target may have given the call up for that.
    is_excused: bool,
    /// When the target was last known to be well, as this beat began.
    well_at: Instant,
}

pub struct Heartbeat {
    /// The time between two ticks.
    pub interval: Duration,
    /// A beat is late after so many ticks beyond its usual time.
    late_ticks: u32,
    open: Vec<Beat>,
    /// When the latest beat began that has got through.
    well_at: Instant,
}

impl Heartbeat {
    /// `gap` is the shortest outage that must be seen. Where inputs are few, so are the beats.
    pub fn new(gap: Duration, between_inputs: Duration) -> Self {
        let interval = between_inputs.clamp(gap / 10, gap / 4);
        // An outage may begin just after a beat, and the next one then waits one tick less than the gap.
        let late_ticks =
            (gap.div_duration_f64(interval).round() as u32 * 4 / 5).min(gap.div_duration_f64(interval) as u32 - 1);
        Self { interval, late_ticks, open: Vec::new(), well_at: Instant::now() }
    }

    /// Begins to watch a beat, which takes `usual` when all is well.
    pub fn add(&mut self, track: Rc<Track>, usual: Duration) {
        let usual_ticks = (usual.div_duration_f64(self.interval) * 1.5) as u32;
        self.open.push(Beat { track, ticks: 0, usual_ticks, is_excused: false, well_at: self.well_at });
    }

    pub fn is_idle(&self) -> bool {
        self.open.is_empty()
    }

    pub fn well_at(&self) -> Instant {
        self.well_at
    }

    pub fn forget(&mut self) {
        self.open.clear();
    }

    /// Takes note that a tick has come so much too late.
    pub fn note_delay(&mut self, delay: Duration) {
        if delay >= STANDSTILL {
            for beat in &mut self.open {
                beat.is_excused = true;
            }
        }
    }

    /// Takes note of the beats that have ended. One that has failed is a sign.
    pub fn review(&mut self) -> Result<(), Sign> {
        for beat in self.open.extract_if(.., |beat| beat.track.reaction().is_through) {
            self.well_at = self.well_at.max(beat.track.began);
        }
        self.open.retain(|beat| !(beat.is_excused && beat.track.is_over.get()));
        match self.open.iter().find(|beat| beat.track.is_over.get()) {
            Some(beat) => Err(Sign::of_lost_call(beat.track.reaction().refusal, beat.well_at, true)),
            None => Ok(()),
        }
    }

    pub fn tick(&mut self) -> Result<(), Sign> {
        self.review()?;
        for beat in &mut self.open {
            beat.ticks += 1;
        }
        match self.open.iter().find(|beat| beat.ticks >= beat.usual_ticks.saturating_add(self.late_ticks)) {
            Some(late) => Err(Sign::of_lost_call(None, late.well_at, self.well_at < late.track.began)),
            None => Ok(()),
        }
    }

    /// Whether the target has begun to fall behind. Further inputs would only queue up, and blur the picture.
    pub fn is_faltering(&self) -> bool {
        self.open.iter().any(|beat| beat.ticks > beat.usual_ticks && self.well_at < beat.track.began)
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    /// The tick at which a beat that never gets through is late, and whether that is certain.
    fn late_at(between_inputs: u64, usual: u64, do_later_beats_pass: bool) -> (u32, bool) {
        let mut heartbeat = Heartbeat::new(Duration::from_secs(1), Duration::from_millis(between_inputs));
        heartbeat.add(Track::unchanged(), Duration::from_millis(usual));
        for tick in 1.. {
            let later = Track::unchanged();
            later.note(|reaction| reaction.is_through = do_later_beats_pass);
            heartbeat.add(later, Duration::from_millis(usual));
            if let Err(sign) = heartbeat.tick() {
                return (tick, sign.is_certain);
            }
        }
        unreachable!()
    }

    #[rstest]
    #[case::slightly_late(100, true)]
    #[case::standstill(2000, false)]
    fn a_failed_beat_is_a_sign_unless_imsos_has_stood_still(#[case] delay: u64, #[case] is_sign: bool) {
        let (mut heartbeat, track) = (Heartbeat::new(Duration::from_secs(1), Duration::ZERO), Track::unchanged());
        heartbeat.add(track.clone(), Duration::ZERO);
        heartbeat.note_delay(Duration::from_millis(delay));
        track.is_over.set(true);
        assert_eq!(heartbeat.review().is_err(), is_sign);
    }

    #[rstest]
    #[case::outage(1, 2, false, (8, true))]
    #[case::one_call_held_up(1, 2, true, (8, false))]
    #[case::slow_target(1, 2000, false, (38, true))]
    #[case::few_inputs(1000, 2, false, (3, true))]
    fn a_beat_is_late_within_the_gap(
        #[case] between_inputs: u64,
        #[case] usual: u64,
        #[case] do_later_beats_pass: bool,
        #[case] expected: (u32, bool),
    ) {
        assert_eq!(late_at(between_inputs, usual, do_later_beats_pass), expected);
    }
}
