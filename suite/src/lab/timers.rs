//! The `[timers]` table.

use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::values::{duration, some_duration, text, time_from};

/// A transaction ends at 64 times T1, which leaves room for so many repeats of an INVITE (RFC 3261 17.1.1.2).
const MAX_REPEATS: u8 = 6;

/// Unless the lab says otherwise: on a network that has lost nothing so far, and on one that has.
const REPEATS: [u8; 2] = [3, 5];

#[derive(Clone, Copy, Debug, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Timers {
    #[serde(deserialize_with = "duration")]
    #[schemars(with = "super::values::Scalar")]
    pub t1: Duration,
    #[serde(deserialize_with = "duration")]
    #[schemars(with = "super::values::Scalar")]
    pub t2: Duration,
    #[serde(deserialize_with = "duration")]
    #[schemars(with = "super::values::Scalar")]
    pub t4: Duration,
    /// How long the target has for each step.
    #[serde(deserialize_with = "duration")]
    #[schemars(with = "super::values::Scalar")]
    pub wait: Duration,
    /// How late a message may be that nothing waits for.
    #[serde(deserialize_with = "duration")]
    #[schemars(with = "super::values::Scalar")]
    pub settle: Duration,
    /// How many tries of a forbidden message may get lost before the one that is caught.
    #[serde(deserialize_with = "repeats")]
    #[schemars(with = "super::values::Scalar")]
    pub repeats: Option<u8>,
    /// The time between two cases, and between two calls of one case, for a core with flood protection.
    #[serde(deserialize_with = "duration_or_zero")]
    #[schemars(with = "super::values::Scalar")]
    pub pause: Duration,
    /// See [`Timers::announcement`].
    #[serde(deserialize_with = "some_duration")]
    #[schemars(with = "super::values::Scalar")]
    announcement: Option<Duration>,
    /// See [`Timers::psap_recovery`].
    #[serde(deserialize_with = "some_duration")]
    #[schemars(with = "super::values::Scalar")]
    psap_recovery: Option<Duration>,
    /// How long the core has to give up on a silent PSAP.
    #[serde(deserialize_with = "duration")]
    #[schemars(with = "super::values::Scalar")]
    pub silent_psap: Duration,
    /// How long the core has to release the old access leg after a transfer.
    #[serde(deserialize_with = "duration")]
    #[schemars(with = "super::values::Scalar")]
    pub source_release: Duration,
    /// How long each end listens for the other's voice.
    #[serde(deserialize_with = "duration")]
    #[schemars(with = "super::values::Scalar")]
    pub voice: Duration,
    /// The longest break in the voice that a transfer may cause without a warning.
    #[serde(deserialize_with = "duration")]
    #[schemars(with = "super::values::Scalar")]
    pub voice_gap: Duration,
    /// How long a handset is watched for what it does by itself.
    #[serde(deserialize_with = "duration")]
    #[schemars(with = "super::values::Scalar")]
    pub observe: Duration,
    /// How long a handset has for an attempt that a table of domains prescribes.
    #[serde(deserialize_with = "duration")]
    #[schemars(with = "super::values::Scalar")]
    pub reselection: Duration,
    /// See [`Timers::radio`].
    #[serde(deserialize_with = "some_duration")]
    #[schemars(with = "super::values::Scalar")]
    radio: Option<Duration>,
    /// The lifetime of a handset's registration in the cases about refreshing.
    #[serde(deserialize_with = "duration")]
    #[schemars(with = "super::values::Scalar")]
    pub short_registration: Duration,
}

fn repeats<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u8>, D::Error> {
    let count = text(deserializer).ok().and_then(|text| text.trim().parse().ok()).filter(|count| *count <= MAX_REPEATS);
    count.map(Some).ok_or_else(|| D::Error::custom(format!("expected a count from 0 to {MAX_REPEATS}")))
}

fn duration_or_zero<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    time_from(Duration::ZERO, deserializer)
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            t1: Duration::from_millis(500),
            t2: Duration::from_secs(4),
            t4: Duration::from_secs(5),
            wait: Duration::from_secs(10),
            settle: Duration::from_millis(300),
            repeats: None,
            pause: Duration::ZERO,
            announcement: None,
            psap_recovery: None,
            // Three next hops in turn, each until timer B.
            silent_psap: Duration::from_secs(100),
            source_release: Duration::from_secs(30),
            voice: Duration::from_secs(2),
            voice_gap: Duration::from_millis(300),
            observe: Duration::from_secs(3),
            reselection: Duration::from_secs(45),
            radio: None,
            short_registration: Duration::from_secs(30),
        }
    }
}

impl Timers {
    /// How long a call may ring or play early media before it arrives at our PSAP. A real centre may be ringing
    /// meanwhile, so a longer `wait` does not lengthen it.
    pub fn announcement(&self) -> Duration {
        self.announcement.unwrap_or(self.wait.min(Duration::from_secs(4)))
    }

    /// How long a core has to take our PSAP back into service.
    pub fn psap_recovery(&self) -> Duration {
        self.psap_recovery.unwrap_or(self.wait * 3 + Duration::from_secs(5))
    }

    /// How long a handset has for a step that may include radio work: a scan, an attach, a connection or a position.
    pub fn radio(&self) -> Duration {
        self.radio.unwrap_or(self.reselection).max(self.wait)
    }

    /// The same timers with another T1.
    pub fn with_t1(self, t1: Duration) -> Self {
        Self { t1, ..self }
    }

    /// How long the repeats of a forbidden message are waited for. The time between two starts at T1, and doubles.
    pub fn for_repeats(&self, is_lossy: bool) -> Duration {
        self.t1 * ((1 << self.repeats.unwrap_or(REPEATS[usize::from(is_lossy)])) - 1)
    }
}
