//! Fuzzing a live target: valid flows with one step changed, and a valid emergency call as the oracle.

mod campaign;
mod core;
mod fields;
pub mod finding;
mod generate;
mod handset;
pub mod input;
mod mutator;
mod triage;

use std::cell::Cell;
use std::time::Duration;

pub use campaign::{Options, Progress, fuzz, replay};
pub use generate::Shard;
use input::{Flow, Input};
use mutator::Reaction;

use crate::roles::{FlowResult, RunContext};

/// A target as the fuzzer drives it.
trait FuzzTarget {
    /// How many inputs are played between two valid calls.
    const BATCH: usize;

    /// The flows that the lab may allow. The first that works is the valid call.
    fn flows(&self) -> Vec<Flow>;
    /// Plays inputs of one flow, and ends their calls. It stops the run if a stranger answers one.
    async fn trial(&self, inputs: &[Input]) -> FlowResult<Vec<Reaction>>;
    /// Plays a flow with no change, and with nothing that could mend the target first.
    async fn valid(&self, flow: Flow) -> FlowResult<Reaction>;
    /// Brings the target back by other means than the `restart` hook, if there are any.
    async fn revive(&self) -> FlowResult;
    async fn clean_up(&self);
    fn pace(&self) -> &Pace;
    fn context(&self) -> &RunContext;
    fn mutator(&self) -> &mutator::Mutator;
}

/// Spaces inputs evenly.
struct Pace {
    interval: Cell<Duration>,
    next: Cell<tokio::time::Instant>,
}

impl Pace {
    fn new(rate: u32) -> Self {
        Self { interval: Cell::new(Duration::from_secs(1) / rate), next: tokio::time::Instant::now().into() }
    }

    async fn turn(&self) {
        // The clock ticks in milliseconds, so a few turns may be made up for at once.
        let now = tokio::time::Instant::now();
        let due = self.next.get().max(now - Duration::from_millis(4));
        self.next.set(due + self.interval.get());
        if due > now { tokio::time::sleep_until(due).await } else { tokio::task::yield_now().await }
    }
}
