//! A trace as a call flow in plain text.

use std::fmt::Write;
use std::net::{IpAddr, SocketAddr};

use super::text::quote;
use crate::trace::{Entry, EventKind, Party, SourcePosition, Trace};

/// The width between two parties.
const GAP: usize = 14;
/// The most messages that are drawn.
pub const MAX_ROWS: usize = 200;
/// The most nodes that get a lane of their own.
const MAX_LANES: usize = 8;

/// The columns of a ladder: one a party and, in a capture, one for each node inside the core.
pub struct Lanes(Vec<Lane>);

type Lane = (Party, Option<IpAddr>, Option<u16>);

impl Lanes {
    /// `is_exact` tells nodes by their ports as well.
    fn ends(entry: &Entry, is_exact: Option<bool>) -> [Lane; 2] {
        let is_request = entry.message.method().is_some();
        let lane = |party, node: SocketAddr, is_server: bool| match is_exact
            .filter(|_| matches!(party, Party::Core | Party::Unknown))
        {
            Some(is_exact) if entry.has_addresses() => (party, Some(node.ip()), is_exact.then_some(node.port())),
            // With no addresses, all that is known is who asks and who answers.
            _ => (party, None, (entry.from == entry.to && is_server).then_some(0)),
        };
        [lane(entry.from, entry.source, !is_request), lane(entry.to, entry.destination, is_request)]
    }

    pub fn of_trace(trace: &Trace) -> Self {
        let is_exact =
            trace.entries.iter().any(|entry| entry.from == entry.to && entry.source.ip() == entry.destination.ip());
        let lanes = |is_exact| {
            let mut lanes = Vec::new();
            for lane in trace.entries.iter().flat_map(|entry| Self::ends(entry, is_exact)) {
                lanes.extend((lanes.len() <= MAX_LANES && !lanes.contains(&lane)).then_some(lane));
            }
            lanes.sort_by_key(|(party, ..)| Party::ALL.iter().position(|known| known == party));
            lanes
        };
        let by_node = trace.observed.as_ref().map(|_| lanes(Some(is_exact))).filter(|lanes| lanes.len() <= MAX_LANES);
        Self(by_node.unwrap_or_else(|| lanes(None)))
    }

    pub fn count(&self) -> usize {
        self.0.len().max(1)
    }

    /// The lanes of its sender and its receiver.
    pub fn of(&self, entry: &Entry) -> [usize; 2] {
        let readings = [Some(true), Some(false), None].map(|is_exact| Self::ends(entry, is_exact));
        [0, 1]
            .map(|end| readings.iter().find_map(|ends| self.0.iter().position(|lane| *lane == ends[end])).unwrap_or(0))
    }

    pub fn names(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|lane| match *lane {
            (_, Some(ip), Some(port)) => SocketAddr::new(ip, port).to_string(),
            (_, Some(ip), None) => ip.to_string(),
            (party, ..) => party.to_string(),
        })
    }
}

/// Leaves out retransmissions. Messages keep the numbers that findings give them.
pub fn draw(trace: &Trace) -> String {
    let lanes = Lanes::of_trace(trace);
    let names: String = lanes.names().map(|name| format!("{:GAP$}", name + " ")).collect();
    let mut text = format!("     {}\n", names.trim_end());
    let mut events = trace.events.iter().filter(|event| !matches!(event.what, EventKind::Dialled)).peekable();
    let mut events_before = |index, text: &mut String| {
        while let Some(event) = events.next_if(|event| event.before <= index) {
            let _ = writeln!(text, "     ({})", event.what);
        }
    };
    for entry in trace.without_retransmissions().take(MAX_ROWS) {
        events_before(entry.index, &mut text);
        let [from, to] = lanes.of(entry).map(|lane| lane * GAP);
        let mark = |at: usize| match at {
            _ if at.is_multiple_of(GAP) && (at <= from.min(to) || at >= from.max(to)) => '|',
            _ if from < to && at + 1 == to => '>',
            _ if to < from && at == to + 1 => '<',
            _ if (from.min(to)..from.max(to)).contains(&at) => '-',
            _ => ' ',
        };
        let arrow: String = (0..=(lanes.count() - 1) * GAP).map(mark).collect();
        let earlier = if trace.observed.is_some() { " (as context)" } else { " (from an earlier case)" };
        let earlier = if entry.index < trace.inherited { earlier } else { "" };
        let number = entry.place.map_or(entry.index as u64 + 1, SourcePosition::number);
        let _ = writeln!(text, "{number:>3}  {arrow}  {}{earlier}", quote(&entry.message.summary()));
    }
    events_before(usize::MAX, &mut text);
    if let Some(more) = trace.without_retransmissions().count().checked_sub(MAX_ROWS).filter(|more| *more > 0) {
        let _ = writeln!(text, "and {more} more");
    }
    text
}
