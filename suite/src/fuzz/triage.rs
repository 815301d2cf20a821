//! The way from a sign of harm to the smallest input that does it, or to the reason that there is none.

use std::time::Duration;

use super::finding::{Record, Symptom};
use super::input::Input;
use super::known::KnownFaults;
use super::mutation::Action;
use super::play::{Fate, FuzzTarget, Round};
use super::shrink;
use super::spent::Spent;
use super::trial::{Care, Seen, Trials};
use super::watch::LONGEST_DELAY;
use crate::roles::FlowResult;

/// A finding of several inputs must repeat with this time between them, or more.
const SLOW_INTERVAL: Duration = Duration::from_millis(50);
/// How many of the inputs just before the harm are tried alone, the latest first.
const TRIED_ALONE: usize = 3;
/// More suspects than this take long to play one at a time. After a weak sign they must first repeat it at full rate.
const MANY_SUSPECTS: usize = 100;
const TRIES_AT_FULL_RATE: usize = 2;
/// A target that counts calls by the second is sure to see a whole one in this time.
const STEADY_LOAD_TIME: Duration = Duration::from_secs(2);

pub struct Suspicion {
    /// The inputs since the target was last known to be well.
    pub near: Vec<Input>,
    /// These and the ones before them. Empty if the sign is too weak to be worth their time.
    pub far: Vec<Input>,
    /// The time between two inputs in the busiest second before the sign. That is the run's full rate.
    pub busiest_interval: Duration,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Conclusion {
    /// The record has the inputs, shrunk and confirmed.
    Fault,
    KnownFault,
    /// After a failure from our PSAP the core has refused calls for a while, as it may.
    PsapOutOfService,
    /// The inputs do harm only at the rate of the run.
    Overload,
    NotRepeated,
}

/// What has come of playing suspects one at a time.
#[derive(PartialEq, Eq)]
enum Narrowed {
    NoHarm,
    /// Even that is too much for the target, with valid flows too.
    Overload,
    /// The record has the inputs that the harm needs.
    Harm,
}

pub struct Triage<'a, T> {
    pub trials: &'a mut Trials<T>,
    /// It holds the best suspects at all times, in case the target stays down.
    pub record: &'a mut Record,
    pub known: &'a mut KnownFaults,
    pub spent: &'a mut Spent,
    pub care: Care,
}

/// Each copy of a message out of turn may cost an outage of its own, so one copy is tried first.
fn without_floods(inputs: &[Input]) -> Vec<Input> {
    let mut inputs = inputs.to_vec();
    for change in inputs.iter_mut().flat_map(|input| &mut input.changes) {
        if change.action == Action::Then {
            change.times = 1;
        }
    }
    inputs
}

/// The suspects' flows unchanged, as many as make a steady load. A flow that is played alone makes none.
fn steady_load(suspects: &[Input], interval: Duration, round_of: impl Fn(&Input) -> Round) -> Vec<Input> {
    let mut valid = Vec::from_iter(suspects.iter().map(|suspect| Input::valid(&suspect.flow)));
    valid.retain(|input| round_of(input) != Round::Alone);
    valid.into_iter().cycle().take(STEADY_LOAD_TIME.div_duration_f64(interval) as usize).collect()
}

impl<T: FuzzTarget> Triage<'_, T> {
    async fn test(&mut self, inputs: &[Input], care: Care) -> FlowResult<Option<Seen>> {
        let seen = self.trials.test(inputs, self.record.symptom, care).await;
        if seen.is_err() && inputs.len() < self.record.inputs.len() {
            self.record.inputs = inputs.to_vec();
        }
        seen
    }

    async fn does_harm(&mut self, inputs: &[Input]) -> FlowResult<bool> {
        Ok(self.test(inputs, self.care).await?.is_some())
    }

    fn steady_load(&self, suspects: &[Input], interval: Duration) -> Vec<Input> {
        steady_load(suspects, interval, |input| self.trials.watch.target.round_of(input))
    }

    /// Replays the suspects slowly, and keeps those that the harm needs.
    async fn narrow(&mut self, suspects: &[Input]) -> FlowResult<Narrowed> {
        let Some(seen) = self.test(suspects, self.care).await? else { return Ok(Narrowed::NoHarm) };
        let mut inputs = suspects[..seen.played].to_vec();
        self.record.inputs.clone_from(&inputs);
        for last in inputs.clone().into_iter().rev().take(if inputs.len() > 1 { TRIED_ALONE } else { 0 }) {
            if self.does_harm(std::slice::from_ref(&last)).await? {
                inputs = vec![last];
                break;
            }
        }
        shrink::keep_one_group(&mut inputs, &mut async |some| self.does_harm(some).await).await?;
        // Leaving inputs out of an overload would take minutes, and find nothing.
        let load = self.steady_load(&inputs, self.care.interval);
        if inputs.len() > 1 && !load.is_empty() && self.does_harm(&load).await? {
            return Ok(Narrowed::Overload);
        }
        shrink::leave_out(&mut inputs, shrink::MAX_TRIALS, &mut async |some| self.does_harm(some).await).await?;
        self.record.inputs = inputs;
        Ok(Narrowed::Harm)
    }

    /// Finds out how soon the harm shows, so that each further trial is over sooner.
    async fn linger_less(&mut self) -> FlowResult {
        for linger in [Duration::ZERO, self.care.linger / 5, self.care.linger / 2] {
            if self.test(&self.record.inputs.clone(), Care { linger, ..self.care }).await?.is_some() {
                self.care.linger = linger + linger / 4;
                break;
            }
        }
        Ok(())
    }

    async fn isolate(&mut self, at: usize) -> FlowResult {
        let (mut inputs, mut input) = (self.record.inputs.clone(), self.record.inputs[at].clone());
        let still = async |smaller: &Input| {
            inputs[at] = smaller.clone();
            self.does_harm(&inputs).await
        };
        let end = shrink::isolate(&mut input, still).await;
        if end.is_ok() {
            self.record.inputs[at] = input;
        }
        end
    }

    /// Whether the valid flows do the same, so that the changes are not the cause.
    async fn needs_no_change(&mut self) -> FlowResult<bool> {
        let unchanged = Vec::from_iter(self.record.inputs.iter().map(|input| Input::valid(&input.flow)));
        if self.record.symptom.is_harm() {
            return Ok(unchanged.len() > 1 && self.does_harm(&unchanged).await?);
        }
        self.test(&unchanged, self.care).await?;
        let (oracle, reaction) = (&self.trials.oracle, &self.trials.latest);
        let is_lost = self.record.symptom == Symptom::Spelling && oracle.loss(&unchanged[0].flow, reaction).is_some();
        Ok(is_lost || oracle.malformed(reaction).is_some())
    }

    /// Plays the record's inputs once more, and takes its symptom from that.
    async fn confirm(&mut self) -> FlowResult<Option<Seen>> {
        let slowly = Care { interval: self.care.interval.max(SLOW_INTERVAL), ..self.care };
        let seen = self.test(&self.record.inputs.clone(), slowly).await?;
        if let Some(seen) = &seen {
            self.record.observe(seen.symptom, &seen.detail);
        }
        Ok(seen)
    }

    /// A fault that the size of a message or one byte sets off would be found in every field. It is moved to a field
    /// that means nothing, so that it is one finding.
    async fn move_to_unknown_field(&mut self, seen: &Seen) -> FlowResult {
        for neutral in KnownFaults::in_unknown_field(&self.record.inputs[0], &seen.reaction) {
            if self.does_harm(std::slice::from_ref(&neutral)).await? {
                self.record.inputs = vec![neutral];
                break;
            }
        }
        Ok(())
    }

    /// Several changes may only fill a buffer between them, such as that for the body. One is then tried in their place.
    async fn merge_growth(&mut self, seen: &Seen) -> FlowResult {
        if let Some(merged) = KnownFaults::with_growth_in_one_field(&self.record.inputs[0], &seen.reaction)
            && self.does_harm(std::slice::from_ref(&merged)).await?
        {
            self.record.inputs = vec![merged];
        }
        Ok(())
    }

    /// Makes the long values a little longer, unless the harm needs their exact length.
    async fn add_size_margin(&mut self) -> FlowResult {
        let longer = shrink::with_size_margin(&self.record.inputs[0]);
        if longer != self.record.inputs[0] && self.does_harm(std::slice::from_ref(&longer)).await? {
            self.record.inputs = vec![longer];
        }
        Ok(())
    }

    /// One trial can mislead, as when a late message of the trial before does the harm. So if the result does not hold,
    /// each step must be seen twice, and if that does not help either, the input stays as long as it is.
    async fn shorten(&mut self) -> FlowResult<Option<Seen>> {
        let whole = self.record.inputs[0].clone();
        for is_checked_twice in [false, true] {
            let still = async |smaller: &Input| {
                let smaller = std::slice::from_ref(smaller);
                Ok(self.does_harm(smaller).await? && (!is_checked_twice || self.does_harm(smaller).await?))
            };
            let mut input = whole.clone();
            shrink::shorten(&mut input, still).await?;
            self.record.inputs = vec![input];
            if let Some(seen) = self.confirm().await? {
                return Ok(Some(seen));
            }
        }
        self.record.inputs = vec![whole];
        self.confirm().await
    }

    async fn shrink_one(&mut self, seen: Seen) -> FlowResult<Conclusion> {
        let mut found = self.record.inputs[0].clone();
        if self.record.symptom.is_harm() && found.changes.len() > 1 {
            self.move_to_unknown_field(&seen).await?;
        }
        self.isolate(0).await?;
        let Some(seen) = self.confirm().await? else { return Ok(Conclusion::NotRepeated) };
        found.clone_from(&self.record.inputs[0]);
        if seen.refusal.is_some() && seen.reaction.has_psap_failure() {
            self.spent.add(&found, true);
            return Ok(Conclusion::PsapOutOfService);
        }
        if self.record.symptom.is_harm() {
            self.move_to_unknown_field(&seen).await?;
            self.merge_growth(&seen).await?;
        }
        for experiment in self.known.experiments(self.record, &seen.reaction) {
            if experiment.is_empty() || self.does_harm_or_is_left_out(&experiment).await? {
                self.spent.add(&found, true);
                return Ok(Conclusion::KnownFault);
            }
        }
        let Some(last) = self.shorten().await? else { return Ok(Conclusion::NotRepeated) };
        shrink::use_short_name(&mut self.record.inputs[0], &last.reaction, self.trials.watch.lab().domain.as_str());
        self.add_size_margin().await?;
        self.spent.add(&found, false);
        self.known.add(self.record, &last.reaction, self.spent);
        Ok(Conclusion::Fault)
    }

    /// An experiment that cannot be made tells nothing, and the two findings then count as one.
    async fn does_harm_or_is_left_out(&mut self, experiment: &[Input]) -> FlowResult<bool> {
        let trace = self.trials.trace.take();
        let does_harm = self.does_harm(experiment).await?;
        self.trials.trace = trace;
        Ok(does_harm || self.trials.latest.fates.iter().any(|fate| *fate != Fate::Sent))
    }

    /// The record's inputs have done the harm once more.
    async fn conclude(&mut self) -> FlowResult<Conclusion> {
        let is_several = self.record.inputs.len() > 1;
        let Some(seen) = self.confirm().await? else {
            return Ok(if is_several { Conclusion::Overload } else { Conclusion::NotRepeated });
        };
        if self.needs_no_change().await? {
            return Ok(if is_several { Conclusion::Overload } else { Conclusion::NotRepeated });
        } else if !is_several {
            return self.shrink_one(seen).await;
        }
        for at in 0..self.record.inputs.len().min(TRIED_ALONE) {
            self.isolate(at).await?;
        }
        let is_known = !self.known.experiments(self.record, &seen.reaction).is_empty();
        for input in &self.record.inputs {
            self.spent.add(input, true);
        }
        self.known.add(self.record, &seen.reaction, self.spent);
        Ok(if is_known { Conclusion::KnownFault } else { Conclusion::Fault })
    }

    /// A target drops some changed inputs at no cost, so the load of the suspects depends on which of them share a
    /// second. A steady one therefore follows them.
    async fn does_harm_at_full_rate(&mut self, suspects: &[Input], interval: Duration) -> FlowResult<bool> {
        let inputs = [suspects, &self.steady_load(suspects, interval)].concat();
        for _ in 0..TRIES_AT_FULL_RATE {
            if self.test(&inputs, Care { interval, is_one_at_a_time: false, ..self.care }).await?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The target works when this begins, and when it ends without an error.
    pub async fn run(&mut self, Suspicion { near, far, busiest_interval }: &Suspicion) -> FlowResult<Conclusion> {
        let is_tried_at_full_rate = far.is_empty() && near.len() > MANY_SUSPECTS;
        if is_tried_at_full_rate && !self.does_harm_at_full_rate(near, *busiest_interval).await? {
            return Ok(Conclusion::NotRepeated);
        }
        let single = without_floods(near);
        let mut narrowed = if single != *near { self.narrow(&single).await? } else { Narrowed::NoHarm };
        if narrowed == Narrowed::NoHarm && !near.is_empty() {
            narrowed = self.narrow(near).await?;
        }
        if narrowed == Narrowed::Overload {
            return Ok(Conclusion::Overload);
        } else if narrowed == Narrowed::Harm {
            // Harm that comes late may have been put down to the wrong input.
            let conclusion = self.conclude().await?;
            if conclusion != Conclusion::NotRepeated {
                return Ok(conclusion);
            }
        }
        if far.is_empty() {
            return Ok(if is_tried_at_full_rate { Conclusion::Overload } else { Conclusion::NotRepeated });
        }
        self.care.linger = LONGEST_DELAY.min(self.trials.watch.lab().timers.wait);
        match self.narrow(far).await? {
            Narrowed::Harm => {
                self.linger_less().await?;
                self.conclude().await
            }
            Narrowed::Overload => Ok(Conclusion::Overload),
            Narrowed::NoHarm if self.does_harm_at_full_rate(far, *busiest_interval).await? => Ok(Conclusion::Overload),
            Narrowed::NoHarm => Ok(Conclusion::NotRepeated),
        }
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;
    use crate::fuzz::mutation::Change;

    #[rstest]
    #[case::few_suspects(&["call"], 3, 200)]
    #[case::suspects_for_several_seconds(&["call"], 500, 200)]
    #[case::some_are_played_alone(&["call", "register"], 3, 200)]
    #[case::all_are_played_alone(&["register"], 3, 0)]
    fn a_steady_load_is_two_seconds_of_valid_flows(#[case] flows: &[&str], #[case] count: usize, #[case] calls: usize) {
        let changed = |flow: &&str| Input::of(flow, vec![Change::new(Action::Append, "cell", "A")]);
        let suspects = Vec::from_iter(flows.iter().cycle().take(count).map(changed));
        let round_of = |input: &Input| if input.flow == "register" { Round::Alone } else { Round::Calls };
        assert_eq!(steady_load(&suspects, Duration::from_millis(10), round_of), vec![Input::valid("call"); calls]);
    }
}
