//! The oracle, and the way from a batch that has upset the target to the smallest change that does.

use std::cell::RefCell;
use std::collections::HashSet;
use std::time::{Duration, Instant};

use super::FuzzTarget;
use super::finding::{Record, Symptom};
use super::input::{Flow, Input};
use super::mutator::Reaction;
use crate::lab::Lab;
use crate::roles::{Abort, FlowResult, hook};
use crate::trace::Trace;

/// The pause between two tries of the valid call.
const RETRY: Duration = Duration::from_millis(100);

/// A slow replay has a quarter of the run's rate, and at least this time between two inputs.
const SLOW_INTERVAL: Duration = Duration::from_millis(50);

/// How many inputs of one batch are tried alone for a malformed message.
const MAX_SUSPECTS: usize = 5;

pub type Sign = (Symptom, String);

pub struct Triage<'a, V> {
    pub fuzz_target: &'a V,
    pub lab: &'a Lab,
    /// The flow that stands for a valid emergency call.
    pub valid: Flow,
    /// The defects that the target sends even in valid flows. Those are for `imsos run`.
    pub usual_defects: HashSet<String>,
    /// The latest inputs that have upset the target, and the valid calls after them.
    pub context: RefCell<Option<Trace>>,
}

impl<V: FuzzTarget> Triage<'_, V> {
    fn malformed(&self, reaction: &Reaction) -> Option<Sign> {
        let syntax_error =
            reaction.syntax_errors.iter().find(|syntax_error| !self.usual_defects.contains(*syntax_error))?;
        Some((Symptom::Malformed, format!("a message with a defect of the target's own ({syntax_error})")))
    }

    /// Tries the valid call until one goes through, or `limit` is over. Its steps get the lab's whole `wait` if the
    /// limit allows: a target that is only slower than `patience` is not down.
    pub async fn probe(&self, limit: Duration) -> FlowResult<Option<Sign>> {
        let (began, wait) = (Instant::now(), &self.fuzz_target.context().wait);
        loop {
            let patience = wait.replace(limit.min(self.lab.timers.wait).max(wait.get()));
            let reaction = self.fuzz_target.valid(self.valid).await;
            wait.set(patience);
            let reaction = reaction?;
            if reaction.is_complete {
                return Ok(None);
            } else if began.elapsed() >= limit {
                return Ok(Some(match reaction.refusal.filter(|status| ![401, 407].contains(status)) {
                    Some(status @ 500..600) => (Symptom::Errors, format!("{status} for each valid emergency call")),
                    Some(status) => (Symptom::Outage, format!("{status} for each valid emergency call")),
                    None => (Symptom::Outage, "no valid emergency call going through".to_owned()),
                }));
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    /// Plays inputs, and says what they have done to the target.
    pub async fn test(&self, inputs: &[Input], limit: Duration) -> FlowResult<(Vec<Reaction>, Option<Sign>)> {
        self.fuzz_target.mutator().take_trace(self.lab.target());
        let reactions = self.fuzz_target.trial(inputs).await?;
        let sign = self.probe(limit).await?.or_else(|| reactions.iter().find_map(|reaction| self.malformed(reaction)));
        if sign.is_some() {
            self.context.replace(Some(self.fuzz_target.mutator().take_trace(self.lab.target())));
        }
        Ok((reactions, sign))
    }

    /// The input that draws a malformed message all by itself. Bytes that the target has stored from another input, as a
    /// registrar does, are still ours.
    pub async fn lone_cause(&self, inputs: &[Input], reactions: &[Reaction]) -> FlowResult<Option<(Input, Sign)>> {
        for (input, _) in
            inputs.iter().zip(reactions).filter(|(_, reaction)| self.malformed(reaction).is_some()).take(MAX_SUSPECTS)
        {
            let alone = self.malformed(&self.fuzz_target.trial(std::slice::from_ref(input)).await?[0]);
            let unchanged = self.malformed(&self.fuzz_target.trial(&[Input::valid(input.flow)]).await?[0]);
            if let (Some(sign), None) = (alone, unchanged) {
                return Ok(Some((input.clone(), sign)));
            }
        }
        Ok(None)
    }

    /// Stalls if the target stays down.
    async fn recover(&self, symptom: Symptom) -> FlowResult {
        let fuzz = &self.lab.fuzz;
        match &fuzz.restart {
            _ if symptom == Symptom::Malformed => return Ok(()),
            Some(restart) => drop(hook::run(&self.lab.folder, fuzz.recovery, "restart", restart, &[], "").await?),
            None => self.fuzz_target.revive().await?,
        }
        match self.probe(fuzz.recovery).await? {
            None => Ok(()),
            Some(_) => Err(Abort::Unexpected(format!(
                "the target is still down after {}",
                humantime::format_duration(fuzz.recovery)
            ))),
        }
    }

    /// Whether the inputs bring the symptom about. The target works again afterwards.
    async fn repeats(&self, inputs: &[Input], symptom: Symptom, limit: Duration) -> FlowResult<bool> {
        let Some((seen, _)) = self.test(inputs, limit).await?.1 else { return Ok(false) };
        self.recover(seen).await.map(|()| seen == symptom)
    }

    /// Narrows the record's inputs down and confirms them. If the target stays down, the record holds the suspects.
    pub async fn triage(&self, record: &mut Record) -> FlowResult {
        let unchanged = Vec::from_iter(record.inputs.iter().map(|input| Input::valid(input.flow)));
        self.confirm(record).await?;
        // Where it takes several inputs, their number alone may be the cause.
        if record.inputs.len() > 1 && self.repeats(&unchanged, record.symptom, self.lab.timers.wait).await? {
            record.confirmed = false;
            let count = unchanged.len();
            return Err(Abort::StopRun(format!("{count} unchanged flows overload the target too: lower --rate")));
        }
        // Changed inputs may cost the target more than unchanged ones, and so overload it where those do not.
        if record.inputs.len() > 1 && record.confirmed && !self.repeats_slowly(record).await? {
            record.confirmed = false;
            let count = record.inputs.len();
            return Err(Abort::StopRun(format!("{count} inputs upset the target only at this rate: lower --rate")));
        }
        Ok(())
    }

    async fn repeats_slowly(&self, record: &Record) -> FlowResult<bool> {
        let interval = &self.fuzz_target.pace().interval;
        let usual = interval.replace(SLOW_INTERVAL.max(interval.get() * 4));
        let repeats = self.repeats(&record.inputs, record.symptom, self.lab.timers.wait).await;
        interval.set(usual);
        repeats
    }

    async fn confirm(&self, record: &mut Record) -> FlowResult {
        let (symptom, suspects, wait) = (record.symptom, record.inputs.clone(), self.lab.timers.wait);
        self.recover(symptom).await?;
        // A short wait is quick, but a slow moment can mislead it. So its result is confirmed with the whole one.
        for limit in [self.lab.fuzz.patience, wait] {
            self.narrow(&mut record.inputs, symptom, limit).await?;
            record.confirmed = self.repeats(&record.inputs, symptom, wait).await?;
            if record.confirmed || record.inputs == suspects {
                return Ok(());
            }
            record.inputs = suspects.clone();
        }
        record.confirmed = self.repeats(&record.inputs, symptom, wait).await?;
        Ok(())
    }

    /// Halves the inputs for as long as a half will do.
    async fn narrow(&self, inputs: &mut Vec<Input>, symptom: Symptom, limit: Duration) -> FlowResult {
        'halve: while inputs.len() > 1 {
            let (first, second) = inputs.split_at(inputs.len() / 2);
            for half in [first.to_vec(), second.to_vec()] {
                if self.repeats(&half, symptom, limit).await? {
                    *inputs = half;
                    continue 'halve;
                }
            }
            return Ok(());
        }
        self.shrink(&mut inputs[0], symptom, limit).await
    }

    /// Takes away each change that is not needed, and makes each repetition as short as it can be.
    async fn shrink(&self, input: &mut Input, symptom: Symptom, limit: Duration) -> FlowResult {
        let still = async |smaller: &Input| self.repeats(std::slice::from_ref(smaller), symptom, limit).await;
        for at in (0..input.changes.len()).rev() {
            let mut smaller = input.clone();
            smaller.changes.remove(at);
            if !smaller.changes.is_empty() && still(&smaller).await? {
                *input = smaller;
            }
        }
        for at in 0..input.changes.len() {
            let mut harmless = 0;
            while harmless + 1 < input.changes[at].times {
                // Doubling from below, as a trial that does no harm is the quick one.
                let mut smaller = input.clone();
                smaller.changes[at].times = (harmless * 2 + 1).min(harmless.midpoint(input.changes[at].times));
                if still(&smaller).await? { *input = smaller } else { harmless = smaller.changes[at].times }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::rc::Rc;

    use rstest::rstest;

    use super::*;
    use crate::fuzz::Pace;
    use crate::fuzz::mutator::Mutator;
    use crate::roles::RunContext;
    use crate::trace::Role;

    /// A target that puts each call through, if it is given its latency and is not down.
    struct Mock {
        latency: Duration,
        /// It gets the inputs and the time between two of them.
        goes_down: fn(&[Input], Duration) -> bool,
        pace: Pace,
        is_down: Cell<bool>,
        context: Rc<RunContext>,
        mutator: Mutator,
    }

    impl Mock {
        fn new(latency: u64, goes_down: fn(&[Input], Duration) -> bool) -> Self {
            let context =
                RunContext::new(Lab::minimal("[timers]\nwait = '30ms'\n[fuzz]\npatience = '10ms'"), Role::Core);
            context.wait.set(context.lab.fuzz.patience);
            Self {
                latency: Duration::from_millis(latency),
                goes_down,
                pace: Pace::new(1000),
                is_down: Default::default(),
                context,
                mutator: Default::default(),
            }
        }

        fn triage(&self) -> Triage<'_, Self> {
            Triage {
                fuzz_target: self,
                lab: &self.context.lab,
                valid: Flow::Call,
                usual_defects: Default::default(),
                context: Default::default(),
            }
        }
    }

    impl FuzzTarget for Mock {
        const BATCH: usize = 1;

        fn flows(&self) -> Vec<Flow> {
            vec![Flow::Call]
        }

        async fn trial(&self, inputs: &[Input]) -> FlowResult<Vec<Reaction>> {
            self.is_down.set(self.is_down.get() || (self.goes_down)(inputs, self.pace.interval.get()));
            let is_complete = !self.is_down.get() && self.context.wait.get() >= self.latency;
            Ok(vec![Reaction { is_complete, ..Reaction::default() }; inputs.len()])
        }

        async fn valid(&self, flow: Flow) -> FlowResult<Reaction> {
            Ok(self.trial(&[Input::valid(flow)]).await?.remove(0))
        }

        async fn revive(&self) -> FlowResult {
            self.is_down.set(false);
            Ok(())
        }

        async fn clean_up(&self) {}

        fn pace(&self) -> &Pace {
            &self.pace
        }

        fn context(&self) -> &RunContext {
            &self.context
        }

        fn mutator(&self) -> &Mutator {
            &self.mutator
        }
    }

    #[rstest]
    #[case::slower_than_the_patience(20, None)]
    #[case::slower_than_the_wait(40, Some(Symptom::Outage))]
    #[tokio::test]
    async fn a_slow_target_is_not_down(#[case] latency: u64, #[case] symptom: Option<Symptom>) {
        let fuzz_target = Mock::new(latency, |_, _| false);
        let sign = fuzz_target.triage().probe(fuzz_target.context.lab.timers.wait).await.unwrap();
        assert_eq!(
            (sign.map(|(symptom, _)| symptom), fuzz_target.context.wait.get()),
            (symptom, Duration::from_millis(10))
        );
    }

    fn has_three_changed(inputs: &[Input]) -> bool {
        inputs.iter().filter(|input| !input.changes.is_empty()).count() >= 3
    }

    #[rstest]
    #[case::any_three(|inputs: &[Input], _| inputs.len() >= 3, false)]
    #[case::three_changed(|inputs: &[Input], _| has_three_changed(inputs), true)]
    #[case::three_changed_in_a_rush(|inputs: &[Input], gap| has_three_changed(inputs) && gap < SLOW_INTERVAL, false)]
    #[tokio::test]
    async fn overload_is_no_finding(#[case] goes_down: fn(&[Input], Duration) -> bool, #[case] is_finding: bool) {
        let changed: Input =
            toml::from_str("flow = 'call'\nstep = 'INVITE'\n[[change]]\naction = 'set'\nfield = 'cseq'").unwrap();
        let mut record = Record::new(Symptom::Outage, "", 1, vec![changed; 4]);
        let end = Mock::new(0, goes_down).triage().triage(&mut record).await;
        let advises = end.is_err_and(|abort| abort.reason().contains("lower --rate"));
        assert_eq!((record.confirmed, advises), (is_finding, !is_finding));
    }
}
