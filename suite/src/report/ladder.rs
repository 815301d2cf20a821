//! A trace as a call flow in plain text.

use crate::trace::{Entry, EventKind, Participant, Role, SourcePosition, Trace};
use std::fmt::Write;
use std::net::{IpAddr, SocketAddr};

use super::msd;
use super::text::quote;

/// The width between two parties.
const GAP: usize = 14;
/// The most messages that are drawn.
pub const MAX_ROWS: usize = 200;
/// The most nodes that get a lane of their own.
const MAX_LANES: usize = 8;

/// The columns of a ladder: one for each participant and, in a capture, one for each node inside the core.
pub struct Lanes(Vec<Lane>);

#[derive(Clone, PartialEq)]
struct Lane {
    participant: Participant,
    ip: Option<IpAddr>,
    port: Option<u16>,
}

/// How finely the nodes inside a core are told apart.
#[derive(Clone, Copy, PartialEq)]
enum Detail {
    Participant,
    Host,
    Port,
}

impl Lanes {
    /// The lanes that a message's sender and receiver would have.
    fn ends(entry: &Entry, detail: Detail) -> [Lane; 2] {
        let is_request = entry.message.method().is_some();
        let lane = |participant: &Participant, node: SocketAddr, is_server: bool| {
            let mut lane = Lane { participant: participant.clone(), ip: None, port: None };
            let has_nodes = matches!(participant.role, Role::Core | Role::Unknown);
            if has_nodes && detail != Detail::Participant && entry.has_addresses() {
                lane.ip = Some(node.ip());
                lane.port = (detail == Detail::Port).then_some(node.port());
            } else if entry.from == entry.to && is_server {
                // With no addresses, all that is known is who asks and who answers.
                lane.port = Some(0);
            }
            lane
        };
        [lane(&entry.from, entry.source, !is_request), lane(&entry.to, entry.destination, is_request)]
    }

    /// Stops at one lane more than [`MAX_LANES`].
    fn with_detail(trace: &Trace, detail: Detail) -> Self {
        let mut lanes = Vec::new();
        for lane in trace.entries.iter().flat_map(|entry| Self::ends(entry, detail)) {
            if lanes.len() <= MAX_LANES && !lanes.contains(&lane) {
                lanes.push(lane);
            }
        }
        lanes.sort_by_key(|lane| lane.participant.clone());
        Self(lanes)
    }

    pub fn of_trace(trace: &Trace) -> Self {
        if trace.capture.is_some() {
            let shares_host = |entry: &Entry| entry.from == entry.to && entry.source.ip() == entry.destination.ip();
            let detail = if trace.entries.iter().any(shares_host) { Detail::Port } else { Detail::Host };
            let by_node = Self::with_detail(trace, detail);
            if by_node.0.len() <= MAX_LANES {
                return by_node;
            }
        }
        Self::with_detail(trace, Detail::Participant)
    }

    pub fn count(&self) -> usize {
        self.0.len().max(1)
    }

    /// The lanes of its sender and its receiver.
    pub fn of(&self, entry: &Entry) -> [usize; 2] {
        let readings = [Detail::Port, Detail::Host, Detail::Participant].map(|detail| Self::ends(entry, detail));
        [0, 1]
            .map(|end| readings.iter().find_map(|ends| self.0.iter().position(|lane| *lane == ends[end])).unwrap_or(0))
    }

    pub fn names(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|lane| match (lane.ip, lane.port) {
            (Some(ip), Some(port)) => SocketAddr::new(ip, port).to_string(),
            (Some(ip), None) => ip.to_string(),
            _ => lane.participant.to_string(),
        })
    }
}

/// Leaves out retransmissions. Messages keep the numbers that findings give them.
pub fn draw(trace: &Trace) -> String {
    let lanes = Lanes::of_trace(trace);
    let names: String = lanes.names().map(|name| format!("{:GAP$}", name + " ")).collect();
    let mut text = format!("     {}\n", names.trim_end());
    let bare_lanes = format!("{:GAP$}", '|').repeat(lanes.count() - 1) + "|";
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
        let earlier = if trace.capture.is_some() { " (as context)" } else { " (from an earlier case)" };
        let earlier = if entry.index < trace.inherited { earlier } else { "" };
        let number = entry.place.map_or(entry.index as u64 + 1, SourcePosition::number);
        let _ = writeln!(text, "{number:>3}  {arrow}  {}{earlier}", quote(&entry.message.summary()));
        for (label, value) in msd::lines(&entry.message) {
            let _ = writeln!(text, "     {bare_lanes}    {label}: {value}");
        }
    }
    events_before(usize::MAX, &mut text);
    if let Some(more) = trace.without_retransmissions().count().checked_sub(MAX_ROWS).filter(|more| *more > 0) {
        let _ = writeln!(text, "and {more} more");
    }
    text
}
