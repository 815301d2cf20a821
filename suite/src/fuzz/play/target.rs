//! A target as the fuzzer drives it.

use std::rc::Rc;

use super::track::Track;
use crate::fuzz::input::Input;
use crate::roles::{FlowResult, RunContext};
use crate::trace::Trace;

/// Inputs that can be in flight together. Those of different rounds would disturb each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Round {
    /// They share one registration.
    Calls,
    /// Each replaces the registration that the calls need (TS 24.229 5.4.8.2).
    Registrations,
    /// One at a time, with a valid call after each.
    Alone,
}

pub trait FuzzTarget: 'static {
    /// Whether a valid call always takes about the same time, so that a late one shows an outage.
    const IS_TIMED: bool;

    fn context(&self) -> &RunContext;
    fn round_of(&self, input: &Input) -> Round;
    /// Sets up what the inputs of a round need.
    async fn enter(&self, round: Round);
    /// Takes away what they have left behind.
    async fn leave(&self, round: Round);
    /// Plays an input until its flow ends or its patience runs out.
    async fn play(&self, track: &Rc<Track>) -> FlowResult;
    /// A valid emergency call from the registration on, with nothing that could mend the target first.
    async fn valid_call(&self, track: &Rc<Track>) -> FlowResult;
    /// Whether there is valid traffic that can run beside the inputs of this round.
    fn has_heartbeat(&self, round: Round) -> bool;
    async fn beat(&self, round: Round, track: &Rc<Track>) -> FlowResult;
    /// Brings the target back by other means than the `restart` hook, if there are any.
    async fn revive(&self) -> FlowResult;
    /// Ends at once what the inputs that were cut short have left running.
    async fn stop(&self);
    /// Ends all calls and registrations.
    async fn clean_up(&self);
    /// The latest messages, which are then forgotten.
    fn take_trace(&self) -> Trace;
}
