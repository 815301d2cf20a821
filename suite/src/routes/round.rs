//! One pass through the table, with a call for each row that still needs one.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::time::Duration;

use super::judge::{Circumstances, judge_row};
use super::results::{Results, RowResult, Standing, Status};
use super::table::{Row, Rows};
use crate::ims::access;
use crate::lab::Identifier;
use crate::load::{Callers, Calls, Certainty, EndedCall, Expected, GeneratorHealth, Judge, NewCall, Plan, refusal};
use crate::roles::Form;
use crate::rules::Rule;
use crate::verdict::{Verdict, row_place};

/// The most calls at a time, and the most of them that have not come to a centre. A slow core so sets the pace.
const MAX_OPEN: usize = 1000;
const MAX_UNDELIVERED: usize = 100;
/// After so many calls in a row that got no answer, the round pauses for a check that the core still serves.
const MAX_UNANSWERED: usize = 100;

/// Which calls may be up together. A core that drops the marks of our calls leaves less to tell them apart by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Overlap {
    #[default]
    Any,
    /// Calls from different cells, and calls with a position.
    ByLocation,
    None,
}

/// How a run stands, for its progress line.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub rows: usize,
    pub settled: usize,
    pub failed: usize,
    pub calls: u64,
    pub open: usize,
    /// From 1.
    pub round: u32,
}

/// What the rounds of a run share.
pub struct State {
    pub results: Results,
    pub progress: Progress,
    /// The rules that any call has put to the test.
    pub judged: BTreeMap<&'static str, &'static Rule>,
    pub overlap: Overlap,
    core_forks: bool,
    /// The rows whose calls are up, by the number of the call.
    open: HashMap<u64, OpenRow>,
}

struct OpenRow {
    index: usize,
    row: Row,
    /// How things stood when its call was placed.
    overlap: Overlap,
    lapses: u64,
}

impl State {
    pub fn new(results: Results) -> Self {
        let progress = Progress { rows: results.rows_to_call(), ..Progress::default() };
        Self {
            results,
            progress,
            judged: BTreeMap::new(),
            overlap: Overlap::Any,
            core_forks: false,
            open: HashMap::new(),
        }
    }

    /// Learns from a call how the core passes calls on. `overlap` is what was allowed when it was placed.
    pub fn learn_from(&mut self, call: &EndedCall, overlap: Overlap) {
        self.core_forks |= call.arrivals.offered.len() > 1;
        let needed = match (call.certainty, overlap) {
            (Certainty::Marked, _) => Overlap::Any,
            (Certainty::Inferred, _) | (Certainty::Guessed, Overlap::Any) => Overlap::ByLocation,
            (Certainty::Guessed, _) => Overlap::None,
        };
        if needed == Overlap::None && self.overlap != Overlap::None {
            tracing::warn!("the core keeps nothing by which calls can be told apart, so they are made one at a time");
        }
        self.overlap = self.overlap.max(needed);
    }

    /// Gives up the rows whose calls were up when the run stopped. Returns the places of those that had not arrived.
    pub fn abandon_open_rows(&mut self, calls: &Calls) -> Vec<String> {
        let mut undelivered = Vec::new();
        for (number, OpenRow { index, row, .. }) in BTreeMap::from_iter(self.open.drain()) {
            if calls.is_undelivered(number) {
                undelivered.push(row_place(row.sheet.name.as_deref(), row.record.line));
            }
            if self.results.of(index).status == Status::NotRun {
                let reason = "its call was under way when the run stopped".to_owned();
                let result = RowResult { reason, ..RowResult::of_no_call(Status::Called(Verdict::Inconclusive)) };
                self.results.set(index, result);
            }
        }
        undelivered
    }
}

fn has_no_location(row: &Row) -> bool {
    row.cell.is_none() && row.position.is_none()
}

fn call_for(row: &Row, callers: &Callers, index: usize) -> NewCall {
    let (at, timers) = (index % callers.all.len(), callers.lab().timers);
    let caller = &callers.all[at];
    let mut invite = match &row.dial {
        Identifier::Service(service) => caller.ue.call(service),
        Identifier::Number(number) => caller.ue.dial(number, Form::Tel),
    };
    invite = match &row.cell {
        Some(cell) => invite.on(cell.access.clone()),
        // The lab's usual cell would give the core something to route by that the row does not state.
        None => invite.edit(|invite| invite.set(access::HEADER, &row.access_type)),
    };
    if let Some(position) = row.position {
        invite = invite.at(position);
    }
    let (invite, media) = caller.prepare(invite);
    // The time leaves room for one fork's INVITE to be lost and repeated.
    let expected = Expected { centre: row.centre.clone(), fork_time: timers.settle + timers.t1 * 6 / 5 };
    NewCall { caller: at, invite, media, expected: Some(expected), cell: row.wire_cell().map(ToString::to_string) }
}

pub struct Round<'a> {
    state: &'a mut State,
    judge: Judge<'a>,
    rows: Rows<'a>,
    show: &'a mut dyn FnMut(Progress),
    next: Option<(usize, Row)>,
    /// How many of the latest calls have got no answer.
    pub unanswered: usize,
    /// How many of its calls have settled their row, have not, and were in doubt.
    pub settled: usize,
    pub unsettled: usize,
    pub in_doubt: usize,
    /// The longest wait that the core has asked for.
    pub retry_after: Duration,
    pub error: Option<io::Error>,
}

impl<'a> Round<'a> {
    pub fn new(state: &'a mut State, judge: Judge<'a>, rows: Rows<'a>, show: &'a mut dyn FnMut(Progress)) -> Self {
        state.progress.round += 1;
        let mut round = Self {
            state,
            judge,
            rows,
            show,
            next: None,
            unanswered: 0,
            settled: 0,
            unsettled: 0,
            in_doubt: 0,
            retry_after: Duration::ZERO,
            error: None,
        };
        round.read_next();
        round
    }

    fn read_next(&mut self) {
        match self.rows.next_wanted(|index| self.state.results.of(index).needs_call()) {
            Ok(next) => self.next = next,
            Err(error) => self.error = Some(error),
        }
    }

    pub fn is_over(&self) -> bool {
        self.next.is_none()
    }
}

impl Plan for Round<'_> {
    const CATCHES_UP: bool = false;

    fn has_more(&self) -> bool {
        self.next.is_some() && self.unanswered < MAX_UNANSWERED
    }

    fn holds_back(&self, calls: &Calls) -> bool {
        let (open, Some((_, next))) = (&self.state.open, &self.next) else { return false };
        let is_like_an_open_one = match self.state.overlap {
            Overlap::Any => false,
            // A call with no location goes alone.
            Overlap::ByLocation if has_no_location(next) => !open.is_empty(),
            Overlap::ByLocation => {
                (open.len() == 1 && open.values().any(|own| has_no_location(&own.row)))
                    || next.wire_cell().is_some_and(|cell| calls.has_open_call_from(&cell.to_string()))
            }
            Overlap::None => !open.is_empty(),
        };
        is_like_an_open_one || open.len() >= MAX_OPEN || calls.undelivered() >= MAX_UNDELIVERED
    }

    fn place_next(&mut self, calls: &mut Calls, health: &GeneratorHealth) {
        let Some((index, row)) = self.next.take() else { return };
        let number = calls.place(call_for(&row, calls.callers, self.state.progress.calls as usize));
        self.state.open.insert(number, OpenRow { index, row, overlap: self.state.overlap, lapses: health.lapses() });
        self.state.progress.calls += 1;
        self.read_next();
    }

    fn judge(&mut self, call: EndedCall, health: &GeneratorHealth) {
        let state = &mut *self.state;
        let Some(OpenRow { index, row, overlap, lapses }) = state.open.remove(&call.number) else { return };
        state.learn_from(&call, overlap);
        let (tries, has_lapsed) = (state.results.of(index).tries + 1, health.lapses() > lapses);
        let known = Circumstances { tries, has_lapsed, core_forks: state.core_forks };
        let (result, outcome) = judge_row(self.judge, &row, &call, known);
        if result.standing == Standing::Settled {
            self.settled += 1;
            state.progress.settled += 1;
            state.progress.failed += usize::from(outcome.verdict == Verdict::Fail);
            state.judged.extend(outcome.judged.iter().map(|rule| (rule.id, *rule)));
        } else {
            self.unsettled += 1;
            self.in_doubt += usize::from(result.standing != Standing::Unconfirmed);
        }
        let is_answered = result.standing == Standing::Settled || call.ending.setup.is_some();
        self.unanswered = if is_answered { 0 } else { self.unanswered + 1 };
        let asked = refusal(&call.trace).and_then(|entry| entry.message.retry_after());
        self.retry_after = self.retry_after.max(asked.unwrap_or_default());
        state.results.set(index, result);
        state.results.offer_call(index, || self.judge.with_trace(outcome, call.trace));
    }

    fn show(&mut self) {
        (self.show)(Progress { open: self.state.open.len(), ..self.state.progress });
    }
}
