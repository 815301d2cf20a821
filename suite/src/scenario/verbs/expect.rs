//! The steps that judge: a message must come, or must not.

use std::time::Duration;

use super::verb::verb;
use super::{Verb, values};
use crate::roles::{Abort, FlowResult};
use crate::rules::{Caveat, EXPECTATION, Finding};
use crate::scenario::format::{Step, items};
use crate::scenario::inbox::Inbox;
use crate::scenario::pattern::{MessagePattern, mismatches};
use crate::scenario::player::Player;
use crate::trace::{Entry, Role, Trace};

const KEYS: &[&str] = &["uri", "has", "lacks", "lacks_values", "body_has", "body_lacks", "within"];

#[rustfmt::skip]
pub static VERBS: &[Verb] = &[
    verb!([Ue, Psap, Msc, Pcscf] "expect", Judges, expect, "The next such message comes within the `wait` time, and is as the keys say.")
        .needs(&["message"]).keys(KEYS),
    verb!([Ue, Psap, Msc, Pcscf] "forbid", Judges, forbid, "No message that is as the keys say has come, or comes for a while.")
        .needs(&["message"]).keys(KEYS),
];

/// The messages that a step looks at: those for its role since that role last acted, or since the latest call began.
struct Watch<'a> {
    role: Role,
    inbox: &'a Inbox,
    /// The messages that earlier steps have dealt with, and that this one passes over.
    passed_over: Vec<usize>,
    patterns: Vec<MessagePattern>,
}

impl<'a> Watch<'a> {
    fn new(player: &'a Player, step: &Step, passed_over: Vec<usize>) -> Self {
        let patterns = items(&step.message).filter_map(|text| MessagePattern::parse(text).ok()).collect();
        Self { role: step.role(), inbox: &player.inbox, passed_over, patterns }
    }

    fn for_expect(player: &'a Player, step: &Step) -> Self {
        Self::new(player, step, player.inbox.expected.clone())
    }

    /// A step that forbids some content looks at each message. One that forbids a message as such means a further one.
    fn for_forbid(player: &'a Player, step: &Step) -> Self {
        let is_about_content = step.keys().iter().any(|key| *key != "within" && KEYS.iter().any(|own| own == key));
        let dealt_with = [&player.inbox.expected[..], &player.inbox.answered].concat();
        Self::new(player, step, if is_about_content { Vec::new() } else { dealt_with })
    }

    fn recent<'t>(&self, trace: &'t Trace) -> impl Iterator<Item = &'t Entry> {
        let start = self.inbox.start(self.role);
        trace.without_retransmissions().filter(move |entry| entry.index >= start && !self.inbox.is_closed(entry.index))
    }

    fn received<'t>(&self, trace: &'t Trace) -> impl Iterator<Item = &'t Entry> {
        self.recent(trace).filter(|entry| entry.to == self.role && !self.passed_over.contains(&entry.index))
    }

    /// The method of the request with which the role's latest action began.
    fn latest_request<'t>(&self, trace: &'t Trace) -> Option<&'t str> {
        let sent = self.recent(trace).filter(|entry| entry.from == self.role);
        sent.filter_map(|entry| entry.message.method()).find(|method| *method != "ACK")
    }

    fn named<'t>(&self, trace: &'t Trace) -> impl Iterator<Item = &'t Entry> {
        let latest = self.latest_request(trace);
        self.received(trace).filter(move |entry| self.patterns.iter().any(|own| own.matches(&entry.message, latest)))
    }

    fn is_for_responses_to_nothing(&self, trace: &Trace) -> bool {
        let is_request = |entry: &Entry| entry.from == self.role && entry.message.method().is_some();
        self.patterns.iter().all(|own| matches!(own, MessagePattern::Response { .. }))
            && !trace.entries.iter().any(is_request)
    }

    /// A failure response that has come in the place of the expected response, so that there is no more to wait for.
    fn failure_instead<'t>(&self, trace: &'t Trace) -> Option<&'t Entry> {
        let latest = self.latest_request(trace).filter(|method| *method != "CANCEL")?;
        self.received(trace).find(|entry| {
            let message = &entry.message;
            let ends_them_all = self.patterns.iter().all(|own| own.is_about_response(message, Some(latest)));
            ends_them_all && message.status() >= Some(300) && !message.is_retried()
        })
    }
}

fn finding(player: &Player, entry: Option<&Entry>, expected: String, actual: String) -> Finding {
    let span = entry.map_or(0..0, |entry| entry.message.span_of(entry.message.start_line()));
    Finding {
        entry: entry.cloned(),
        span,
        step: player.line.clone(),
        ..Finding::outside_sip(&EXPECTATION, expected, actual)
    }
}

/// The step's messages in words, as in "INVITE at the PSAP".
fn describe(step: &Step) -> String {
    let role = if step.role() == Role::Core { Role::Pcscf } else { step.role() };
    format!("{} at the {role}", Vec::from_iter(items(&step.message)).join(" or "))
}

/// Notes that a message which a step has waited for has not come.
pub fn note_missing(player: &Player, expected: String, limit: Duration) {
    let missing = finding(player, None, expected, format!("none in {}", humantime::format_duration(limit)));
    player.expectations.note([Finding { caveat: Some(Caveat::RestsOnSilence), ..missing }]);
}

/// A handset's time counts from the end of the dialling, unless its message comes before.
async fn await_dialling(player: &Player<'_>, has_come: impl Fn(&Trace) -> bool) -> FlowResult {
    let Ok(testbed) = player.handset() else { return Ok(()) };
    let recorder = &player.context().recorder;
    tokio::select! {
        biased;
        () = recorder.when(|| recorder.read(&has_come).then_some(())) => Ok(()),
        dialled = testbed.dialled() => dialled,
    }
}

async fn expect(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let context = player.context();
    let starts_on_radio = player.handset().is_ok()
        && items(&step.message).any(|message| ["INVITE", "REGISTER"].contains(&&*message.to_ascii_uppercase()));
    let timers = context.lab.timers;
    let limit = values::time_or(&step.within, if starts_on_radio { timers.radio() } else { timers.wait });
    let watch = Watch::for_expect(player, step);
    if step.within.is_none() {
        await_dialling(player, |trace| watch.named(trace).next().is_some()).await?;
    }
    let look = |trace: &Trace| match watch.named(trace).next() {
        Some(entry) => Some(Ok(entry.clone())),
        None => watch.failure_instead(trace).cloned().map(Err),
    };
    match context.expect_within(limit, &describe(step), || context.recorder.read(look)).await {
        Ok(Ok(entry)) => {
            let findings = mismatches(step, &entry.message).into_iter().map(|mismatch| Finding {
                span: mismatch.span,
                ..finding(player, Some(&entry), mismatch.expected, mismatch.actual)
            });
            player.expectations.note(findings);
            player.inbox.expected.push(entry.index);
            Ok(())
        }
        Ok(Err(failure)) => {
            let summary = failure.message.summary();
            player.expectations.note([finding(player, Some(&failure), describe(step), summary.clone())]);
            Err(Abort::Unexpected(format!("{summary} came in the place of {}", describe(step))))
        }
        Err(timeout) => {
            note_missing(player, describe(step), limit);
            Err(timeout)
        }
    }
}

async fn forbid(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let context = player.context();
    let timers = context.lab.timers;
    let time = values::time_or(&step.within, if player.handset().is_ok() { timers.observe } else { timers.settle });
    let watch = Watch::for_forbid(player, step);
    let forbidden =
        |trace: &Trace| watch.named(trace).find(|entry| mismatches(step, &entry.message).is_empty()).cloned();
    // A hook that waits for the call to be answered would never end here.
    if step.within.is_none() {
        await_dialling(player, |trace| {
            trace.entries[player.inbox.start(step.role())..].iter().any(|entry| entry.message.is("INVITE"))
        })
        .await?;
    }
    let look = async |limit: Duration| Ok(context.recorder.within(limit, || context.recorder.read(forbidden)).await);
    let seen = context.watch(time, look).await?;
    // The silence of a core that has been sent nothing shows nothing.
    if player.core().is_ok() && context.recorder.read(|trace| trace.entries.len() == trace.inherited) {
        return Ok(());
    }
    if seen.is_none() && context.recorder.read(|trace| watch.is_for_responses_to_nothing(trace)) {
        return Err(Abort::Unexpected(format!(
            "no {} could have come, because it has sent no request",
            describe(step)
        )));
    }
    let expected = format!("no such {}", describe(step));
    player.expectations.note(seen.map(|entry| finding(player, Some(&entry), expected, entry.message.summary())));
    Ok(())
}
