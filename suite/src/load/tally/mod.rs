//! Judges each call of a load, and keeps figures whose size does not grow with the number of calls.

use crate::verdict::{CaseInfo, Confidence, Evidence, Figures, Outcome, Percentiles, Policy, Run, Verdict, decide};
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

use super::Options;
use super::judge::{Ending, Judge};
use crate::lab::Lab;
use crate::roles::{Abort, FlowResult};
use crate::rules::{self, Finding, Rule};
use crate::trace::Trace;

/// How many calls are kept with their traces for each rule, and in all. The first few with a plainly wrong message
/// are kept beyond that.
const KEPT_EACH: u64 = 3;
const KEPT: usize = 30;
/// The most points in the plot. Beyond that, each stands for twice the time.
const MAX_POINTS: usize = 120;
/// What a call is counted under that broke no rule, and still did not go through.
const NOT_COMPLETED: &str = "not completed";

/// A call that the reports show.
struct Kept {
    outcome: Outcome,
    /// The rules that count against the core even if imsos could not keep up.
    plainly_broken: BTreeSet<&'static str>,
}

/// Waives all findings but those of the rules that still count. A call that none of them fails is skipped.
fn excuse(outcome: &mut Outcome, why: &str, still_counted: &BTreeSet<&str>) {
    for judged in &mut outcome.findings {
        if judged.fails && !still_counted.contains(judged.finding.rule.id) {
            judged.fails = false;
            judged.waived = Some(why.to_owned());
        }
    }
    if matches!(outcome.verdict, Verdict::Fail | Verdict::Inconclusive) && still_counted.is_empty() {
        let reason = outcome.reason.take().map_or(String::new(), |reason| format!("{reason}; "));
        outcome.verdict = Verdict::Skipped;
        outcome.reason = Some(format!("{reason}not counted against the core: {why}"));
    }
}

/// Microseconds, to two digits.
fn histogram() -> Histogram<u64> {
    Histogram::new(2).expect("two digits are within its range")
}

fn percentiles(times: &Histogram<u64>) -> Percentiles {
    let [median, p95, p99] = [0.5, 0.95, 0.99].map(|share| times.value_at_quantile(share) as f64 / 1000.0);
    Percentiles { median, p95, p99 }
}

pub struct Tally<'a> {
    lab: &'a Lab,
    pub options: &'a Options,
    pub began: Instant,
    pub placed: u64,
    pub ended: u64,
    pub failed: u64,
    /// The number of failed calls that no slowness of imsos can explain.
    plainly_failed: u64,
    by_rule: BTreeMap<&'static str, u64>,
    judged: BTreeMap<&'static str, &'static Rule>,
    kept: Vec<Kept>,
    times: Histogram<u64>,
    points: Vec<Histogram<u64>>,
    point_length: Duration,
    latest_refusal: Option<String>,
}

impl<'a> Tally<'a> {
    pub fn new(lab: &'a Lab, options: &'a Options) -> Self {
        let (began, times, point_length) = (Instant::now(), histogram(), Duration::from_millis(100));
        Self {
            lab,
            options,
            began,
            placed: 0,
            ended: 0,
            failed: 0,
            plainly_failed: 0,
            by_rule: Default::default(),
            judged: Default::default(),
            kept: Default::default(),
            times,
            points: Default::default(),
            point_length,
            latest_refusal: None,
        }
    }

    pub fn setup(&self) -> Percentiles {
        percentiles(&self.times)
    }

    fn note_time(&mut self, setup: Duration) {
        let point = |length: Duration| (self.began.elapsed().as_micros() / length.as_micros()) as usize;
        while point(self.point_length) >= MAX_POINTS {
            self.points = self.points.chunks(2).map(|pair| pair.iter().cloned().sum()).collect();
            self.point_length *= 2;
        }
        let at = point(self.point_length).min(MAX_POINTS);
        self.points.resize_with(self.points.len().max(at + 1), histogram);
        for times in [&mut self.times, &mut self.points[at]] {
            times.record(setup.as_micros() as u64).expect("it grows as needed");
        }
    }

    pub(super) fn judge(&mut self, number: u64, trace: Trace, ending: Ending) {
        if let Some(setup) = ending.setup {
            self.note_time(setup);
        }
        let judge = Judge { lab: self.lab, is_strict: self.options.strict };
        let case = CaseInfo::named(format!("load/call/{number}"), format!("Call {number}"), []);
        let end = ending.as_flow(&trace, self.lab);
        let outcome = judge.decide(&case, rules::judge(&trace, self.lab), &end);
        self.ended += 1;
        if self.ended < 100 || outcome.judged.len() > self.judged.len() {
            self.judged.extend(outcome.judged.iter().map(|rule| (rule.id, *rule)));
        }
        let mut broken = BTreeSet::from_iter(outcome.findings.iter().map(|judged| judged.finding.rule.id));
        if outcome.verdict == Verdict::Inconclusive {
            broken.insert(NOT_COMPLETED);
        }
        if ending.setup.is_none() {
            self.latest_refusal = end.as_ref().err().map(|abort| abort.reason().to_owned());
        }
        let plainly_broken = judge.plainly_broken(&trace, &outcome);
        self.failed += u64::from(outcome.verdict != Verdict::Pass);
        self.plainly_failed += u64::from(!plainly_broken.is_empty());
        let mut is_among_the_first = false;
        for rule in broken {
            let count = self.by_rule.entry(rule).or_default();
            *count += 1;
            is_among_the_first |= *count <= KEPT_EACH;
        }
        // These may be all that fails the run, so the calls that were only slow must not crowd them out.
        let is_evidence = !plainly_broken.is_empty() && self.plainly_failed <= KEPT_EACH;
        if is_evidence || (is_among_the_first && self.kept.len() < KEPT) {
            self.kept.push(Kept { outcome: judge.with_trace(outcome, trace), plainly_broken });
        }
    }

    /// A core that refuses even one call, as its policy may, is not put under load.
    pub(super) fn require_connection(&self) -> FlowResult {
        let advice =
            if self.options.is_registered { "" } else { "; if the core serves no anonymous calls, use --registered" };
        self.latest_refusal
            .as_ref()
            .map_or(Ok(()), |why| Err(Abort::StopRun(format!("the first call was not connected: {why}{advice}"))))
    }

    fn limit(
        &self,
        name: &str,
        title: String,
        rule: &'static Rule,
        breach: Option<[String; 2]>,
        doubt: Option<&str>,
    ) -> Outcome {
        let info = CaseInfo::named(format!("load/{name}"), title, [rule]);
        let finding = breach.map(|[expected, actual]| Finding::outside_sip(rule, expected, actual));
        let results =
            rules::RuleResults { judged: vec![rule], findings: Vec::from_iter(finding), ..Default::default() };
        let confidence = Confidence { incomplete: doubt.map(str::to_owned), ..Confidence::default() };
        let policy = Policy { waivers: &self.lab.waivers, is_strict: false };
        decide(&info, policy, Evidence { confidence, ..Evidence::sound(results) })
    }

    /// `health` says why imsos has been the bottleneck, if it has.
    pub(super) fn conclude(self, run: &mut Run, health: Option<String>, is_whole: bool) {
        let ([on_failures, on_setup], setup, options) = (&rules::robustness::LOAD, self.setup(), self.options);
        let doubt = health.as_deref().or((!is_whole).then_some("the run ended early"));
        let failed = if health.is_some() { self.plainly_failed } else { self.failed };
        let is_excess =
            failed as f64 * 100.0 > options.max_failures * (if is_whole { self.ended } else { options.calls }) as f64;
        let breach =
            [format!("at most {}% of calls to fail", options.max_failures), format!("{failed} of {}", self.ended)];
        let kind = if options.is_registered { "registered" } else { "anonymous" };
        let title = format!("{} {kind} calls at {} a second", self.ended, options.rate);
        let mut calls = self.limit("calls", title, on_failures, (is_excess && self.ended > 1).then_some(breach), doubt);
        calls.judged.extend(self.judged.values().filter(|rule| !self.by_rule.contains_key(rule.id)));
        calls.measurements = vec![("failed", self.failed.into())];
        run.outcomes.push(Outcome { time: self.began.elapsed(), ..calls });

        if let Some(limit) = options.max_setup {
            let breach = [
                format!("99% of calls set up in {}", humantime::format_duration(limit)),
                format!("{:.1} ms", setup.p99),
            ];
            let is_late = setup.p99 > limit.as_secs_f64() * 1000.0 && doubt.is_none();
            let doubt = doubt.map(|_| "the times cannot be relied on; see load/calls");
            run.outcomes.push(self.limit(
                "setup-time",
                "Calls are set up in time".to_owned(),
                on_setup,
                is_late.then_some(breach),
                doubt,
            ));
        }
        // A single call fails the run only through the limit.
        for Kept { mut outcome, plainly_broken } in self.kept {
            if health.is_some() {
                excuse(&mut outcome, "imsos itself could not keep up", &plainly_broken);
            }
            if !is_excess {
                excuse(&mut outcome, "within --max-failures", &BTreeSet::new());
            }
            run.outcomes.push(outcome);
        }
        let point = |(at, times): (usize, &Histogram<u64>)| {
            (!times.is_empty()).then(|| ((self.point_length * at as u32).as_secs_f64(), percentiles(times)))
        };
        let over_time = self.points.iter().enumerate().filter_map(point).collect();
        run.load =
            Some(Figures { calls: self.ended, failed: self.failed, by_rule: self.by_rule, setup_ms: setup, over_time });
    }
}

#[cfg(test)]
mod tests;
