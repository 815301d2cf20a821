//! The main loop of `imsos fuzz`: it plays inputs, and follows each sign of harm to its end.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::finding::{Record, Symptom};
use super::findings::Findings;
use super::generate::{Generator, Hand};
use super::heartbeat::Sign;
use super::input::Input;
use super::known::KnownFaults;
use super::pace::Pace;
use super::play::{Fate, FuzzTarget, Round, Track};
use super::shard::Shard;
use super::state::State;
use super::triage::{Conclusion, Suspicion, Triage};
use super::trial::{Care, Trials};
use super::watch::{LONGEST_DELAY, Trouble, Watched};
use crate::roles::{Abort, FlowResult};
use crate::scenario::Case;
use crate::verdict::{Coverage, Outcome};

/// The inputs of other rounds wait while calls are fuzzed. That time starts short, so that a short run reaches them.
const FIRST_CYCLE: Duration = Duration::from_millis(500);
const LONGEST_CYCLE: Duration = Duration::from_secs(4);
const MAX_WAITING: usize = 5000;
const SHOW_INTERVAL: Duration = Duration::from_millis(100);
const SAVE_INTERVAL: Duration = Duration::from_secs(60);
/// An input that left this long before the last good beat began may still have been behind it.
const OVERLAP: Duration = Duration::from_millis(50);
/// After so many weak signs of one sort that did not repeat, further ones are passed over.
const MAX_FALSE_STARTS: u32 = 3;
/// The most defects that one note names.
const MAX_NAMED: usize = 10;
const CONTACT_LIMIT: &str = "A 403 followed changed REGISTERs. If the core limits a subscriber's emergency contacts, say \
    --exclude fuzz/register.";

pub struct Options {
    pub shard: Shard,
    pub duration: Duration,
    /// The most inputs a second.
    pub rate: u32,
    /// The run ends after this many findings.
    pub findings: usize,
    /// The names of the built-in flows and the ids of the cases that are fuzzed.
    pub flows: Vec<String>,
    pub cases: Vec<Case>,
    /// Where the run starts from. It has the seed.
    pub state: State,
    /// The folder of the reports.
    pub out: PathBuf,
}

/// How a run stands.
pub struct Progress<'a> {
    pub elapsed: Duration,
    pub inputs: u64,
    pub kinds_of_response: usize,
    pub found: &'a [Outcome],
}

pub struct Campaign<'a, T> {
    trials: Trials<T>,
    options: &'a Options,
    show: &'a mut dyn FnMut(&Progress),
    generator: Generator,
    known: KnownFaults,
    pub findings: Findings,
    /// How many inputs of each flow have been judged.
    pub inputs: BTreeMap<String, u64>,
    notes: Vec<String>,
    copied_defects: BTreeSet<String>,
    began: Instant,
    shown: Instant,
    saved: Instant,
    in_flight: Vec<(Rc<Track>, Hand)>,
    /// The inputs that wait for their round.
    waiting: Vec<Hand>,
    /// The inputs whose own call has shown a fault, each with what it showed.
    hints: Vec<(Input, Symptom, String)>,
    false_starts: HashMap<String, u32>,
    /// There is nothing left to change.
    is_used_up: bool,
}

impl<'a, T: FuzzTarget> Campaign<'a, T> {
    pub fn new(
        trials: Trials<T>,
        mut generator: Generator,
        options: &'a Options,
        show: &'a mut dyn FnMut(&Progress),
    ) -> Self {
        let notes = match generator.resume(&options.state.messages) {
            0 => Vec::new(),
            changed => {
                vec![format!("{changed} messages differ from those of the earlier runs, and have started anew.")]
            }
        };
        let now = Instant::now();
        Self {
            trials,
            options,
            show,
            generator,
            known: KnownFaults::default(),
            findings: Findings::default(),
            inputs: BTreeMap::new(),
            notes,
            copied_defects: BTreeSet::new(),
            began: now,
            shown: now,
            saved: now,
            in_flight: Vec::new(),
            waiting: Vec::new(),
            hints: Vec::new(),
            false_starts: HashMap::new(),
            is_used_up: false,
        }
    }

    fn is_over(&self) -> bool {
        self.began.elapsed() >= self.options.duration
            || self.findings.outcomes.len() >= self.options.findings
            || self.is_used_up
    }

    /// The wait for the last inputs and the narrowing of a last finding do not count.
    fn time_of_sending(&self) -> Duration {
        self.began.elapsed().min(self.options.duration)
    }

    fn total_inputs(&self) -> u64 {
        self.inputs.values().sum()
    }

    fn show(&mut self) {
        self.shown = Instant::now();
        let elapsed = self.time_of_sending();
        let (inputs, kinds_of_response) = (self.total_inputs(), self.generator.kinds_of_response());
        (self.show)(&Progress { elapsed, inputs, kinds_of_response, found: &self.findings.outcomes });
    }

    fn is_worth_following(&self, what: &str) -> bool {
        self.false_starts.get(what).is_none_or(|count| *count < MAX_FALSE_STARTS) && !self.known.has_detail(what)
    }

    /// Learns from the inputs that have ended.
    fn harvest(&mut self) {
        for (track, hand) in
            Vec::from_iter(self.in_flight.extract_if(.., |(track, _)| track.is_over.get() || !track.is_started.get()))
        {
            let reaction = track.take_reaction();
            if track.was_given_up.get() || !track.is_started.get() {
                self.generator.put_back(hand);
                continue;
            }
            self.generator.learn(&hand, &reaction);
            self.copied_defects.extend(reaction.copied_defects.iter().cloned());
            if reaction.fates.contains(&Fate::Sent) {
                *self.inputs.entry(hand.input.flow.clone()).or_default() += 1;
            }
            if let Some((symptom, detail)) = self.trials.oracle.judge(&hand.input, &reaction)
                && self.is_worth_following(&detail)
            {
                self.hints.push((hand.input, symptom, detail));
            }
        }
    }

    async fn play(&mut self, hand: Hand) -> Watched {
        let track = self.trials.watch.track_for(hand.input.clone());
        self.in_flight.push((track.clone(), hand));
        self.trials.watch.play(&track).await?;
        self.harvest();
        if self.shown.elapsed() >= SHOW_INTERVAL {
            self.show();
        }
        Ok(())
    }

    /// Plays calls for a while, and then the inputs of the other rounds.
    async fn cycle(&mut self, length: Duration) -> Watched {
        let (began, mut others_in_a_row) = (Instant::now(), 0);
        // Where there are no calls at all, as with a handset, nothing has to wait.
        while began.elapsed() < length && !self.is_over() && self.hints.is_empty() && others_in_a_row < 20 {
            let Some(hand) = self.generator.deal() else {
                self.is_used_up = true;
                break;
            };
            others_in_a_row += 1;
            if self.trials.watch.target.round_of(&hand.input) == Round::Calls {
                others_in_a_row = 0;
                self.play(hand).await?;
            } else if self.waiting.len() < MAX_WAITING {
                self.waiting.push(hand);
            } else {
                self.generator.put_back(hand);
            }
        }
        let target = self.trials.watch.target.clone();
        self.waiting.sort_by_key(|hand| std::cmp::Reverse(target.round_of(&hand.input)));
        let end = Instant::now() + length.max(began.elapsed());
        while Instant::now() < end && !self.is_over() && self.hints.is_empty() {
            let Some(hand) = self.waiting.pop() else { break };
            self.play(hand).await?;
        }
        self.put_back_waiting();
        if self.is_over() || !self.hints.is_empty() {
            self.trials.watch.drain().await?;
            self.trials.watch.end_round().await?;
            self.trials.watch.probe().await?;
        }
        Ok(())
    }

    fn put_back_waiting(&mut self) {
        for hand in self.waiting.drain(..) {
            self.generator.put_back(hand);
        }
    }

    fn note_once(&mut self, note: &str) {
        if self.notes.iter().all(|known| known != note) {
            self.notes.push(note.to_owned());
        }
    }

    fn slow_down(&mut self, count: usize) -> FlowResult {
        let interval = self.trials.watch.pace.interval * 2;
        if interval > Duration::from_secs(1) {
            return Err(Abort::StopRun(format!("{count} inputs overload the target even at one a second")));
        }
        self.trials.watch.pace = Pace::new(interval);
        let rate = (1.0 / interval.as_secs_f64()).round();
        self.notes.push(format!(
            "Inputs that do no harm one at a time have upset the target together, so the rate was lowered to {rate} a second."
        ));
        Ok(())
    }

    /// Narrows the suspects down, and reports what comes of it. There is no `sign` if only an input's own call has
    /// shown the fault.
    async fn investigate(&mut self, mut record: Record, suspicion: Suspicion, sign: Option<&Sign>) -> FlowResult {
        let (folder, cases) = (self.options.out.join("findings"), &self.options.cases);
        let (suspects, first_detail) = (record.clone(), record.detail.clone());
        self.findings.open(&mut record, cases, &folder)?;
        let is_certain = sign.is_some_and(|sign| sign.is_certain);
        let interval = self.trials.watch.pace.interval * 2;
        let care = Care {
            interval,
            is_one_at_a_time: true,
            linger: Duration::ZERO,
            probes_each: record.symptom == Symptom::Probe,
        };
        let first_trace = Some(self.trials.watch.target.take_trace());
        self.trials.trace = None;
        let mut end = if sign.is_some() { self.trials.recover(is_certain).await } else { Ok(()) }
            .map(|()| Conclusion::NotRepeated);
        if end.is_ok() {
            let (known, spent) = (&mut self.known, &mut self.generator.spent);
            end = Triage { trials: &mut self.trials, record: &mut record, known, spent, care }.run(&suspicion).await;
        }
        let trace = self.trials.trace.take().or(first_trace);
        match end {
            Ok(Conclusion::Fault) => {
                record.confirmed = true;
                return self.findings.close(&mut record, true, trace, cases, &folder);
            }
            Ok(Conclusion::NotRepeated) if is_certain => {
                // The hook is the lab's own word that the target has failed. While it stands, it can report nothing new.
                let stands = record.symptom == Symptom::Probe && self.trials.watch.reports.standing.is_some();
                let has_registered = suspects.inputs.iter().any(|input| input.flow == "register");
                if has_registered && sign.is_some_and(|sign| sign.refusal == Some(403)) {
                    self.note_once(CONTACT_LIMIT);
                }
                self.findings.close(&mut suspects.clone(), stands, trace, cases, &folder)?;
                let reason = "the `probe` hook goes on failing: it or `restart` must clear what it has reported";
                return if stands { Err(Abort::StopRun(reason.to_owned())) } else { Ok(()) };
            }
            Err(abort) => {
                // A core may keep a PSAP out of service that has failed, so that is no fault of its own.
                let is_excused =
                    sign.is_some_and(|sign| sign.refusal.is_some()) && record.inputs.iter().any(Input::may_fail_psap);
                let is_failure = matches!(abort, Abort::Unexpected(_)) && !is_excused;
                self.findings.close(&mut record, is_failure, trace, cases, &folder)?;
                return Err(abort);
            }
            Ok(Conclusion::NotRepeated) => *self.false_starts.entry(first_detail).or_default() += 1,
            Ok(Conclusion::Overload) => self.slow_down(suspicion.near.len())?,
            Ok(Conclusion::PsapOutOfService) => {
                self.notes.push(format!("The core took the PSAP out of service, as it may, after {}.", record.cause()));
            }
            Ok(Conclusion::KnownFault) => {}
        }
        self.findings.dismiss();
        Ok(())
    }

    async fn follow_sign(&mut self, sign: Sign) -> FlowResult {
        let watch = &mut self.trials.watch;
        let near = watch.suspects(sign.well_at - OVERLAP);
        let far = if sign.is_certain { watch.suspects(sign.well_at - LONGEST_DELAY) } else { Vec::new() };
        let busiest_interval = watch.busiest_interval(sign.well_at - LONGEST_DELAY);
        watch.halt().await?;
        self.harvest();
        self.put_back_waiting();
        let suspects = if near.is_empty() { far.clone() } else { near.clone() };
        if suspects.is_empty() || !(sign.is_certain || self.is_worth_following(&sign.detail)) {
            if sign.is_certain {
                self.notes.push(format!("There was {} with no changed message before it.", sign.detail));
            }
            return self.trials.recover(false).await.map_err(|abort| Abort::StopRun(abort.reason().to_owned()));
        }
        let record = Record::new(sign.symptom, &sign.detail, self.options.state.seed, suspects);
        self.investigate(record, Suspicion { near, far, busiest_interval }, Some(&sign)).await
    }

    async fn follow_hints(&mut self) -> FlowResult {
        for (input, symptom, detail) in std::mem::take(&mut self.hints) {
            let is_spent =
                input.changes.iter().any(|change| self.generator.spent.excludes(input.step_of(change), change));
            if !is_spent && self.is_worth_following(&detail) && self.findings.outcomes.len() < self.options.findings {
                let record = Record::new(symptom, &detail, self.options.state.seed, vec![input.clone()]);
                let busiest_interval = self.trials.watch.pace.interval;
                let suspicion = Suspicion { near: vec![input], far: Vec::new(), busiest_interval };
                self.investigate(record, suspicion, None).await?;
            }
        }
        Ok(())
    }

    pub async fn run(&mut self) -> FlowResult {
        let mut length = FIRST_CYCLE;
        loop {
            match self.cycle(length).await {
                Ok(()) => self.harvest(),
                Err(Trouble::Abort(abort)) => return Err(abort),
                Err(Trouble::Sign(sign)) => self.follow_sign(sign).await?,
            }
            let is_watched_to_its_end = self.in_flight.is_empty();
            if is_watched_to_its_end {
                self.follow_hints().await?;
            }
            self.show();
            if is_watched_to_its_end && self.is_over() {
                return Ok(());
            } else if self.saved.elapsed() >= SAVE_INTERVAL {
                self.save_state()?;
            }
            length = LONGEST_CYCLE.min(length * 2);
        }
    }

    /// What this run has not fuzzed stays as the earlier ones have left it.
    pub fn save_state(&mut self) -> FlowResult {
        self.saved = Instant::now();
        let mut state = self.options.state.clone();
        let own = self.generator.save();
        state.messages.retain(|old| own.iter().all(|new| (&new.flow, &new.step) != (&old.flow, &old.step)));
        state.messages.extend(own);
        (state.runs, state.inputs) = (state.runs + 1, state.inputs + self.total_inputs());
        let path = self.options.out.join(State::FILE);
        state.save(&path).map_err(|error| Abort::StopRun(format!("cannot save {}: {error}", path.display())))
    }

    pub fn coverage(&self) -> Coverage {
        let mut notes = self.notes.clone();
        notes.extend(self.generator.spent.describe());
        if let times @ 1.. = self.trials.watch.congestion.times_eased {
            notes.push(format!("The rate was eased {times} times, since the target was losing valid messages."));
        }
        if !self.copied_defects.is_empty() {
            let defects = Vec::from_iter(self.copied_defects.iter().take(MAX_NAMED).map(String::as_str)).join("; ");
            notes.push(format!(
                "No finding, since it stems from a field that was changed: the target has sent a defect ({defects})."
            ));
        }
        for (detail, count) in BTreeMap::from_iter(&self.false_starts) {
            notes.push(format!("{count} times there was a weak sign that did not repeat: {detail}."));
        }
        Coverage {
            runs: self.options.state.runs + 1,
            inputs: self.options.state.inputs + self.total_inputs(),
            inputs_per_second: self.total_inputs() as f64 / self.time_of_sending().as_secs_f64().max(0.001),
            messages: self.generator.coverage(),
            notes,
        }
    }
}
