//! A trace as a ladder diagram. Each rung opens to its message, with the offending bytes marked.

use maud::{Markup, html};

use super::finding;
use crate::report::ladder::{Lanes, MAX_ROWS};
use crate::report::msd;
use crate::report::text::{quote, visible_lines};
use crate::trace::{Entry, EventKind, Trace};
use crate::verdict::WeighedFinding;

fn marked(entry: &Entry, findings: &[&WeighedFinding]) -> Markup {
    let bytes = entry.message.without_secrets();
    let mut spans = Vec::from_iter(findings.iter().map(|weighed| weighed.finding.span.clone()));
    spans.sort_by_key(|span| span.start);
    let mut end = 0;
    let pieces = Vec::from_iter(spans.into_iter().map(|span| {
        let (plain, start) = (end, span.start.max(end));
        end = span.end.max(start);
        (&bytes[plain..start], &bytes[start..end])
    }));
    html! {
        pre {
            @for (plain, offending) in pieces { (visible_lines(plain)) mark { (visible_lines(offending)) } }
            (visible_lines(&bytes[end..]))
        }
    }
}

fn rung(trace: &Trace, lanes: &Lanes, entry: &Entry, findings: &[&WeighedFinding]) -> Markup {
    let [from, to] = lanes.of(entry);
    let share = |lanes_wide: f64| 100.0 * lanes_wide / lanes.count() as f64;
    let place = format!(
        "margin-left:{:.2}%;width:{:.2}%",
        share(from.min(to) as f64 + 0.5),
        share(from.abs_diff(to).max(1) as f64)
    );
    let fails = findings.iter().any(|weighed| weighed.fails);
    let msd_lines = msd::lines(&entry.message);
    html! {
        details.rung.flagged[!findings.is_empty()].fails[fails].earlier[entry.index < trace.inherited] open[fails] {
            summary {
                span.when { (entry.place.map_or(entry.index as u64 + 1, |place| place.number())) " " time { (format!("{:.3}", entry.at.as_secs_f64())) } }
                span.track { span.arrow.back[to < from] style=(place) { span { (quote(&entry.message.summary())) } } }
            }
            div.message {
                div {
                    p.clause {
                        (entry.name()) ", " (entry.from) " to " (entry.to)
                        @if entry.has_addresses() { ", " (entry.source) " → " (entry.destination) " over " (entry.transport) }
                        @if let Some(spi) = entry.spi { " in ESP, SPI " (spi) }
                    }
                    @if !msd_lines.is_empty() { dl { @for (label, value) in &msd_lines { dt { (label) } dd { (value) } } } }
                    (marked(entry, findings))
                }
                @if !findings.is_empty() { aside { @for weighed in findings { (finding::draw(weighed)) } } }
            }
        }
    }
}

pub fn draw(trace: &Trace, findings: &[WeighedFinding]) -> Markup {
    let lanes = Lanes::of_trace(trace);
    let own = |entry: &Entry| {
        let is_here =
            |weighed: &&WeighedFinding| weighed.finding.entry.as_ref().is_some_and(|own| own.index == entry.index);
        Vec::from_iter(findings.iter().filter(is_here))
    };
    // Beyond the limit, only the messages with findings are drawn.
    let rungs = trace.without_retransmissions().enumerate().map(|(row, entry)| (row, entry, own(entry)));
    let rungs = Vec::from_iter(rungs.filter(|(row, _, own)| *row < MAX_ROWS || !own.is_empty()));
    let mut events = trace.events.iter().filter(|event| !matches!(event.what, EventKind::Dialled)).peekable();
    let mut events_before = |index| {
        let due = Vec::from_iter(std::iter::from_fn(|| events.next_if(|event| event.before <= index)));
        html! { @for event in due { p.event { (quote(&event.what.to_string())) } } }
    };
    html! {
        div.ladder style={ "--lanes:" (lanes.count()) } {
            div.lanes { span.when { "no. " time { "seconds" } } span.names { @for name in lanes.names() { b { (name) } } } }
            @for (_, entry, findings) in &rungs { (events_before(entry.index)) (rung(trace, &lanes, entry, findings)) }
            (events_before(usize::MAX))
            @if rungs.len() < trace.without_retransmissions().count() { p.event { (trace.without_retransmissions().count() - rungs.len()) " more messages are in the capture" } }
        }
    }
}
